"""Against the numbers of the R package hetGP, and against brute force."""

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, ScaleKernel
from scipy.interpolate import CubicSpline

import hrk_torch as hrk
from tests.helpers import RAW, box, close, data, design, fitted, hetgp_model, line, reference, row_name, tensor


@pytest.mark.parametrize("row", reference("hetgp")["fits"], ids=row_name)
def test_hetgp(row):
    model, ref = hetgp_model(row), reference("hetgp")
    X, threshold = tensor(ref["X_test"])[:, None], ref["threshold"]
    criteria = {
        "ei": hrk.ExpectedImprovement(model, maximize=False),
        "mee": hrk.MaxEmpiricalError(model, threshold),
        "mcu": hrk.MaxContourUncertainty(model, threshold),
        "csur": hrk.ContourSUR(model, threshold),
        "tmse": hrk.TargetedMSE(model, threshold),
        "icu": hrk.IntegratedContourUncertainty(model, threshold, points=ref["X_reference"]),
    }
    for name, criterion in criteria.items():
        close(criterion.criterion(X), row[name], 1e-4)
    imspe = hrk.IMSPE(model, box(2))
    assert imspe.is_exact
    if "imspe" in row:
        close(imspe.current, row["imspe"], 1e-4)
    if "imspe_after_new" in row:  # R leaves out the mean's uncertainty and nu2 here
        model.mean_module = hrk.modules.RationalMean("zero").double()
        model._clear_cache()
        imspe = hrk.IMSPE(model, box(2))
        close(imspe.criterion(X) / row["nu2"], row["imspe_after_new"], 1e-4)
        close(imspe.criterion(tensor(ref["sites"])[:4, None]) / row["nu2"], row["imspe_after_replicate"], 1e-4)


@pytest.mark.parametrize("kernel", ["gaussian", "matern32_product", "matern52_product", "stock"])
def test_the_closed_form_equals_quadrature_on_any_box(kernel):
    (X, Y), stretch = data("hetgp"), tensor([10.0, 0.1])
    if kernel == "stock":
        model = SingleTaskGP(X * stretch, Y, input_transform=Normalize(2))
    else:
        model = hrk.HetGP(X * stretch, Y, kernel=kernel).fit()
    bounds, ticks = tensor([[-1.0, 0.02], [7.0, 0.12]]), line(300, 1 / 600, 1 - 1 / 600)[:, 0]
    grid = bounds[0] + torch.cartesian_prod(ticks, ticks) * (bounds[1] - bounds[0])
    exact, summed, candidates = (
        hrk.IMSPE(model, bounds),
        hrk.IMSPE(model, points=grid),
        design(6).view(3, 2, 2) * stretch,
    )
    assert exact.is_exact
    assert not summed.is_exact
    close(exact.criterion(candidates), summed.criterion(candidates), 1e-4)


def test_the_closed_form_gives_way_where_rounding_would_spoil_it():
    model = hrk.OrdinaryKriging(line(15), line(15).sin(), kernel="gaussian").fit()
    assert not hrk.IMSPE(model, box(1)).is_exact


def stock_with_known_noise():
    X, Y = data("hetgp")
    return SingleTaskGP(X, Y, torch.full_like(Y, 0.01), covar_module=ScaleKernel(MaternKernel())).eval()


@pytest.mark.parametrize("name", ["hrk", "rational", "hetgp", "hrk_varying", "stock"])
def test_imspe_equals_updating_the_model(name):
    model = stock_with_known_noise() if name == "stock" else fitted(name)
    points, weights, X = design(40, seed=1), line(40, 1, 3)[:, 0], design(3, seed=2)
    Y = model.posterior(X).mean.detach()
    noise = {"noise": torch.full_like(Y, 0.01) / model.outcome_transform.stdvs**2} if name == "stock" else {}
    expected = model.condition_on_observations(X, Y, **noise).posterior(points).variance[:, 0] @ weights / weights.sum()
    close(hrk.IMSPE(model, points=points, weights=weights).criterion(X), expected, 1e-6)
    close(hrk.IMSPE(model, points=points, weights=weights, X_pending=X[:2]).criterion(X[2:]), expected, 1e-6)


@pytest.mark.parametrize("name", ["hetgp", "hrk_varying"])
def test_a_horizon_adds_the_best_replicates_one_by_one(name):
    model, path = fitted(name), design(2, seed=2)
    myopic, options = hrk.IMSPE(model, box(2)), torch.cat([data(name)[0][:14], path])
    for _ in range(4):
        longer = torch.cat([path.expand(len(options), -1, -1), options[:, None]], 1)
        path = longer[myopic.criterion(longer).argmin()]
    close(hrk.IMSPE(model, box(2), horizon=4).criterion(path[:2]), myopic.criterion(path), 1e-7)


def test_alm_is_the_variance_and_a_batch_scores_the_determinant():
    model, X = fitted("hrk"), design(6, seed=1)
    close(hrk.ALM(model).criterion(X[:, None]), model.predict(X).variance)
    close(hrk.ALM(model).criterion(X), model.posterior(X).covariance_matrix.det(), 1e-6)


def test_expected_improvement_equals_botorchs_even_where_it_underflows():
    model, X = fitted("hrk"), torch.cat([design(6, seed=1), data("hrk")[0][:3] + 1e-3])[:, None]
    ours = hrk.ExpectedImprovement(model)(X) + model.outcome_transform.stdvs.log()
    theirs = LogExpectedImprovement(model, data("hrk")[1].max())(X)
    assert theirs.min() < -1000
    torch.testing.assert_close(ours[0], theirs, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("knots", "values", "replicates"), [([0.2, 0.4], [5.2, 6.3], True), ([0.0, 0.3], [7.0, 4.0], False)]
)
def test_figure_6_one_noise_surface_replicates_and_the_other_explores(knots, values, replicates):
    sites, grid = line(5, 0.05, 0.95), line(201)
    pairs = sorted(zip([*sites[:, 0].tolist(), *knots], [4.5, 5.5, 6.5, 6, 3.5, *values], strict=True))
    spline = CubicSpline(*zip(*pairs, strict=True), bc_type="natural")
    model = hrk.HetGP(sites, sites, kernel="gaussian", lengthscale=0.125**0.5, nugget=1.0, trend="zero", **RAW)
    noise = hrk.modules.LatentNoise(grid, "gaussian")  # on this grid its smooth passes through the spline
    noise.delta.data, noise.nugget = tensor(spline(grid[:, 0])).log(), torch.zeros(201).double()
    noise.lengthscale = tensor([0.005])
    model.noise_module = noise
    best = grid[hrk.IMSPE(model, box(1))(grid[:, None]).argmax()]
    assert bool((sites - best).abs().min() < 1e-9) == replicates
    assert not replicates or best == pytest.approx(0.275)
