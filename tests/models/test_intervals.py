"""Noise that nobody declared, and intervals that hold."""

import math
from statistics import mean

import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms import Bilog, ChainedOutcomeTransform, Log, Power, Standardize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel
from scipy import stats

import hrk_torch as hrk
from hrk_torch import problems
from hrk_torch.analysis import coverage, plot_leave_one_out, rmse
from hrk_torch.analysis.scores import left_out_sites
from hrk_torch.designs.hypercubes import to_box
from tests.helpers import (
    EXACT,
    FRAMES,
    MODELS,
    close,
    covers,
    design,
    fitted,
    line,
    normal,
    same_predictions,
    surface,
    tensor,
)

FINDERS = [name for name in EXACT if name != "shp"]
FUNCTIONS = [getattr(problems, name)() for name in ("GramacyLee", "Cantilever", "OTLCircuit", "Piston", "Borehole")]
FUNCTIONS += [problems.Oscillator(), problems.Xiong(), problems.DettePepelyshev()]
SWEEP_WIDTH = 40.0  # few levels tell little of the error between them, so its bound is cautious
TEST = design(1000, seed=99)


def smooth(X):
    return torch.sin(5 * X[..., :1]) + X[..., 1:2].square()


def covered(model, X, Y, runs=False, widest=5.0):
    """Return the coverage, having checked that the intervals are not far wider than the errors."""
    interval = model.predict(X).interval(observation_noise=runs)
    covers(*interval, Y, least=0.0, widest=widest)
    return coverage(*interval, Y)


@pytest.mark.parametrize("name", FINDERS)
@pytest.mark.one_far_frame
def test_exact_runs_are_found_exact_and_lose_nothing(name, frame):
    X = design(40)
    model, told = (EXACT[name](frame.at(X), frame.unit * smooth(X), noise=kind).fit() for kind in (None, "none"))
    prediction, truth = model.predict(frame.at(TEST)), frame.unit * smooth(TEST)
    assert "noise=none (found)" in repr(model)
    assert not prediction.noise_variance.any()
    assert rmse(prediction.mean, truth) < 1.3 * rmse(told.predict(frame.at(TEST)).mean, truth)


@pytest.mark.parametrize("name", FINDERS)
@pytest.mark.parametrize(("sd", "repeats"), [(0.1, 1), (0.002, 1), (0.1, 2)])
@pytest.mark.one_far_frame
def test_noise_is_found_and_measured(name, frame, sd, repeats):
    X = design(80).repeat(repeats, 1)
    model = EXACT[name](frame.at(X), frame.unit * (smooth(X) + sd * normal(len(X), 1))).fit()
    assert "noise=constant (found), noise_sd=" in repr(model)
    close(model.predict(frame.at(TEST)).noise_variance.sqrt(), torch.full((1000,), 1.1 * sd * frame.unit), 0.25)
    assert covered(model, frame.at(TEST), frame.unit * (smooth(TEST) + sd * normal(1000, 1, seed=1)), runs=True) > 0.9


def test_noise_is_found_with_a_kernel_of_the_users_and_from_a_warm_start():
    X = design(60)
    noisy, exact = smooth(X) + 0.05 * normal(60, 1), hrk.HRK(X, smooth(X)).fit()
    assert "noise=constant" in repr(hrk.HRK(X, noisy).fit(warm_start=exact))
    assert "noise=constant" in repr(hrk.HRK(X, noisy, kernel=MaternKernel(ard_num_dims=2)).fit())
    assert "noise=none" in repr(hrk.HRK(X, smooth(X), kernel=MaternKernel(ard_num_dims=2)).fit())


def test_each_output_has_its_own_verdict_which_files_and_updates_keep(tmp_path):
    X = design(50)
    Y = torch.cat([smooth(X), smooth(X) + 0.1 * normal(50, 1)], -1)
    model = hrk.HRK(X, Y).fit()
    assert "noise=[none, constant] (found)" in repr(model)
    for i in range(2):
        same_predictions(model.subset_output([i]), hrk.HRK(X, Y[:, i]).fit(), TEST, 1e-2)
    replicated = model.subset_output([1]).condition_on_observations(X[:1], Y[:1, 1:] + 0.1)
    for one in (model, replicated):
        one.save(tmp_path / "model")
        same_predictions(hrk.load(tmp_path / "model"), one, TEST, 1e-6)


def test_undeclared_noise_is_covered_on_average():
    shares = []
    for problem in FUNCTIONS:
        test = to_box(design(500, problem.dim, 99), problem.bounds)
        truth = problem(test)
        for seed in range(6):
            X, sd = to_box(design(10 * problem.dim, problem.dim, seed), problem.bounds), 0.1 * truth.std()
            model = hrk.HRK(X, problem(X) + sd * normal(len(X), seed=seed)).fit()
            shares.append([covered(model, test, truth), covered(model, test, truth + sd * normal(500, seed=50), True)])
    assert tensor(shares).mean(0).min() >= 0.92


def test_constant_noise_covers_exact_functions_of_several_inputs():
    shares = []
    for problem in FUNCTIONS[:5]:
        X, test = (to_box(design(n, problem.dim, n), problem.bounds) for n in (10 * problem.dim, 500))
        shares.append(covered(hrk.HomGP(X, problem(X)).fit(), test, problem(test), runs=True))
    assert mean(shares) >= 0.92


@pytest.mark.parametrize("problem", FUNCTIONS[1:3], ids=["cantilever", "otl"])
def test_bends_hold_beyond_the_runs(problem):
    test, results = to_box(design(1000, problem.dim, 99), problem.bounds), []
    for seed in range(5):
        X = to_box(0.2 + 0.6 * design(10 * problem.dim, problem.dim, seed), problem.bounds)
        bent, straight = (hrk.HRK(X, problem(X), bend=bend).fit() for bend in (True, False))
        errors = [rmse(model.predict(test).mean, problem(test)) for model in (bent, straight)]
        results.append([covered(bent, test, problem(test)), math.log(errors[0] / errors[1])])
    share, log_ratio = tensor(results).mean(0)
    assert share >= 0.85
    assert log_ratio < 0.1


@pytest.mark.parametrize("name", ["hrk", "ordinary", "generalized", "homgp", "hrk_constant"])
@pytest.mark.parametrize("shape", [(4, 50), (50, 4), (3, 50), (40, 5), (6, 30), (4, 4, 12)], ids=str)
@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_intervals_hold_between_the_levels_of_a_sweep(name, shape, jitter):
    def function(X):
        return torch.sin(5 * X[:, 0]) * torch.cos(3 * X[:, 1]) + X[:, 1] + X[:, 0] * X[:, 2:].sum(-1)

    X, test = torch.cartesian_prod(*(line(n)[:, 0] for n in shape)), design(500, len(shape))
    X = X + jitter * normal(*X.shape)
    model = MODELS[name](7 + 300 * X, function(X)).fit()
    assert covered(model, 7 + 300 * test, function(test), widest=SWEEP_WIDTH) >= 0.8


def test_with_neighbours_intervals_hold_between_the_levels_of_a_sweep():
    def function(X):
        wave = torch.sin(6 * X[:, 0]) * X[:, 1].exp() + torch.cos(7 * X.prod(-1) + 3 * X[:, 1])
        return torch.stack([wave, torch.tanh(8 * (X[:, 0] - X[:, 1]))], -1)

    X, test = torch.cartesian_prod(line(130)[:, 0], line(4)[:, 0]), design(200, 2)
    prediction = hrk.HRK(7 + 300 * X, function(X), neighbors=200).fit().predict(7 + 300 * test)
    lower, upper = prediction.interval()
    errors = (prediction.mean - function(test)).square().mean(0).sqrt()
    assert ((lower <= function(test)) & (function(test) <= upper)).double().mean(0).min() >= 0.8
    assert ((upper - lower).mean(0) < SWEEP_WIDTH * 4 * errors).all()


@pytest.mark.parametrize("name", ["homgp", "homtp", "hetgp", "hrk_constant"])
def test_eight_noisy_runs_are_covered(name):
    shares, test = [], line(200)
    for seed in range(20):
        X = design(8, 1, seed)
        model, truth = MODELS[name](X, (5 * X).sin() + 0.1 * normal(8, 1, seed=seed)).fit(), (5 * test).sin()
        shares.append([covered(model, test, truth), covered(model, test, truth + 0.1 * normal(200, 1, seed=99), True)])
    assert tensor(shares).mean(0).min() >= 0.85


@pytest.mark.parametrize("power", [0.5, 1 / 3, 0.4])
@pytest.mark.parametrize("name", ["hrk", "shp", "homtp"])
def test_a_root_never_gives_a_reversed_or_negative_interval(name, power):
    X = design(30)
    Y = (X.sum(-1) - 1).relu().square()
    model = MODELS[name](X, Y, outcome_transform=ChainedOutcomeTransform(a=Power(power), b=Standardize(1))).fit()
    lower, upper = model.predict(TEST[:100]).interval()
    assert (lower <= upper).all()
    assert lower.min() == 0
    assert model.posterior(TEST[:20]).rsample(torch.Size([50])).min() == 0


TRANSFORMS = {
    "log": Log,
    "root": lambda: Power(0.5),
    "reciprocal": lambda: Power(-1.0),
    "bilog": Bilog,
    "chain": lambda: ChainedOutcomeTransform(log=Log(), standardize=Standardize(2)),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_every_route_agrees_under_a_transform(transform):
    X, points = design(30), TEST[:5]
    Y = torch.cat([2 + surface(X), 3 + smooth(X)], -1) + 0.05 * normal(30, 2)
    model = hrk.HomGP(X, Y, outcome_transform=TRANSFORMS[transform]()).fit()
    prediction, posterior = model.predict(points), model.posterior(points, output_indices=[1])
    samples = SobolQMCNormalSampler(torch.Size([4096]), seed=0)(posterior)
    for ours, theirs, sampled in (
        (prediction.mean, posterior.mean, samples.mean(0)),
        (prediction.variance, posterior.variance, samples.var(0)),
        (prediction.median, posterior.quantile(tensor(0.5)), samples.median(0).values),
        (prediction.quantile(0.9), posterior.quantile(tensor(0.9)), samples.quantile(0.9, dim=0)),
    ):
        close(ours[:, 1], theirs)
        close(theirs, sampled, 5e-3)
    close(model.posterior(points, observation_noise=True).variance, prediction.variance + prediction.noise_variance)
    if transform == "reciprocal":
        with pytest.raises(UnsupportedError, match="reverses Y's order"):
            hrk.ExpectedImprovement(hrk.HomGP(X, Y[:, 0], outcome_transform=Power(-1.0)))


def test_left_out_plots_and_scores_use_the_models_own_intervals():
    X = design(14)
    model = hrk.HRK(X, (4 * surface(X)).exp(), outcome_transform=Log()).fit()
    interval = torch.cat(model.leave_one_out().interval(observation_noise=True), -1)
    bars = torch.stack([tensor(bar) for bar in plot_leave_one_out(model).axes[0].collections[0].get_segments()])
    assert bars.min() > 0
    close(bars[..., 1].log(), interval.log())
    sites = left_out_sites(model)
    close(torch.stack([sites.lower, sites.upper], -1), interval)
    assert torch.equal(sites.standardized.abs() < 1.96, (sites.lower < sites.observed) & (sites.observed < sites.upper))


def test_the_median_the_sd_and_quantiles():
    prediction = fitted("homgp").predict(TEST[:1])
    law = stats.norm(float(prediction.mean), math.sqrt(prediction.variance + prediction.noise_variance))
    close(prediction.quantile(0.9, observation_noise=True), law.ppf(0.9))
    close(prediction.median, prediction.mean)
    close(prediction.sd.square(), prediction.variance)
    with pytest.raises(ValueError, match="probability=90 is not"):
        prediction.quantile(90)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(
    "options", [dict, lambda: {"outcome_transform": None}, lambda: {"outcome_transform": Standardize(1)}]
)
@pytest.mark.filterwarnings("ignore:Data .* not standardized")
def test_a_constants_sd_follows_its_units(name, options):
    def sd(value):
        prediction = MODELS[name](design(9), tensor([[value]] * 9), **options()).fit().predict(3 * TEST[:20])
        return (prediction.variance + prediction.noise_variance).sqrt()

    assert 0 < sd(2e-6).min() <= sd(2e-6).max() < 2e-6 or name in ("rational", "limit")  # theirs grow without bound
    close(sd(2e6) / 1e12, sd(2e-6), 1e-4)


@pytest.mark.parametrize("name", ["hrk", "ordinary", "rational", "homgp"])
@pytest.mark.parametrize(("rows", "error"), [([17], 10), ([3], -0.5), ([5, 31], 10)])
def test_a_wrong_run_is_named(name, rows, error):
    X, frame = design(40), FRAMES["huge"]
    Y = smooth(X)
    Y[rows] += error
    with pytest.warns(InputDataWarning) as caught:
        MODELS[name](frame.at(X), frame.unit * Y).fit()
    for row in rows:
        truth = frame.unit * float(smooth(X)[row])
        assert f"row {row} is {frame.unit * float(Y[row]):.6g}, where the others suggest {truth:.3g}" in str(
            caught[0].message
        )


def test_the_crowded_end_of_a_skewed_input_is_no_sweep():
    def sd(X):
        Y = (X[:, 0].log() * X[:, 1]).sin() + X[:, 2]
        return hrk.HRK(X, Y).fit().predict(X.roll(1, 0) / 2 + X / 2).sd.median() / Y.std()

    assert max(sd(torch.cat([300 ** design(50, 1, seed), design(50, 2, seed + 9)], -1)) for seed in range(5)) < 1


def test_precise_replicates_of_a_kinked_response_are_covered():
    def kinked(X):
        return (X[:, 0] + X[:, 1]).minimum(1.4 * X[:, 2] + 0.2).minimum(X[:, 3] + X[:, 0] / 2)[:, None]

    test, shares = design(1000, 4, 99), []
    for seed in range(6):
        X = design(150, 4, seed).repeat(5, 1)
        model = hrk.HomGP(X, kinked(X) + 0.003 * normal(750, 1, seed=seed)).fit()
        shares.append(covered(model, test, kinked(test)))
    assert sum(shares) / 6 > 0.91
