"""Sensitivity and propagation, against closed forms and the simulators themselves."""

import math
from functools import cache

import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import stats

import hrk_torch as hrk
from hrk_torch.analysis import propagate, sampling, sensitivity
from hrk_torch.analysis.sampling import affordable
from tests.helpers import FRAMES, box, close, design, line, normal, tensor

SPACE = {"T": (800, 1500), "p": hrk.Real(1e4, 1e7, log=True), "fuel": hrk.Categorical(["H2", "CH4", "NH3"])}
OFFSETS, FEW = tensor([0.0, 3.0, 1.0]), {"samples": 4000}


@cache
def additive():
    """Its second output is a thousandth of the temperature, and its third is constant."""
    X = hrk.designs.maxpro(30, SPACE, seed=0)
    y = X[:, 0] / 200 + X[:, 1].log10() + OFFSETS[X[:, 2].long()]
    return hrk.Emulator(X, {"y": y, "z": X[:, 0] / 1e3, "flat": 0 * y + 7}, space=SPACE).fit()


def holds(ends, truth, slack=0.0):
    assert ((ends[-2] - slack <= tensor(truth)) & (tensor(truth) <= ends[-1] + slack)).all()


def test_the_ishigami_function_has_its_known_indices():
    box = [[-math.pi] * 3, [math.pi] * 3]
    a, b, c = (X := hrk.designs.maxpro(100, box, seed=0)).T
    found = sensitivity(hrk.Emulator(X, a.sin() * (1 + 0.1 * c**4) + 7 * b.sin() ** 2).fit(), box, samples=20_000)
    assert (found.first[:, 0] - tensor([0.3139, 0.4424, 0])).abs().max() < 0.03
    assert (found.total[:, 0] - tensor([0.5576, 0.4424, 0.2437])).abs().max() < 0.03
    holds([end[:, 0] for end in found.total_interval], [0.5576, 0.4424, 0.2437], 0.003)
    assert found.ranked() == [0, 1, 2]


def test_named_inputs_with_a_logarithm_and_a_category():
    found, variances = sensitivity(additive(), **FEW), tensor([3.5**2 / 12, 3**2 / 12, OFFSETS.var(correction=0)])
    expected = torch.stack([variances / variances.sum(), tensor([1, 0, 0]), torch.zeros(3)], -1)
    close(found.first, expected, 0.03)
    close(found.total, expected, 0.03)
    assert [line.split()[0] for line in str(found).splitlines()[2:5]] == ["fuel", "T", "p"]
    assert found.to_frame().set_index(["output", "input"]).loc[("z", "T"), "total"] == found.total[0, 1]
    levels, effect = found.main_effect("fuel")
    close(effect.value[:, 0], 5.75 + 5.5 + OFFSETS[levels.long()], 2e-3)
    p, effect = found.main_effect("p")
    close(effect.value[:, 0], 5.75 + p.log10() + OFFSETS.mean(), 5e-3)


def test_intervals_carry_the_models_own_doubt():
    def width(n):
        X = design(n)
        model = hrk.HRK(X, (9 * X[:, 0]).sin() + X[:, 1], noise="none").fit()
        lower, upper = sensitivity(model, box(2), **FEW).total_interval
        holds((lower[1], upper[1]), 0.1490, 0.002)
        return (upper - lower)[1]

    assert width(7) > 4 * width(30)


@pytest.mark.parametrize("kind", [hrk.HRK, hrk.Emulator])
def test_an_input_that_no_run_changed_is_held(kind):
    found = sensitivity(kind({"x": line(6)[:, 0], "g": [9.81] * 6}, line(6).exp()).fit(), samples=9)
    assert found.total[1] == 0
    assert "g: held at 9.81" in str(found)


def test_a_sum_of_normal_inputs_is_normal():
    inputs = {"fuel": "CH4", "T": stats.Normal(mu=1100, sigma=60), "p": stats.lognorm(0.4 * math.log(10), scale=1e5)}
    found, truth = propagate(additive().subset_output([0]), inputs), stats.norm(5.5 + 5 + 3, 0.5)
    for result, value, error in [
        (found.mean, truth.mean(), 2e-3),
        (found.sd, 0.5, 2e-3),
        (found.quantile(0.99), truth.ppf(0.99), 0.02),
        (found.exceedance(truth.ppf(0.99)), 0.01, 1e-3),
        (found.exceedance(20), 0, 1e-9),
    ]:
        assert abs(result.value - value) < error
        holds(result, value, error / 4)
    assert 0 < found.exceedance(20).upper < 1e-3
    assert "fuel: held at CH4" in str(found)
    with pytest.raises(ValueError, match="samples=5000000"):
        found.quantile(1e-6)


def test_noise_is_counted_when_asked():
    X = line(200, 5, 6)
    model = hrk.HomGP(X, X + 0.4 * normal(200, 1)).fit()
    close(propagate(model, [stats.uniform(5, 1)], **FEW).sd.value, 12**-0.5, 0.25)
    close(propagate(model, observation_noise=True, **FEW).sd.value, (1 / 12 + 0.16) ** 0.5, 0.1)


@pytest.mark.parametrize("question", [sensitivity, propagate])
def test_inputs_beyond_the_runs_are_named(question):
    model = FRAMES["huge"].fitted("hrk")
    with pytest.warns(InputDataWarning, match="speed is outside the runs' -29"):
        found = question(model, {"speed": stats.uniform(-3e3, 4e3), "load": (0.2, 0.25)}, samples=99)
    assert list(found.outside) == ["speed"]
    assert 0.65 < found.outside["speed"] < 0.8


REFUSALS = {
    "but the model's inputs are": {"T": (900, 1000)},
    "has no finite quantiles": SPACE | {"T": stats.gamma},
    "Pass one of": SPACE | {"fuel": "coal"},
    "takes it as a number": SPACE | {"T": hrk.Categorical([900, 1000])},
    "p is not above 0": SPACE | {"p": stats.norm(1e5, 1e5)},
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_inputs_are_named(message):
    with pytest.raises(ValueError, match=message):
        propagate(additive(), REFUSALS[message])


def test_no_tensor_lands_on_the_default_device():
    X = design(12)
    curves = X[:, :1] * line(16).T + X[:, 1:].square()
    with torch.device("meta"):
        model = hrk.Emulator(X, curves).fit()
        found = sensitivity(model, [stats.uniform(0.1, 0.8)] * 2, samples=9)
        thresholds = [*curves.mean(0)[:-1].tolist(), 1.8]  # the last is rare
        chances = propagate(model, samples=99).exceedance(thresholds).value
        results = found.total, found.main_effect("x1")[1].value, chances
    assert all(result.isfinite().all() for result in results)


def test_a_model_with_neighbours_has_the_indices_of_a_sum_from_fewer_points():
    X = design(60)
    model = hrk.HRK(X, 2 * X[:, 0] + X[:, 1], neighbors=20).fit()
    holds([end[:, 0] for end in sensitivity(model, box(2), **FEW).total_interval], [0.8, 0.2], 0.005)
    assert affordable(model, 9000) == 9000
    assert affordable(hrk.HRK(design(500), normal(500), neighbors=400), 9000) < 1000


def test_the_mean_corrects_the_indices_where_paths_get_few_points(monkeypatch):
    monkeypatch.setattr(sampling, "FREE_EFFORT", 1e-3)
    X = design(30, 3)
    model = hrk.HRK(5 + X, (6 * X[:, 0]).sin() + 2 * X[:, 1] * X[:, 2]).fit()
    corrected, few, many = (sensitivity(model, samples=samples) for samples in (None, 1, 50_000))
    close(corrected.total, many.total, 0.01)
    widths = [(one.total_interval[1] - one.total_interval[0]).max() for one in (corrected, few)]
    assert widths[0] < widths[1] / 2


@pytest.mark.parametrize("threshold", [0, -3])
def test_every_new_run_of_a_positive_output_exceeds_zero(threshold):
    X = line(40, 1, 3)
    model = hrk.Emulator(X, (4 * X + 0.2 * normal(40, 1)).exp()).fit()
    assert propagate(model, observation_noise=True, samples=256).exceedance(threshold).value == 1
