"""Working backwards from measurements."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import stats

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.analysis.inference.sampler import sample
from hrk_torch.cli import main
from tests.helpers import close, design, line, normal, tensor

MAP = tensor([[2.0, 300], [1, -200], [0.5, 400]])
PRIOR_MEAN, PRIOR_SD = tensor([50.0, 0.02]), tensor([2.0, 0.005])


@cache
def linear():
    X = PRIOR_MEAN + PRIOR_SD * 8 * (design(20) - 0.5)
    outputs = dict(zip("uvw", (X @ MAP.T).T, strict=True))
    return hrk.OrdinaryKriging({"k": X[:, 0], "c": X[:, 1]}, outputs, trend="linear").fit()


def decay(rate, time):
    return 3 * np.exp(-rate * time)


@cache
def decaying():
    """A model with a setting, the time, and a parameter."""
    rate, time = (tensor([0.2, 0]) + tensor([0.8, 3]) * design(25)).numpy().T
    return hrk.HRK({"rate": rate, "time": time}, {"level": decay(rate, time)}).fit()


def test_a_linear_gaussian_problem_matches_its_closed_form():
    measured, sd = tensor([108.0, 46.5, 35.0]), tensor([1.0, 2.0, 0.5])
    priors = {"k": stats.norm(50, 2), "c": stats.norm(0.02, 0.005)}
    noise_sd = dict(zip("uvw", sd.tolist(), strict=True))
    posterior = analysis.infer(linear(), dict(zip("uvw", measured, strict=True)), noise_sd, priors, seed=0)
    covariance = (MAP.T @ (MAP / sd[:, None] ** 2) + PRIOR_SD.pow(-2).diag()).inverse()
    mean = covariance @ (MAP.T @ (measured / sd**2) + PRIOR_MEAN / PRIOR_SD**2)
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (posterior.draws - mean).T)
    assert white.mean(1).abs().max() < 0.15
    assert (white.cov() - torch.eye(2)).abs().max() < 0.2
    assert posterior.converged
    assert posterior.explains
    assert list(posterior.to_frame()) == ["k", "c"]
    close(posterior.predict().mean, MAP @ mean, 1e-3)
    close(posterior.predict().sd, (MAP @ covariance @ MAP.T).diagonal().sqrt(), 0.15)


def test_two_modes_are_both_found_in_their_right_shares():
    X = torch.cat([line(14, -30, 30), design(14, 1)], -1)
    model = hrk.HRK({"angle": X[:, 0], "idle": X[:, 1]}, {"drag": X[:, 0] ** 2}).fit()
    posterior = analysis.infer(model, {"drag": 400}, 4.0, {"angle": stats.norm(2.5, 10)}, seed=0)
    angle = posterior.draws[:, 0]
    assert ((angle.abs() - 20).abs() < 0.5).all()
    assert abs((angle > 0).double().mean() - 1 / (1 + np.exp(-1))) < 0.1  # the prior's odds at 20 against -20
    text = " ".join(str(posterior).split())
    assert "Two separate values of angle fit: about -20" in text
    assert posterior.findings.table[2][-1] == "left as it was"


def test_the_sampler_follows_a_thin_curved_ridge_and_leaves_the_global_seed_alone():
    before = np.random.get_state()[1].copy()
    found = sample(lambda Z: -(((Z[:, 1] - Z[:, 0] ** 2) / 0.05) ** 2) / 2, 2, 768, np.random.default_rng(0))
    x = np.linspace(-3, 3, 601)
    density = np.exp(-(x**2) / 2 - x**4 / 2)
    assert abs(found.draws[:, 0].std() / np.sqrt(density @ x**2 / density.sum()) - 1) < 0.12
    assert (np.random.get_state()[1] == before).all()


def test_experiments_at_known_settings_give_the_parameter_and_the_noise():
    times = np.linspace(0.1, 2.9, 30)
    table = pd.DataFrame({"time": times, "level": decay(0.6, times) + 0.05 * normal(30).numpy()})
    posterior = analysis.infer(decaying(), table, seed=0)
    rate = posterior.draws[:, 0]
    expected_sd = 0.05 / np.linalg.norm(times * decay(0.6, times))
    assert abs(rate.mean() - 0.6) < 3 * expected_sd
    assert 0.7 < rate.std() / expected_sd < 1.5
    assert 0.035 < posterior.noise_sd["level"] < 0.07
    close(posterior.predict({"time": [1.0, 2.0]}).mean, decay(0.6, np.array([1.0, 2.0])), 0.02)
    assert all(abs(run["rate"] - 0.6) < 0.03 and run["time"] in times for run in posterior.suggest(3))


def test_what_no_input_explains_is_said_and_a_discrepancy_takes_it_up():
    times = np.linspace(0.1, 2.9, 15)
    measured = {"time": times, "level": decay(0.6, times) + 0.15 * np.sin(3 * times)}
    with pytest.warns(InputDataWarning, match="No inputs within the ranges explain"):
        strict = analysis.infer(decaying(), measured, 0.01, seed=0)
    lenient = analysis.infer(decaying(), measured, 0.01, discrepancy="rational", seed=0)
    assert (strict.explains, lenient.explains) == (False, True)
    lower, upper = lenient.draws.quantile(tensor([0.025, 0.975]))
    assert lower < 0.6 < upper < lower + 0.4


def test_the_emulators_error_counts_once_however_many_outputs_repeat_it():
    X = line(6, 1, 9)
    Y = X + 0.5 * normal(6, 1)
    models = (hrk.OrdinaryKriging(X, Y.repeat(1, copies)).fit() for copies in (1, 10))
    once, often = (analysis.infer(model, [5.0] * model.num_outputs, 1e-3, seed=0).draws.std() for model in models)
    assert once > 0.1
    assert 0.6 < often / once < 1.4


def test_a_curve_with_its_own_times_and_a_gap():
    def curve(current, times):
        return times, 4 - times * current / 3600 - 0.05 * current

    currents = np.linspace(1, 3, 8)
    model = hrk.Emulator({"current": currents}, [{"voltage": curve(i, np.arange(0, 3600 / i, 10))} for i in currents])
    times, voltage = curve(1.7, np.linspace(0, 3600 / 1.7, 40))
    voltage[10:20] = np.nan
    posterior = analysis.infer(model.fit(), {"voltage": (times, voltage)}, 0.005, seed=0)
    assert posterior.problem.measurements.is_given.sum() == 30 + 2
    assert abs(posterior.draws.mean() - 1.7) < 2 * posterior.draws.std() < 0.06


@pytest.mark.parametrize(
    ("measured", "options", "words"),
    [
        ({"level": 1.0, "tme": 1.0}, {}, "'tme', which the model does not"),
        ({"time": 1.0}, {}, "has 0 values of the outputs"),
        ({"level": 1.0, "time": 1.0, "rate": 0.5}, {}, "nothing to infer"),
        ({"level": 1.0, "time": 1.0}, {"priors": {"time": (0, 1)}}, "time is in measured"),
        ({"level": 1.0}, {"noise_sd": {"lvl": 0.1}}, "noise_sd has 'lvl'"),
        ({"level": 1.0}, {"noise_sd": -1}, "noise_sd"),
        ({"level": 1.0}, {"discrepancy": "yes"}, "discrepancy"),
    ],
)
def test_what_makes_no_sense_is_refused(measured, options, words):
    with pytest.raises(ValueError, match=words):
        analysis.infer(decaying(), measured, **options)


def test_the_command_prints_the_result_and_writes_a_page_in_which_names_stay_text(tmp_path, capsys):
    X = line(8, 1, 9)
    hrk.HRK({"<b>$k$": X[:, 0]}, {"y": X[:, 0] ** 2}).fit().save(tmp_path / "square.model")
    (tmp_path / "measured.csv").write_text("id,y\n1,25.1\n2,24.9\n")
    given = ["infer", str(tmp_path / "square.model"), str(tmp_path / "measured.csv"), "--noise-sd", "0.2"]
    assert main([*given, "--out", str(tmp_path / "posterior.html")]) == 0
    out, err = capsys.readouterr()
    assert "pinned down" in out
    assert "Not used: id." in err
    page = (tmp_path / "posterior.html").read_text()
    assert "&lt;b&gt;$k$" in page
    assert "<b>" not in page
    assert main([*given, "--out", str(tmp_path / "draws.csv"), "--suggest", "2"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 3
    assert abs(pd.read_csv(tmp_path / "draws.csv").iloc[:, 0].mean() - 5) < 0.01


# ----- calibrate


def slope(X, parameters):
    return parameters[0] * X[:, 0] + parameters[1]


def test_calibrate_keeps_its_bounds():
    x = line(12, 0, 5)[:, 0]
    y = 2 * x - 1 + 0.05 * normal(12)
    free = analysis.calibrate(slope, x, y, [1.0, 1.0], noise_variance=0.0025)
    bounded = analysis.calibrate(slope, x, y, [1.0, 1.0], bounds=[[0, 0], [np.inf, 9]], noise_variance=0.0025)
    assert free.parameters[1] < -0.8
    assert 0 <= bounded.parameters[1] < 1e-6
    assert 1.5 < bounded.parameters[0] < 2
    with pytest.raises(ValueError, match="initial values between them"):
        analysis.calibrate(slope, x, y, [1.0, 1.0], bounds=[[2, 0], [3, 9]])


@pytest.mark.parametrize(
    "physics",
    [
        lambda X, p: np.asarray(X[:, 0]) * float(p[0]),
        lambda X, p: torch.as_tensor(np.exp(p.detach().numpy()[0]) * X[:, 0].numpy()),
        lambda X, p: X[:, 0] * p.detach()[0],
        decaying,
    ],
    ids=["array", "numpy", "detached", "model"],
)
def test_calibrate_points_to_infer_for_what_it_cannot_differentiate(physics):
    with pytest.raises((ValueError, TypeError), match=r"(cannot differentiate|is a fitted model).*analysis\.infer"):
        analysis.calibrate(physics() if physics is decaying else physics, line(5), line(5), [1.0])


@pytest.mark.filterwarnings("ignore")
def test_further_experiments_do_not_average_a_rough_emulators_error_away():
    def wear(speed, load, angle):
        return speed**2 * load**0.5 * (1 + 0.12 * np.sin(5 * angle + 2 * speed))

    space = {"speed": (0.5, 2), "load": (900, 2500), "angle": (0, 2)}
    X = hrk.designs.maxpro(16, space, seed=3)
    model = hrk.Emulator(X, {"wear": wear(*X.numpy().T)}, space=space).fit()
    intervals = []
    for count in (5, 50):
        load = np.linspace(1000, 2400, count)
        measured = {"load": load, "angle": [1.0] * count, "wear": wear(1.3, load, 1) + 0.3 * normal(count).numpy()}
        intervals.append(analysis.infer(model, measured, 0.3, seed=0).draws.quantile(tensor([0.025, 0.975])))
        assert intervals[-1][0] < 1.3 < intervals[-1][1]
    assert 0.6 < intervals[1].diff() / intervals[0].diff() < 1.2


def test_more_points_of_a_curve_do_not_average_it_away_either():
    def curve(rate, points):
        times = line(points, 0, 3).T
        return torch.exp(-rate * times) * (1 + 0.1 * torch.sin(20 * rate + times))

    rates = line(9, 0.2, 1.4)
    spreads = []
    for points in (20, 200):
        model = hrk.Emulator(rates, curve(rates, points)).fit()
        draws = analysis.infer(model, curve(tensor([[0.73]]), points)[0], 1e-4, seed=0).draws
        assert draws.quantile(0.025) < 0.73 < draws.quantile(0.975)
        spreads.append(draws.std())
    assert 0.5 < spreads[1] / spreads[0] < 2


@cache
def cooled():
    space = {
        "k": hrk.Real(1, 3),
        "cool": hrk.Categorical(["none", "fins"]),
        "h": hrk.Real(1, 5, only_if={"cool": "fins"}),
    }
    runs = hrk.Campaign(space, seed=0, n_initial=24).ask(24)
    return hrk.Emulator(runs, {"y": [run["k"] ** 2 + run.get("h", 0) for run in runs]}, space=space).fit()


def test_an_input_that_exists_in_only_some_experiments_is_inferred_or_given():
    inferred = analysis.infer(cooled(), [{"cool": "none", "y": 4.0}, {"cool": "fins", "y": 8.5}], 0.05, seed=0)
    close(inferred.draws.median(0).values, [2, 4.5], 0.03)
    given = analysis.infer(cooled(), [{"cool": "none", "y": 4.0}, {"cool": "fins", "h": 2.0, "y": 6.0}], 0.05, seed=0)
    close(given.draws.median(), 2, 0.02)


def test_draws_keep_an_equality():
    space = hrk.Campaign(dict.fromkeys("abc", (0, 100)), input_constraints=["a + b + c == 100"]).space
    X = hrk.designs.maxpro(20, space, seed=0)
    model = hrk.Emulator(X, {"y": X[:, 0] + 2 * X[:, 1], "z": X[:, 2] ** 2}, space=space).fit()
    draws = analysis.infer(model, {"y": 120, "z": 900}, {"y": 0.5, "z": 10}, seed=0).draws
    close(draws.sum(-1), [100] * len(draws))
    close(draws.median(0).values, [20, 50, 30], 0.03)


def test_the_noise_of_a_noisy_model_is_no_error_of_the_emulator():
    X = line(12, 10, 20).repeat(30, 1)
    draws = analysis.infer(hrk.HomGP(X, X + normal(len(X), 1)).fit(), [15.0], 0.05, seed=0, averaged=True).draws
    assert abs(draws.mean() - 15) < 0.3
    assert draws.std() < 0.3


@pytest.mark.filterwarnings("ignore:.*outside")
def test_a_normal_prior_on_a_logarithmic_input_is_cut_at_zero(capsys):
    X = line(12, -1, 1).exp()
    model = hrk.Emulator({"k": X[:, 0]}, {"y": X[:, 0] ** 2}, space={"k": hrk.Real(0.3, 3, log=True)}).fit()
    posterior = analysis.infer(model, {"y": 2.25}, 0.03, {"k": stats.norm(1, 1)}, seed=0)
    close(posterior.draws.median(), 1.5, 0.01)
    assert "1.5" in str(posterior)
    assert capsys.readouterr().out == ""
