"""Campaigns, studies and tables with gradients, and with cheaper runs."""

import csv
import io
import math
import sys
import time

import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchWarning

import hrk_torch as hrk
from hrk_torch import Campaign, Fidelity
from hrk_torch.cli import main
from tests.helpers import close, line, tensor
from tests.study.test_study import results, written

pytestmark = pytest.mark.usefixtures("held_choices")

SPACE = {"h": (10, 80), "mesh": Fidelity(["coarse", "fine"], costs=[1, 5])}


def stress(run):
    u = (run["h"] - 10) / 70
    return 100 + 20 * math.sin(9 * u) + 30 * (u - 0.4) ** 2 - (3 + 2 * u if run.get("mesh") == "coarse" else 0)


def slope(run):
    return (stress({"h": run["h"] + 1e-4}) - stress({"h": run["h"] - 1e-4})) / 2e-4


def error(campaign):
    points = line(50, 10, 80)
    truth = tensor([stress({"h": h}) for h in points[:, 0].tolist()])
    return float((campaign.model.predict(points).mean[:, 0] - truth).square().mean().sqrt())


def cost(campaign):
    return sum(0.2 if mesh == "coarse" else 1 for mesh in campaign.to_columns()["mesh"])


def test_cheap_runs_buy_accuracy_within_the_budget():
    campaign = Campaign(SPACE, seed=0).run(stress, 6, progress=False)
    assert 5 < cost(campaign) <= 6 + 1e-9
    assert error(campaign) < 0.5 * error(Campaign({"h": (10, 80)}, seed=0).run(stress, 6, progress=False))


def test_best_and_front_are_of_the_last_level_and_a_cheap_pending_run_survives_a_wider_space(tmp_path):
    with Campaign(SPACE, goal="minimize", path=tmp_path / "runs.jsonl") as campaign:
        runs = [{"h": 45.0, "mesh": "coarse"}, {"h": 45.0, "mesh": "fine"}, {"h": 20.0, "mesh": "fine"}]
        campaign.tell(runs, list(map(stress, runs)))
        assert campaign.best == (runs[1], stress(runs[1]))
        assert [run["mesh"] for run in campaign.front] == ["fine"]
        with pytest.raises(ValueError, match="no column 'mesh'"):
            campaign.tell([{"h": 30.0}], [1.0])
        campaign.add_pending([{"h": 70.0, "mesh": "coarse"}])
    with Campaign(SPACE | {"h": (5, 80)}, goal="minimize", path=tmp_path / "runs.jsonl") as campaign:
        assert campaign.run(stress, 3, progress=False).X[-1].tolist() == [70, 0]


@pytest.mark.parametrize(
    "options", [{"goal": "minimize"}, {"goal": "contour", "threshold": 95}], ids=["optimum", "contour"]
)
def test_every_goal_weighs_gain_against_cost(options):
    def first_level(costs):
        campaign = Campaign(SPACE | {"mesh": Fidelity(["coarse", "fine"], costs)}, n_initial=0, seed=0, **options)
        runs = [{"h": h, "mesh": mesh} for h in (10, 19, 28, 62, 71, 80) for mesh in ("coarse", "fine")]
        campaign.tell(runs, list(map(stress, runs)))
        return campaign.ask()[0]["mesh"]

    assert first_level([1, 10]) == "coarse"
    assert first_level([1, 1]) == "fine"


def test_a_pool_offers_only_its_own_rows_and_levels():
    pool = pd.DataFrame({"h": [*range(10, 81, 10), *range(15, 80, 5)], "mesh": ["fine"] * 8 + ["coarse"] * 13})
    campaign = Campaign(SPACE, candidates=pool, seed=0).run(stress, 5, progress=False)
    made = set(zip(*(campaign.to_columns()[name] for name in pool), strict=True))
    assert made <= set(pool.itertuples(index=False))
    assert {mesh for _, mesh in made} == {"coarse", "fine"}


def test_without_costs_the_runs_are_timed(monkeypatch):
    clock = [0.0]

    def timed(run):
        clock[0] += 2.0 if run["mesh"] == "coarse" else 10.0
        return stress(run)

    space = SPACE | {"mesh": Fidelity(["coarse", "fine"])}
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    campaign = Campaign(space, seed=0).run(timed, 5, progress=False)
    assert 4 < cost(campaign) <= 5 + 1e-9
    untimed = Campaign(space, n_initial=0, seed=0)
    untimed.tell(campaign.X, campaign.Y)
    with pytest.warns(BotorchWarning, match="no costs, and the runs have no times"):
        assert untimed.ask()[0]["mesh"] == "fine"


@pytest.mark.parametrize(
    ("bounds", "simulator"),
    [
        ({"h": (10, 80)}, lambda run: {"s": stress(run), "ds/dh": slope(run)}),
        ({"h": (10, 80)}, lambda run: (stress(run), {"h": slope(run)})),
        ([[10], [80]], lambda x: (stress({"h": float(x)}), [slope({"h": float(x)})])),
    ],
    ids=["named", "pair", "plain"],
)
def test_a_simulator_may_give_gradients_and_the_journal_keeps_them(bounds, simulator, tmp_path):
    with Campaign(bounds, n_initial=5, path=tmp_path / "runs.jsonl", seed=0) as campaign:
        campaign.run(simulator, 6, progress=False)
    with Campaign(bounds, path=tmp_path / "runs.jsonl") as campaign:
        assert campaign.Y.shape == (6, 1)
        close(campaign.model.dataset.gradients, [slope({"h": h}) for h in campaign.X[:, 0].tolist()])
        assert error(campaign) < 0.3


def test_gradients_can_be_told_and_a_model_that_takes_none_says_so():
    X = line(5, 10, 80)
    campaign = Campaign([[10], [80]], model=lambda X, Y: hrk.HRK(X, Y))
    campaign.tell(X, X.sin(), gradients=X.cos())
    close(campaign.to_columns()["dy/dx1"], X.cos())
    with pytest.warns(UserWarning, match="model= takes none"):
        assert campaign.model.dataset.gradients is None
    with pytest.raises(ValueError, match="gradients has shape"):
        campaign.tell([[11.0]], [1.0], gradients=[1.0, 2.0])
    assert len(campaign.X) == 5


def test_a_study_passes_the_level_and_reads_the_derivatives(tmp_path):
    script = "import sys; x = float(sys.argv[1]); print('y', x * x + (sys.argv[2] == 'coarse')); print('g', 2 * x)"
    study = {
        "budget": 5,
        "goal": "minimize",
        "inputs": {"x": {"low": -2, "high": 3}, "mesh": {"fidelity": ["coarse", "fine"], "costs": [1, 4]}},
        "program": {"command": [sys.executable, "-S", "sim.py", "{{x}}", "{{mesh}}"], "files": ["sim.py"]},
        "outputs": {"y": {"pattern": r"^y (\S+)"}, "dy/dx": {"pattern": r"^g (\S+)"}},
    }
    campaign = hrk.run_study(written(tmp_path, study, script), progress=False)
    rows = results(tmp_path)
    assert {row["mesh"] for row in rows} == {"coarse", "fine"}
    close([float(row["y"]) - float(row["x"]) ** 2 for row in rows], [row["mesh"] == "coarse" for row in rows])
    close(campaign.model.dataset.gradients[:, 0], 2 * campaign.X[:, 0])


def test_a_table_supplies_gradients_and_levels_and_suggest_proposes_one(tmp_path, capsys):
    runs = [{"h": h, "mesh": mesh} for h in (10.0, 20, 30, 70, 80) for mesh in ("coarse", "fine")]
    table = pd.DataFrame(runs).assign(y=list(map(stress, runs)))
    table.assign(**{"dy/dh": list(map(slope, runs))}).to_csv(tmp_path / "runs.csv", index=False)
    table[["h"]].to_csv(tmp_path / "points.csv", index=False)
    given = [str(tmp_path / "runs.csv"), "--response", "y", "--fidelity"]
    assert main(["suggest", *given, "mesh=coarse,fine"]) == 1
    assert "needs the cost of each" in capsys.readouterr().err
    assert main(["suggest", *given, "mesh=coarse:1,fine:9"]) == 0
    out, err = capsys.readouterr()
    assert "Inputs: h, mesh." in err
    assert "Gradients: dy/dh." in err
    assert next(csv.DictReader(io.StringIO(out)))["mesh"] == "coarse"
    assert main(["predict", *given, "mesh=coarse,fine", "--", str(tmp_path / "points.csv")]) == 0
    predicted = pd.read_csv(io.StringIO(capsys.readouterr().out))
    close(torch.tensor(predicted["mean"]), table.y[1::2].repeat(2).to_numpy(copy=True), 1e-3)


def test_a_model_of_ones_own_gets_the_space():
    space = {"x": (10, 80), "alloy": hrk.Categorical(["brass", "steel", "tin"])}
    campaign = Campaign(space, model=hrk.Emulator, n_initial=9, seed=0)
    campaign.run(lambda run: run["x"] + 50 * (run["alloy"] == "steel"), 10, progress=False)
    close(campaign.model.predict({"x": [30], "alloy": ["steel"]}).median, 80, 0.05)
