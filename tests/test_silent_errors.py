"""Inputs that could give a wrong answer with no sign of it."""

import io
import sys
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import integrate, stats

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.sklearn import EmulatorRegressor
from hrk_torch.support import progress
from tests.helpers import close, design, fitted, line, normal, same_predictions, surface, tensor

PLIES = {"x": (100, 101), "plies": hrk.Categorical([1, 2, 3])}
LAYUPS = pd.DataFrame({"plies": [1, 2, 3] * 6, "x": np.linspace(100, 101, 18)})
MASS = 10 * LAYUPS.plies + LAYUPS.x - 100


def test_a_distribution_on_a_category_draws_its_levels():
    model = hrk.Emulator(LAYUPS, MASS, space=PLIES).fit()
    close(
        analysis.propagate(model, {"x": (100, 101), "plies": stats.randint(1, 3)}, samples=512).mean.value, 15.5, 1e-3
    )
    with pytest.raises(ValueError, match=r"draws 0, which is none of the levels \[1, 2, 3\]"):
        analysis.sensitivity(model, {"x": (100, 101), "plies": stats.randint(0, 3)})


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    ("frame", "space"),
    [
        (LAYUPS, PLIES),
        (LAYUPS, {"x": (100, 101), "plies": (1, 3)}),
        (LAYUPS.astype({"plies": "category"}), None),
        (LAYUPS.assign(plies=LAYUPS.plies.map({1: "one", 2: "two", 3: "three"})), None),
    ],
)
def test_a_regressor_reads_the_array_of_a_frame_as_the_frame(frame, space):
    close(EmulatorRegressor(space).fit(frame, MASS).predict(frame.to_numpy()), MASS.tolist(), 1e-3)


@pytest.mark.parametrize("library", [pd, pl])
def test_a_series_is_told_under_its_own_name(library):
    campaign = hrk.Campaign({"x": (0, 9)}, goal="minimize", output="cost", seed=0)
    frame = library.DataFrame({"x": [1.0, 2.0], "mass": [5.0, 6.0]})
    with pytest.warns(InputDataWarning, match="recorded as a new output of that name, beside cost"):
        campaign.tell(frame[["x"]], frame["mass"])
    campaign.tell({"x": [3.0, 4.0]}, 10 * frame["x"])  # whose name is an input's, and so says nothing
    campaign.tell({"x": 5.0}, pd.Series({"cost": 7.0, "mass": 8.0}))
    columns = campaign.to_columns()
    np.testing.assert_equal(columns["mass"], [5, 6, np.nan, np.nan, 8])
    np.testing.assert_equal(columns["cost"], [np.nan, np.nan, 10, 20, 7])


def test_a_file_is_written_through_a_symbolic_link(tmp_path):
    target, link = tmp_path / "shared" / "v1.model", tmp_path / "latest.model"
    target.parent.mkdir()
    link.symlink_to(target)
    for name in ("ordinary", "homgp"):  # the first finds the link dangling
        fitted(name).save(link)
        assert link.is_symlink()
        same_predictions(hrk.load(target), fitted(name), line(3).expand(-1, 2))


STEELS = ["304", "316"] * 4


@pytest.mark.parametrize(
    "column", [pd.Categorical(STEELS), pd.Series(STEELS, dtype="category"), pl.Series(STEELS, dtype=pl.Categorical)]
)
def test_a_declared_category_may_look_like_numbers(column):
    model = hrk.Emulator({"steel": column, "x": np.arange(8.0)}, np.arange(8.0) + np.tile([0, 20], 4)).fit()
    close(model.predict({"steel": ["316", "304"], "x": [2, 3]}).mean, [22, 3], 0.01)
    with pytest.raises(ValueError, match="numbers as text"):
        hrk.Emulator({"steel": STEELS}, np.arange(8.0))


@pytest.mark.parametrize("stream", ["log", "none", "terminal"])
def test_progress_is_shown_only_on_a_terminal(stream, monkeypatch):
    written = io.StringIO()
    written.isatty = lambda: stream == "terminal"
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys, "stderr", None if stream == "none" else written)
    campaign = hrk.Campaign({"x": (0, 1)}, n_initial=4).run(lambda run: run["x"], 4)
    analysis.sensitivity(campaign.model, samples=64)
    analysis.propagate(campaign.model, samples=64)
    for words in ("4/4", "Fitting", "Sensitivity", "Propagating"):
        assert (words in written.getvalue()) == (stream == "terminal")


def test_widening_the_signal_leaves_a_replicated_noise_alone():
    X = (100 + 5 * design(12)).repeat(100, 1)
    model = hrk.Emulator(X, surface((X - 100) / 5) + 0.1 * normal(len(X), 1)).fit()
    close(model.predict(X[:12]).noise_variance.mean().sqrt(), 0.1, 0.05)


def test_a_chance_is_conditional_on_the_input_constraints():
    inputs = {"a": stats.norm(), "b": stats.norm()}
    campaign = hrk.Campaign(inputs, goal="exceedance", threshold=3, input_constraints=["a <= 1"], seed=0)
    campaign.run(lambda run: run["a"] + run["b"], 20, progress=False)
    truth = integrate.quad(lambda a: stats.norm.pdf(a) * stats.norm.sf(3 - a), -10, 1)[0] / stats.norm.cdf(1)
    close(campaign.exceedance.value, truth, 0.1)
    with pytest.raises(ValueError, match="keep the input_constraints with a chance of only"):
        hrk.Campaign(inputs, goal="exceedance", threshold=3, input_constraints=["a + b == 1"])


def test_a_run_with_a_gradient_and_no_value_has_failed():
    campaign = hrk.Campaign({"a": (1, 2), "b": (3, 4)}, seed=0, n_initial=8)
    campaign.run(lambda run: (np.nan if run["a"] > 1.5 else run["b"], {"a": 0.0, "b": 1.0}), 8, progress=False)
    runs = campaign.to_columns()
    assert runs["status"] == ["failed" if a > 1.5 else "finished" for a in runs["a"]]


def test_an_idle_input_gets_no_index_when_the_active_ones_are_held():
    a, b, c = (10 * hrk.designs.maxpro(20, [[0] * 3, [1] * 3], seed=1)).T
    model = hrk.Emulator({"a": a, "b": b, "c": c}, {"y": (a / 10).exp() + (b / 10) ** 2}).fit()
    with pytest.warns(InputDataWarning, match="y hardly varies with these inputs"):
        assert not analysis.sensitivity(model, {"a": 4, "b": 6, "c": (0, 10)}, samples=256, seed=0).total.any()


def test_one_gradient_of_placeholders_goes_and_the_others_are_used():
    X = design(12)
    Y = (3 * X[:, 0]).sin() + X[:, 1] ** 2
    gradients = torch.stack([3 * (3 * X[:, 0]).cos(), 2 * X[:, 1]], -1)
    with pytest.warns(InputDataWarning, match=r"gradients in row\(s\) 3 look like placeholders"):
        model = hrk.HRK(X, Y, gradients=gradients.index_fill(0, torch.tensor(3), -9999)).fit()
    expected = hrk.HRK(X, Y, gradients=gradients.index_fill(0, torch.tensor(3), torch.nan)).fit()
    same_predictions(model, expected, design(5, seed=1))


def test_tensors_in_a_dict_may_have_a_gradient_or_half_precision():
    X = line(8, 1, 8)
    model = hrk.HRK({"span": X[:, 0].bfloat16()}, {"sag": (X[:, 0] ** 2).requires_grad_()})
    assert model.dataset.Y.equal(X**2)
    assert model.dataset.X.equal(X)


def test_a_campaigns_own_first_runs_suggest_no_constraint():
    space = {"a": hrk.Real(0, 1, step=0.1), "b": (0, 1), "k": hrk.Categorical(["p", "q"])}
    space["h"] = hrk.Real(0, 1, only_if={"k": "q"})
    goal = {"m": "minimize", "s": "maximize"}
    campaign = hrk.Campaign(space, input_constraints=["a+h<=1", "a+b<=1.5"], goal=goal, seed=0, n_initial=9)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        campaign.run(lambda run: {"m": run["a"], "s": run["b"]}, 5, progress=False)
    assert not caught


def test_a_constraint_may_have_hundreds_of_terms():
    terms = " + ".join(f"x{i}*x{j}" for i in range(30) for j in range(i + 1))
    space = hrk.Campaign({f"x{i}": (0, 1) for i in range(30)}, input_constraints=[f"{terms} <= 200"]).space
    levels = tensor([[0.65], [0.66]])  # 465 times their squares are 196 and 203
    assert space.keeps(levels.expand(2, 30)).tolist() == [True, False]


def test_a_run_with_too_many_outputs_is_refused_at_once():
    campaign = hrk.Campaign({"x": (0, 1)}, seed=0)
    with pytest.raises(ValueError, match="30,000 outputs"):
        campaign.run(lambda run: dict.fromkeys("uvw", np.zeros(10_000)), 2, progress=False)
