import math
import sys

import numpy as np
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qUpperConfidenceBound
from botorch.models import SingleTaskGP
from botorch.test_functions import Branin

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.designs import latin_hypercube
from hrk_torch.problems import Boukouvalas, GramacyLee
from tests.helpers import box, close, design, line, surface, tensor


def run(simulator, budget, bounds=None, **options):
    if "candidates" not in options:
        options["bounds"] = box(2) if bounds is None else bounds
    return hrk.Campaign(**{"seed": 0, **options}).run(simulator, budget, progress=False)


def test_hrk_puts_more_runs_near_the_bumps_and_predicts_better():
    problem, test = GramacyLee(), 6 * design(500) - 2
    ours, stationary = (
        run(problem, 50, problem.bounds, model=m, acquisition=hrk.ALM) for m in (hrk.HRK, hrk.OrdinaryKriging)
    )
    near = [int((campaign.X[20:].norm(dim=-1) < 2).sum()) for campaign in (ours, stationary)]
    assert near[0] >= 1.8 * near[1]
    assert rmse(ours.model.predict(test).mean, problem(test)) < 0.5 * rmse(
        stationary.model.predict(test).mean, problem(test)
    )


def test_the_same_seed_gives_the_same_runs_however_they_are_made():
    first, by_hand = run(surface, 10, n_initial=6), hrk.Campaign(box(2), n_initial=6, seed=0)
    for _ in range(10):
        x = by_hand.ask()
        by_hand.tell(x, surface(x))
        assert len(by_hand.model.train_targets) == len(by_hand.X)  # looking at the model changes nothing
    assert torch.equal(first.X, by_hand.X)
    assert not torch.equal(first.X, run(surface, 10, n_initial=6, seed=1).X)


@pytest.mark.parametrize("goal", ["emulate", "minimize"])
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_do_not_change_the_next_point(goal, factor, shift):
    X, stretch = design(12), tensor([1e-3, 1e5])
    plain, scaled = (hrk.Campaign(b, goal=goal, n_initial=12, seed=0) for b in (box(2), box(2) * stretch))
    plain.tell(X, surface(X))
    scaled.tell(X * stretch, surface(X) * factor + shift)
    close(scaled.ask() / stretch, plain.ask(), 1e-4)


def test_results_arrive_in_any_order_and_pending_runs_repel():
    campaign = hrk.Campaign(box(2), n_initial=8, seed=0)
    X = campaign.ask(8)
    campaign.tell(X[[5, 1, 7, 0, 2]].float().numpy(), surface(X[[5, 1, 7, 0, 2]]))
    campaign.tell([0.5, 0.5], 0.1)
    assert torch.equal(campaign.pending, X[[3, 4, 6]])
    assert campaign.Y[-1] == 0.1
    campaign.ask(2), campaign.ask(), campaign.ask()
    assert torch.pdist(campaign.pending).min() > 0.05
    assert repr(campaign) == "Campaign(goal='emulate', inputs=2, noisy=False, finished=6, pending=7, failed=0)"


def test_a_pool_is_used_once_and_then_refused():
    pool = design(12)
    campaign = run(surface, 12, candidates=pool, n_initial=4)
    assert torch.equal(campaign.X.unique(dim=0), pool.unique(dim=0))
    with pytest.raises(ValueError, match="All 12 candidates are taken"):
        campaign.ask()
    with pytest.warns(UserWarning, match="Replicates gave identical results"):
        assert len(run(surface, 8, candidates=pool[:3], noisy=True).X) == 8


@pytest.mark.parametrize("raises", [True, False])
def test_failures_are_recorded_and_avoided(raises):
    def simulator(x):
        if x.min() < 0.6:
            return surface(x)
        return 1 / 0 if raises else math.nan

    campaign = run(simulator, 45, n_initial=15)
    assert len(campaign.X) + len(campaign.failures) == 45
    assert 1 <= len(campaign.failures) <= 5  # that corner is 16% of the box, so blind runs would lose 7
    assert all(
        x.min() >= 0.6 and ("ZeroDivisionError" if raises else "nan") in message for x, message in campaign.failures
    )


@pytest.mark.parametrize(("budget", "made"), [(3, 3), (100, 10)])
def test_a_simulator_that_always_fails_stops_the_campaign_until_it_is_mended(budget, made):
    campaign = hrk.Campaign(box(2), seed=0)
    with pytest.raises(RuntimeError, match=f"All of the last {made} runs failed.*KeyError"):
        campaign.run(lambda x: {}["licence"], budget, progress=False)
    assert len(campaign.run(surface, 22, progress=False).X) == 22 - made


def test_a_conflicting_result_is_refused_whole():
    campaign = run(surface, 3)
    with pytest.raises(ValueError, match="noisy=True"):
        campaign.tell(torch.cat([design(1), campaign.X[:1]]), [0.0, 99.0])
    assert len(campaign.X) == 3


def test_a_target_error_stops_the_campaign_early(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    campaign = hrk.Campaign(box(1), n_initial=4, seed=0).run(lambda x: torch.sin(9 * x), 60, target_error=0.01)
    assert 4 < len(campaign.X) < 25
    assert rmse(campaign.model.leave_one_out().mean, campaign.Y) <= 0.01
    assert f"{len(campaign.X)}/60" in capsys.readouterr().err


def test_branins_minimum_is_found():
    problem = Branin()
    x, value = run(problem, 40, problem.bounds, goal="minimize").best
    assert value == problem(x) < problem.optimal_value + 1e-2


@pytest.mark.parametrize(("sd", "budget"), [(0.0, 30), (5.0, 45)])
def test_a_contour_is_found_better_than_by_a_latin_hypercube(sd, budget):
    problem, rng = Branin(), np.random.default_rng(0)
    test, X = latin_hypercube(5000, problem.bounds, 9), latin_hypercube(budget, problem.bounds, 0)

    def simulator(X):
        return problem(X) + sd * tensor(rng.standard_normal(X.shape[:-1]))

    campaign = run(simulator, budget, problem.bounds, goal="contour", threshold=50.0, noisy=sd > 0)
    above, one_shot = problem(test)[:, None] > 50, (hrk.HetGP if sd else hrk.HRK)(X, simulator(X)).fit()
    assert ((campaign.exceedance_probability(test) > 0.5) != above).sum() < (
        (one_shot.predict(test).mean > 50) != above
    ).sum()


def test_a_noisy_campaign_replicates_and_reports_the_best_mean():
    problem = Boukouvalas(seed=0)
    campaign = run(problem, 35, problem.bounds, goal="maximize", noisy=True)
    x, value = campaign.best
    assert len(campaign.X.unique()) < 30
    assert problem.evaluate_true(x) > problem.evaluate_true(line(99)).max() - 0.5
    assert value < campaign.Y.max()


@pytest.mark.filterwarnings("ignore:Data \\(input features\\)")
@pytest.mark.parametrize(
    "acquisition",
    [None, lambda m: LogExpectedImprovement(m, 0.9), lambda m: qUpperConfidenceBound(m, 2.0)],
    ids=["ours", "analytic", "sampled"],
)
def test_botorchs_models_and_criteria_can_be_plugged_in(acquisition):
    first, second = (run(surface, 7, n_initial=6, model=SingleTaskGP, acquisition=acquisition) for _ in range(2))
    batch = first.ask(2)
    assert torch.equal(batch, second.ask(2))
    assert not torch.equal(*batch)


REFUSALS = {
    "either bounds": lambda: hrk.Campaign(),
    "goal='min' is not allowed": lambda: hrk.Campaign(box(1), goal="min"),
    "needs a threshold": lambda: hrk.Campaign(box(1), goal="contour"),
    "q=0 is not allowed": lambda: hrk.Campaign(box(1)).ask(0),
    "one response for each row": lambda: hrk.Campaign(box(2)).tell(design(3), [1, 2]),
    r"X has NaN or infinity in row\(s\) 0": lambda: hrk.Campaign(box(1)).tell([math.nan], [1]),
    "No run has finished": lambda: hrk.Campaign(box(1)).model,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("outcomes", [[1, 1, 1, 1, 1], [0, 1, 1, 0, 1], [1 / 3, 2 / 7, 1 / 3, 1 / 3, 5 / 9]])
def test_replicates_may_agree_in_an_event_or_a_ratio_of_counts(outcomes):
    campaign = hrk.Campaign(
        {"x": (0, 5)}, goal={"cost": "minimize"}, constraints={"met": (0.5, None)}, noisy=True, seed=0
    )
    for met in outcomes:
        campaign.tell({"x": 2.0}, {"cost": 2**0.5, "met": met})
    assert len(campaign.X) == len(outcomes)
