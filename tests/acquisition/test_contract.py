"""What every criterion does with every model."""

from functools import cache

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import hrk_torch as hrk
from tests.helpers import EXACT, MODELS, box, close, data, design, fitted

NODES, POOL = design(64, seed=11), design(500, seed=12)
CRITERIA = {
    "alm": lambda model, level: hrk.ALM(model),
    "imspe": lambda model, level: hrk.IMSPE(model, box(2)),
    "imspe_horizon": lambda model, level: hrk.IMSPE(model, points=NODES, horizon=2),
    "ei": lambda model, level: hrk.ExpectedImprovement(model),
    "csur": hrk.ContourSUR,
    "mcu": hrk.MaxContourUncertainty,
    "mee": hrk.MaxEmpiricalError,
    "tmse": hrk.TargetedMSE,
    "icu": lambda model, level: hrk.IntegratedContourUncertainty(model, level, points=NODES),
}
every_pair = pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for name in [*MODELS, "stock"] for kind in CRITERIA]
)


@cache
def model_of(name, factor=1.0):
    X, Y = data("homgp" if name == "stock" else name)
    if name == "stock":
        return SingleTaskGP(X, factor * Y, outcome_transform=hrk.HomGP(X, factor * Y).outcome_transform)
    return fitted(name) if factor == 1 else MODELS[name](X, factor * Y).fit()


def build(kind, name, factor=1.0):
    return CRITERIA[kind](model_of(name, factor), 0.3 * factor)


@every_pair
def test_gradients_are_right_and_finite_even_at_the_runs(kind, name):
    criterion, sites = build(kind, name), data("hrk")[0]
    X = design(4, seed=3).view(2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(criterion, X, rtol=1e-2, atol=1e-4, fast_mode=True)
    for X in (torch.cat([sites, sites + 1e-9])[:, None], sites[:, None].repeat(1, 2, 1)):
        values = criterion(X.requires_grad_())
        assert values.isfinite().all()
        assert criterion.criterion(X).isfinite().all()
        assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@every_pair
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization failed")
def test_botorchs_optimizers_find_good_and_distinct_points(kind, name):
    criterion = build(kind, name)
    for sequential in (False, True):
        X, _ = optimize_acqf(
            criterion, box(2), 2, num_restarts=1, raw_samples=16, options={"maxiter": 3}, sequential=sequential
        )
        assert criterion(X) > criterion(POOL[:40].view(20, 2, 2)).median()
    assert criterion.X_pending is None
    X, _ = optimize_acqf_discrete(criterion, 3, POOL[:100], unique=False)
    assert name not in EXACT or len(X.unique(dim=0)) == 3


@every_pair
def test_a_pending_point_lowers_its_own_score(kind, name):
    criterion = build(kind, name)
    scores = criterion(POOL[:100, None])
    best = POOL[scores.argmax(), None]
    criterion.set_X_pending(best)
    assert criterion(best) < scores.max()
    criterion.set_X_pending(None)
    close(criterion(best), scores.max())


@every_pair
def test_the_scale_of_y_does_not_change_the_scores(kind, name):
    expected = build(kind, name)(POOL[:30, None])
    for factor in (1e-9, 1e9):
        scores = build(kind, name, factor)(POOL[:30, None])
        assert scores.argmax() == expected.argmax()
        close(scores, expected, 1e-3)


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.parametrize("q", [1, 2, 3, 4])
def test_a_pool_gets_one_score_for_each_set_and_no_repeats(kind, q):
    criterion = build(kind, "hrk")
    sets = POOL[torch.randint(500, (500, q))]
    scores = criterion(sets)
    assert scores.shape == (500,)
    close(scores[-1], criterion(sets[-1]), 1e-6)
    assert len(optimize_acqf_discrete(criterion, q, POOL, unique=False)[0].unique(dim=0)) == q


@pytest.mark.parametrize("kind", CRITERIA)
def test_a_batch_of_models_scores_like_its_members(kind):
    X, Y = map(torch.stack, zip(data("homgp"), data("homgp", seed=1), strict=True))
    model = hrk.HRK(X, Y, noise="constant").fit()
    scores = CRITERIA[kind](model, 0.3)(POOL[:6].view(3, 1, 2, 2))
    close(scores[:, 0], build(kind, "hrk_constant")(POOL[:6].view(3, 2, 2)), 1e-3)


def test_several_outputs_are_refused_with_a_remedy():
    X, Y = data("hrk")
    with pytest.raises(UnsupportedError, match="subset_output"):
        hrk.ALM(hrk.HRK(X, Y.repeat(1, 2)))
