"""BoTorch's contract, which every model keeps, on the unit cube and far from it."""

import math
import pickle
from copy import deepcopy
from functools import partial

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Warp
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP

import hrk_torch as hrk
from tests.helpers import EMULATORS, EVERY, PROCESSES, close, data, design, is_noisy, same_predictions, tensor

pytestmark = [pytest.mark.parametrize("name", EVERY), pytest.mark.usefixtures("held_choices")]
# BoTorch's own remarks on its line searches and on the jitter of its cached roots.
tolerate_botorch = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.OptimizationWarning",
    "ignore:Optimization failed",
    "ignore:A not p.d.",
    "ignore:Unknown solver options",
)


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def two_outputs(name, frame):
    X, Y = data(name)
    factor = 100 if frame.unit <= 1 else 0.01  # BoTorch's hypervolume ends at 1e10
    return frame.at(X), frame.unit * torch.cat([Y, factor * (Y - X[:, :1]).square()], -1)


@pytest.mark.one_far_frame
def test_fit_gpytorch_mll_gives_the_same_model(name, frame):
    model = EVERY[name](*frame.data(name))
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert isinstance(model, ExactGP)
    assert not mll.training
    assert ("structure" if name in EMULATORS else "lengthscale=[") in repr(model)
    same_predictions(model, frame.fitted(name), frame.design(5, seed=7), 0)


@pytest.mark.one_far_frame
def test_the_posterior_has_botorchs_shapes_and_agrees_with_predict(name, frame):
    model, X = frame.fitted(name), frame.design(24).view(2, 3, 4, 2)
    posterior, prediction = model.posterior(X), model.predict(X)
    assert posterior.mean.shape == posterior.variance.shape == model.scale(X).shape == (2, 3, 4, 1)
    assert posterior.rsample(torch.Size([5])).shape == (5, 2, 3, 4, 1)
    close(posterior.distribution.mean, prediction.mean)
    close(posterior.distribution.covariance_matrix.diagonal(dim1=-2, dim2=-1), prediction.variance)
    close(model.posterior(X, observation_noise=True).variance, prediction.variance + prediction.noise_variance)
    noise = tensor([[0.3 * frame.unit**2]] * 4)
    if model.units.is_linear:
        close(model.posterior(X, observation_noise=noise).variance, prediction.variance + noise)
    else:
        with pytest.raises(UnsupportedError, match="Pass True instead"):
            model.posterior(X, observation_noise=noise)


@pytest.mark.one_far_frame
def test_samples_have_the_posteriors_moments_and_quantiles(name, frame):
    points = design(5, seed=7)
    posterior = frame.fitted(name).posterior(
        frame.at(torch.cat([points, points[:1] + 0.02])), observation_noise=is_noisy(name)
    )
    samples = sampler(8192)(posterior)[..., 0]
    close(samples.mean(0), posterior.mean, 0.01)
    close(samples.T.cov(), posterior.distribution.covariance_matrix, 0.08)
    close((samples < posterior.quantile(tensor(0.9))[:, 0]).double().mean(0), torch.full((6,), 0.9), 0.02)


CRITERIA = {
    "LogEI": lambda model, X, Y: acquisition.LogExpectedImprovement(model, Y.max()),
    "qLogEI": lambda model, X, Y: acquisition.qLogExpectedImprovement(model, Y.max(), sampler()),
    "qLogNEI": lambda model, X, Y: acquisition.qLogNoisyExpectedImprovement(model, X.unique(dim=0), sampler()),
    "qUCB": lambda model, X, Y: acquisition.qUpperConfidenceBound(model, 2.0, sampler()),
    "qKG": lambda model, X, Y: acquisition.qKnowledgeGradient(model, num_fantasies=2),
}


def optimized(criterion, frame, q):
    """Check that a short search climbs from its start, and that the gradient is that of differences."""
    size = q + getattr(criterion, "num_fantasies", 0)
    start = frame.design(size, seed=5)[None].requires_grad_()
    step = 1e-6 * tensor(frame.width) * design(size, seed=6)
    value = criterion(start)
    slope = (torch.autograd.grad(value.sum(), start)[0] * step).sum()
    close(slope, (criterion(start + step) - criterion(start - step)) / 2, 0.05)
    _, best = optimize_acqf(
        criterion, frame.bounds, q, 1, batch_initial_conditions=start.detach(), options={"maxiter": 2}
    )
    assert best >= value


@tolerate_botorch
@pytest.mark.one_far_frame
def test_botorchs_criteria_optimize(name, frame):
    """Every kind of posterior meets every criterion, and every model meets one."""
    for kind in CRITERIA if name in PROCESSES else ["qLogNEI"]:
        optimized(CRITERIA[kind](frame.fitted(name), *frame.data(name)), frame, 1 if kind == "LogEI" else 2)


@tolerate_botorch
@pytest.mark.one_far_frame
def test_several_outputs_are_separate_models_and_serve_hypervolume(name, frame):
    points = frame.design(5, seed=7)
    X, Y = two_outputs(name, frame)
    model = EVERY[name](X, Y).fit()
    posterior = model.posterior(points)
    same_predictions(model.subset_output([0]), frame.fitted(name), points, 1e-3)
    close(model.subset_output([1, 0]).posterior(points).variance, posterior.variance.flip(-1), 1e-6)
    close(model.posterior(points, output_indices=[1]).distribution.mean, posterior.mean[:, 1])
    total = model.posterior(points, posterior_transform=ScalarizedPosteriorTransform(tensor([2.0, -1.0])))
    close(total.variance, posterior.variance @ tensor([4.0, 1.0]))
    close(sampler(2048)(posterior).mean(0), posterior.mean, 0.02)
    optimized(
        qLogNoisyExpectedHypervolumeImprovement(model, [-2.0 * frame.unit, -frame.unit], X[:6], sampler(4)), frame, 1
    )


@pytest.mark.one_far_frame
def test_conditioning_equals_rebuilding_at_fixed_parameters(name, frame):
    model, (X, Y) = frame.fitted(name), frame.data(name)
    new = torch.cat([frame.design(2, seed=3), X[:1] if is_noisy(name) else X[:0]])
    conditioned = model.condition_on_observations(new, frame.surface(new))
    rebuilt = EVERY[name](torch.cat([X, new]), torch.cat([Y, frame.surface(new)]))
    rebuilt.load_state_dict(model.state_dict())
    same_predictions(conditioned, rebuilt, frame.design(5, seed=7), 1e-4 if name == "shp" else 1e-7)
    close(conditioned.log_likelihood(), rebuilt.log_likelihood(), 1e-4)
    assert len(conditioned.leave_one_out().mean) == 16
    assert len(model.train_targets) == 14


@pytest.mark.one_far_frame
def test_each_fantasy_is_a_conditioned_model_and_carries_gradients(name, frame):
    points = frame.design(5, seed=7)
    model, X = frame.fitted(name), frame.design(6, seed=4).view(3, 2, 2).requires_grad_()
    fantasy, Y = model.fantasize(X, sampler(4)), sampler(4)(model.posterior(X, observation_noise=True))
    mean = fantasy.posterior(points).mean
    assert fantasy.batch_shape == (4, 3)
    close(mean[2, 1], model.condition_on_observations(X[1].detach(), Y[2, 1].detach()).predict(points).mean, 1e-4)
    close(deepcopy(fantasy).posterior(points).mean, mean, 1e-3)
    step = 1e-5 * tensor(frame.width) * design(6, seed=5).view(3, 2, 2)
    ahead, behind = (model.fantasize(X.detach() + s, sampler(4)).posterior(points).mean.sum() for s in (step, -step))
    close((torch.autograd.grad(mean.sum(), X)[0] * step).sum(), (ahead - behind) / 2, 0.02)


@pytest.mark.one_far_frame
def test_a_model_list_fits_and_conditions(name, frame):
    points = frame.design(5, seed=7)
    X, Y = two_outputs(name, frame)
    models = ModelListGP(*(EVERY[name](X, Y[:, i]) for i in range(2)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    new, values = points[:2], frame.unit * tensor([[0.3, 5.0], [0.1, 7.0]])
    together = models.condition_on_observations([new, new], values).posterior(points).mean
    alone = models.models[1].condition_on_observations(new, values[:, 1:]).predict(points).mean
    assert together.shape == (5, 2)
    close(together[:, 1], alone, 1e-6)


@pytest.mark.one_far_frame
def test_batch_cross_validation_gives_each_folds_own_fit(name, frame):
    X, Y = (t[:10] for t in frame.data(name))
    folds = gen_loo_cv_folds(X, Y)
    options = dict(getattr(EVERY[name], "keywords", {}))
    result = batch_cross_validation(
        type(frame.fitted(name)), ExactMarginalLogLikelihood, folds, model_init_kwargs=options
    )
    alone = EVERY[name](folds.train_X[3], folds.train_Y[3]).fit().predict(folds.test_X[3])
    close(result.posterior.mean[3], alone.mean, 1e-3)
    close(result.posterior.variance[3], alone.variance, 1e-2)


@pytest.mark.one_far_frame
def test_thompson_sampling_prefers_high_values(name, frame):
    pool = frame.design(100, seed=2)
    assert frame.surface(MaxPosteriorSampling(frame.fitted(name))(pool, 8)).mean() > frame.surface(pool).quantile(0.75)


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.one_far_frame
def test_loading_other_parameters_changes_the_predictions(name, frame, training):
    points = frame.design(5, seed=7)
    model = EVERY[name](*frame.data(name))
    before = model.posterior(points).variance
    model.train(training).load_state_dict(frame.fitted(name).state_dict())
    same_predictions(model, frame.fitted(name), points)
    if name in EMULATORS:
        model.outcome_transform.spread *= 1.1
    else:
        model.covar_module.base_kernel.lengthscale = 0.11
    assert not torch.allclose(model.predict(points).variance, frame.fitted(name).predict(points).variance, atol=0)
    assert not torch.allclose(before, frame.fitted(name).predict(points).variance, atol=0)


@pytest.mark.one_far_frame
def test_copies_casts_and_files_keep_the_model(name, frame, tmp_path):
    model = frame.fitted(name)
    model.save(tmp_path / "model.pt")
    with pytest.warns(BotorchWarning, match="stays in float64"):
        cast = deepcopy(model).to(torch.float32)
    for other in (
        deepcopy(model),
        cast,
        deepcopy(model).train(),
        hrk.load(tmp_path / "model.pt"),
    ):
        assert type(other) is type(model)
        same_predictions(other, model, frame.design(5, seed=7), 1e-12)


@pytest.mark.one_far_frame
def test_log_outputs_and_warped_inputs(name, frame):
    if name in EMULATORS:
        with pytest.raises(UnsupportedError, match="transforms the inputs itself"):
            EVERY[name](*frame.data(name), input_transform=Warp(2, [0, 1], bounds=frame.bounds))
        return
    points = frame.design(5, seed=7)
    X, Y = frame.data(name)
    Y = Y / frame.unit + math.log(frame.unit)
    logged = EVERY[name](X, Y.exp(), outcome_transform=Log()).fit()
    plain = EVERY[name](X, Y, outcome_transform=None).fit()
    close(logged.predict(points).interval()[1], plain.predict(points).interval()[1].exp(), 1e-2)
    close(logged.posterior(points).variance, logged.predict(points).variance, 1e-6)
    close(logged.log_likelihood(), plain.log_likelihood() - Y.sum(), 1e-2)
    warped = EVERY[name](*frame.data(name), input_transform=Warp(2, [0, 1], bounds=frame.bounds)).fit()
    assert (warped.input_transform.concentration0 - 1).abs().max() > 1e-3
    close(warped.predict(X).mean, frame.surface(X), 0.3 if is_noisy(name) else 1e-3)


@pytest.mark.one_far_frame
def test_no_tensor_lands_on_the_default_device(name, frame):
    points = frame.design(5, seed=7)
    device = "cuda" if torch.cuda.is_available() else "cpu"
    model, X, bounds = EVERY[name](*frame.data(name)).to(device), points.to(device), frame.bounds.to(device)
    Y = frame.surface(points).to(device)
    with torch.device("meta"):  # any tensor made without a device would now be unusable
        prediction = model.fit().predict(X)
        criteria = (
            hrk.ALM(model),
            hrk.IMSPE(model, bounds, 1),
            hrk.ExpectedImprovement(model),
            hrk.ContourSUR(model, 0.3 * frame.unit),
        )
        results = [
            *prediction.interval(),
            *(criterion(X.view(1, 5, 2)) for criterion in criteria),
            hrk.IntegratedContourUncertainty(model, 0.3 * frame.unit, bounds)(X),
            model.leave_one_out().variance,
            model.log_likelihood(),
            model.scale(X),
            *([] if name == "shp" else [model.sample_paths(2, seed=0)(X)]),
            model.condition_on_observations(X, Y).posterior((X + bounds[0]) / 2).rsample(),
        ]
    assert all(result.device.type == device and result.isfinite().all() for result in results)
    close(prediction.mean, frame.fitted(name).predict(points).mean, 1e-3)


@pytest.mark.one_far_frame
def test_predictions_posteriors_and_criteria_can_be_pickled(name, frame):
    model, points = frame.fitted(name), frame.design(5, seed=7)
    parts = model.predict(points), model.leave_one_out(), model.posterior(points), hrk.IMSPE(model, frame.bounds), model
    prediction, left_out, posterior, criterion, copy = pickle.loads(pickle.dumps(parts))
    close(prediction.interval(0.8, True)[0], parts[0].interval(0.8, True)[0], 0)
    close(left_out.interval()[1], parts[1].interval()[1], 0)
    close(sampler()(posterior), sampler()(parts[2]), 1e-12)
    close(criterion(points), parts[3](points), 1e-12)
    same_predictions(copy, model, points, 1e-12)


@pytest.mark.one_far_frame
def test_second_and_forward_derivatives_equal_differences(name, frame):
    model = deepcopy(frame.fitted(name))  # a copy has no cache yet, and must keep none that belongs to torch.func

    def mean(x):
        return model.posterior(frame.at(x)[None]).mean[0, 0]

    for x in (tensor([0.4, 0.5]), data(name)[0][3]):
        forward, gradient = torch.func.jacfwd(mean)(x), partial(torch.autograd.functional.jacobian, mean)
        differences = torch.stack([(gradient(x + h) - gradient(x - h)) / 2e-6 for h in 1e-6 * torch.eye(2).double()])
        close(forward, gradient(x), 1e-7)
        close(torch.autograd.functional.hessian(mean, x), differences, 1e-3)
        close(torch.func.hessian(mean)(x), differences, 1e-3)
    assert pickle.loads(pickle.dumps(model.posterior(frame.bounds))).mean.isfinite().all()


@pytest.mark.one_far_frame
def test_gpytorchs_own_prediction_follows_a_new_fit(name, frame):
    model, points = EVERY[name](*frame.data(name)).eval(), frame.design(5, seed=7)
    before = model(points).mean
    after = model.fit()(points).mean
    assert not torch.allclose(before, after)
    close(after, model.process().moments(model.units.points(points))[0], 1e-5)


@pytest.mark.one_far_frame
def test_loo_cv_scores_our_predictor_or_is_refused(name, frame):
    model = frame.fitted(name)
    if name in ("shp", "limit", *EMULATORS):
        with pytest.raises(UnsupportedError, match="leave_one_out"):
            loo_cv(model)
    else:  # BoTorch holds the mean, where we estimate it again
        ours = model.leave_one_out()
        assert ((loo_cv(model).posterior.mean[:, 0] - ours.mean).abs() < 0.6 * ours.variance.sqrt()).all()


@pytest.mark.one_far_frame
def test_float32_data_take_a_float32_posterior_transform(name, frame):
    (X, Y), points = (t.float() for t in two_outputs(name, frame)), frame.design(5, seed=7).float()
    model, transform = EVERY[name](X, Y), ScalarizedPosteriorTransform(torch.tensor([2.0, -1.0]))
    close(model.posterior(points, posterior_transform=transform).mean, model.posterior(points).mean @ tensor([2, -1]))
    assert transform.weights.dtype == torch.float32
