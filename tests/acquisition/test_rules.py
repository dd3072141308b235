"""Lookahead, horizons and adaptive sampling."""

import pytest
import torch

import hrk_torch as hrk
from hrk_torch.acquisition import adapt_horizon, allocate_replicates, sample_by_variance, target_horizon
from hrk_torch.problems import Boukouvalas
from tests.helpers import RAW, box, close, close_to_largest, data, design, fitted, line, tensor

CRITERIA = {
    "imspe": lambda model: hrk.IMSPE(model, [[0], [3]]),
    "ei": hrk.ExpectedImprovement,
    "csur": lambda model: hrk.ContourSUR(model, 0.0),
    "mcu": lambda model: hrk.MaxContourUncertainty(model, 0.0),
    "icu": lambda model: hrk.IntegratedContourUncertainty(model, 0.0, [[0], [3]]),
}


@pytest.mark.parametrize("kind", CRITERIA)
def test_lookahead_replicates_exactly_and_more_than_a_myopic_search(kind):
    problem, counts = Boukouvalas(seed=1), {}
    for horizon in (-1, 3):
        X = line(12).repeat(3, 1)
        model, counts[horizon] = hrk.HetGP(3 * X, problem(X)).fit(), 0
        sites = 3 * X
        for step in range(14 if kind == "mcu" else 5):
            result = hrk.optimize_with_lookahead(CRITERIA[kind](model), [[0], [3]], horizon, seed=step)
            assert result.path.shape == (max(horizon, 0) + 1, 1)
            assert torch.equal(result.path[:1], result.X)
            assert result.is_replicate == bool((sites == result.X).any())
            counts[horizon] += result.is_replicate
            model, sites = (
                model.condition_on_observations(result.X, problem(result.X / 3)),
                torch.cat([sites, result.X]),
            )
    assert counts[3] > counts[-1]


@pytest.mark.parametrize("horizon", [0, 2])
def test_lookahead_explores_a_gap_and_leaves_the_criterion_alone(horizon):
    X = line(8, 0, 0.4).repeat(3, 1)
    criterion = hrk.IMSPE(hrk.HomGP(X, (9 * X).sin(), lengthscale=0.4, nugget=0.01).fit(), box(1), horizon=1)
    result = hrk.optimize_with_lookahead(criterion, box(1), horizon)
    assert result.path.max() > 0.6
    assert horizon or not result.is_replicate
    assert (criterion.horizon, criterion.X_pending) == (1, None)


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_path_built_run_by_run_equals_its_runs_as_pending_points(kind):
    sites = line(12, 0, 3)
    model = hrk.HetGP(sites.repeat(3, 1), Boukouvalas(seed=1)(line(12).repeat(3, 1))).fit()
    first = CRITERIA[kind](model)
    for runs in (tensor([[0.4], [3.0], [1.7], [0.4]]), tensor([[0.4], [2.2]]), tensor([[0.0], [3.0]])):
        stepwise, whole = first, CRITERIA[kind](model)
        for run in runs:
            stepwise = stepwise.after(run[None])
        whole.set_X_pending(runs)
        for points in (sites[:, None], sites.view(6, 2, 1), line(7, 0.1, 2.9)[:, None]):
            close(stepwise(points), whole(points.clone().requires_grad_()).detach(), 1e-6)


def test_exact_runs_are_never_replicated():
    result = hrk.optimize_with_lookahead(hrk.ExpectedImprovement(fitted("hrk")), box(2), 4)
    assert not result.is_replicate
    assert torch.cdist(result.X, data("hrk")[0]).min() > 1e-3


@pytest.mark.parametrize(
    ("horizon", "was_replicate", "ratio", "expected"),
    [(2, False, 0.1, 3), (2, True, 0.1, 2), (2, True, 0.9, 1), (2, False, 0.9, 2), (-1, True, 0.9, -1)],
)
def test_the_target_rule(horizon, was_replicate, ratio, expected):
    assert target_horizon(fitted("hetgp"), horizon, was_replicate, ratio) == expected  # 14 sites in 53 runs


def test_the_allocation_is_the_papers_and_the_adapt_rule_draws_from_its_shortfall():
    sites, counts = tensor([[0.0], [0.1], [0.5], [0.95]]), torch.tensor([9, 1, 2, 4])
    noise = tensor([0.1, 0.4, 0.9, 0.2])
    X = sites.repeat_interleave(counts, 0)
    model = hrk.OrdinaryKriging(
        X, X, noise.repeat_interleave(counts), kernel="gaussian", lengthscale=0.2, trend="zero", **RAW
    )
    kernel = model.covar_module
    weights = torch.linalg.solve(
        kernel(sites).to_dense() + (noise / counts).diag(), kernel(sites, line(20_001)).to_dense()
    )
    shares = (noise * weights.square().mean(1)).sqrt()
    allocation = allocate_replicates(model, box(1), 100_000)
    assert allocation.sum() == 100_000
    close(allocation / 100_000, shares / shares.sum(), 1e-3)
    shortfall = (allocate_replicates(model, box(1)) - counts).clamp_min(0)
    assert {adapt_horizon(model, box(1), seed) for seed in range(30)} == set(shortfall.tolist())


def test_adaptive_sampling_follows_the_variance():
    model, pool = fitted("shp"), design(4, seed=5)
    draws = torch.cat([sample_by_variance(model, pool, 1, seed) for seed in range(600)])
    variance = model.predict(pool).variance
    close_to_largest((draws[:, None] == pool).all(-1).double().mean(0), variance / variance.sum(), 0.12)
    assert len(sample_by_variance(model, pool, 4, 0).unique(dim=0)) == 4
