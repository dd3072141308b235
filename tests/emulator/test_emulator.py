import math
import pickle
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import InputDataWarning
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import hrk_torch as hrk
from hrk_torch.analysis import plot_leave_one_out, plot_slice, rmse
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.emulator import model as emulator_module
from hrk_torch.emulator.choosing import selection
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.spaces.space import as_space
from hrk_torch.support import progress
from tests.helpers import close, covers, design, line, normal, same_predictions, surface, tensor

SPACE = {
    "T": (900, 1500),
    "p": hrk.Real(0.5, 50, log=True),
    "fins": hrk.Integer(2, 9),
    "fuel": hrk.Categorical(["CH4", "C3H8", "H2"]),
}


def ignition(n, seed):
    """A delay that spans five decades."""
    runs = pd.DataFrame(as_space(SPACE).records(hrk.designs.latin_hypercube(n, SPACE, seed)))
    energy = runs.fuel.map({"CH4": 20e3, "C3H8": 19e3, "H2": 12e3})
    return runs, (1e-9 * np.exp(energy / runs["T"]) * runs.p**-0.7 * (1 + 0.3 * np.sin(runs.fins))).rename("delay")


TRAIN, TEST = ignition(50, 0), ignition(300, 1)


@pytest.fixture(scope="module")
def model():
    return hrk.Emulator(*TRAIN).fit()


def relative_error(model):
    return float((model.predict(TEST[0]).median[:, 0] / tensor(TEST[1].tolist()) - 1).abs().median())


def test_a_table_in_physical_units_is_predicted_and_explained(model):
    prediction, text = model.predict(TEST[0]), " ".join(str(model).split())
    assert (model.input_names, model.output_names) == (list(SPACE), ["delay"])
    assert relative_error(model) < 0.03
    covers(*prediction.interval(observation_noise=True), TEST[1], least=0.88)
    assert "delay: accuracy Runs that were left out of the fit and of its choices are missed by" in text
    assert "Modelled as its logarithm, and is never predicted negative" in text
    assert "p on a logarithmic scale; fuel as categories" in text
    assert plot_slice(model, {**SPACE, "fuel": model.space.inputs[3]}).axes[0].get_yscale() == "log"
    assert plot_leave_one_out(model).axes[0].collections[0].get_segments()[0].min() > 0


def test_every_form_of_table_gives_the_same_predictions(model):
    runs = TEST[0][:5]
    shuffled, indices = runs[["fuel", "p", "T", "fins"]].assign(note="x"), as_space(SPACE).points(runs, "X")
    indices[:, 3] = tensor([1, 0, 2])[indices[:, 3].long()]  # without a space, the levels are sorted
    columns = shuffled.to_dict("list")
    for form in (shuffled, columns, pl.DataFrame(columns), shuffled.to_dict("records"), runs.to_numpy(), indices):
        close(model.predict(form).mean, model.predict(runs).mean, 0)
    close(model.predict(shuffled.iloc[3]).mean, model.predict(runs).mean[3], 1e-9)
    same_predictions(hrk.Emulator(pl.DataFrame(TRAIN[0].to_dict("list")), {"delay": TRAIN[1]}).fit(), model, runs)
    frame = model.predict(runs[::-1]).to_frame()
    assert list(frame.index) == [4, 3, 2, 1, 0]
    close(frame["median"].sort_index().tolist(), model.predict(runs).median, 1e-9)


def test_a_file_is_all_that_a_colleague_needs(model, tmp_path):
    model.save(tmp_path / "delay.model")
    for other in (hrk.load(tmp_path / "delay.model"), pickle.loads(pickle.dumps(model))):
        same_predictions(other, model, TEST[0][["fuel", "p", "T", "fins"]], 1e-12)
        assert (other.input_names, other.output_names) == (model.input_names, model.output_names)
        with pytest.raises(
            ValueError, match=r"row 1: fuel has no level 'coal'. Its levels are \['C3H8', 'CH4', 'H2'\]"
        ):
            other.predict(TEST[0][:2].assign(fuel=["H2", "coal"]))


def test_far_outside_the_runs_it_warns_stays_positive_and_does_not_explode(model):
    far = pd.DataFrame({"T": [300, 5000, 1000, 1000], "p": [1, 1, 0, -3], "fins": 3, "fuel": "CH4"})
    with pytest.warns(InputDataWarning, match=r"T spans 300 to 5000, and the runs 9.*; p spans -3 to 1"):
        prediction = model.predict(far)
    assert prediction.quantile(1e-6).min() > 0
    assert prediction.mean.max() < 1e3 * TRAIN[1].max()
    with pytest.raises(ValueError, match=r"p is not above 0, as its log=True needs, in row\(s\) 2, 3"):
        hrk.Emulator(*TRAIN, space=SPACE).predict(far)
    with pytest.raises(ValueError, match=r"not above 0 in row\(s\) 1.*Fit a new Emulator"):
        model.condition_on_observations(TEST[0][:2], [1.0, -1.0])


def test_on_a_warped_scale_samples_criteria_and_conditioning_agree_with_predict(model):
    X = model.reader(TEST[0][:4], "X")
    prediction, posterior = model.predict(X), model.posterior(X)
    samples = SobolQMCNormalSampler(torch.Size([8192]), seed=0)(posterior)
    close(samples.mean(0) / prediction.mean, torch.ones(4), 2e-3)
    close(samples.std(0) / prediction.sd, torch.ones(4), 0.1)
    close((samples < prediction.quantile(0.8)).double().mean(0), torch.full((4,), 0.8), 0.01)
    flipped = model.posterior(X, posterior_transform=ScalarizedPosteriorTransform(tensor([-2.0])))
    close(flipped.mean, -2 * prediction.mean)
    close(flipped.variance, 4 * prediction.variance)
    close(model.condition_on_observations(TEST[0][:1], TEST[1][:1]).predict(X[:1]).mean, TEST[1][0], 1e-3)
    assert torch.autograd.gradcheck(
        lambda x: model.predict(torch.cat([x, X[0, 2:]])).quantile(0.9).log(),
        X[0, :2].clone().requires_grad_(),
        eps=1e-4,
        rtol=0.01,
    )


@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning", "ignore:Optimization failed")
def test_botorch_optimises_a_positive_response():
    X = design(20)
    model, options = hrk.Emulator(X, (-9 * (X - 0.3).square().sum(-1)).exp()).fit(), {"maxiter": 15}
    for criterion in (
        qLogNoisyExpectedImprovement(model, X, SobolQMCNormalSampler(torch.Size([32]))),
        hrk.ExpectedImprovement(model),
    ):
        best, _ = optimize_acqf(
            criterion, tensor([[0, 0], [1, 1]]), 1, num_restarts=2, raw_samples=128, options=options
        )
        close(best, [0.3, 0.3], 0.1)


STRUCTURES = {
    "ridge": (lambda X: (2 * X.sum(-1)).sin(), "led by"),
    "additive": (lambda X: (7 * X).sin().sum(-1), "mostly a sum of one effect"),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_structure_is_found_and_beats_hrk(name):
    (function, words), X, test = STRUCTURES[name], design(60, 5), design(300, 5, 1)
    model = hrk.Emulator(X, function(X)).fit()
    assert words in repr(model).split("structure")[1].split(";")[0]
    plain = hrk.HRK(X, function(X), noise="none").fit()
    errors = [rmse(one.predict(test).mean, function(test)) for one in (model, plain)]
    assert errors[0] < 0.2 * errors[1]


@pytest.mark.parametrize("known", [False, True])
def test_noise_that_varies_is_found_from_replicates_or_taken_as_given(known):
    X = line(30).repeat(6, 1)
    sd = 0.02 * 20**X
    model = hrk.Emulator(X, (6 * X).sin() + sd * normal(180, 1), sd.square() if known else None).fit()
    assert ("As given" if known else "Varies with the inputs") in repr(model)
    assert rmse(model.predict(X).noise_variance.log() / 2, sd.log()) < (0.1 if known else 0.3)
    covers(*model.predict(X).interval(), (6 * X).sin(), least=0.85)


def test_its_own_estimate_of_its_error_pays_for_its_choices():
    X, y = design(40, 6), normal(40)
    model = hrk.Emulator(X, y).fit()
    flattering = model.units.values(X, model.process().leave_one_out()[0])
    assert rmse(flattering, y) < 0.9 * y.std() < y.std() < rmse(model.leave_one_out().mean, y)


def test_a_structure_with_a_parameter_for_each_run_does_not_win_by_its_fit():
    def function(X):
        return (2 * X[:, :3].sum(-1)).sin() + 0.3 * (9 * X).sin().sum(-1)

    test = design(300, 14, 9)
    predictions = [hrk.Emulator(X, function(X)).fit().predict(test) for X in (design(66, 14, i) for i in range(3))]
    lower, upper = map(torch.cat, zip(*(one.interval(observation_noise=True) for one in predictions), strict=True))
    covers(lower, upper, function(test).repeat(3), least=0.9)


def test_with_many_runs_it_chooses_on_some_and_fits_to_all(monkeypatch, capsys):
    for module in (selection, emulator_module):
        monkeypatch.setattr(module, "WEIGHTS", module.WEIGHTS._replace(choose_on=30))
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    model = hrk.Emulator(*ignition(120, 2)).fit()
    assert "Fitting candidates" in capsys.readouterr().err
    assert relative_error(model) < 0.01
    assert "with the choices held" in str(model)


def test_a_warm_start_keeps_the_choices_until_the_runs_have_grown(model):
    def grown(extra):
        runs = (pd.concat([old, new[:extra]], ignore_index=True) for old, new in zip(TRAIN, TEST, strict=True))
        return hrk.Emulator(*runs).fit(warm_start=model)

    assert (int(grown(3).mixture.chosen_on), int(grown(15).mixture.chosen_on)) == (50, 65)
    assert relative_error(grown(3)) < 0.03


@pytest.mark.parametrize(("n", "value"), [(1, 2.5), (2, 0.0), (12, 2e-6), (12, -3e8)])
def test_a_constant_is_predicted(n, value):
    model = hrk.Emulator(design(n), [value] * n).fit()
    prediction = model.predict(design(n).flip(-1))
    close(prediction.mean + 1e-12, torch.full((n,), value + 1e-12, dtype=torch.float64), 1e-3 if value == 0 else 1e-9)
    assert prediction.sd.max() < (abs(value) or 1)
    assert "Emulator of 1 output" in str(model)


def test_categories_alone_and_a_constant_column():
    runs = pd.DataFrame([(a, b, 7.0) for a in "uvwx" for b in "pqr"], columns=["a", "b", "c"])
    y = runs.a.map(ord) + 10.0 * runs.b.map(ord)
    for columns in (["a", "b"], ["a", "b", "c"]):
        close(hrk.Emulator(runs[columns][1:], y[1:]).fit().predict(runs[:1]).mean, y[0], 1e-3)


def test_units_do_not_matter():
    X, points = design(25), design(9, seed=3)
    plain = hrk.Emulator(1 + X, (3 * surface(X)).exp()).fit()
    scaled = hrk.Emulator(1e-7 * (1 + X), 1e9 * (3 * surface(X)).exp()).fit()
    close(scaled.predict(1e-7 * (1 + points)).quantile(0.9) / 1e9, plain.predict(1 + points).quantile(0.9), 1e-4)


@given(seed=st.integers(0, 99), shift=st.sampled_from([0, -1e3, 1e3]), sign=st.sampled_from([1, -1]))
def test_every_warp_is_increasing_and_has_its_inverse_and_its_slope(seed, shift, sign):
    y = sign * (1e-3 * (2 * normal(1, 12, seed=seed)).exp()) + shift
    warps = candidate_warps(y).reaching(tensor(0.03))
    values = torch.linspace(-6, 6, 50, dtype=torch.float64)
    Y = warps.inverse(values).requires_grad_()
    warped, slope = warps.forward(Y)
    assert (Y.diff() >= 0).all()
    assert (Y > 0)[warps.is_positive.expand_as(Y)].all()
    is_resolved = Y.abs() > 1e-100
    assert (warped - values)[is_resolved].abs().max() < 1e-3
    close((torch.autograd.grad(warped.sum(), Y)[0] / slope)[is_resolved], torch.ones(int(is_resolved.sum())), 1e-6)


def test_the_logarithm_is_among_the_warps():
    y = (3 * normal(1, 20)).exp()
    log = map_tensors(lambda tensor: tensor[21], candidate_warps(y))
    close(log.forward(y)[0], stats.zscore(y.log().numpy(), axis=1))
    assert math.isclose(float(log.power), 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_scale_whose_pole_the_predictions_would_pass_is_not_chosen(seed):
    """The reciprocal is the likeliest scale of these runs, but a normal law on it reaches below zero."""
    X = design(120, 2, seed)
    y = 1 / (0.6 + 0.4 * X[:, 0] + 0.3 * normal(120, seed=seed)).clamp_min(0.01)
    y[X[:, 0].argmin()] = 100
    assert hrk.Emulator(X, y).fit().predict(design(200, 2, 9)).mean.mean() < 1.5 * y.mean()


@pytest.mark.parametrize("seed", range(3))
def test_a_polynomial_is_predicted_at_least_as_well_as_by_hrk(seed):
    def function(X):
        return 1 + 3 * X[:, 0] ** 3 + X[:, 0] * X[:, 1] + 2 * X[:, 1] ** 2

    X, test = design(30, seed=seed), design(200, seed=9)
    ours, plain = (
        rmse(kind(X, function(X)).fit().predict(test).mean, function(test)) for kind in (hrk.Emulator, hrk.HRK)
    )
    assert ours < 1.5 * plain


def test_noise_that_few_runs_cannot_prove_is_still_covered():
    def function(X):
        return (5 * X[:, 0]).sin() + X[:, 1] * (3 * X[:, 2]).cos()

    test, intervals = design(300, 3, 9), []
    for seed in range(5):
        X = design(30, 3, seed)
        prediction = hrk.Emulator(X, function(X) + 0.07 * normal(30, seed=seed)).fit().predict(test)
        intervals.append(torch.cat([*prediction.interval(observation_noise=True), prediction.mean], -1))
    runs = (function(test) + 0.07 * normal(300, seed=99)).repeat(5)
    covers(*torch.cat(intervals).T[:2], runs, least=0.9)


def test_candidates_on_several_scales_mix_as_the_delta_method_says():
    X, points = design(14), design(6, seed=4)
    model = hrk.Emulator(X, (0.7 * surface(X)).exp()).fit()
    process, rewarping = model.process(), model.process().rewarping
    own = process.parts.project(model.units.points(points))

    def to_common(values):
        return rewarping.common.forward(rewarping.own.inverse(values)[0])[0]

    means, slopes = torch.func.jvp(to_common, (own.mean,), (torch.ones_like(own.mean),))
    assert (slopes - 1).abs().max() > 0.05
    quantile = model.outcome_transform(model.predict(points).quantile(0.8))[0].T
    variances = slopes.square() * own.variance + process.noise(model.units.points(points))
    close(process.weights @ tensor(stats.norm.cdf(quantile, means, variances.sqrt())), [0.8] * 6, 1e-7)


def test_a_warm_start_from_other_runs_is_not_kept():
    X, test = design(40, 3), design(200, 3, 9)
    misled = hrk.Emulator(X, (4 * X[:, 0]).exp()).fit()
    cold, warm = (hrk.Emulator(X, surface(X[:, 1:]) + X[:, :1]).fit(start) for start in (None, misled))
    same_predictions(warm, cold, test)


@pytest.mark.parametrize("seed", range(3))
def test_a_run_that_is_positive_only_by_rounding_is_as_good_as_zero(seed):
    X = design(10, 4, seed)
    X[0, 0] = 1
    y = (1 + (X[:, 1:] - 0.5).square().sum(-1)) * (X[:, 0] * torch.pi / 2).cos()
    assert 0 < y[0] < 1e-15
    median = hrk.Emulator(X, y).fit().predict(X).median
    close(median, y, 0.1)
    assert (median >= 0).all()


def test_a_warm_start_whose_scale_cannot_hold_a_new_run_chooses_again():
    X = design(31, seed=1)
    y = -(0.05 + X.sum(-1) + 0.2 * (9 * X[:, 0]).sin().square()).pow(4)
    earlier = hrk.Emulator(X[:30], y[:30]).fit()
    y[30] = -2.5e-315
    model = hrk.Emulator(X, y).fit_quietly(earlier)
    same_predictions(model, hrk.Emulator(X, y).fit_quietly(), X)
