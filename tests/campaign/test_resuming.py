"""Resuming a journal in a space that has changed."""

import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import hrk_torch as hrk
from hrk_torch import Categorical, Integer, Real
from tests.helpers import DATA, box, close

SPACE = {"x": (0, 10), "alloy": Categorical(["steel", "brass"])}


def strength(run):
    return run["x"] + {"steel": 1, "brass": 2, "zinc": 0}[run["alloy"]] + run.get("load", 3000) / 1000


@pytest.fixture
def path(tmp_path):
    with hrk.Campaign(SPACE, path=tmp_path / "runs.jsonl", n_initial=10, seed=0) as campaign:
        campaign.run(strength, 10, progress=False)
    return tmp_path / "runs.jsonl"


def test_old_runs_inform_the_model_but_the_best_lies_in_the_present_space(path):
    with hrk.Campaign({"alloy": Categorical(["zinc", "steel"]), "x": (0, 5)}, goal="maximize", path=path) as campaign:
        assert (campaign.best[0]["x"] <= 5, campaign.best[0]["alloy"]) == (True, "steel")
        assert campaign.front == [campaign.best[0] | {"y": campaign.best[1]}]
        close(campaign.model.predict({"x": 8.0, "alloy": "brass"}).mean, 13, 0.01)
        new = campaign.run(strength, 14, progress=False).to_frame()[10:]
        assert campaign.best == ({"alloy": "steel", "x": 5.0}, 9.0)
    assert (new["x"] <= 5).all()
    assert "brass" not in set(new["alloy"])


def test_a_new_input_needs_its_earlier_value_once_and_that_can_be_corrected(path):
    wider, before = SPACE | {"load": (1000, 5000)}, path.read_bytes()
    with pytest.raises(ValueError, match=r"no value of 'load'.*earlier_values"):
        hrk.Campaign(wider, path=path)
    assert path.read_bytes() == before
    with hrk.Campaign(wider, path=path, earlier_values={"load": 300}) as campaign:
        campaign.tell({"x": 1, "alloy": "steel", "load": 4000}, 6.0)
    hrk.Campaign(wider, path=path, earlier_values={"load": 3000}).close()
    assert hrk.Campaign(wider, path=path).to_columns()["load"] == [3000] * 10 + [4000]


def test_a_new_level_may_bring_an_input_of_its_own(path):
    space = {
        "x": (0, 10),
        "alloy": Categorical(["zinc", "steel", "brass"]),
        "coat": Real(1, 2, only_if={"alloy": "zinc"}),
    }
    assert hrk.Campaign(space, path=path).to_columns()["coat"] == [None] * 10


REFUSALS = {
    "'alloy' is missing. Put it back, hold it": ({"x": (0, 10)}, None),
    "cannot become a category": (SPACE | {"x": Categorical([1, 2])}, None),
    "must hold numbers": (SPACE | {"alloy": (0, 1)}, None),
    "load is not above 0": (SPACE | {"load": Real(1, 9, log=True)}, {"load": 0}),
    "earlier_values has 'laod'": (SPACE | {"load": (1, 9)}, {"laod": 1}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_space_that_cannot_hold_the_old_runs_is_refused(path, message):
    space, values = REFUSALS[message]
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        hrk.Campaign(space, path=path, earlier_values=values)
    assert path.read_bytes() == before


def test_runs_that_were_asked_for_in_a_wider_space_are_not_made(tmp_path):
    with hrk.Campaign(box(1), path=tmp_path / "runs.jsonl") as campaign:
        campaign.add_pending([[0.2], [0.9]])
        campaign.tell([[0.8]], [float("nan")])
    with hrk.Campaign(box(1) / 2, path=tmp_path / "runs.jsonl") as campaign:
        assert campaign.retry_failed() == 0
        with pytest.warns(UserWarning, match=r"1 pending run\(s\) lie outside"):
            assert campaign.run(lambda x: x, 2, progress=False).X.tolist() == [[0.2]]


def test_a_retired_level_keeps_its_place_in_the_order(tmp_path):
    with hrk.Campaign({"mesh": Categorical(["S", "M", "L"], ordered=True)}, path=tmp_path / "runs") as campaign:
        campaign.ask(3)
    resumed = hrk.Campaign({"mesh": Categorical(["S", "L", "XL"], ordered=True)}, path=tmp_path / "runs")
    assert resumed.space.inputs[0].levels == ("S", "M", "L", "XL")


@st.composite
def spaces(draw):
    low = draw(st.integers(1, 9))
    levels = draw(st.lists(st.sampled_from(["a", "b", "c", 7]), min_size=1, unique=True))
    inputs = {
        "x": Real(low * 1e-7, (low + draw(st.integers(1, 9))) * 1e-7, log=draw(st.booleans())),
        "n": draw(st.sampled_from([Integer(low, 20), Real(0, 30, step=0.5), 4])),
        "k": Categorical(levels, ordered=draw(st.booleans())),
    }
    return dict(draw(st.permutations(list(inputs.items()))))


@given(st.lists(spaces(), min_size=2, max_size=4))
def test_no_change_of_space_changes_a_run(sequence):
    told = []
    with tempfile.TemporaryDirectory() as folder:
        for space in [*sequence, sequence[0]]:
            with hrk.Campaign(
                space, path=Path(folder) / "runs.jsonl", goal="maximize", n_initial=20, seed=0
            ) as campaign:
                assert campaign.space.records(campaign.X) == told
                runs = campaign.ask(2)
                campaign.tell(runs, [run["x"] for run in runs])
                told += runs
                assert campaign.best[0]["k"] in space["k"].levels
                assert max(run["x"] for run in runs) <= campaign.best[1] <= space["x"].high * (1 + 1e-5)


def test_journals_of_every_format_resume_in_another_space(tmp_path):
    space = {"part": Categorical(["C", "B"]), "R": Real(1e3, 1e7, log=True)}
    old = {"R": Real(100, 1e6, log=True), "part": Categorical(["A", "B"])}
    path = shutil.copy(DATA / "journal-v2.jsonl", tmp_path)
    expected = hrk.Campaign(old, path=path).to_frame()
    assert hrk.Campaign(space, path=path).to_frame()[list(expected)].equals(expected)
    path = shutil.copy(DATA / "journal-v1.jsonl", tmp_path)
    expected = hrk.Campaign(box(2), path=path).X
    assert hrk.Campaign(3 * box(2), path=path).X.equal(expected)

    space = {
        "load": (1, 9),
        "alloy": Categorical(["zinc", "steel"]),
        "coat": Real(1, 2, step=0.5, only_if={"alloy": "zinc"}),
    }
    columns = hrk.Campaign(space, path=shutil.copy(DATA / "journal-v3.jsonl", tmp_path)).to_columns()
    assert columns["alloy"] == ["brass", "steel", "zinc"]
    assert (columns["load"], columns["coat"], columns["y"]) == ([3, 3, 8], [None, None, 1.5], [1, 2, 3])
