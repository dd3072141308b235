import math

import pytest
import torch
from botorch.exceptions import BotorchWarning

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.core.posterior.volatility import Volatility
from hrk_torch.core.trends import linear
from hrk_torch.problems import Oscillator
from tests.helpers import (
    RAW,
    close,
    data,
    design,
    line,
    near_pairs,
    normal,
    rough_wave,
    same_predictions,
    surface,
    tensor,
)


def gaussian(first, second, lengthscale):
    return torch.exp(-torch.cdist(first, second).square() / (2 * lengthscale**2))


def test_samples_and_intervals_take_noise_and_the_roughness_of_a_raised_nugget():
    X = near_pairs(20)
    model, points = hrk.SHP(X, rough_wave(X)).fit(), line(3, 0.2, 0.8)
    prediction = model.predict(points)
    assert (prediction.noise_variance > prediction.variance).all()
    for noise, added in ((True, prediction.noise_variance), (tensor([[0.3]] * 3), 0.3)):
        posterior = model.posterior(points, observation_noise=noise)
        samples = posterior.rsample_from_base_samples(
            torch.Size([20_000]), normal(20_000, *posterior.base_sample_shape)
        )
        close(samples.var(0), prediction.variance + added, 0.05)
    lower, upper = prediction.interval(observation_noise=True)
    close(upper - lower, 3.92 * (prediction.variance + prediction.noise_variance).sqrt(), 0.05)
    left_out = model.leave_one_out()
    assert left_out.variance.mean() < left_out.noise_variance.mean()


def test_a_smooth_output_beside_a_rough_one_keeps_finite_gradients():
    X, points = near_pairs(20), line(3, 0.2, 0.8).requires_grad_()
    model = hrk.SHP(X, torch.cat([rough_wave(X), (5 * X).sin()], -1)).fit()
    samples = model.posterior(points, observation_noise=True).rsample()
    assert torch.autograd.grad(samples.sum(), points)[0].isfinite().all()


def test_the_gradient_and_the_hessian_equal_autograds():
    X = design(9)
    factor = torch.linalg.cholesky(gaussian(X, X, 0.3))
    volatility = Volatility(factor, X, linear(X), surface(X)[:, 0], tensor(0.4), tensor(1.3), tensor([0.5, 0.4]))
    u = 0.5 * normal(9)
    gradient, hessian, _ = volatility.derivatives(u, volatility.energy(u)[1])
    close(gradient, torch.autograd.functional.jacobian(lambda u: volatility.energy(u)[0], u), 1e-7)
    close(hessian, torch.autograd.functional.hessian(lambda u: volatility.energy(u)[0], u), 1e-7)


def test_the_likelihood_and_the_moments_equal_brute_force_integration():
    X, y, tau = tensor([[0.1], [0.45], [0.9], [0.3], [0.7]]), tensor([0.8, -1.1, 0.2]), 1.2
    model = hrk.SHP(X[:3], y, kernel="gaussian", lengthscale=0.25, trend="zero", tau=tau, draws=40_000, **RAW)
    # Integrate alpha at all five points over a grid of its whitened values.
    ticks = torch.linspace(-4.5, 4.5, 13, dtype=torch.float64)
    u = torch.cartesian_prod(*[ticks] * 5)
    scale = torch.exp(tau * u @ torch.linalg.cholesky(gaussian(X, X, 0.3)).T / 2)
    K = scale[:, :, None] * gaussian(X, X, 0.25) * scale[:, None]
    density = torch.distributions.MultivariateNormal(torch.zeros_like(y), K[:, :3, :3]).log_prob(y).exp()
    weights = density * (-u.square().sum(-1) / 2).softmax(0)
    gain = torch.linalg.solve(K[:, :3, :3], K[:, :3, 3:])
    means, shares = y @ gain, weights / weights.sum()
    mean = shares @ means
    second = K[:, 3:, 3:] - K[:, 3:, :3] @ gain + means[:, :, None] * means[:, None]
    posterior = model.posterior(X[3:])
    close(model.log_likelihood(), weights.sum().log(), 2e-3)
    close(posterior.mean, mean, 0.01)
    close(posterior.covariance_matrix, torch.einsum("k,kij->ij", shares, second) - mean.outer(mean), 0.03)
    close(model.scale(X[3:]), shares @ scale[:, 3:], 0.01)


@pytest.mark.parametrize("predictor", ["best", "linear"])
def test_without_volatility_it_is_ordinary_kriging(predictor):
    X, Y = data("shp")
    options = {"kernel": "matern52", "lengthscale": [0.3, 0.5], "nugget": 1e-8, "trend": "linear"}
    shp, ordinary = (
        hrk.SHP(X, Y, tau=1e-7, predictor=predictor, **options).fit(),
        hrk.OrdinaryKriging(X, Y, **options).fit(),
    )
    ordinary.covar_module.log_outputscale.data = shp.covar_module.log_outputscale.data  # eq. 16 is another estimator
    same_predictions(shp, ordinary, design(9, seed=4), 1e-5)
    close(shp.log_likelihood(), ordinary.log_likelihood(), 1e-5)


def test_the_linear_predictor_uses_equation_6_and_the_variance_equation_16():
    X, Y = data("shp")
    model, points = (
        hrk.SHP(X, Y, kernel="gaussian", isotropic=True, predictor="linear", trend="zero", nugget=1e-12, **RAW).fit(),
        design(4, seed=3),
    )
    tau, own, latent, n = float(model.tau), model.lengthscale[0], model.volatility_lengthscale, len(X)
    assert own[0] == own[1]

    def correlation(A):
        return torch.exp(tau**2 * (gaussian(A / latent, X / latent, 1) - 1) / 4) * gaussian(A, X, own[0])

    close(model.predict(points).mean, correlation(points) @ torch.linalg.solve(correlation(X), Y), 1e-6)
    close(
        model.covar_module.outputscale,
        n * (n - 1) * math.exp(-(tau**2) / 2) * Y.var() / (n**2 - correlation(X).sum()),
        1e-6,
    )


def test_it_finds_the_volatility_and_a_seed_repeats_it():
    X, grid = line(14), line(100)
    first, again, other = (hrk.SHP(X, Oscillator()(X), seed=seed).fit() for seed in (1, 1, 2))
    same_predictions(first, again, grid, 0)
    assert not torch.equal(first.predict(grid).mean, other.predict(grid).mean)
    assert first.scale(grid)[10] > 3 * first.scale(grid)[90]
    assert 10 < first.effective_sample_size <= 256
    stationary = hrk.OrdinaryKriging(X, Oscillator()(X)).fit()
    assert rmse(first.predict(grid).mean, Oscillator()(grid)) < rmse(stationary.predict(grid).mean, Oscillator()(grid))


def test_a_collapsed_sample_warns():
    X = line(30)
    with pytest.warns(BotorchWarning, match="collapsed"):
        hrk.SHP(X, (X > 0.5).double(), kernel="matern52", tau=6.0, draws=16).fit()
