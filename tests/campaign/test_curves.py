"""Outputs that are curves, which may end at different times."""

import math
import re

import numpy as np
import pytest

import hrk_torch as hrk
from tests.helpers import close, tensor

CELL = {"current": (1, 3), "resistance": (0.02, 0.08)}


def voltage(run, times):
    charge = 1 - times * run["current"] / 3600
    return 3.2 + 0.9 * charge - 0.5 * np.exp(-12 * charge) - run["current"] * run["resistance"]


def discharge(run):
    times = np.append(np.arange(0, end := 3500 / run["current"], 5.0), end)
    return {"voltage": (times, voltage(run, times))}


@pytest.mark.usefixtures("held_choices")
def test_curves_that_end_at_different_times_are_predicted_and_get_one_report(tmp_path):
    with hrk.Campaign(CELL, n_initial=11, seed=0, path=tmp_path / "runs.jsonl") as campaign:
        campaign.run(lambda run: {"voltage": None, "heat": 1.0}, 1, progress=False)
        campaign.retry_failed()
        campaign.run(discharge, 12, progress=False)
    campaign, run = hrk.Campaign(CELL, path=tmp_path / "runs.jsonl"), {"current": 1.7, "resistance": 0.05}
    curve = campaign.model.predict(run).curve("voltage")
    close(curve.times[0, -1], 3500 / 1.7, 5e-3)
    assert (curve.median[0] - tensor(voltage(run, curve.times[0].numpy()))).abs().max() < 0.01
    assert hrk.analysis.report(campaign, tmp_path / "report.html").startswith("voltage: The emulator is accurate")
    page = (tmp_path / "report.html").read_text()
    assert re.findall("<h1>Emulator of (.*)</h1>", page) == ["voltage"]
    assert "<td>current, for the end</td><td>1.00</td>" in page


def test_an_emulator_and_tell_take_curves_too():
    runs = hrk.Campaign(CELL, seed=0).ask(20)
    test = [{"current": c, "resistance": r} for c in np.linspace(1.1, 2.9, 5) for r in (0.03, 0.07)]
    model = hrk.Emulator(runs, [discharge(run) for run in runs]).fit()
    curve = model.predict(test).curve("voltage")
    truth = np.array([voltage(run, np.linspace(0, 3500 / run["current"], 64)) for run in test])
    close(curve.median, truth, 1e-3)
    assert ((curve.lower - 1e-4 < tensor(truth)) & (tensor(truth) < curve.upper + 1e-4)).all()
    assert (curve.upper - curve.lower).mean() < 5e-3
    campaign = hrk.Campaign(CELL, seed=0)
    campaign.tell(runs, [discharge(run) for run in runs])
    assert campaign.Y.equal(model.dataset.Y)


def test_a_curves_end_and_other_outputs_are_not_drowned_by_its_points():
    def outputs(run):  # the shape depends on one input alone, and the rest on the other
        shape = np.exp(-30 * run["resistance"] * np.linspace(0, 1, 99))
        return {"cost": math.sin(run["current"]), "v": (np.linspace(0, 1e-6 / run["current"], 99), shape)}

    runs, run = hrk.Campaign(CELL, seed=0).ask(20), {"current": 1.7, "resistance": 0.05}
    campaign = hrk.Campaign(CELL, seed=0)
    campaign.tell(runs, list(map(outputs, runs)))
    prediction = campaign.model.predict(run)
    close(prediction.median[0, 0], math.sin(1.7), 1e-3)
    close(prediction.curve("v").times[0, -1], 1e-6 / 1.7, 1e-3)


def test_an_array_is_a_curve_and_must_keep_its_length():
    campaign = hrk.Campaign(CELL, seed=0).run(lambda run: run["current"] * np.arange(3.0), 2, progress=False)
    assert campaign.output_names == ["y[0]", "y[1]", "y[2]"]
    with pytest.raises(ValueError, match=r"has 4 points, and had 3 before.*\(times, values\). The run is left pending"):
        campaign.run(lambda run: np.arange(4.0), 3, progress=False)
    with pytest.raises(ValueError, match="has 4 points"):
        campaign.tell(campaign.pending, [{"y": np.arange(4.0)}])


def test_a_broken_curve_is_missing_and_the_other_outputs_are_kept():
    campaign = hrk.Campaign(CELL, seed=0).run(lambda run: {"v": ([0, 1], [1, math.nan]), "heat": 2}, 1, progress=False)
    assert campaign.to_columns()["heat"] == [2]
    assert "No v: it has a value that is not a finite number" in campaign.to_columns()["message"][0]
