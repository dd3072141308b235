"""Tables with placeholders, gaps, wrong runs, tied inputs and thin levels."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.analysis import coverage, rmse
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.inputs.spaces.space import numbers_only
from hrk_torch.inputs.spaces.ties import find_ties
from tests.helpers import FRAMES, close, close_to_largest, design, line, normal, same_predictions, tensor

pytestmark = pytest.mark.usefixtures("held_choices")

FRAME, TEST = FRAMES["huge"], design(200, seed=9)
POINTS = FRAME.at(0.05 + 0.9 * TEST)


def response(X):
    U = (X - tensor(FRAME.low)) / tensor(FRAME.width)
    return 300 + 40 * (4 * U[:, 0]).sin() + 25 * U[:, 0] * U[:, 1] + 30 / (1 + U[:, 1])


def error(model):
    return rmse(model.predict(POINTS).median, response(POINTS))


@pytest.mark.parametrize(("rows", "code"), [([3, 17, 20], -9999), ([5], 1e30), ([0], math.nan), ([1, 2], -1.7e308)])
def test_a_placeholder_is_named_and_set_aside(rows, code, tmp_path):
    X = FRAME.design(24)
    y, is_kept = response(X), torch.ones(24, dtype=torch.bool)
    y[rows], is_kept[rows] = code, False
    with pytest.warns(InputDataWarning, match=rf"in row\(s\) {', '.join(map(str, rows))}.*set aside"):
        model = hrk.Emulator(X, y).fit()
    same_predictions(model, hrk.Emulator(X[is_kept], y[is_kept]).fit(), POINTS)
    model.save(tmp_path / "model")
    assert f"row(s) {rows[0]}" in repr(hrk.load(tmp_path / "model"))


def test_a_placeholder_in_an_input_takes_its_run_with_it():
    X = FRAME.design(24)
    y, X[7, 1] = response(X), -9999
    with pytest.warns(InputDataWarning, match=r"an input is -9999 in row\(s\) 7"):
        model = hrk.Emulator(X, y).fit()
    assert model.space.inputs[1].low > 0
    assert error(model) < 0.5


@pytest.mark.parametrize(
    ("values", "count"),
    [
        ([1, 2, 3, 5, 9999], 1),
        ([1, 200, 3e4, 5e5, -999], 1),
        ([1e21, 2e21, 5e22, 3e23, -9999], 1),
        ([0.1, 0.2, 0.3, 0.4, *[1e30] * 6], 6),
        ([1, 10, 100, 1e3, 1e4, 1e5, 1e6], 0),
        ([700, 800, 950, 990, 999], 0),
        ([1e17, 1e18, 3e18, 1e19, 1e22], 0),
        ([1e-16, -2e-16, 0, 3e-16, 0.7], 0),
        ([1, 1, 1, 1, 9999], 0),
    ],
)
def test_only_a_code_that_is_far_from_the_results_is_a_placeholder(values, count):
    assert find_placeholders(tensor(values)[:, None])[:, 0].tolist() == [False] * (len(values) - count) + [True] * count


@pytest.mark.filterwarnings("ignore:.*where the others suggest")
def test_a_named_model_names_a_placeholder():
    with pytest.warns(InputDataWarning, match=r"row\(s\) 9 hold -9999"):
        hrk.HRK(line(10), torch.cat([line(9), tensor([[-9999]])])).fit()


def test_a_placeholder_is_no_best_run():
    campaign, x = hrk.Campaign({"x": (0, 9)}, goal="minimize", seed=0), np.arange(8.0)
    with pytest.warns(InputDataWarning, match="y = -9999 looks like a placeholder"):
        campaign.tell({"x": x}, np.where(x == 7, -9999, 2 + (x - 3) ** 2))
    assert campaign.best == ({"x": 3}, 2)
    assert campaign.Y.min() == -9999


@pytest.mark.parametrize(("seed", "factor"), [(0, 10), (1, 10), (2, 0.1)])
def test_a_wrong_run_is_named_and_stays_unless_the_fit_is_robust(seed, factor):
    X = FRAME.design(30, seed)
    y = response(X)
    clean = error(hrk.Emulator(X, y).fit())
    y[2], y[11] = math.nan, factor * y[11]  # rows keep their numbers after a gap
    with pytest.warns(InputDataWarning) as caught:
        plain = hrk.Emulator(X, y).fit()
    assert f"row 11 is {y[11]:.6g}, where the others suggest {y[11] / factor:.3g}" in str(caught[-1].message)
    close(plain.dataset.Y[10], y[11])
    with pytest.warns(InputDataWarning, match=r"in row\(s\) 11, which the other runs contradict"):
        assert error(hrk.Emulator(X, y, robust=True).fit()) < 2 * clean


def test_a_robust_fit_finds_several_wrong_runs_among_noisy_replicates():
    X = FRAME.design(25).repeat(2, 1)
    y = response(X) + 0.3 * normal(50)
    y[[4, 30, 41]] += tensor([90, -60, 200])
    with pytest.warns(InputDataWarning, match="contradict"):
        model = hrk.Emulator(X, y, robust=True).fit()
    assert sorted(one.row for one in model.dataset.omitted) == [4, 30, 41]
    assert error(model) < 0.4
    with pytest.raises(UnsupportedError, match="Fit each alone"):
        hrk.Emulator(X[None], y[None], robust=True)


X_GAPS = FRAME.design(26)
GAPS = pd.DataFrame({"a": response(X_GAPS), "b": (response(X_GAPS) / 20).exp(), "c": response(X_GAPS) + normal(26)})
GAPS.loc[[1, 5, 9], "a"] = GAPS.loc[[5, 20], "c"] = math.nan


@cache
def with_gaps():
    with pytest.warns(InputDataWarning, match=r"a has no value in row\(s\) 1, 5, 9; c has.*on the runs that have it"):
        return hrk.Emulator(X_GAPS, GAPS).fit()


@pytest.mark.parametrize("i", range(3))
def test_each_output_is_fitted_on_the_runs_that_have_it(i):
    is_given = GAPS.iloc[:, i].notna().tolist()
    alone = hrk.Emulator(X_GAPS[is_given], GAPS.iloc[is_given, i]).fit()
    ours, theirs = with_gaps().predict(POINTS), alone.predict(POINTS)
    assert ((ours.mean[:, i] - theirs.mean[:, 0]).abs() / theirs.sd[:, 0]).mean() < 0.2  # the boxes differ a little
    part = with_gaps().subset_output([i])
    assert len(part.dataset.Y) == sum(is_given)
    close(part.predict(POINTS).mean, ours.mean[:, i], 1e-6)
    close(part.predict(POINTS).sd, ours.sd[:, i], 1e-3)
    close(part.log_likelihood(), with_gaps().log_likelihood()[i])


def test_everything_works_with_gaps(tmp_path):
    model, few = with_gaps(), POINTS[:5]
    prediction = model.predict(few)
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, few)
    for draws in (model.posterior(few).rsample(torch.Size([400])), model.sample_paths(400, seed=0)(few)):
        assert ((draws.mean(0) - prediction.mean).abs() < 0.3 * prediction.sd).all()
        assert (draws.std(0) / prediction.sd).log().abs().max() < 0.5
    filled = model.condition_on_observations(X_GAPS[5:6], [[response(X_GAPS)[5], GAPS.b[5], 300.0]])
    close(filled.predict(X_GAPS[5]).mean[0, 0], response(X_GAPS)[5], 1e-5)
    close(model.leave_one_out().mean[:, 0], response(X_GAPS), 0.01)
    assert "nan" not in str(model)
    totals = analysis.sensitivity(model, samples=2000).total
    close_to_largest(totals[:, 0], totals[:, 2], 0.05)


def test_a_campaigns_model_with_gaps_is_one_emulator(tmp_path):
    campaign = hrk.Campaign({"x": (0, 9)}, seed=0)
    campaign.tell({"x": range(8)}, {"a": range(8), "b": [0, 2, None, 6, 8, 10, 12, 14]})
    campaign.model.save(tmp_path / "model")
    close(hrk.load(tmp_path / "model").predict({"x": [2.5]}).mean, [2.5, 5], 1e-2)
    assert [len(model.dataset.Y) for model in campaign.model.models] == [8, 7]


def test_an_output_with_no_value_is_refused():
    with pytest.raises(ValueError, match=r"no value at all in column\(s\) b"):
        hrk.Emulator(line(3), {"a": [1, 2, 3], "b": [math.nan] * 3})


A, B, C = (1 + 4 * design(30, 3)).T
TIED = {
    "x2 follows from x1": [A, 2 * A, C],
    "x3 follows from x1, x2": [(column / (A + B + C)).round(decimals=3) for column in (A, B, C)],
    "x4 follows from x1, x3": [A, B, C, A * C**2],
    "x3 follows from x2": [A, B, (B - 0.5).tanh()],
}


@pytest.mark.parametrize("words", TIED)
def test_a_tie_is_found(words):
    X, space = torch.stack(TIED[words], -1), numbers_only(len(TIED[words]), None)
    (tie,) = find_ties(space, X)
    assert tie.in_words(space.labels) == words
    assert not tie.is_broken_by(X).any()
    assert tie.is_broken_by(torch.cat([X[:, :-1], X[:, -1:].flip(0)], -1) * tensor([1.3, 1, 1, 1][: X.shape[1]])).any()


def test_independent_inputs_are_not_tied():
    for n, d in ((6, 2), (12, 2), (14, 10), (30, 50), (60, 50)):
        assert not any(find_ties(numbers_only(d, None), design(n, d, seed)) for seed in range(30))


def test_tied_inputs_are_warned_of_wherever_it_matters(tmp_path):
    with pytest.warns(InputDataWarning, match="b follows from a. The runs cannot tell their effects apart"):
        model = hrk.Emulator({"a": A, "b": 2 * A, "c": C}, A.sin() + C).fit()
    close(model.predict({"a": 2, "b": 4, "c": 3}).mean, math.sin(2) + 3, 1e-2)
    with pytest.warns(InputDataWarning, match=r"Row\(s\) 1 of X break that"):
        model.predict({"a": [2, 2], "b": [4, 8], "c": [3, 3]})
    for question in (analysis.sensitivity, analysis.propagate):
        with pytest.warns(InputDataWarning, match="Here they vary independently"):
            question(model, samples=256)
    assert "do not rely on it away from the tie" in analysis.report(model, tmp_path / "a.html")
    assert "Sobol" not in (tmp_path / "a.html").read_text()


def alloy(X, steel):
    offsets, slopes = tensor([0, 1, -1.5])[steel], tensor([0, 0.1, 1.5])[steel]
    return 400 + 50 * ((3 * X[:, 0]).sin() + X[:, 1] + offsets + slopes * (X[:, 1] - X[:, 0] ** 2))


@pytest.mark.parametrize("count", [0, 1, 2])
def test_a_level_with_hardly_a_run_is_covered_and_named(count, tmp_path):
    space = {"x": (0, 1), "z": (0, 1), "steel": hrk.Categorical(["A", "B", "C"])}
    X, steel = design(40, seed=count), torch.tensor([2] * count + [0, 1] * 20)[:40]
    model = hrk.Emulator(torch.cat([X, steel[:, None]], -1), alloy(X, steel), space=space).fit()
    for level, widest in ((2, 6.0 if count else 20.0), (0, 0.1)):
        levels = torch.full((200,), level)
        interval = model.predict(torch.cat([TEST, levels[:, None]], -1)).interval()
        assert coverage(*interval, alloy(TEST, levels)) >= 0.85
        assert (interval[1] - interval[0]).mean() < widest * model.dataset.Y.std()
    point = tensor([[0.5, 0.5, 2]])
    close(model.sample_paths(500, seed=0)(point).std(), model.predict(point).sd, 0.2)
    if count == 1:
        assert "do not rely on it at steel = C" in analysis.report(model, tmp_path / "a.html")
        assert "steel = C was run only once" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("seed", range(4))
def test_a_response_that_falls_to_almost_zero_keeps_sane_intervals(seed):
    def front(X):
        return 300 * (torch.tanh(9 * (X[:, 1] - X[:, 0]) / 50) + 1)

    X, points = 50 * design(40, 2, seed), 50 * design(300, 2, 99)
    lower, upper = hrk.Emulator(X, front(X)).fit().predict(points).interval(observation_noise=True)
    assert upper.max() < 3 * 600
    assert ((lower[:, 0] <= front(points)) & (front(points) <= upper[:, 0])).double().mean() > 0.85


def test_joined_blocks_answer_as_each_does_alone():
    model, few = with_gaps(), POINTS[:5]
    alone = [model.subset_output([i]) for i in range(model.num_outputs)]
    close(model.scale(few)[:, 1:2], alone[1].scale(few))  # which is in the transformed units in both
    close(model.input_lengthscale, torch.cat([one.input_lengthscale for one in alone]), 0.03)  # over other sites
    noisy = [one.posterior(few, observation_noise=True).variance for one in (model, *alone)]
    close(noisy[0], torch.cat(noisy[1:], -1), 1e-6)
