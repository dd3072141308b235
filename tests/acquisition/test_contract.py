"""What every criterion does with every kind of posterior."""

import pickle
from dataclasses import replace
from functools import cache

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import hrk_torch as hrk
from tests.helpers import EMULATORS, EXACT, FRAMES, PROCESSES, close, data, design

UNIT, POOL = FRAMES["unit"], design(500, seed=12)
CRITERIA = {
    "alm": lambda model, level, frame: hrk.ALM(model),
    "imspe": lambda model, level, frame: hrk.IMSPE(model, frame.bounds),
    "imspe_horizon": lambda model, level, frame: hrk.IMSPE(model, points=frame.design(64, 11), horizon=2),
    "ei": lambda model, level, frame: hrk.ExpectedImprovement(model),
    "csur": lambda model, level, frame: hrk.ContourSUR(model, level),
    "mcu": lambda model, level, frame: hrk.MaxContourUncertainty(model, level),
    "mee": lambda model, level, frame: hrk.MaxEmpiricalError(model, level),
    "tmse": lambda model, level, frame: hrk.TargetedMSE(model, level),
    "icu": lambda model, level, frame: hrk.IntegratedContourUncertainty(model, level, points=frame.design(64, 11)),
}
every_pair = pytest.mark.parametrize(
    ("kind", "name"), [(kind, name) for name in [*PROCESSES, "stock"] for kind in CRITERIA]
)


@cache
def stock(frame):
    X, Y = frame.data("homgp")
    inputs = None if frame is UNIT else Normalize(2, bounds=frame.bounds)
    return SingleTaskGP(X, Y, input_transform=inputs, outcome_transform=hrk.HomGP(X, Y).outcome_transform)


def build(kind, name, frame=UNIT):
    return CRITERIA[kind](stock(frame) if name == "stock" else frame.fitted(name), 0.3 * frame.unit, frame)


@every_pair
@pytest.mark.one_far_frame
def test_gradients_are_right_and_finite_even_at_the_runs(kind, name, frame):
    criterion, sites = build(kind, name, frame), data("hrk")[0]
    X = design(4, seed=3).view(2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda X: criterion(frame.at(X)), X, rtol=1e-2, atol=1e-4, fast_mode=True)
    for X in (torch.cat([sites, sites + 1e-9])[:, None], sites[:, None].repeat(1, 2, 1)):
        X = frame.at(X).requires_grad_()
        values = criterion(X)
        assert values.isfinite().all()
        assert criterion.criterion(X).isfinite().all()
        assert torch.autograd.grad(values.sum(), X)[0].isfinite().all()


@every_pair
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization failed")
@pytest.mark.one_far_frame
def test_botorchs_optimizers_find_good_and_distinct_points(kind, name, frame):
    criterion, pool = build(kind, name, frame), frame.at(POOL)
    options = {"options": {"maxiter": 3}, "sequential": frame is FRAMES["tiny"]}
    X, _ = optimize_acqf(criterion, frame.bounds, 2, num_restarts=1, raw_samples=16, **options)
    assert criterion(X) > criterion(pool[:40].view(20, 2, 2)).median()
    assert criterion.X_pending is None
    X, _ = optimize_acqf_discrete(criterion, 3, pool[:100], unique=False)
    assert name not in EXACT or len(X.unique(dim=0)) == 3


@every_pair
@pytest.mark.one_far_frame
def test_a_pending_point_lowers_its_own_score(kind, name, frame):
    criterion, pool = build(kind, name, frame), frame.at(POOL)
    scores = criterion(pool[:100, None])
    best = pool[scores.argmax(), None]
    criterion.set_X_pending(best)
    assert criterion(best) < scores.max()
    criterion.set_X_pending(None)
    close(criterion(best), scores.max())


@every_pair
def test_units_do_not_change_the_scores(kind, name):
    expected = build(kind, name)(POOL[:30, None])
    for frame in (FRAMES["tiny"], FRAMES["huge"]):
        if name in EMULATORS:  # they weigh the logarithms of the inputs, so an input's zero does matter
            frame = replace(frame, low=(0, 0))
        scores = build(kind, name, frame)(frame.at(POOL[:30, None]))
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
    scores = CRITERIA[kind](model, 0.3, UNIT)(POOL[:6].view(3, 1, 2, 2))
    close(scores[:, 0], build(kind, "hrk_constant")(POOL[:6].view(3, 2, 2)), 1e-3)


def test_several_outputs_are_refused_with_a_remedy():
    X, Y = data("hrk")
    with pytest.raises(UnsupportedError, match="subset_output"):
        hrk.ALM(hrk.HRK(X, Y.repeat(1, 2)))


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.parametrize("name", ["hrk_varying", "stock"])
def test_a_criterion_can_be_pickled(kind, name):
    criterion, points = build(kind, name, FRAMES["tiny"]), FRAMES["tiny"].at(POOL[:9, None])
    criterion.set_X_pending(points[0])
    close(pickle.loads(pickle.dumps(criterion))(points), criterion(points), 1e-12)


@pytest.mark.parametrize("kind", CRITERIA)
@pytest.mark.parametrize("subclass", [EnsembleMapSaasSingleTaskGP, RobustRelevancePursuitSingleTaskGP])
def test_stock_models_that_are_no_plain_gaussian_process_are_refused(kind, subclass):
    with pytest.raises(UnsupportedError, match="plain SingleTaskGP"):
        CRITERIA[kind](subclass(*data("hrk")), 0.3, UNIT)
