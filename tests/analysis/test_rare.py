"""Rare failures, and inputs that vary together."""

import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest
from botorch.exceptions import InputDataWarning
from scipy import stats

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.cli import main
from tests.helpers import close, design, tensor
from tests.study.test_study import written

INPUTS = {"load": stats.norm(3000, 300), "t": stats.norm(6, 0.1)}
SD = np.hypot(0.05 * 300, 80 * 0.1)


def stress(run):
    return 0.05 * run["load"] - 80 * (run["t"] - 6)


@cache
def plane():
    X = tensor([1000, 5.3]) + tensor([4000, 1.4]) * design(12)
    runs = {"load": X[:, 0], "t": X[:, 1]}
    return hrk.OrdinaryKriging(runs, {"stress": stress(runs) + 1e-6 * X[:, 0].sin()}, trend="linear").fit()


@pytest.mark.parametrize("chance", [1e-3, 1e-8])
def test_a_rare_chance_is_accurate_at_the_defaults_on_either_side(chance):
    result, reach = analysis.propagate(plane(), INPUTS, samples=1024), SD * stats.norm.isf(chance)
    value, lower, upper = result.exceedance(150 + reach)
    assert abs(value / chance - 1) < 0.03
    assert 0.9 * chance < lower < chance < upper < 1.1 * chance
    assert abs((1 - result.exceedance(150 - reach).value) / chance - 1) < 0.03


def test_it_prints_readably_and_says_when_the_failures_are_beyond_the_runs():
    result = analysis.propagate(plane(), INPUTS | {"load": stats.norm(4200, 400)}, samples=1024)
    with pytest.warns(InputDataWarning, match="Most of the chance lies where load is well outside"):
        chance = result.exceedance(330)
    assert str(chance) == f"{chance.value.item():.4g} ({chance.lower.item():.4g} to {chance.upper.item():.4g})"
    assert "e-08" in str(chance)


def test_the_noise_of_a_run_counts_in_a_rare_chance():
    X = tensor([1000, 5.3]) + tensor([4000, 1.4]) * design(12)
    runs = {"load": X[:, 0], "t": X[:, 1]}
    model = hrk.OrdinaryKriging(runs, stress(runs), np.full(12, 4.0), trend="linear").fit()
    result = analysis.propagate(model, {"load": stats.norm(3000, 60), "t": 6.0}, observation_noise=True, samples=1024)
    expected = stats.norm.sf(15 / np.hypot(3, 2))
    assert 0.6 < result.exceedance(165).value / expected < 1.6


@pytest.mark.parametrize("kind", ["normal", "t", "rows"])
def test_inputs_that_vary_together(kind):
    covariance = np.array([[300**2, 0.8 * 30], [0.8 * 30, 0.01]])
    joint = {
        "normal": stats.multivariate_normal([3000, 6], covariance),
        "t": stats.multivariate_t([3000, 6], covariance * 18 / 20, df=20),
        "rows": pd.DataFrame(stats.multivariate_normal([3000, 6], covariance).rvs(9999, 0), columns=["load", "t"]),
    }[kind]
    names = ("t", "load") if kind == "rows" else ("load", "t")
    result = analysis.propagate(plane(), {names: joint}, samples=4096)
    sd = np.sqrt(np.array([0.05, -80]) @ covariance @ [0.05, -80])
    close(result.sd.value, sd, 0.03)
    if kind == "normal":
        close(result.exceedance(150 + 4 * sd).value, stats.norm.sf(4), 0.05)


def test_groups_are_ranked_as_one_and_dependent_inputs_must_share_one():
    X = 1 + 9 * design(20, 3)
    model = hrk.OrdinaryKriging(dict(zip("abc", X.T, strict=True)), X @ tensor([1, 1, 2]) + 1e-6 * X[:, 0].sin()).fit()
    inputs = {("a", "b"): stats.multivariate_normal([5, 5], [[1, 0.5], [0.5, 1]]), "c": stats.norm(5, 0.5)}
    result = analysis.sensitivity(model, inputs, groups={"geometry": ["a", "b"]}, samples=4096)
    assert result.names == ["geometry", "c"]
    close(result.total, [0.75, 0.25], 0.03)
    close(result.first, [0.75, 0.25], 0.05)
    for groups in (None, {"geometry": ["a", "c"]}):
        with pytest.raises(ValueError, match="a, b vary together"):
            analysis.sensitivity(model, inputs, groups=groups)
    with pytest.raises(ValueError, match="in at most one"):
        analysis.sensitivity(model, groups={"g": ["a", "z"]})


def test_a_campaign_finds_separate_regions_and_stops_when_it_knows_the_chance():
    def swing(run):
        return ((run["load"] - 3000) / 300) ** 2 + 0.5 * (run["t"] - 6) / 0.1

    campaign = hrk.Campaign(INPUTS, goal="exceedance", threshold=16, seed=0)
    campaign.run(swing, 40, target_error=0.1, progress=False)
    truth = stats.norm.expect(lambda z: 2 * stats.norm.sf(np.sqrt(max(16 - z / 2, 0))))
    assert len(campaign.X) < 40
    assert abs(campaign.exceedance.value / truth - 1) < 0.05
    chosen = (campaign.X[campaign.n_initial :, 0] - 3000) / 300
    assert (chosen.abs() - 4).abs().median() < 0.3
    assert chosen.min() < 0 < chosen.max()


def test_a_study_states_distributions_and_prints_the_chance(tmp_path, capsys):
    study = {
        "budget": 11,
        "seed": 0,
        "goal": "exceedance",
        "threshold": 6 * np.exp(0.05 * 4).item(),
        "inputs": {"t": {"distribution": "lognorm", "s": 0.05, "scale": 6}},
        "program": {"command": [sys.executable, "-S", "-c", "print({{t}})"]},
        "outputs": {"y": {"pattern": r"(\S+)"}},
    }
    assert main(["run", str(written(tmp_path, study))]) == 0
    close(float(capsys.readouterr().out.split("interval: ")[1].split()[0]), stats.norm.sf(4), 0.03)
    study["inputs"]["t"] = {"distribution": "lognorm", "scale": 6}
    assert main(["run", str(written(tmp_path, study))]) == 1
    assert "inputs.t.s is missing" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"goal": "exceedance"}, "needs a threshold"),
        ({"goal": "emulate"}, 'which only a campaign with goal="exceedance"'),
        ({"goal": "exceedance", "threshold": 1, "candidates": [[1, 2]]}, "Leave out candidates"),
    ],
)
def test_a_campaign_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        hrk.Campaign(INPUTS, **options)
