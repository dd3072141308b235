"""BoTorch's contract, which every model keeps."""

from copy import deepcopy

import pytest
import torch
from botorch import acquisition
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds
from botorch.fit import fit_gpytorch_mll
from botorch.generation import MaxPosteriorSampling
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Warp
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from gpytorch.models import ExactGP

import hrk_torch as hrk
from tests.helpers import MODELS, NOISY, box, close, data, design, fitted, same_predictions, surface, tensor

pytestmark = pytest.mark.parametrize("name", MODELS)
POINTS = design(5, seed=7)
# BoTorch's own remarks on its line searches and on the jitter of its cached roots.
tolerate_botorch = pytest.mark.filterwarnings(
    "ignore::botorch.exceptions.OptimizationWarning",
    "ignore:Optimization failed",
    "ignore:A not p.d.",
    "ignore:Unknown solver options",
)


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def two_outputs(name):
    X, Y = data(name)
    return X, torch.cat([Y, 100 * (Y - X[:, :1]).square()], -1)


def test_fit_gpytorch_mll_gives_the_same_model(name):
    model = MODELS[name](*data(name))
    mll = fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert isinstance(model, ExactGP)
    assert not mll.training
    assert "lengthscale=[" in repr(model)
    same_predictions(model, fitted(name), POINTS, 0)


def test_the_posterior_has_botorchs_shapes_and_agrees_with_predict(name):
    model, X = fitted(name), design(24).view(2, 3, 4, 2)
    posterior, prediction = model.posterior(X), model.predict(X)
    assert posterior.mean.shape == posterior.variance.shape == model.scale(X).shape == (2, 3, 4, 1)
    assert posterior.rsample(torch.Size([5])).shape == (5, 2, 3, 4, 1)
    close(posterior.distribution.mean, prediction.mean)
    close(posterior.covariance_matrix.diagonal(dim1=-2, dim2=-1), prediction.variance)
    close(model.posterior(X, observation_noise=True).variance, prediction.variance + prediction.noise_variance)
    close(model.posterior(X, observation_noise=tensor([[0.3]] * 4)).variance, prediction.variance + 0.3)


def test_samples_have_the_posteriors_moments_and_quantiles(name):
    posterior = fitted(name).posterior(torch.cat([POINTS, POINTS[:1] + 0.02]), observation_noise=name in NOISY)
    samples = sampler(8192)(posterior)[..., 0]
    close(samples.mean(0), posterior.mean, 0.01)
    close(samples.T.cov(), posterior.covariance_matrix, 0.08)
    close((samples < posterior.quantile(tensor(0.9))[:, 0]).double().mean(0), torch.full((6,), 0.9), 0.02)


CRITERIA = {
    "LogEI": lambda model, X, Y: acquisition.LogExpectedImprovement(model, Y.max()),
    "qLogEI": lambda model, X, Y: acquisition.qLogExpectedImprovement(model, Y.max(), sampler()),
    "qLogNEI": lambda model, X, Y: acquisition.qLogNoisyExpectedImprovement(model, X.unique(dim=0), sampler()),
    "qUCB": lambda model, X, Y: acquisition.qUpperConfidenceBound(model, 2.0, sampler()),
    "qKG": lambda model, X, Y: acquisition.qKnowledgeGradient(model, num_fantasies=2),
}


def optimized(criterion, q):
    options = {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 4}
    options = options if isinstance(criterion, acquisition.qKnowledgeGradient) else {"maxiter": 3}
    X, value = optimize_acqf(criterion, box(2), q, num_restarts=2, raw_samples=8, options=options)
    assert X.shape == (q, 2)
    assert value.isfinite()


@tolerate_botorch
@pytest.mark.parametrize("criterion", CRITERIA)
def test_botorchs_criteria_optimize(name, criterion):
    optimized(CRITERIA[criterion](fitted(name), *data(name)), 1 if criterion == "LogEI" else 2)


@tolerate_botorch
def test_several_outputs_are_separate_models_and_serve_hypervolume(name):
    X, Y = two_outputs(name)
    model = MODELS[name](X, Y).fit()
    posterior = model.posterior(POINTS)
    same_predictions(model.subset_output([0]), fitted(name), POINTS, 1e-3)
    close(model.subset_output([1, 0]).posterior(POINTS).variance, posterior.variance.flip(-1), 1e-6)
    close(model.posterior(POINTS, output_indices=[1]).distribution.mean, posterior.mean[:, 1])
    total = model.posterior(POINTS, posterior_transform=ScalarizedPosteriorTransform(tensor([2.0, -1.0])))
    close(total.variance, posterior.variance @ tensor([4.0, 1.0]))
    close(sampler(2048)(posterior).mean(0), posterior.mean, 0.02)
    optimized(qLogNoisyExpectedHypervolumeImprovement(model, [-2.0, -1.0], X[:6], sampler(4)), 1)


def test_conditioning_equals_rebuilding_at_fixed_parameters(name):
    model, (X, Y) = fitted(name), data(name)
    new = torch.cat([design(2, seed=3), X[:1] if name in NOISY else X[:0]])
    conditioned = model.condition_on_observations(new, surface(new))
    rebuilt = MODELS[name](torch.cat([X, new]), torch.cat([Y, surface(new)]))
    rebuilt.load_state_dict(model.state_dict())
    same_predictions(conditioned, rebuilt, POINTS, 1e-4 if name == "shp" else 1e-7)
    close(conditioned.log_likelihood(), rebuilt.log_likelihood(), 1e-4)
    assert len(conditioned.leave_one_out().mean) == 16
    assert len(model.train_targets) == 14


def test_each_fantasy_is_a_conditioned_model_and_carries_gradients(name):
    model, X = fitted(name), design(6, seed=4).view(3, 2, 2).requires_grad_()
    fantasy, Y = model.fantasize(X, sampler(4)), sampler(4)(model.posterior(X, observation_noise=True))
    mean = fantasy.posterior(POINTS).mean
    assert fantasy.batch_shape == (4, 3)
    close(mean[2, 1], model.condition_on_observations(X[1].detach(), Y[2, 1].detach()).predict(POINTS).mean, 1e-4)
    close(deepcopy(fantasy).posterior(POINTS).mean, mean, 1e-3)
    step = 1e-5 * design(6, seed=5).view(3, 2, 2)
    ahead, behind = (model.fantasize(X.detach() + s, sampler(4)).posterior(POINTS).mean.sum() for s in (step, -step))
    close((torch.autograd.grad(mean.sum(), X)[0] * step).sum(), (ahead - behind) / 2, 0.02)


def test_a_model_list_fits_and_conditions(name):
    X, Y = two_outputs(name)
    models = ModelListGP(*(MODELS[name](3 + 10 * X, Y[:, i]) for i in range(2)))
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    new, values = 3 + 10 * POINTS[:2], tensor([[0.3, 5.0], [0.1, 7.0]])
    together = models.condition_on_observations([new, new], values).posterior(3 + 10 * POINTS).mean
    alone = models.models[1].condition_on_observations(new, values[:, 1:]).predict(3 + 10 * POINTS).mean
    assert together.shape == (5, 2)
    close(together[:, 1], alone, 1e-6)


def test_batch_cross_validation_gives_each_folds_own_fit(name):
    X, Y = (t[:10] for t in data(name))
    folds = gen_loo_cv_folds(X, Y)
    options = dict(getattr(MODELS[name], "keywords", {}))
    result = batch_cross_validation(type(fitted(name)), ExactMarginalLogLikelihood, folds, model_init_kwargs=options)
    alone = MODELS[name](folds.train_X[3], folds.train_Y[3]).fit().predict(folds.test_X[3])
    close(result.posterior.mean[3], alone.mean, 1e-3)
    close(result.posterior.variance[3], alone.variance, 1e-2)


def test_thompson_sampling_prefers_high_values(name):
    pool = design(100, seed=2)
    assert surface(MaxPosteriorSampling(fitted(name))(pool, 8)).mean() > surface(pool).quantile(0.75)


@pytest.mark.parametrize("training", [True, False])
def test_loading_other_parameters_changes_the_predictions(name, training):
    model = MODELS[name](*data(name))
    before = model.predict(POINTS).variance
    model.train(training).load_state_dict(fitted(name).state_dict())
    same_predictions(model, fitted(name), POINTS)
    model.covar_module.base_kernel.lengthscale = 0.11
    assert not torch.allclose(model.predict(POINTS).variance, fitted(name).predict(POINTS).variance)
    assert not torch.allclose(before, fitted(name).predict(POINTS).variance)


def test_copies_casts_and_files_keep_the_model(name, tmp_path):
    model = fitted(name)
    model.save(tmp_path / "model.pt")
    for other in (
        deepcopy(model),
        deepcopy(model).to(torch.float32),
        deepcopy(model).train(),
        hrk.load(tmp_path / "model.pt"),
    ):
        assert type(other) is type(model)
        same_predictions(other, model, POINTS, 1e-12)


def test_log_outputs_and_warped_inputs(name):
    X, Y = data(name)
    logged = MODELS[name](X, Y.exp(), outcome_transform=Log()).fit()
    plain = MODELS[name](X, Y, outcome_transform=None).fit()
    close(logged.predict(POINTS).interval()[1], plain.predict(POINTS).interval()[1].exp(), 1e-2)
    close(logged.posterior(POINTS).variance, logged.predict(POINTS).variance, 1e-6)
    close(logged.log_likelihood(), plain.log_likelihood() - Y.sum(), 1e-2)
    warped = MODELS[name](X, Y, input_transform=Warp(2, [0, 1], bounds=box(2))).fit()
    assert (warped.input_transform.concentration0 - 1).abs().max() > 1e-3
    close(warped.predict(X).mean, surface(X), 0.3 if name in NOISY else 1e-3)


@pytest.mark.parametrize(
    "device", ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]
)
def test_no_tensor_lands_on_the_default_device(name, device):
    model, X, bounds = MODELS[name](*data(name)).to(device), POINTS.to(device), box(2).to(device)
    Y = surface(X)
    with torch.device("meta"):  # any tensor made without a device would now be unusable
        prediction = model.fit().predict(X)
        criteria = (
            hrk.ALM(model),
            hrk.IMSPE(model, bounds, 1),
            hrk.ExpectedImprovement(model),
            hrk.ContourSUR(model, 0.3),
        )
        results = [
            *prediction.interval(),
            *(criterion(X.view(1, 5, 2)) for criterion in criteria),
            hrk.IntegratedContourUncertainty(model, 0.3, bounds)(X),
            model.leave_one_out().variance,
            model.log_likelihood(),
            model.scale(X),
            model.condition_on_observations(X, Y).posterior(X / 2).rsample(),
        ]
    assert all(result.device.type == device and result.isfinite().all() for result in results)
    close(prediction.mean.cpu(), fitted(name).predict(POINTS).mean, 1e-3)
