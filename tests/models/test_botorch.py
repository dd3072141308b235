"""Parts of BoTorch and GPyTorch that make assumptions about a model."""

import pytest
import torch
from botorch.acquisition import ProximalAcquisitionFunction, UpperConfidenceBound, qLowerBoundMaxValueEntropy
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, ModelListGP
from botorch.models.transforms.input import AppendFeatures
from botorch.models.transforms.outcome import StratifiedStandardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from gpytorch.priors import LogNormalPrior
from gpytorch.utils.warnings import NumericalWarning

import hrk_torch as hrk
from hrk_torch.modules import RationalMean
from tests.helpers import FRAMES, MODELS, Frame, close, data, design, fitted, line, same_predictions, surface, tensor

UNIT, FAR = FRAMES["unit"], Frame((100, 100), (10, 10), 1e-3)
X, Y = data("hrk")
POINTS = design(6, seed=3)


def test_the_hessian_of_the_mean_is_the_functions():
    X = design(30)
    model = hrk.HRK(X, torch.sin(4 * X[:, 0]) + X[:, 1].square()).fit()
    hessian = torch.autograd.functional.hessian(lambda x: model.posterior(x[None]).mean.sum(), tensor([0.4, 0.5]))
    close(hessian, [[-15.99, 0], [0, 2]], 2e-3)


@pytest.mark.parametrize("name", ["hrk", "homgp"])
def test_max_value_entropy_is_as_on_the_unit_square(name):
    def results(frame):
        torch.manual_seed(0)
        criterion = qLowerBoundMaxValueEntropy(frame.fitted(name), frame.design(200))
        return criterion.posterior_max_values / frame.unit, criterion(frame.at(POINTS[:, None]))

    for far, near in zip(results(Frame((100, 100), (10, 10), 1)), results(UNIT), strict=True):
        close(far, near, 1e-3)


@pytest.mark.parametrize("name", ["hrk", "homgp"])
def test_joint_entropy_conditions_at_the_optimum_with_a_standardised_noise(name):
    def criterion(frame):
        return qJointEntropySearch(frame.fitted(name), frame.at(POINTS[:2]), frame.unit * tensor([[2.5], [2.0]]))

    model, optimum = FAR.fitted(name), FAR.at(POINTS[:1])
    before, after = model.predict(optimum), criterion(FAR).conditional_model.posterior(optimum)
    noise = 1e-4 * FAR.data(name)[1].var()
    close(after.variance[0], 1 / (1 / before.variance + 1 / noise), 1e-5)
    close(after.mean[0], after.variance[0] * (before.mean / before.variance + 2.5e-3 / noise), 1e-5)
    close(criterion(FAR)(FAR.at(POINTS[2:, None])), criterion(UNIT)(POINTS[2:, None]), 1e-3)


def test_a_fantasys_noise_stays_in_the_units_of_y():
    model, x, noise = FAR.fitted("homgp"), FAR.at(POINTS[:1]), tensor([[1e-8]])
    fantasy = model.fantasize(x, SobolQMCNormalSampler(torch.Size([1]), seed=0), noise)
    close(fantasy.posterior(x).variance, 1 / (1 / model.predict(x).variance + 1 / noise), 1e-6)


def test_a_proximal_weight_is_one_at_the_last_run():
    plain, last = UpperConfidenceBound(FAR.fitted("hrk"), 1.0), FAR.at(X[-1:])
    close(
        ProximalAcquisitionFunction(plain, tensor([1.0, 1.0]), beta=1.0)(last),
        torch.nn.functional.softplus(plain(last)),
    )


def test_strata_have_their_own_units():
    def runs(x):
        inputs = torch.cat([torch.cat([x, torch.full_like(x[:, :1], group)], -1) for group in (0, 1)])
        return inputs, torch.cat([surface(x), 100 + 5 * surface(x)])

    model = hrk.HRK(*runs(X), outcome_transform=StratifiedStandardize(2, tensor([0, 1]).long())).fit()
    close(model.predict(runs(X)[0]).mean, runs(X)[1], 1e-7)
    close(model.posterior(runs(X)[0]).mean, runs(X)[1], 1e-7)
    points = runs(POINTS)[0]
    prediction, posterior = model.predict(points), model.posterior(points)
    close(prediction.variance[6:] / prediction.variance[:6], torch.full((6,), 25.0), 0.02)
    close(model.scale(points)[6:], 5 * model.scale(points)[:6], 0.02)
    close(posterior.covariance_matrix.diagonal(), prediction.variance)
    close(posterior.quantile(tensor(0.975)), prediction.interval()[1])
    with pytest.raises(UnsupportedError, match="depends on the inputs"):
        hrk.ExpectedImprovement(model)


def fit_through_botorch(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


@pytest.mark.parametrize("name", ["hrk", "ordinary", "shp", "hrk_constant", "hetgp"])
def test_each_frozen_parameter_is_kept_or_refused(name):
    for path, _ in MODELS[name](*data(name)).named_parameters():
        model = MODELS[name](*data(name))
        value = model.get_parameter(path).requires_grad_(False).clone()
        if path in ("mean_module.coefficients", "noise_module.delta"):
            with pytest.raises(UnsupportedError, match=f"{path} is integrated out"):
                fit_through_botorch(model)
        else:
            assert torch.equal(fit_through_botorch(model).get_parameter(path), value)
            close(
                model.predict(X).mean,
                Y,
                0.3 if "noise=none" not in repr(model) and "noise=auto" not in repr(model) else 1e-4,
            )


def test_the_other_parameters_are_fitted_around_a_frozen_one():
    model = hrk.HRK(X, Y)
    model.covar_module.base_kernel.lengthscale = tensor(0.2)
    model.covar_module.base_kernel.raw_lengthscale.requires_grad_(False)
    same_predictions(fit_through_botorch(model), hrk.HRK(X, Y, lengthscale=0.2).fit(), POINTS)
    noisy = hrk.HomGP(*data("homgp"))
    noisy.covar_module.log_outputscale.requires_grad_(False)
    close(noisy.fit().predict(X).noise_variance, fitted("homgp").predict(X).noise_variance)


def test_a_prior_is_honoured_or_refused():
    model = hrk.HRK(X, Y)
    model.covar_module.base_kernel.register_prior("firm", LogNormalPrior(-2.0, 0.001), "lengthscale")
    close(fit_through_botorch(model).lengthscale.log(), [-2.0, -2.0], 0.01)
    model.covar_module.register_prior("size", LogNormalPrior(0.0, 1.0), lambda kernel: kernel.outputscale)
    with pytest.raises(UnsupportedError, match=r"prior covar_module\.size cannot be used"):
        fit_through_botorch(model)


def test_another_objective_is_refused():
    model = hrk.HRK(X, Y)
    with pytest.raises(UnsupportedError, match="cannot use a LeaveOneOutPseudoLikelihood"):
        fit_gpytorch_mll(LeaveOneOutPseudoLikelihood(model.likelihood, model))


def test_a_trend_is_tried_on_the_device_that_it_is_for():
    slopes = tensor([1.0, 2.0]).to("meta")
    assert RationalMean(lambda x: x * slopes, 2, device="meta").coefficients.is_meta
    slopes = tensor([1.0, 2.0]).to("cuda" if torch.cuda.is_available() else "cpu")
    model = hrk.HRK(X.to(slopes), Y.to(slopes), trend=lambda x: x * slopes, noise="none").fit()
    close(model.predict(X).mean.cpu(), Y, 1e-6)


def test_model_list_has_no_floor_where_model_list_gp_warns_of_one():
    models, near = [FAR.fitted(name) for name in ("hrk", "ordinary")], FAR.at(X[:3] + 1e-4)
    expected = torch.cat([model.predict(near).variance for model in models], -1)
    assert expected.max() < 1e-12
    close(ModelList(*models).posterior(near).variance, expected)
    with pytest.warns(NumericalWarning, match="Rounding negative variances up"):
        close(ModelListGP(*models).posterior(near).variance, torch.full((3, 2), 1e-10), 1e-6)


def test_appended_features_may_already_be_among_the_training_inputs():
    X = 100 + 5 * design(20)
    W = 100 + 5 * line(4)
    model = hrk.HRK(X, surface((X - 100) / 5), input_transform=AppendFeatures(W)).fit()
    plain = hrk.HRK(X, surface((X - 100) / 5), input_transform=None).fit()
    points = 100 + 5 * line(3)
    close(model.posterior(points).mean, plain.posterior(torch.cartesian_prod(points[:, 0], W[:, 0])).mean)
