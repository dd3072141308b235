"""An emulator of runs at several levels of a fidelity."""

import copy
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning

import hrk_torch as hrk
from hrk_torch import Fidelity, analysis
from hrk_torch.models.validation import validate
from tests.helpers import close, covers, design, normal, same_predictions

pytestmark = pytest.mark.usefixtures("held_choices")

MESH = {"mesh": Fidelity(["coarse", "fine"])}


def fine(U):
    return 50 + 8 * torch.sin(7 * U[:, 0]) * (1 + U[:, 1]) + 6 * torch.cos(5 * U[:, 1])


def coarse(U):
    return 0.9 * fine(U) + 2 * U[:, 0]


def frame(U):
    return pd.DataFrame({"h": 10 + 70 * U[:, 0].numpy(), "t": 1e-3 * U[:, 1].numpy()})


def table(cheap=coarse, is_nested=False, seed=0):
    many = design(40, seed=seed)
    few = many[:8] if is_nested else design(8, seed=seed + 1)
    X = pd.concat([frame(many).assign(mesh="coarse"), frame(few).assign(mesh="fine")], ignore_index=True)
    return X, torch.cat([cheap(many), fine(few)])


TEST = design(200, seed=2)


def error(model):
    return float((model.predict(frame(TEST)).mean[:, 0] - fine(TEST)).square().mean().sqrt())


@cache
def fitted(is_nested=False):
    return hrk.Emulator(*table(is_nested=is_nested), declare=MESH).fit()


@cache
def alone():
    X, Y = table()
    return hrk.Emulator(X[40:].drop(columns="mesh"), Y[40:]).fit()


@pytest.mark.parametrize("is_nested", [False, True])
def test_cheap_runs_help_and_the_intervals_hold_at_the_last_level(is_nested):
    assert error(fitted(is_nested)) < 0.1 * error(alone())
    others = [hrk.Emulator(*table(is_nested=is_nested, seed=seed), declare=MESH).fit() for seed in (1, 2, 3)]
    intervals = [torch.stack(model.predict(frame(TEST)).interval()) for model in (fitted(is_nested), *others)]
    covers(*torch.cat(intervals, 1), fine(TEST).repeat(4), least=0.8)


@cache
def of_three_sizes():
    sizes = {"low": (0.5, -20, 36), "mid": (0.9, 1, 16), "top": (1, 0, 8)}
    designs = {level: design(n, seed=n) for level, (_, _, n) in sizes.items()}
    X = pd.concat([frame(U).assign(mesh=level) for level, U in designs.items()], ignore_index=True)
    Y = [size * fine(designs[level]) + lean * designs[level][:, 0] / 10 for level, (size, lean, _) in sizes.items()]
    return hrk.Emulator(X, torch.cat(Y), declare={"mesh": Fidelity(list(sizes))}).fit()


def test_each_level_has_its_own_size(tmp_path):
    model = of_three_sizes()
    covers(*model.predict(frame(TEST)).interval(), fine(TEST), least=0.9, widest=6)
    assert error(model) < 0.1 * error(alone())
    cheapest = frame(TEST).assign(mesh="low")
    close(model.predict(cheapest).mean, 0.5 * fine(TEST) - 2 * TEST[:, 0], 0.02)
    close(model.freeze()(model.reader(cheapest, "X")), model.predict(cheapest).median, 1e-7)
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, cheapest)


def wave(x):
    return 3 * np.sin(5 * x) * (1 + x) + 2 * x


def test_noisy_cheap_runs_leave_the_last_level_exact():
    rng = np.random.default_rng(0)
    cheap, dear = rng.random(50), np.linspace(0.03, 0.97, 7)
    runs = {"x": 300 * np.r_[cheap, dear], "mesh": ["coarse"] * 50 + ["fine"] * 7}
    both = hrk.Emulator(runs, np.r_[wave(cheap) + rng.normal(0, 0.8, 50), wave(dear)], declare=MESH).fit()
    close(both.predict({"x": 300 * dear}).median, wave(dear), 1e-3)
    between = np.linspace(0.03, 0.97, 50)
    close(both.predict({"x": 300 * between}).median, wave(between), 0.02)


def test_a_column_that_no_run_changed_changes_nothing():
    X, Y = table()
    model = hrk.Emulator(X.assign(flap=7.0), Y, declare=MESH).fit()
    close(model.predict(frame(TEST).assign(flap=7.0)).median, fitted().predict(frame(TEST)).median, 1e-3)


def test_one_wrong_cheap_run_goes_and_its_level_stays():
    X, Y = table()
    Y[5] *= 10
    with pytest.warns(InputDataWarning, match="5"):
        model = hrk.Emulator(X, Y, declare=MESH, robust=True).fit()
    assert len(model.dataset.X) == 47
    assert error(model) < 0.2 * error(alone())


def test_with_neighbours_a_left_out_run_loses_its_cheap_twin_too(monkeypatch):
    X, Y = table(lambda U: fine(U) + 0.1 * U[:, 0], is_nested=True)
    model = hrk.Emulator(X, Y, declare=MESH).fit()
    exact = model.leave_one_out().mean[40:, 0] - Y[40:]
    monkeypatch.setattr("hrk_torch.emulator.model.EXACT_TO", 20)
    monkeypatch.setattr("hrk_torch.emulator.model.NEIGHBORS", 40)
    local = copy.deepcopy(model).with_runs(torch.ones(48, dtype=torch.bool))
    assert not local.solver.is_exact(48)
    assert 0.3 < (local.leave_one_out().mean[40:, 0] - Y[40:]).abs().mean() / exact.abs().mean() < 10


def test_everything_is_about_the_last_level_unless_another_is_named(tmp_path):
    model, points = fitted(), frame(TEST)
    expected = model.predict(points.assign(mesh="fine")).mean
    assert model.predict(points).mean.equal(expected)
    assert model.predict(points.to_numpy()).mean.equal(expected)
    close(model.predict(points.assign(mesh="coarse")).mean, coarse(TEST), 0.03)
    inputs = {"h": (10, 80), "t": (0, 1e-3)}
    close(analysis.propagate(model, inputs, samples=512).mean.value, fine(TEST).mean(), 0.01)
    close(analysis.propagate(model, inputs | {"mesh": "coarse"}, samples=512).mean.value, coarse(TEST).mean(), 0.01)
    assert analysis.sensitivity(model, samples=512).total[2] == 0
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, points)
    close(model.freeze()(model.reader(points, "X")), model.predict(points).median, 1e-7)


def test_a_run_is_left_out_with_the_cheap_run_at_its_point_and_only_the_last_level_is_judged():
    model = fitted(is_nested=True)
    validation = validate(model)
    assert validation.sites.tolist() == list(range(40, 48))
    without = model.with_runs(~torch.isin(torch.arange(48), torch.tensor([2, 42])))
    close(validation.predicted[2], without.predict(model.dataset.X[42:43]).mean, 1e-5)


def test_the_summary_says_what_each_level_is_worth_and_the_verdict_wants_runs_of_the_last(tmp_path):
    text = " ".join(str(fitted()).split())
    assert "Runs at fine that were left out" in text
    assert "Predictions are for fine, which has 8 runs. The 40 runs at coarse make its errors" in text
    X, Y = table()
    verdict = analysis.report(hrk.Emulator(X[:43], Y[:43], declare=MESH).fit(), tmp_path / "report.html")
    assert "do not rely on it at fine, which has 3 runs" in verdict.lower()


@pytest.mark.parametrize(
    "cheap",
    [lambda U: 50 + 10 * normal(len(U)), lambda U: 50 + 9 * torch.sin(11 * U[:, 1] + 3 * U[:, 0])],
    ids=["noise", "other"],
)
def test_a_useless_level_is_set_aside_and_does_no_harm(cheap, tmp_path):
    with pytest.warns(InputDataWarning, match="coarse did not help to predict the last level"):
        model = hrk.Emulator(*table(cheap), declare=MESH).fit()
    same_predictions(model, alone(), frame(TEST), 1e-6)
    assert "The 40 runs at coarse did not help" in " ".join(repr(model).split())
    with pytest.warns(InputDataWarning, match="coarse, which had no runs or did not help"):
        model.predict(frame(TEST).assign(mesh="coarse"))
    with pytest.raises(ValueError, match="level of the fidelity that is not modelled"):
        model.condition_on_observations(frame(TEST[:1]).assign(mesh="coarse"), [50.0])
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, frame(TEST))


def test_declare_states_some_columns_and_the_rest_are_inferred():
    X = pd.DataFrame({"n": [1, 2, 5, 9], "cells": [16, 16, 64, 64], "p": [1.0, 10, 100, 1000]})
    space = hrk.Emulator(X, np.arange(4), declare={"cells": Fidelity([16, 64]), "n": hrk.Integer(1, 20)}).space
    assert space.inputs == (hrk.Integer(1, 20), Fidelity([16, 64]), hrk.Real(1, 1000))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Fidelity(["fine"]), "two or more levels"),
        (lambda: Fidelity(["fine", "coarse"], costs=[6, 1]), "from the cheapest to the most accurate"),
        (lambda: Fidelity(["coarse", "fine"], costs=[1]), "one for each"),
        (lambda: hrk.Emulator(*table(), declare={"grid": MESH["mesh"]}), "'grid', which is no column"),
        (lambda: hrk.Emulator(*table(), declare=MESH, space=MESH), "one or the other"),
        (lambda: hrk.Emulator(frame(TEST), fine(TEST), space={"h": (10, 80)} | MESH), "no column 'mesh'"),
        (lambda: hrk.Emulator({"h": [1, 2], "mesh": ["fine", None]}, [1, 2], declare=MESH), "mesh has no level in row"),
        (lambda: hrk.Campaign({"h": (1, 2), "step": Fidelity([2, 1])} | MESH), "at most one"),
    ],
)
def test_what_makes_no_sense_is_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()
