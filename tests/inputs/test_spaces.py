"""Steps, ordered levels, held values, only_if, and constraints between inputs."""

import math
import pickle
from itertools import product

import pytest
import torch
from botorch.exceptions import InputDataWarning
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hrk_torch as hrk
from hrk_torch import Categorical, Integer, Real
from hrk_torch.analysis import rmse
from hrk_torch.cli import main
from hrk_torch.inputs.spaces.expressions import parse
from hrk_torch.inputs.spaces.space import Space, as_space
from tests.helpers import close, same_predictions, tensor

CPU = torch.device("cpu")


def runs_in(inputs, constraints=None, n=64, seed=0):
    space = as_space(inputs).constrained(constraints)
    return space.records(space.sample(n, seed, CPU))


@pytest.mark.parametrize(
    ("one", "values"),
    [
        (Real(0.1, 0.5, step=0.1), [0.1, 0.2, 0.3, 0.4, 0.5]),
        (Real(4, 11, step=2), [4, 6, 8, 10]),
        (Real(1e-9, 7e-9, log=True, step=3e-9), [1e-9, 4e-9, 7e-9]),
        (Integer(-3, 3, step=3), [-3, 0, 3]),
        (3000, [3000]),
        ("steel", ["steel"]),
    ],
)
def test_an_input_takes_exactly_its_values(one, values):
    assert repr(sorted({run["x"] for run in runs_in({"x": one})})) == repr(values)


@st.composite
def ranges(draw):
    unit = 10.0 ** draw(st.integers(-9, 9))
    low = draw(st.integers(1, 50))
    step = draw(st.sampled_from([None, unit / 4, unit]))
    return Real(low * unit, (low + draw(st.integers(2, 30))) * unit, draw(st.booleans()), step=step)


LEVELS = st.lists(st.sampled_from(["a", "-O2", 4, 0.5, "é"]), min_size=1, unique=True)
INPUTS = ranges() | st.builds(Categorical, LEVELS, ordered=st.booleans()) | st.sampled_from([Integer(-2, 9), 0, 7.5])


@given(st.lists(INPUTS, min_size=1, max_size=4), st.integers(0, 99))
def test_samples_lie_in_their_space_and_survive_every_round_trip(inputs, seed):
    optional = {"on": Categorical([False, True]), "extra": Real(1, 5, only_if={"on": True})}
    space = as_space({f"in {i}": one for i, one in enumerate(inputs)} | optional)
    X = space.sample(16, seed, CPU)
    assert space.holds(X).all()
    assert torch.equal(space.points(space.records(X), "X"), X)
    assert all(("extra" in run) == run["on"] for run in space.records(X))
    torch.testing.assert_close(space.from_unit(space.to_unit(X)), X, rtol=1e-12, atol=0)
    assert Space.from_json(space.to_json()) == space


@given(st.lists(ranges(), min_size=3, max_size=5), st.lists(st.integers(-3, 3).filter(bool), min_size=10, max_size=10))
def test_a_design_keeps_any_linear_constraints_that_some_point_keeps(inputs, weights):
    inputs[0] = Real(inputs[0].low, inputs[0].high)
    named = {f"x{i}": one for i, one in enumerate(inputs)}
    space = as_space(named)
    inside = space.from_unit(torch.full([len(inputs)], 0.4, dtype=torch.float64))
    A = tensor(weights).view(2, 5)[:, : len(inputs)] / space.box().diff(dim=0)
    b = A @ inside + tensor([0, 0.05])
    sums = [" + ".join(f"{weight!r} * {name}" for weight, name in zip(row, named, strict=True)) for row in A.tolist()]
    X = hrk.designs.maxpro(
        8, named, 0, input_constraints=[f"{sums[0]} == {b[0].item()}", f"{sums[1]} <= {b[1].item()}"]
    )
    assert ((X @ A[0] - b[0]).abs() < 1e-9).all()
    assert (X @ A[1] <= b[1] + 1e-12).all()
    assert space.holds(X).all()
    assert len(X.unique(dim=0)) > 1


@pytest.mark.parametrize("k", [3, 12])  # by rejection, and by chains: the second is 1 / 11! of its box
def test_a_mixture_is_sampled_evenly(k):
    names = [f"x{i}" for i in range(k)]
    runs = runs_in(dict.fromkeys(names, (0, 100)), [" + ".join(names) + " == 100"], 512)
    assert max(abs(sum(run.values()) - 100) for run in runs) < 1e-10
    for name in names[0], names[-1]:
        assert stats.kstest([run[name] / 100 for run in runs], stats.beta(1, k - 1).cdf).statistic < 0.08


def test_both_of_two_small_curved_parts_are_sampled():
    runs = runs_in({"a": (-50, 50), "b": (-50, 50)}, ["(abs(a) - 30)^2 + b**2 < 1"], 256)
    assert all(math.hypot(abs(run["a"]) - 30, run["b"]) < 1 for run in runs)
    assert 0.25 < sum(run["a"] > 0 for run in runs) / 256 < 0.75


def test_discrete_inputs_give_every_point_that_keeps_the_constraints_and_no_other():
    share = Real(0, 1, step=0.1)
    runs = runs_in({"a": share, "b": share, "c": share}, ["a + b + c == 1", "a < b", "a + b <= 0.3"], 256)
    expected = {(a / 10, b / 10, (10 - a - b) / 10) for a, b in product(range(11), repeat=2) if a < b and a + b <= 3}
    assert {tuple(run.values()) for run in runs} == expected


def test_a_constraint_reads_levels_and_held_values_and_spares_an_input_that_does_not_exist():
    inputs = {"bolt": Categorical([4, 6, 10], ordered=True), "k": 2, "kind": Categorical(["plain", "ribbed"])}
    runs = runs_in(inputs | {"rib": Real(0, 30, only_if={"kind": "ribbed"})}, ["rib >= k * bolt"])
    assert all(run["rib"] >= 2 * run["bolt"] for run in runs if run["kind"] == "ribbed")
    assert {run["bolt"] for run in runs if run["kind"] == "plain"} == {4, 6, 10}


def test_formulas_have_pythons_values_whatever_the_names():
    text = "max(lambda, 1e-1, µ) / -`wall (mm)` ^ 2 + sqrt(e) * pi >= log10(2.5e3*e)"
    (comparison,) = parse(text, ["e", "lambda", "wall (mm)", "µ"])
    close(comparison.excess(tensor([[2, 3, 5, 7]])), math.log10(5e3) - (7 / -(5**2) + 2**0.5 * math.pi))


BOX = {"a": (0, 1), "b": (0, 1), "k": Categorical(["x", "y"]), "n": Integer(0, 9)}
REFUSALS = {
    "a + b >= 2.1": "No point was found",
    "a + b == 3": "No point was found",
    "2 * n == 7": "No point was found",
    "0.5 <= a + b <= 0.5": "write an equality with ==",
    "a * b == 0.2": "not linear",
    "a + c <= 1": "'c' is none of the inputs a, b, k, n",
    "a + b = 1": "cannot be read",
    "a + b": "not one comparison",
    "a <= 1 # and b <= 0": "holds a #",
    "k <= 1": "whose levels are text",
    "1 <= 2": "names no input",
    "__import__('os').getpid() > a": "none of the functions",
    "a.real <= 1": "only numbers, inputs",
    "9**9**9**9 <= a": "No point was found",
    "(" * 999 + "a" + ")" * 999 + " < 1": "cannot be read",
}


@pytest.mark.parametrize("text", REFUSALS, ids=lambda text: text[:20])
def test_a_bad_constraint_is_refused_at_once(text):
    with pytest.raises(ValueError, match=REFUSALS[text]):
        hrk.Campaign(BOX, input_constraints=[text])


BAD_SPACES = {
    "only one value": lambda: Real(0, 1, step=2),
    "or step by it": lambda: Integer(0, 9, step=0.5),
    "Pass a dict from other inputs": lambda: Real(0, 1, only_if="fins"),
    "which is no input": lambda: as_space({"a": Real(0, 1, only_if={"b": 1})}),
    "needs k = 'z'": lambda: as_space(BOX | {"c": Real(0, 1, only_if={"k": "z"})}),
    "needs a = 0.5": lambda: as_space(BOX | {"c": Real(0, 1, only_if={"a": 0.5})}),
    "in a circle": lambda: as_space({"m": Integer(0, 1, only_if={"n": 1}), "n": Integer(0, 1, only_if={"m": 1})}),
    "Every input is held": lambda: hrk.Campaign({"load": 3000}),
    "a held value=nan": lambda: as_space({"load": math.nan}),
}


@pytest.mark.parametrize("message", BAD_SPACES)
def test_a_bad_space_is_named(message):
    with pytest.raises(ValueError, match=message):
        BAD_SPACES[message]()


SINK = {
    "cooling": Categorical(["plate", "fins"]),
    "height": Real(10, 50, only_if={"cooling": "fins"}),
    "gauge": Categorical(["thin", "medium", "thick", "slab"], ordered=True),
    "speed": Real(4, 32, step=2),
    "load": 3000,
}


def temperature(run):
    return (
        run["load"] / 100 - run.get("height", 0) / 5 - 2 * SINK["gauge"].levels.index(run["gauge"]) + run["speed"] / 7
    )


@pytest.fixture(scope="module")
def sink():
    runs = [run for run in as_space(SINK).records(hrk.designs.maxpro(40, SINK, 0)) if run["gauge"] != "medium"]
    return hrk.Emulator(runs, [temperature(run) for run in runs], space=SINK).fit()


def test_an_emulator_predicts_a_level_between_others_and_ignores_an_input_that_does_not_exist(sink, tmp_path, capsys):
    runs = [run | {"gauge": "medium"} for run in runs_in(SINK, n=16)]
    assert rmse(sink.predict(runs).mean, tensor([temperature(run) for run in runs])) < 0.05
    plate = {"cooling": "plate", "gauge": "thin", "speed": 8}
    sink.save(tmp_path / "sink.model")
    for model in sink, hrk.load(tmp_path / "sink.model"), pickle.loads(pickle.dumps(sink)):
        close(model.predict([plate | {"height": 49.0}, plate]).mean, sink.predict(plate).mean.repeat(2, 1), 1e-12)
        same_predictions(model, sink, runs)
    with pytest.raises(ValueError, match="height has no value, though its only_if holds"):
        sink.predict(plate | {"cooling": "fins"})
    with pytest.warns(InputDataWarning, match="load spans 4000"):
        sink.predict(plate | {"load": 4000})

    (tmp_path / "points.csv").write_text("cooling,height,gauge,speed\nplate,,thin,7\nfins,20,slab,14\n")
    assert main(["predict", str(tmp_path / "sink.model"), str(tmp_path / "points.csv")]) == 0
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    assert rows[0][:5] == ["plate", "", "thin", "7", "3000"]
    close([float(row[5]) for row in rows], [31, 22], 1e-2)


def test_held_inputs_change_no_prediction_unless_the_runs_vary_them(tmp_path):
    free, held = {"a": (1, 9), "b": (1, 5)}, {"load": 3000, "alloy": "steel", "k": 2}
    runs, test = runs_in(free, n=12), runs_in(free, n=4, seed=1)
    y = tensor([run["a"] ** 1.5 / run["b"] for run in runs])
    model = hrk.Emulator(runs, y, space=held | free).fit()
    same_predictions(model, hrk.Emulator(runs, y, space=free).fit(), test, 1e-12)
    close(model.freeze()(model.reader(test, "X")), model.predict(test).median)
    with pytest.raises(ValueError, match="another value of an input that is held"):
        model.condition_on_observations(test[0] | {"k": 3}, [1.0])

    varied = [run | {"k": 1 + i % 3} for i, run in enumerate(runs)]
    hrk.Emulator(varied, y * tensor([run["k"] for run in varied]), space=held | free).fit().save(tmp_path / "a.model")
    close(hrk.load(tmp_path / "a.model").predict(test).median, 2 * model.predict(test).median, 0.02)


def test_the_indices_of_such_a_space_are_those_of_its_formula(sink):
    # The effects of the height and of the cooling have the variances below, and act together.
    height = (40 / 5) ** 2 / 12
    variances = {
        "cooling": 3**2 + height / 4,
        "height": height / 2,
        "gauge": 5,
        "speed": (15**2 - 1) / 12 * (2 / 7) ** 2,
    }
    total = 3**2 + height / 2 + variances["gauge"] + variances["speed"]
    found = hrk.analysis.sensitivity(sink, samples=8000)
    close(found.total[:, 0], tensor([*variances.values(), 0]) / total, 0.03)


def test_analyses_do_not_break_constraints_in_silence():
    campaign = hrk.Campaign({"tip": (1, 9), "root": (1, 9)}, input_constraints=["tip <= root"], n_initial=12, seed=0)
    model = campaign.run(lambda run: run["tip"] + run["root"] ** 2, 12, progress=False).model
    with pytest.raises(ValueError, match="would break 'tip <= root'"):
        hrk.analysis.sensitivity(model)
    with pytest.warns(InputDataWarning, match=r"break 'tip <= root' with a chance of (49|50)"):
        hrk.analysis.propagate(model, {"tip": (4, 6), "root": (4, 6)}, samples=512)
    everywhere = hrk.designs.latin_hypercube(4000, [[1, 1], [9, 9]], 0)
    inside = everywhere[everywhere[:, 0] <= everywhere[:, 1]]
    close(hrk.IMSPE(model, {"tip": (1, 9), "root": (1, 9)}).current, hrk.IMSPE(model, points=inside).current, 0.15)
