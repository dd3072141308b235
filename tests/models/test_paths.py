"""Sample paths, against the posterior's own moments."""

import numpy as np
import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Log
from botorch.optim import optimize_acqf
from botorch.sampling.pathwise import draw_matheron_paths, get_matheron_path_model
from gpytorch.kernels import MaternKernel, PeriodicKernel, RBFKernel

import hrk_torch as hrk
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.spectra import SpectralSampler
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.modules import FeatureKernel
from tests.helpers import EVERY, FRAMES, close, close_to_largest, design, fitted, line, normal, surface, tensor

FRAME = FRAMES["tiny"]


def have_the_moments(model, X, count=1500):
    values, posterior = model.sample_paths(count, seed=0)(X), model.posterior(X)
    assert values.shape == (count, *posterior.mean.shape)
    errors = (values - posterior.mean) / posterior.variance.sqrt()
    assert errors.mean(0).abs().max() < 0.12
    assert (errors.std(0) - 1).abs().max() < 0.2
    return errors


@pytest.mark.parametrize(
    "correlation", [*CORRELATIONS.values(), CANDIDATES["additive"].structure.correlation], ids=type
)
def test_waves_have_their_correlation(correlation):
    X, shape = 2 * design(6, 4), tensor([0.3, -0.5])[: correlation.num_shape]
    frequencies, variances = correlation.fourier_features(
        4, shape, SpectralSampler(np.random.default_rng(0), 100_000, 1e-6, X.device)
    )
    close_to_largest(((X[:, None] - X) @ frequencies.T).cos() @ variances, correlation(X, X, shape), 0.012)


@pytest.mark.parametrize("name", [name for name in EVERY if name != "shp"])
def test_paths_have_the_posteriors_means_and_covariances(name):
    model, X = FRAME.fitted(name), FRAME.at(torch.cat([design(6, seed=5), design(6, seed=5) + 0.03]))
    errors, covariance = have_the_moments(model, X)[..., 0], model.posterior(X).distribution.covariance_matrix
    close_to_largest(errors.T.corrcoef(), covariance / (covariance.diag()[:, None] * covariance.diag()).sqrt(), 0.2)


@pytest.mark.parametrize("kernel", ["gaussian", "blend"])
def test_a_variance_of_1e_minus_10_of_the_priors_is_not_starved(kernel):
    X, test = design(70), 0.1 + 0.8 * design(10, seed=1)
    model = hrk.HRK(X, (2 * X[:, :1]).sin() * X[:, 1:].exp(), kernel=kernel).fit()
    assert (model.predict(test).variance / model.scale(test).square()).median() < 1e-10
    have_the_moments(model, test)


def features():
    return FeatureKernel(torch.nn.Linear(2, 3).double().requires_grad_(False), RBFKernel())


OTHERS = {
    "neighbours": lambda X, Y: hrk.HRK(X, Y, neighbors=8),
    "known noise": lambda X, Y: hrk.HRK(X, Y, 0.01 * X[:, :1]),
    "a logarithm and a trend": lambda X, Y: hrk.HRK(X, Y.exp(), trend="linear", outcome_transform=Log()),
    "GPyTorch's kernel": lambda X, Y: hrk.HRK(X, Y, kernel=MaternKernel(1.5, ard_num_dims=2)),
    "features": lambda X, Y: hrk.HRK(X, Y, kernel=features()),
    "a batch of several outputs": lambda X, Y: hrk.Emulator(X, torch.stack([Y, -Y]) * tensor([1, 1e3]) + X),
}


@pytest.mark.parametrize("case", OTHERS)
def test_other_models_have_them_too(case):
    model = OTHERS[case](design(20), surface(design(20))).fit()
    have_the_moments(model, design(5, seed=1))
    paths, X = model.sample_paths(3, seed=0), design(12, seed=2).view(3, *[1] * len(model.batch_shape), 4, 2)
    close(paths(X), torch.stack([paths(X[i])[i] for i in range(3)]))


def test_a_path_is_one_function_with_derivatives_and_passes_through_the_runs():
    model, X, state = FRAME.fitted("emulator"), FRAME.design(200, seed=1), torch.get_rng_state()
    paths = model.sample_paths(2000, seed=3)
    close(paths(X)[:, -2:], model.sample_paths(2000, seed=3)(X[-2:]))
    assert torch.equal(state, torch.get_rng_state())
    paths = FRAME.fitted("hrk").sample_paths(4)
    close(paths(model.dataset.X), model.dataset.Y.expand(4, -1, -1), 1e-4)
    assert torch.autograd.gradcheck(lambda x: 1e9 * paths(x), X[:2].clone().requires_grad_(), eps=1e-7, atol=1e-3)


@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_botorch_draws_them_in_its_own_shapes(m, shape):
    X = design(14)
    model = hrk.HRK(X, Y := torch.cat([surface(X), X], -1)[:, :m], noise="none").fit()
    paths, as_model = draw_matheron_paths(model, torch.Size(shape)), get_matheron_path_model(model, torch.Size(shape))
    assert paths(X).shape == (*shape, *[2] * (m - 1), 14)
    close(paths(X), Y.T.expand(*shape, -1, -1), 1e-4)
    values = as_model(X.view(7, *[1] * len(shape), 2, 2))
    assert values.shape == (7, *shape, 2, m)
    close(values, Y.view(7, *[1] * len(shape), 2, m).expand_as(values), 1e-4)


@pytest.mark.filterwarnings("ignore:Optimization failed")  # SciPy's line search ends in rounding, at the maximum
@pytest.mark.parametrize("q", [1, 3])
@pytest.mark.parametrize("kind", [hrk.HRK, hrk.Emulator])
def test_thompson_sampling_finds_a_maximum_that_is_well_known(kind, q):
    X = line(15, 10, 20)
    sampling = PathwiseThompsonSampling(kind(X, 100 * (-(X - 13).square() / 9).exp()).fit())
    found, _ = optimize_acqf(sampling, tensor([[10.0], [20.0]]), q, num_restarts=2, raw_samples=64)
    assert (found - 13).abs().max() < 0.1


def test_what_has_no_paths_says_so():
    with pytest.raises(NotImplementedError, match="Use HRK or Emulator"):
        fitted("shp").sample_paths(2)
    with pytest.raises(UnsupportedError, match="PeriodicKernel"):
        hrk.OrdinaryKriging(line(6), normal(6, 1), kernel=PeriodicKernel(), nugget=0.1).fit().sample_paths(2)
    with pytest.raises(ValueError, match="Pass `n x d` points"):
        fitted("hrk").sample_paths(2)(design(6).view(3, 2, 2))
