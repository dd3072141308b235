"""Vecchia's approximation, against the exact solver and against kriging written out on the nearest runs."""

from functools import cache, partial

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.exceptions import UnsupportedError
from botorch.models.transforms import Warp
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel

import hrk_torch as hrk
from hrk_torch.analysis import coverage, rmse
from hrk_torch.core.noise import known
from hrk_torch.core.numerics.neighbors import earlier_neighbors, weighted_sums
from hrk_torch.core.solvers.local import LocalLimitProcess, LocalProcess
from hrk_torch.emulator import model as emulator
from hrk_torch.emulator.choosing import selection
from tests.helpers import FRAMES, MODELS, close, covers, data, design, normal, same_predictions

FRAME = FRAMES["huge"]
NAMES = [name for name in MODELS if name != "shp"]


def smooth(X):
    U = (X - FRAME.bounds[0]) / FRAME.bounds.diff(dim=0)
    return FRAME.unit * (torch.sin(9 * U[..., :1]) * torch.exp(-3 * U[..., 1:]) + U[..., 1:].square())


@cache
def many(noise=None):
    X = FRAME.design(700)
    Y = smooth(X) + (noise is not None) * 0.01 * FRAME.unit * 10 ** design(700)[:, :1] * normal(700, 1)
    return hrk.HRK(X, Y, noise=noise, neighbors=25).fit()


@pytest.mark.parametrize("name", NAMES)
def test_with_every_site_as_a_neighbour_the_posterior_is_the_exact_one(name):
    model = FRAME.fitted(name)
    exact, X = model.process(), design(12, seed=3).view(3, 4, 2)
    local = (LocalLimitProcess if name == "limit" else LocalProcess)(exact.prior, exact.sites, 20)
    ours, theirs = local.project(X), exact.project(X)
    close(ours.mean, theirs.mean, 1e-7)
    close(local.joint_covariance(ours), exact.joint_covariance(theirs), 1e-6)
    close(local.covariance(ours, local.project(X[0])), exact.covariance(theirs, exact.project(X[0])), 1e-6)
    runs = model.units.runs(model.dataset)
    close(local.log_likelihood(runs), exact.log_likelihood(runs), 1e-6)
    same_predictions(MODELS[name](*FRAME.data(name), neighbors=14).fit(), model, FRAME.design(5, seed=1), 0)


@pytest.mark.parametrize("name", ["ordinary", "hrk", "hetgp"])
def test_with_no_trend_to_hold_leaving_out_and_conditioning_are_exact_too(name):
    exact, X = MODELS[name](*data(name), trend="zero").fit().process(), design(6, seed=4)
    local = LocalProcess(exact.prior, exact.sites, 20)
    for ours, theirs in zip(local.leave_one_out(), exact.leave_one_out(), strict=True):
        close(ours, theirs, 1e-6)
    after = [process.condition(X[:2], normal(3, 2)).moments(X[2:]) for process in (local, exact)]
    for ours, theirs in zip(*after, strict=True):
        close(ours, theirs, 1e-6)


def test_a_prediction_is_kriging_on_the_nearest_runs_in_the_scaled_space():
    X, x, lengths = design(60), design(1, seed=9), torch.tensor([0.1, 0.9]).double()
    options = {"kernel": "matern12", "lengthscale": lengths, "trend": "zero", "nugget": 1e-9, "neighbors": 7}
    model = hrk.OrdinaryKriging(X, X[:, 0].sin(), None, None, None, **options).fit()
    near = X[((X - x) / lengths).norm(dim=-1).argsort()[:7]]
    K, k = ((-torch.cdist(near / lengths, other / lengths)).exp() for other in (near, x))
    close(model.predict(x).mean, torch.linalg.solve(K, k).T @ near[:, 0].sin(), 1e-7)


def test_earlier_neighbours_are_those_that_a_full_search_finds():
    X = design(90, 3)
    rows = torch.cat(list(earlier_neighbors(X, 4)))
    assert sorted(rows[:, -1].tolist()) == list(range(5, 90))
    for *found, i in rows.tolist():
        assert found == (X[:i] - X[i]).norm(dim=-1).argsort()[:4].tolist()


@pytest.mark.parametrize(("noise", "error"), [(None, 1e-4), ("constant", 0.03), ("varying", 0.02)])
def test_many_runs_are_predicted_well_and_honestly(noise, error):
    model, X = many(noise), FRAME.design(400, seed=5)
    prediction = model.predict(X)
    assert "solver=Vecchia(neighbors=25)" in repr(model)
    assert model.covar_module.anchors.shape[-2] == 500
    assert rmse(prediction.mean, smooth(X)) < error * FRAME.unit
    covers(*prediction.interval(), smooth(X), least=0.88)
    assert 0.9 < coverage(*model.leave_one_out().interval(observation_noise=True), model.dataset.Y) < 0.995
    if noise == "varying":
        low, high = model.predict(FRAME.at(torch.tensor([[0.1, 0.5], [0.9, 0.5]]))).noise_variance.sqrt()[:, 0]
        assert 4 < high / low < 9  # it is 6.3


def test_a_conditioned_model_knows_its_new_runs_and_is_saved_as_it_predicts(tmp_path):
    new, X = FRAME.design(3, seed=6), FRAME.design(9, seed=7)
    model = many("constant").condition_on_observations(new, smooth(new))
    assert (model.predict(new).variance < many("constant").predict(new).variance).all()
    model.save(tmp_path / "many.model")
    same_predictions(hrk.load(tmp_path / "many.model"), model, X, 0)
    fantasies = many("constant").fantasize(new, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    close(fantasies.posterior(X).variance[0], model.posterior(X).variance, 0.02)


@pytest.mark.parametrize(
    "criterion",
    [
        hrk.ALM,
        partial(hrk.IMSPE, points=FRAME.design(20)),
        partial(hrk.ExpectedImprovement, X_pending=FRAME.design(2, seed=2)),
        partial(hrk.MaxContourUncertainty, threshold=0.3 * FRAME.unit),
        partial(qLogNoisyExpectedImprovement, X_baseline=FRAME.design(4, seed=2), cache_root=False),
    ],
)
def test_the_criteria_have_values_and_gradients(criterion):
    X = FRAME.design(6, seed=8).view(3, 2, 2).requires_grad_()
    values = criterion(many("constant"))(X)
    assert values.shape == (3,)
    assert torch.autograd.grad(values.sum(), X)[0].abs().sum().log().isfinite()


def test_each_output_is_fitted_as_it_would_be_alone():
    X, points = FRAME.design(520), FRAME.design(5, seed=1)
    Y = torch.cat([smooth(X) + 1e7 * normal(520, 1), X[:, :1].square()], -1)
    both = hrk.OrdinaryKriging(X, Y, neighbors=10).fit()
    close(
        both.predict(points).mean[:, 0], hrk.OrdinaryKriging(X, Y[:, 0], neighbors=10).fit().predict(points).mean, 1e-4
    )
    assert both.found_noise.tolist() == [True, False]
    assert both.leave_one_out().mean.shape == (520, 2)


def test_known_noise_is_carried_over_from_the_nearest_sites(monkeypatch):
    monkeypatch.setattr(known, "MOST_EXACT", 100)
    X, U, points = FRAME.design(520), design(520), design(30, seed=1)
    sd = 1e7 * (1 + 4 * U[:, :1])
    prediction = (
        hrk.OrdinaryKriging(X, smooth(X) + sd * normal(520, 1), sd**2, neighbors=20).fit().predict(FRAME.at(points))
    )
    close(prediction.noise_variance.sqrt(), 1e7 * (1 + 4 * points[:, :1]), 0.05)
    assert rmse(prediction.mean, smooth(FRAME.at(points))) < 2e7


def test_a_users_kernel_is_fitted_on_the_anchors_and_a_learnt_transform_is_refused():
    X, points = FRAME.design(520), FRAME.design(200, seed=1)
    model = hrk.OrdinaryKriging(X, smooth(X), kernel=MaternKernel(ard_num_dims=2), noise="none", neighbors=20).fit()
    assert rmse(model.predict(points).mean, smooth(points)) < 0.003 * FRAME.unit
    with pytest.raises(UnsupportedError, match="cannot be fitted with neighbors"):
        hrk.HRK(design(30), normal(30), input_transform=Warp(2, [0, 1]), neighbors=5).fit()


def test_a_constant_response_is_predicted_as_such():
    close(hrk.HRK(design(510), torch.full((510,), 3.0), neighbors=5).fit().predict(design(2)).mean, [3.0, 3.0])


def test_more_than_ten_thousand_sites_get_neighbours_by_default():
    assert "Vecchia(neighbors=300)" in repr(hrk.HetGP(design(10_001), normal(10_001)))
    assert "Vecchia" not in repr(hrk.HetGP(design(100), normal(100)))


def test_an_emulator_of_many_runs_uses_neighbours(monkeypatch, tmp_path):
    monkeypatch.setattr("hrk_torch.emulator.model.EXACT_TO", 100)
    monkeypatch.setattr("hrk_torch.emulator.model.NEIGHBORS", 20)
    for module in (emulator, selection):
        monkeypatch.setattr(module, "WEIGHTS", module.WEIGHTS._replace(choose_on=50, most_refitted=1))
    X, points = FRAME.design(520), FRAME.design(100, seed=1)
    model = hrk.Emulator(X, smooth(X)).fit()
    assert "nearest runs" in str(model)
    assert rmse(model.predict(points).mean, smooth(points)) < 1e-3 * FRAME.unit
    model.save(tmp_path / "many.model")
    same_predictions(hrk.load(tmp_path / "many.model"), model, points, 0)


@pytest.mark.parametrize(
    ("of_rows", "of_points"),
    [((), ()), ((5,), ()), ((5, 2), (1, 2)), ((5, 2), (5, 2)), ((4, 5, 2), (2,)), ((2,), (3, 2))],
)
def test_sums_over_neighbours_equal_products_with_whole_matrices(of_rows, of_points, monkeypatch):
    monkeypatch.setattr("hrk_torch.core.numerics.neighbors.CHUNK", 40)
    rows, weights = normal(*of_rows, 9, 3), normal(7, *of_points, 4, seed=1)
    indices = normal(7, *of_points, 9, seed=2).argsort(-1)[..., :4]
    whole = weights.new_zeros(7, *of_points, 9).scatter(-1, indices, weights).movedim(0, -2)
    close(weighted_sums(rows, indices, weights), whole @ rows)
