import pytest
import torch
from botorch.exceptions import ModelFittingError
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import LogNormalPrior
from torch import nn

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.core.trends import TRENDS
from hrk_torch.modules import FeatureKernel
from hrk_torch.problems import Borehole, Oscillator, OTLCircuit
from tests.helpers import EXACT, RAW, close, covers, data, design, fitted, line, normal, same_predictions, surface

X, Y = data("hrk")
POINTS = design(7, seed=9)


@pytest.mark.parametrize("trend", ["zero", "constant", "linear", "quadratic", lambda x: x[..., :1].sin()])
def test_the_posterior_equals_the_dense_formula(trend):
    model = hrk.HRK(X, Y, trend=trend, nugget=1e-6, **RAW).fit()
    kernel, basis = model.covar_module, TRENDS.get(trend, trend)
    K, k, F = kernel(X).to_dense(), kernel(X, POINTS).to_dense(), basis(X)
    K = K + 1e-6 * K.diag().diag()
    bordered = torch.cat([torch.cat([K, F], 1), nn.functional.pad(F.T, (0, F.shape[1]))])
    right = torch.cat([k, basis(POINTS).T])
    weights = torch.linalg.solve(bordered, right)
    posterior = model.posterior(POINTS)
    close(posterior.mean, weights[: len(X)].T @ Y, 1e-7)
    close(posterior.covariance_matrix, kernel(POINTS).to_dense() - right.T @ weights, 1e-6)
    close(model.scale(POINTS), kernel(POINTS, diag=True).sqrt())


@pytest.mark.parametrize("name", ["ordinary", "hrk", "hrk_varying"])
def test_gpytorchs_own_prediction_agrees_but_for_the_uncertainty_of_the_mean(name):
    model = fitted(name)
    points, (sites,) = model.input_transform(POINTS), model.train_inputs
    own, ours = model.outcome_transform.untransform, model.predict(POINTS)
    stock = model(points)
    mean, variance = own(stock.mean[:, None], stock.variance[:, None])
    precision = model.likelihood(model.forward(sites), sites).covariance_matrix.inverse()
    unseen = (1 - model.covar_module(points, sites).to_dense() @ precision.sum(1)).square() / precision.sum()
    close(mean, ours.mean, 1e-6)
    close(variance + own(mean, unseen[:, None])[1], ours.variance, 1e-5)


def test_gpytorchs_marginal_likelihood_is_ours():
    model = hrk.HRK(X, Y, outcome_transform=None).fit().train()
    value = ExactMarginalLogLikelihood(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    close(len(X) * value, model.log_likelihood(), 1e-6)


@pytest.mark.parametrize("name", ["ordinary", "limit", "rational", "hrk", "hetgp"])
def test_leave_one_out_equals_deleting_the_site(name):
    model, (X, Y) = fitted(name), data(name)
    keep = (X[5] != X).any(-1)
    smaller = type(model)(X[keep], Y[keep])
    smaller.load_state_dict(model.state_dict())
    close(model.leave_one_out().mean[5], smaller.predict(X[5]).mean, 1e-6)
    close(model.leave_one_out().variance[5], smaller.predict(X[5]).variance, 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_theorem_1_the_rational_mean_lies_within_the_data(seed):
    X = design(11, 1, seed)
    y = -X * (1 - 2 * X**2 + X**3)
    options = {"kernel": "gaussian", "nugget": 1e-6, **RAW}
    assert y.min() <= hrk.RationalKriging(X, y, **options).fit().mean_module.coefficients <= y.max()
    assert hrk.OrdinaryKriging(X, y, **options).fit().mean_module.coefficients > y.max()


def test_theorem_3_rational_kriging_tends_to_inverse_distance_weighting():
    model = hrk.RationalKriging(X, Y, kernel="rational_quadratic", lengthscale=1e-5, **RAW).fit()
    weights = torch.cdist(POINTS, X) ** -2
    close(model.predict(POINTS).mean, weights @ Y / weights.sum(1, keepdim=True), 1e-5)


@pytest.mark.parametrize("n", [10, 20])
def test_the_scale_falls_along_the_oscillator(n):
    scale = hrk.HRK(line(n), Oscillator()(line(n)), noise="none").fit().scale(line(90)).view(3, 30).mean(1)
    assert scale[0] > scale[1] > scale[2]


def problem_data(problem, n, seed):
    low, high = problem.bounds
    X = low + design(n, problem.dim, seed) * (high - low)
    return X, problem(X)


def test_a_bend_helps_where_inputs_act_through_ratios_and_stays_slight_elsewhere():
    (X, y), (test, truth) = problem_data(OTLCircuit(), 60, 0), problem_data(OTLCircuit(), 500, 1)
    bent, straight = hrk.HRK(X, y).fit(), hrk.HRK(X, y, bend=False).fit()
    assert "bend=" in repr(bent)
    assert rmse(bent.predict(test).mean, truth) < 0.6 * rmse(straight.predict(test).mean, truth)
    wave = hrk.HRK(design(60, 3), (4 * design(60, 3)).sin().sum(-1)).fit()
    assert wave.covar_module.base_kernel.bend[2].abs().max() < 0.1


def test_a_large_fit_from_a_subset_is_accurate_and_honest():
    test, truth = problem_data(Borehole(), 500, 1)
    prediction = hrk.HRK(*problem_data(Borehole(), 300, 0)).fit().predict(test)
    assert rmse(prediction.mean, truth) < 0.1
    covers(*prediction.interval(), truth, least=0.85)


@pytest.mark.parametrize("name", EXACT)
def test_a_batch_gives_each_members_own_fit(name):
    X = torch.stack([design(16, 3, seed) for seed in range(4)]).view(2, 2, 16, 3)
    Y = surface(X) * X[..., 2:].exp()
    Y[0, 1] = 3.0
    together, points = EXACT[name](X, Y).fit(), design(6, 3, 9)
    for member in ((0, 0), (0, 1), (1, 1)):
        alone = EXACT[name](X[member], Y[member]).fit().predict(points)
        close(together.predict(points).mean[member], alone.mean, 1e-3)
        close(together.predict(points).variance[member], alone.variance, 1e-2)


def test_a_member_that_fails_is_named():
    batch = torch.stack([line(12), line(12) ** 8, line(12)])
    with pytest.raises(ModelFittingError, match=r"member\(s\) \(1,\).*larger nugget"):
        hrk.HRK(batch, batch.sin(), kernel="gaussian", lengthscale=0.1, nugget=0.0).fit()


def test_a_warm_start_reaches_the_same_fit():
    more = torch.cat([X, POINTS[:1]])
    same_predictions(
        hrk.HRK(more, surface(more)).fit(fitted("hrk")), hrk.HRK(more, surface(more)).fit(), POINTS[1:], 0.25
    )
    with pytest.raises(ValueError, match="warm_start must be"):
        hrk.HRK(X, Y).fit(fitted("homgp"))


def test_a_gpytorch_kernel_fits_like_the_named_one():
    X = design(40)
    own = hrk.HRK(X, surface(X), kernel=MaternKernel(2.5, ard_num_dims=2)).fit()
    close(own.lengthscale, hrk.HRK(X, surface(X), kernel="matern52").fit().lengthscale, 0.15)
    firm = RBFKernel(lengthscale_prior=LogNormalPrior(-2.0, 0.001))
    close(hrk.HRK(X, surface(X), kernel=firm).fit().lengthscale.log(), -2.0, 0.01)
    with pytest.raises(ValueError, match="unit diagonal"):
        hrk.HRK(X, surface(X), kernel=ScaleKernel(RBFKernel()))


def ridge(X):
    return torch.sin(3 * torch.tanh((X - 0.5).sum(-1) / 1.5))


def test_a_network_learns_features_and_passes_gradients_to_the_candidates():
    X, test = design(80, 10), design(400, 10, 1)
    kernel = FeatureKernel(nn.Sequential(nn.Linear(10, 4), nn.Tanh(), nn.Linear(4, 1)), RBFKernel())
    model = hrk.HRK(X, ridge(X), kernel=kernel).fit()
    prediction = model.predict(test)
    assert rmse(prediction.mean, ridge(test)) < 0.5 * rmse(hrk.HRK(X, ridge(X)).fit().predict(test).mean, ridge(test))
    covers(*prediction.interval(), ridge(test), least=0.75, widest=4)
    assert torch.autograd.gradcheck(lambda x: model.posterior(x).mean, test[:2].requires_grad_(), eps=1e-4, atol=1e-4)
    hrk.ALM(model)(test[:2].requires_grad_()).backward()
    assert all(parameter.grad is None for parameter in model.parameters())


def test_a_network_does_not_memorise_noise():
    X, test = design(60, 10), design(400, 10, 1)
    kernel = FeatureKernel(nn.Sequential(nn.Linear(10, 16), nn.Tanh(), nn.Linear(16, 2)), RBFKernel())
    model = hrk.HRK(X, normal(60), kernel=kernel, noise="constant").fit()
    covers(*model.predict(test).interval(observation_noise=True), normal(400, seed=1), least=0.8)


def test_a_frozen_network_equals_fitting_on_its_features():
    network = nn.Linear(2, 3).double().requires_grad_(False)
    weights = network.weight.clone()
    model = hrk.HRK(X, Y, kernel=FeatureKernel(network, MaternKernel()), input_transform=None).fit()
    plain = hrk.HRK(network(X), Y, kernel=MaternKernel(), input_transform=None).fit()
    assert torch.equal(network.weight, weights)
    close(model.predict(POINTS).mean, plain.predict(network(POINTS)).mean, 0.02)


@pytest.mark.parametrize("noise", ["auto", "none", "constant"])
@pytest.mark.parametrize("n", [50, 260])
def test_a_warm_start_that_has_lost_an_input_does_no_harm(noise, n):
    def function(X, slope):
        return (5 * X[:, 0]).sin() + X[:, 1].square() + slope * (9 * X[:, 2]).sin()

    X, test = design(n, 3), design(300, 3, 1)
    misled = hrk.HRK(X, function(X, 0.0), noise=noise).fit()
    assert misled.lengthscale[0, 2] > 50
    cold, warm = (hrk.HRK(X, function(X, 0.1), noise=noise).fit(start).predict(test) for start in (None, misled))
    assert rmse(warm.mean, function(test, 0.1)) < 1.2 * rmse(cold.mean, function(test, 0.1)) < 0.03
