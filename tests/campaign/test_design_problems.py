"""Campaigns with several goals, rules between inputs, and awkward limits."""

import csv
import math
import sys

import numpy as np
import pytest
import torch
from botorch.acquisition import PosteriorMean, ScalarizedPosteriorTransform
from botorch.exceptions import InputDataWarning
from botorch.models.transforms import Log
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from scipy import stats

import hrk_torch as hrk
from hrk_torch import Categorical, Integer, Real
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.constrained import Limited
from hrk_torch.acquisition.hypervolume import HypervolumeImprovement, SignedOutput
from hrk_torch.acquisition.maximize import maximize
from hrk_torch.campaign.proposing.risk import Risk
from hrk_torch.cli import main
from hrk_torch.inputs.spaces.space import as_space
from hrk_torch.support.words import number
from tests.helpers import box, close, design, line, normal, tensor

pytestmark = pytest.mark.usefixtures("held_choices")

BEAM = {"depth": (10, 80), "width": (5, 20)}
GOALS = {"mass": "minimize", "stiffness": "maximize"}


def beam(run):
    """On the front, a beam is as narrow as it may be, until it is as deep."""
    depth, width = run["depth"], run["width"]
    return {"mass": 1e-3 * depth * width, "stiffness": 1e3 * width * depth**3, "stress": 1e6 / (width * depth**2)}


@pytest.mark.parametrize("is_logged", [False, True])
@pytest.mark.parametrize("m", [2, 3])
def test_the_expected_hypervolume_is_the_mean_over_draws(m, is_logged):
    X, x = design(7), tensor([[0.15, 0.95]])
    Y = tensor([1e-3, 1e4, 1.0])[:m] * (1.5 * (3 * X @ normal(2, m)).sin()).exp()
    options = {"outcome_transform": Log()} if is_logged else {}
    models = [hrk.OrdinaryKriging(X, y, **options).fit() for y in Y.T]
    signs = tensor([-1, 1, 1])[:m]
    objectives = [SignedOutput(belief_of(model), int(sign)) for model, sign in zip(models, signs, strict=True)]
    criterion = HypervolumeImprovement(
        objectives, torch.stack([o.merit(y) for o, y in zip(objectives, Y.T, strict=True)], -1)
    )
    reference = torch.cat([one.in_units(r[None]) for one, r in zip(objectives, criterion.reference, strict=True)])

    # The volume that a run adds is the integral, over the points that no run beats, of the chance that it beats them.
    draws = signs * torch.cat([model.posterior(x).rsample(torch.Size([50_000]))[:, 0] for model in models], -1)
    ends = draws.quantile(0.9999, dim=0).maximum(reference)
    points = reference + (ends - reference) * design(200_000, m) ** 3
    weights = (3 * design(200_000, m) ** 2 * (ends - reference)).prod(-1)
    is_open = ~(points[:, None] <= signs * Y).all(-1).any(-1)
    below = torch.searchsorted(draws.T.sort().values.contiguous(), points.T.contiguous())
    expected = (weights * is_open * (1 - below / len(draws)).prod(0)).mean()
    close(criterion(x).exp(), expected, 0.05)


def test_the_chance_of_a_range_is_exact_far_from_zero_and_in_the_tails():
    model = hrk.OrdinaryKriging(line(5), 1e9 + 40 * (7 * line(5)).sin()).fit()
    x = tensor([[0.4], [0.55], [0.8]]).requires_grad_()
    prediction = model.predict(x.detach())
    lower, upper = ((end - prediction.mean[:, 0]) / prediction.sd[:, 0] for end in (1e9 - 5, 1e9 + 5))
    nearer, farther = torch.minimum(-lower, upper), torch.maximum(-lower, upper)
    expected = np.log(stats.norm.cdf(nearer) - stats.norm.cdf(-farther))
    close(Limited.of(belief_of(model), (1e9 - 5, 1e9 + 5)).log_chance(x), expected, 1e-5)
    (gradient,) = torch.autograd.grad(Limited.of(belief_of(model), (1e30, 2e30)).log_chance(x).sum(), x)
    assert gradient.isfinite().all()


def test_a_front_under_a_constraint_nears_the_true_one_and_is_reported(tmp_path):
    def fragile(run):
        return math.nan if run["width"] > 19 and run["depth"] < 40 else beam(run)

    campaign = hrk.Campaign(BEAM, goal=GOALS, constraints={"stress": (None, 100)}, seed=0)
    front = campaign.run(fragile, 18, workers=2, progress=False).front
    runs = [beam(run) for run in campaign.space.records(campaign.X) if beam(run)["stress"] <= 100]
    unbeaten = [a for a in runs if not any(b["mass"] < a["mass"] and b["stiffness"] >= a["stiffness"] for b in runs)]
    assert [run["mass"] for run in front] == sorted(run["mass"] for run in unbeaten)
    assert all(run == {"depth": run["depth"], "width": run["width"]} | beam(run) for run in front)

    def volume(runs):
        merits = tensor([[-run["mass"], run["stiffness"]] for run in runs if run["stress"] <= 100])
        return DominatedPartitioning(tensor([-1.7, 0]), merits).compute_hypervolume()

    grid = [
        beam({"depth": depth, "width": width}) for depth in np.linspace(10, 80, 71) for width in np.linspace(5, 20, 61)
    ]
    assert volume(front) > 0.88 * volume(grid)
    with pytest.raises(ValueError, match="no one run is best"):
        _ = campaign.best
    (panel,) = hrk.analysis.plot_front(campaign).axes
    assert panel.lines[-1].get_xdata().tolist() == [run["mass"] for run in front]
    hrk.analysis.report(campaign, tmp_path / "report.html", output="mass")
    page = (tmp_path / "report.html").read_text()
    assert "Trade-off between mass and stiffness" in page
    assert f"<td>{number(front[-1]['stiffness'], 5)}</td>" in page


def test_a_noisy_front_of_four_goals_goes_by_fitted_values():
    goals = {f"to {k}": "minimize" for k in range(4)}
    campaign = hrk.Campaign({"x": (-20, 50)}, goal=goals, noisy=True, seed=0)
    X = line(30, -20, 50)
    truth = ((X - tensor([0, 10, 20, 30])) / 10).square()
    campaign.tell(X, dict(zip(goals, (truth + 0.3 * normal(30, 4)).T, strict=True)))
    x, fitted = tensor([[run["x"], run["to 0"]] for run in campaign.front]).T
    assert -3 < x.min() < 3 < 27 < x.max() < 33
    close(fitted, campaign.model.predict(x).median[:, 0], 0.02)
    assert (fitted.diff(n=2) > 0).all()  # as the truth is, and the noisy runs are not
    asked = tensor([[run["x"]] for run in campaign.ask(3)])
    assert ((asked > -3) & (asked < 33)).all()


def test_pending_runs_take_their_own_gaps_of_a_front():
    campaign = hrk.Campaign({"x": (0, 10)}, goal={"a": "minimize", "b": "minimize"}, n_initial=0, seed=0)
    X = tensor([0, 0.2, 0.4, 3.3, 3.5, 6.5, 6.7, 9.6, 9.8, 10])
    campaign.tell(X, {"a": X, "b": 10 - X})
    close(sorted(run["x"] for run in campaign.ask(3)), [1.85, 5, 8.15], 0.02)


MIXTURE = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def blend(run):
    return (run["a"] - 0.6) ** 2 + (run["b"] - 0.3) ** 2 + 2 * (run["c"] - 0.1) ** 2


@pytest.mark.parametrize("options", [{}, {"goal": "contour", "threshold": 0.2}, {"goal": "minimize", "noisy": True}])
def test_no_proposal_breaks_an_input_constraint(options):
    campaign = hrk.Campaign(
        MIXTURE, input_constraints=["a + b + c == 1", "a * b >= 0.05"], n_initial=7, seed=0, **options
    )
    campaign.run(lambda run, seed: blend(run) + 0.01 * campaign.noisy * math.sin(seed), 10, progress=False)
    a, b, c = campaign.X.T
    assert ((a + b + c - 1).abs() < 1e-12).all()
    assert ((a * b >= 0.05) & (c >= 0)).all()


def test_an_optimum_on_a_constraint_is_reached():
    campaign = hrk.Campaign(MIXTURE, input_constraints=["a + b + c == 1", "a <= b"], goal="minimize", seed=0)
    inputs, value = campaign.run(blend, 15, progress=False).best
    assert (campaign.X[:, 0] <= campaign.X[:, 1]).all()
    close(list(inputs.values()), [0.45, 0.45, 0.1], 0.02)
    assert value < 0.0451


def test_a_pool_is_narrowed_by_input_constraints():
    campaign = hrk.Campaign(candidates=design(40), input_constraints=["x1 + x2 <= 1"], n_initial=4, seed=0)
    assert (campaign.run(lambda x: x.sin().sum(), 8, progress=False).X.sum(-1) <= 1).all()


@pytest.mark.parametrize(
    ("n", "weights", "text"), [(4, (1, 1, 1), "a + b + c == 1"), (12, (1, -2, 1), "a - 2 * b + c == 1")]
)
def test_a_sum_that_only_the_runs_keep_is_shown(n, weights, text):
    X = design(n) / 2
    X = torch.cat([X, 1 - X @ tensor(weights[:2])[:, None]], -1).round(decimals=4)
    campaign = hrk.Campaign(MIXTURE, seed=0)
    campaign.tell(X, X[:, 0])
    with pytest.warns(InputDataWarning) as caught:
        campaign.ask()
    assert f'input_constraints=["{text}"]' in str(caught[0].message)
    campaign = hrk.Campaign(MIXTURE, input_constraints=[text], n_initial=n, seed=0)
    campaign.tell(X, X[:, 0].exp())
    close(tensor(list(campaign.ask()[0].values())) @ tensor(weights), 1, 1e-12)  # and with no warning


def test_the_search_moves_whole_numbers_and_levels():
    space = as_space({f"n{i}": Integer(0, 500) for i in range(4)} | {f"k{i}": Categorical(range(9)) for i in range(3)})
    peak = tensor([17, 499, 250, 0, 8, 3, 5])

    def criterion(X):
        return -((X[:, 0, :4] - peak[:4]).abs() / 99).sum(-1) - (X[:, 0, 4:] != peak[4:]).sum(-1)

    assert maximize(criterion, space, peak.device, np.random.default_rng(0))[0].tolist() == peak.tolist()


def test_runs_omit_what_does_not_exist_and_hold_what_is_held():
    space = {
        "cooling": Categorical(["plate", "fins"]),
        "height": Real(1, 5, step=0.5, only_if={"cooling": "fins"}),
        "speed": (0, 1),
        "load": 3000,
    }

    def cost(run):
        assert (("height" in run) == (run["cooling"] == "fins"), run["load"]) == (True, 3000)
        return (run["speed"] - 0.3) ** 2 + (0.1 * (run["height"] - 4) ** 2 if "height" in run else 0.5)

    campaign = hrk.Campaign(space, goal="minimize", seed=0).run(cost, 18, progress=False)
    frame = campaign.to_frame()
    assert not campaign.failures
    assert frame["height"].isna().equals(frame["cooling"] == "plate")
    assert (campaign.best[0]["height"], campaign.best[1] < 1e-3) == (4, True)


@pytest.mark.parametrize(
    ("options", "offset"),
    [
        ({"goal": "minimize", "output": "f", "constraints": {"c": (-1, 0)}}, 0),
        ({"goal": "minimize", "output": "f", "constraints": {"c": (1e9 - 5, 1e9 + 5)}}, 1e9),
        ({"goal": {"f": "minimize", "c": "maximize"}, "constraints": {"c": (None, -0.5)}}, 0),
        ({"goal": "contour", "output": "c", "threshold": 0}, 0),
    ],
)
def test_limits_beyond_all_the_runs_draw_the_next_towards_them(options, offset):
    campaign = hrk.Campaign({"x": (0, 10)}, n_initial=8, seed=0, **options)
    X = line(8, 4, 10)
    campaign.tell(X, {"f": -X[:, 0], "c": offset + X[:, 0].exp() - 20})
    assert campaign.ask()[0]["x"] < 4


@pytest.mark.parametrize(
    "options", [{"noisy": True}, {"goal": "contour", "threshold": 0}, {"goal": "minimize", "noisy": True}]
)
def test_the_chance_of_success_weighs_every_goal(options, monkeypatch):
    def proposal(slope):
        monkeypatch.setattr(Risk, "log_success", lambda self, X: slope * (X[:, 0] - float(slope > 0)))
        campaign = hrk.Campaign(box(1), n_initial=0, seed=0, **options)
        X = line(14).repeat(1 + campaign.noisy, 1)
        campaign.tell(X, (4 * math.pi * X).cos() + 0.05 * campaign.noisy * normal(len(X), 1))
        campaign.tell([[0.5]], [math.nan])
        return float(campaign.ask())

    assert proposal(-20) < 0.5 < proposal(20)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"goal": GOALS, "constraints": {"stress": (None, 1e9)}}, ["mass", "stiffness", "stress"]),
        ({"goal": "minimize", "output": "stress", "constraints": {"mass": (0, 1)}}, ["stress", "mass"]),
        ({}, ["mass", "stiffness", "stress"]),
    ],
)
def test_an_own_criterion_gets_a_model_of_all_that_the_goal_names(options, names):
    seen = []

    def acquisition(model):
        seen.append(model.output_names)
        return PosteriorMean(model, ScalarizedPosteriorTransform(-torch.eye(len(names)).double()[0]))

    campaign = hrk.Campaign(BEAM, acquisition=acquisition, n_initial=6, seed=0, **options).run(beam, 7, progress=False)
    assert seen == [names]
    first = campaign.Y[:, campaign.output_names.index(names[0])]
    assert first[6] < first.median()


def test_a_criterion_of_one_output_still_serves_several_in_turn():
    assert len(hrk.Campaign(BEAM, acquisition=hrk.ALM, n_initial=5, seed=0).run(beam, 6, progress=False).X) == 6


@pytest.mark.parametrize(
    ("options", "budget", "size"),
    [({"goal": "minimize"}, 50, 10), ({"goal": "minimize"}, 500, 44), ({"goal": "contour", "threshold": 0}, 120, 60)],
)
def test_the_first_design_suits_the_budget(options, budget, size):
    def stop(campaign):
        raise InterruptedError

    campaign = hrk.Campaign({f"x{i}": (0, 1) for i in range(20)}, seed=0, **options)
    with pytest.raises(InterruptedError):
        campaign.run(lambda run: 1.0, budget, progress=False, callback=stop)
    assert campaign.n_initial == size


REFUSALS = {
    "has 301 inputs": lambda: hrk.Campaign({"x": hrk.Categorical([f"n{i}" for i in range(301)])}),
    "has 4,097 inputs": lambda: hrk.Campaign(box(4097)),
    "goal names 5 outputs": lambda: hrk.Campaign(BEAM, goal=dict.fromkeys("abcde", "minimize")),
    r"goal\['mass'\]": lambda: hrk.Campaign(BEAM, goal={"mass": "emulate"}),
    "Leave out output": lambda: hrk.Campaign(BEAM, goal=GOALS, output="mass"),
    "need a space": lambda: hrk.Campaign(box(2), goal=GOALS),
    "Y has no names": lambda: hrk.Campaign(BEAM, goal=GOALS).tell([[20, 9]], [1.0]),
    "front needs goals": lambda: hrk.Campaign(BEAM).front,
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused_before_any_run(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_suggest_trades_goals_and_keeps_input_constraints(tmp_path, capsys):
    runs = as_space(BEAM).records(hrk.designs.maxpro(8, BEAM, 0))
    with open(tmp_path / "runs.csv", "w", newline="") as file:
        csv.writer(file).writerows([[*BEAM, *beam(runs[0])], *([*run.values(), *beam(run).values()] for run in runs)])
    flags = ["--response", "mass,stiffness", "--goal", "minimize,maximize", "--bounds", "depth=10:80", "width=5:20"]
    assert (
        main(["suggest", str(tmp_path / "runs.csv"), *flags, "-n", "2", "--input-constraints", "depth <= 6 * width"])
        == 0
    )
    rows = [(float(row["depth"]), float(row["width"])) for row in csv.DictReader(capsys.readouterr().out.splitlines())]
    assert len(set(rows)) == 2
    assert all(0.99 * min(6 * width, 80) < depth <= 6 * width for depth, width in rows)  # as deep as it may be


STUDY = """
budget = 8
n_initial = 6
seed = 0
goal = {{ mass = "minimize", area = "maximize" }}
input_constraints = ["depth <= 5 * width"]
[inputs]
depth = {{ low = 10, high = 80, step = 5 }}
width = {{ levels = [6, 10, 16], ordered = true }}
rib = {{ low = 1, high = 3, only_if = {{ width = [10, 16] }} }}
{density}
[program]
command = [{python!r}, "-Sc",
    "print('mass', {{{{depth}}}} * {{{{width}}}} * {{{{density}}}}, 'area', {{{{depth}}}} + {{{{rib}}}})"]
[outputs]
mass = {{ pattern = 'mass (\\S+)' }}
area = {{ pattern = 'area (\\S+)' }}
"""


def test_a_study_file_states_all_of_it_and_its_space_may_change(tmp_path, capsys):
    path = tmp_path / "beam.toml"
    path.write_text(STUDY.format(python=sys.executable, density="density = 2"))
    assert main(["run", str(path)]) == 0
    assert "No other feasible run beats these" in capsys.readouterr().out
    text = STUDY.format(python=sys.executable, density="density = { low = 1, high = 3 }")
    path.write_text(text.replace("budget = 8", "budget = 10").replace("[6, 10, 16]", "[10, 16, 20]"))
    frame = hrk.run_study(path, progress=False).to_frame()
    close(frame["mass"].to_numpy(copy=True), (frame["depth"] * frame["width"] * frame["density"]).to_numpy(copy=True))
    assert ((frame["depth"] <= 5 * frame["width"]) & (frame["depth"] % 5 == 0)).all()
    assert frame["rib"].notna().equals(frame["width"].isin([10, 16]))
    assert (6 in set(frame["width"][:8]), 6 in set(frame["width"][8:]), len(frame)) == (True, False, 10)


def test_an_optimum_in_a_corner_between_exact_limits_is_reached():
    def outputs(run):
        a, b, c = run.values()
        return {"cost": a + 2 * b + 3 * c, "ab": a - b, "bc": b - c, "sum": a + b + c}

    limits = {"ab": (None, 10), "bc": (None, 20), "sum": (140, None)}  # they meet at 60, 50, 30
    campaign = hrk.Campaign(dict.fromkeys("abc", (0, 500)), goal="minimize", output="cost", constraints=limits, seed=0)
    close(campaign.run(outputs, 14, progress=False).best[1], 250, 1e-3)
