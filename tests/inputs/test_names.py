"""Spaces, and what arrays and frames say about their values."""

import shutil

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.exceptions import BotorchWarning
from botorch.models.transforms.input import Log10
from hypothesis import given
from hypothesis import strategies as st

import hrk_torch as hrk
from hrk_torch.inputs.spaces.space import Space, as_space
from tests.helpers import DATA, EVERY, box, close, data, design, line, same_predictions, surface, tensor

X = design(14)
RUNS = pd.DataFrame({"speed": 1 + X[:, 0].numpy(), "load": 10 * X[:, 1].numpy()})
RESULTS = pd.DataFrame({"wear": surface(X)[:, 0].numpy(), "heat": 100 * X.sum(-1).numpy()})

INPUTS = st.one_of(
    st.builds(lambda low, width: hrk.Real(low, low + width), st.floats(-1e6, 1e6), st.floats(1e-3, 1e6)),
    st.builds(lambda low, ratio: hrk.Real(low, low * ratio, log=True), st.floats(1e-12, 1e6), st.floats(1.1, 1e9)),
    st.builds(
        lambda low, more, log: hrk.Integer(low, low + more, log), st.integers(1, 99), st.integers(1, 99), st.booleans()
    ),
    st.builds(hrk.Categorical, st.lists(st.text(max_size=3), min_size=1, max_size=4, unique=True)),
)


@given(space=st.dictionaries(st.text(min_size=1, max_size=3), INPUTS, min_size=1, max_size=4), n=st.integers(1, 12))
def test_any_design_lies_in_its_space_and_survives_being_written_out(space, n):
    own = as_space(space)
    for make in (hrk.designs.latin_hypercube, hrk.designs.maxpro):
        X = make(n, space, 0)
        assert ((own.box()[0] <= X) & (own.box()[1] >= X)).all()
        assert torch.equal(own.points([dict(reversed(row.items())) for row in own.records(X)], "X"), X)
        torch.testing.assert_close(own.from_unit(own.to_unit(X)), X, rtol=1e-9, atol=1e-9)
    assert Space.from_json(own.to_json()) == own


def test_designs_are_even_in_logarithms_whole_numbers_and_levels():
    space = {"p": hrk.Real(1, 1e4, log=True), "n": hrk.Integer(2, 5), "c": hrk.Categorical(list("abcd"))}
    X = hrk.designs.latin_hypercube(40, space, 0)
    for column in (X[:, 0].log10().floor(), X[:, 1] - 2, X[:, 2]):
        assert column.long().bincount().tolist() == [10] * 4


@pytest.mark.parametrize("name", ["hrk", "limit", "homtp", "emulator"])
def test_columns_are_matched_by_name(name, tmp_path):
    model, swapped = EVERY[name](RUNS, RESULTS).fit(), RUNS[["load", "speed"]] * 0.99
    points = tensor((RUNS * 0.99).to_numpy().copy())
    model.save(tmp_path / "model")
    for one in (model, hrk.load(tmp_path / "model")):
        for form in (swapped, pl.DataFrame(swapped.to_dict("list")), swapped.to_records(index=False)):
            close(one.predict(form).mean, model.predict(points).mean, 1e-9)
    updated = model.condition_on_observations(swapped[:2], RESULTS[["heat", "wear"]][:2])
    same_predictions(updated, model.condition_on_observations(points[:2], RESULTS[:2].to_numpy()), points, 1e-12)
    heat, bounds = model.subset_output([1]), {"load": (0, 10), "speed": (1, 2)}
    assert heat.output_names == ["heat"]
    close(hrk.IMSPE(heat, bounds).current, hrk.IMSPE(heat, tensor([[1, 0], [2, 10]])).current)
    assert "heat_median" in model.predict(swapped).to_frame()
    with pytest.raises(ValueError, match="no column 'speed'"):
        model.predict(swapped.rename(columns={"speed": "rpm"}))


class Quantity(np.ndarray):
    """As in pint and astropy."""


def spoiled(value):
    return RUNS.astype({"load": object}).assign(load=[value, *RUNS.load[1:]])


REFUSALS = {
    r"train_Y has NaN or infinity in row\(s\) 3": lambda: hrk.HRK(X, np.ma.array(np.ones(14), mask=np.arange(14) == 3)),
    r"train_X has NaN or infinity in row\(s\) 0": lambda: hrk.HRK(spoiled(None).astype("Float64"), RESULTS),
    r"X has NaN or infinity in row\(s\) 1": lambda: hrk.Emulator(pl.DataFrame({"a": [1, None, 3]}), [1, 2, 3]),
    "row 1: a has no level None": lambda: hrk.Emulator({"a": ["u", None, "v"]}, [1, 2, 3]),
    "same row labels in different orders": lambda: hrk.HRK(RUNS, RESULTS[::-1]),
    "row labels in different": lambda: hrk.Emulator(RUNS.sort_values("load"), RESULTS.wear),
    "in different orders": lambda: hrk.Campaign(box(2)).tell(RUNS, RESULTS.wear[::-1]),
    "same name": lambda: hrk.HRK(RUNS.set_axis(["a", "a"], axis=1), RESULTS),
    "complex numbers": lambda: hrk.HRK(X, np.ones(14) * 1j),
    "dates or durations": lambda: hrk.HRK(RUNS.assign(load=pd.to_timedelta(RUNS.load, "s")), RESULTS),
    "carries units": lambda: hrk.HRK(X.numpy().view(Quantity), RESULTS),
    "use Emulator": lambda: hrk.HRK(RUNS.assign(load="a"), RESULTS),
    "holds numbers as text, beside 'oops'": lambda: hrk.Emulator(spoiled("oops"), RESULTS),
    "differ in length": lambda: hrk.Emulator({"a": [1, 2], "b": [1]}, [1, 2]),
    r"train_X, after the input_transform, has NaN or infinity in row\(s\) 0": lambda: hrk.HRK(
        line(5), line(5), input_transform=Log10([0])
    ),
    r"X, after the input_transform, has NaN or infinity in row\(s\) 1": lambda: (
        hrk.HRK(line(5) + 1, line(5), input_transform=Log10([0])).fit().predict([1, 0])
    ),
    "train_X has 5,000 inputs, and the limit is 4,096": lambda: hrk.HRK(design(3, 5000), [1, 2, 3]),
    "301 inputs, counting each level": lambda: hrk.Emulator({"a": [f"n{i}" for i in range(301)]}, range(301)),
    "train_Y has 20,001 outputs": lambda: hrk.HRK(X, torch.ones(14, 20_001)),
    "q is 100,000, and the limit": lambda: hrk.Campaign(box(2)).ask(100_000),
    "maxpro was asked for 100,000": lambda: hrk.designs.maxpro(100_000, box(2)),
    "above 0 for log=True": lambda: hrk.Real(0, 1, log=True),
    "An Integer cannot end at 2.5": lambda: hrk.Integer(1, 2.5),
    "list of distinct": lambda: hrk.Categorical("abc"),
    r"The input 'a' is \(3, 1\)": lambda: hrk.Campaign({"a": (3, 1)}),
    "name each input with its own pair": lambda: hrk.Campaign([(0, 1)] * 3),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_what_cannot_be_respected_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("name", EVERY)
def test_predicting_before_fitting_warns(name):
    with pytest.warns(BotorchWarning, match=r"Call model\.fit\(\) first"):
        EVERY[name](*data(name)).predict(X)


@pytest.mark.parametrize("bounds", [[(1, 10), (100, 1000)], [[1, 10], [100, 1000]], ((-1, 1), (0, 5))])
def test_bounds_that_look_like_pairs_stay_rows_with_a_warning(bounds):
    with pytest.warns(UserWarning, match=r'a pair for each input, pass \{"x1": \('):
        close(hrk.Campaign(bounds).bounds, bounds)
    close(hrk.Campaign(tensor(bounds)).bounds, bounds)


def test_a_campaign_with_plain_bounds_keeps_the_names_that_it_is_first_told(tmp_path):
    path = shutil.copy(DATA / "journal-v1.jsonl", tmp_path)
    with hrk.Campaign(box(2), path=path) as campaign:
        campaign.tell(pd.DataFrame({"speed": [0.1], "load": [0.7]}), [1.0])
    with hrk.Campaign(box(2), path=path) as campaign:
        campaign.tell(pd.DataFrame({"load": [0.9], "speed": [0.2]}), [2.0])
        assert campaign.X[2:].tolist() == [[0.1, 0.7], [0.2, 0.9]]
        assert (campaign.model.input_names, len(campaign.pending), len(campaign.failures)) == (["speed", "load"], 1, 1)


SPACE = {"R": hrk.Real(1e2, 1e6, log=True), "n": hrk.Integer(1, 6), "part": hrk.Categorical(["A", "B"])}


def test_a_campaign_over_a_space_speaks_in_dicts(tmp_path):
    def loss(run):
        assert (type(run["n"]), type(run["part"])) == (int, str)
        return np.log10(run["R"] / 3e3) ** 2 + (run["n"] - 4) ** 2 / 4 + (run["part"] == "A")

    with hrk.Campaign(SPACE, goal="minimize", n_initial=12, path=tmp_path / "runs", seed=0) as campaign:
        centre, other = campaign.ask(2)
        campaign.tell(dict(reversed(centre.items())), loss(centre))
        campaign.tell([other], [np.nan])
        assert (len(campaign.pending), campaign.failures[0][0]) == (0, other)
        inputs, value = campaign.run(loss, 18, progress=False).best
        assert isinstance(campaign.model, hrk.Emulator)
    assert (inputs["n"], inputs["part"], value < 0.02) == (4, "B", True)
    for other in ({"R": SPACE["R"], "n": SPACE["n"]}, campaign.bounds):
        with pytest.raises(ValueError, match="other inputs"):
            hrk.Campaign(other, path=tmp_path / "runs")


def test_a_journal_with_a_space_still_opens(tmp_path):
    campaign = hrk.Campaign(SPACE, goal="minimize", path=shutil.copy(DATA / "journal-v1-space.jsonl", tmp_path))
    assert (campaign.best, len(campaign.pending)) == (({"R": 470.0, "n": 3, "part": "B"}, 1.5), 1)
