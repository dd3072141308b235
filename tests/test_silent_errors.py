"""Inputs that could give a wrong answer with no sign of it."""

import io
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from botorch.exceptions import InputDataWarning
from scipy import stats

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.inputs import progress
from hrk_torch.sklearn import EmulatorRegressor
from tests.helpers import close, fitted, line, same_predictions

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
    campaign = hrk.Campaign({"x": (0, 9)}, goal="minimize", output="cost")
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
