"""Outputs that are yes or no, counts, skewed, or clipped, each against a known truth."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import special, stats

import hrk_torch as hrk
from hrk_torch.cli import main
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.likelihoods.base import Normal, pseudo_sites
from hrk_torch.core.likelihoods.probit import Binomial, Censored
from hrk_torch.core.likelihoods.quasi import QuasiLikelihood
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.trends import constant
from tests.helpers import DATA, compiled, line, tensor

SPACE = {"load": (200.0, 900.0), "gap": (0.001, 0.004)}
POINTS = hrk.designs.latin_hypercube(60, {"load": (230.0, 870.0), "gap": (0.0011, 0.0039)}, 9)


def score(X):
    return ((X[:, 0] - 550) / 250 + 0.6 * (2000 * X[:, 1]).sin()).numpy()


TRUTHS = {
    "met": lambda X: stats.bernoulli(special.ndtr(score(X))),
    "lost": lambda X: stats.poisson(2 * np.exp(0.7 * score(X))),
    "wait": lambda X: stats.expon(scale=40 * np.exp(0.6 * score(X))),
}


@cache
def runs():
    rng = np.random.default_rng(0)
    X = hrk.designs.latin_hypercube(40, SPACE, 0).repeat(10, 1)
    Y = {name: truth(X).rvs(random_state=rng).astype(float) for name, truth in TRUTHS.items()}
    return X, Y | {"fine": TRUTHS["met"](X).rvs(random_state=rng) * rng.gamma(2, 500, len(X))}


@cache
def random_model():
    return hrk.Emulator(*runs(), space=SPACE, noisy=True).fit()


def power(X):
    return (2000 + 900 * score(X)).clip(None, 2200)


@cache
def exact_model():
    X = hrk.designs.latin_hypercube(50, SPACE, 1)
    Y = {"power": power(X), "share": 0.3 * (score(X) - 0.9).clip(0), "holds": (score(X) > 0.2).astype(float)}
    return hrk.Emulator(X, Y, space=SPACE).fit()


# ----- the likelihoods, against importance sampling from the prior


def by_sampling(log_likelihood, prior, X):
    """The trend's flat prior is stood in for by a wide one."""
    rng = np.random.default_rng(0)
    K = float(prior.variance) * prior.kernel(X, X)[0].numpy()
    f = rng.multivariate_normal(np.zeros(len(K)), K, 400_000) + rng.uniform(-6, 6, (400_000, 1))
    weights = special.softmax(log_likelihood(f))
    mean = weights @ f
    return mean, np.sqrt(weights @ (f - mean) ** 2)


def log_link():
    one = torch.ones(1, 1, dtype=torch.float64)
    return Warp(one, 0 * one, one, 0 * one, 1e-3 * one, 1e3 * one, one > 0, 0 * one, one).prepared()


ONES = np.array([0.0, 1, 3, 2])
COUNTS = np.array([1.0, 4, 9, 5])
GIVEN = np.array([-0.8, 0.1, 0.5, 0.5])
LIKELIHOODS = {
    "binomial": (
        lambda: Binomial(tensor(ONES)[None], tensor(3 - ONES)[None]),
        lambda f: (ONES * special.log_ndtr(f) + (3 - ONES) * special.log_ndtr(-f)).sum(-1),
    ),
    "poisson": (
        lambda: QuasiLikelihood(log_link(), lambda mean: mean, tensor(COUNTS)[None], torch.ones(1, 4).double()),
        lambda f: (COUNTS * f - np.exp(f)).sum(-1),
    ),
    "censored": (
        lambda: Censored(Normal(tensor(GIVEN)[None], tensor([[0.09] * 4])), tensor([[0, 0, 1, 1]]), tensor([[1.0]])),
        lambda f: (-((f - GIVEN)[:, :2] ** 2) / 0.18 + special.log_ndtr((f - GIVEN)[:, 2:] / 0.3)).sum(-1),
    ),
}


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_pseudo_observations_give_the_exact_posteriors_moments(name):
    X = line(4)[None]
    prior = Prior(with_lengthscale(CORRELATIONS["matern52"], tensor([[0.5]])), constant, tensor([0.8]), tensor([1e-10]))
    likelihood, exact = LIKELIHOODS[name]
    mean, variance = KrigingProcess(prior, pseudo_sites(prior, X, likelihood())).moments(X)
    true_mean, true_sd = by_sampling(exact, prior, X)
    assert mean[0].numpy() == pytest.approx(true_mean, abs=0.04)
    assert variance[0].sqrt().numpy() == pytest.approx(true_sd, rel=0.07)


# ----- random outputs


@pytest.mark.parametrize("name", TRUTHS)
def test_the_mean_is_a_runs_expected_value(name):
    truth = TRUTHS[name](POINTS)
    prediction = random_model().predict(POINTS)[name]
    mean, lower, upper = (part[:, 0].numpy() for part in (prediction.mean, *prediction.interval()))
    assert mean.mean() == pytest.approx(truth.mean().mean(), rel=0.1)
    assert np.sqrt(np.mean((mean - truth.mean()) ** 2)) < 0.3 * truth.std().mean()
    assert (upper - lower).mean() < truth.std().mean()


@pytest.mark.parametrize(("name", "threshold"), [("met", 0.5), ("lost", 0), ("lost", 4), ("wait", 20), ("wait", 120)])
def test_a_runs_chance_of_exceeding(name, threshold):
    chance = random_model().predict(POINTS)[name].exceedance(threshold)[:, 0].numpy()
    assert np.abs(chance - TRUTHS[name](POINTS).sf(threshold)).mean() < 0.06


def test_intervals_hold_the_expected_values():
    truth = tensor(np.stack([one(POINTS).mean() for one in TRUTHS.values()], -1))
    lower, upper = random_model().predict(POINTS)[list(TRUTHS)].interval()
    assert ((lower <= truth) & (truth <= upper)).double().mean() >= 0.9


def test_runs_are_whole_numbers_and_may_be_zero():
    prediction = random_model().predict(POINTS)
    low, high = prediction.interval(observation_noise=True)
    assert set(torch.cat([low, high])[:, 0].tolist()) == {0, 1}
    assert (torch.cat([low, high])[:, 1] % 1 == 0).all()
    assert low.min() == 0
    assert low[:, 2].min() > 0
    assert np.abs(prediction["fine"].exceedance(0)[:, 0].numpy() - TRUTHS["met"](POINTS).mean()).mean() < 0.1


def test_paths_stay_within_bounds_and_average_to_the_mean():
    values = random_model().sample_paths(400, 0)(POINTS)
    assert values.min() >= 0
    assert values[..., 0].max() <= 1
    assert values.mean((0, 1)).numpy() == pytest.approx(random_model().predict(POINTS).mean.mean(0).numpy(), rel=0.03)


def test_the_summary_says_what_was_inferred():
    text = " ".join(str(random_model()).split())
    for words in ("Yes or no", "A count", "not Gaussian", "inferred from the runs", "means of the replicates"):
        assert words in text


def test_hetgp_keeps_the_rate_of_a_rare_one():
    X = hrk.designs.latin_hypercube(200, SPACE, 0)
    y = (np.random.default_rng(1).random(200) < 0.05).astype(float)
    assert float(hrk.HetGP(X, y).fit().predict(POINTS).mean.mean()) == pytest.approx(y.mean(), rel=0.3)


# ----- exact outputs


def test_a_ceiling_is_kept_and_the_rest_is_accurate():
    prediction = exact_model().predict(POINTS)["power"]
    assert prediction.interval()[1].max() == 2200
    assert not prediction.exceedance(2200).any()
    assert np.abs(prediction.median[:, 0].numpy() - power(POINTS)).mean() < 5


def test_a_share_that_is_mostly_zero():
    truth = 0.3 * (score(POINTS) - 0.9).clip(0)
    prediction = exact_model().predict(POINTS)["share"]
    assert prediction.interval()[0].min() == 0
    assert np.sqrt(np.mean((prediction.median[:, 0].numpy() - truth) ** 2)) < 0.3 * truth.std()


def test_an_exact_yes_or_no_is_a_classification():
    chance = exact_model().predict(POINTS)["holds"].mean[:, 0].numpy()
    assert np.mean((chance - (score(POINTS) > 0.2)) ** 2) < 0.09  # scikit-learn's classifier has 0.12


def test_a_run_beyond_an_inferred_bound_lifts_it():
    model = exact_model().subset_output("power")
    with pytest.warns(InputDataWarning, match="beyond a bound"):
        model = model.condition_on_observations(POINTS[:1], [[2500.0]])
    assert float(model.predict(POINTS).interval()[1].max()) > 2200


def test_a_likelihood_prefers_the_runs_in_their_order():
    X, Y = runs()
    shuffled = hrk.Emulator(X, np.roll(Y["lost"], 7).reshape(10, 40).T.ravel(), noisy=True).fit()
    assert random_model().log_likelihood()[1] > shuffled.log_likelihood() + 30


def test_a_smooth_response_that_meets_zero_on_a_grid_is_not_taken_as_clipped():
    X = torch.cartesian_prod(line(6, 0, 900)[:, 0], line(6, 0, 1)[:, 0])
    prediction = hrk.Emulator(X, X[:, 0] * X[:, 1].sin()).fit().predict([[450, 0.5]])
    assert float(prediction.median) == pytest.approx(450 * np.sin(0.5), rel=0.005)


@pytest.mark.parametrize("kind", ["count", "binary"])
@pytest.mark.parametrize("events", [0, 1])
@pytest.mark.usefixtures("held_choices")
def test_events_that_are_all_but_absent(kind, events):
    y = (np.arange(60) < events).astype(float)
    model = hrk.Emulator(POINTS, {"y": y}, noisy=True, outputs={"y": hrk.Output(kind)}).fit()
    assert 0 < float(model.predict(POINTS).mean.mean()) < 0.06
    assert "accuracy" in str(model)


def test_a_declared_bound_holds_though_no_run_is_on_it():
    X = hrk.designs.latin_hypercube(9, SPACE, 0)
    model = hrk.Emulator(X, {"x": special.expit(4 * score(X))}, space=SPACE, outputs={"x": hrk.Output(low=0, high=1)})
    prediction = model.fit().predict(POINTS)
    assert prediction.interval()[0].min() >= 0
    assert prediction.interval()[1].max() <= 1
    assert not prediction.exceedance(1).any()


def test_a_code_of_failure_is_named_and_set_aside_if_declared():
    X = hrk.designs.latin_hypercube(48, SPACE, 0)
    y = np.where(np.arange(48) % 4 == 0, -1, 10 + score(X))
    with pytest.warns(InputDataWarning, match="exactly -1 at 12 points.*failed=-1"):
        hrk.Emulator(X, {"T": y}).fit()
    with pytest.warns(InputDataWarning, match="declared to stand for a failed run"):
        model = hrk.Emulator(X, {"T": y}, outputs={"T": hrk.Output(failed=-1)}).fit()
    assert model.predict(POINTS).median[:, 0].numpy() == pytest.approx(10 + score(POINTS), abs=0.03)


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        ({"y": hrk.Output("count")}, "rules out"),
        ({"y": hrk.Output(high=0)}, "rules out"),
        ({"z": hrk.Output("count")}, "but the outputs are y"),
        ({"y": "count"}, "dict from names to Output"),
    ],
)
def test_a_wrong_declaration_is_refused(outputs, words):
    with pytest.raises(ValueError, match=words):
        hrk.Emulator(POINTS, {"y": score(POINTS)}, outputs=outputs)


# ----- everywhere else


@pytest.mark.filterwarnings("ignore:Do not rely")
@pytest.mark.parametrize("build", [random_model, exact_model])
@pytest.mark.parametrize("of_run", [False, True])
@pytest.mark.usefixtures("held_choices")
def test_files_and_exports_predict_the_same(build, of_run, tmp_path):
    model = build()
    prediction = model.predict(POINTS)
    expected = torch.stack([prediction.median, *prediction.interval(observation_noise=of_run)])
    model.save(tmp_path / "m.model")
    loaded = hrk.load(tmp_path / "m.model")
    assert str(loaded) == str(model)
    frozen = loaded.freeze()
    found = torch.stack([frozen(POINTS), *frozen.interval(POINTS, observation_noise=of_run)])
    unit = model.dataset.Y.std(0)
    assert ((found - expected).abs() / unit).max() < 1e-6
    in_c, _ = compiled(model, tmp_path, observation_noise=of_run)(POINTS)
    assert ((in_c - expected).abs() / unit).max() < 1e-6


def test_a_stored_model_of_version_4_predicts_as_it_did():
    expected = torch.tensor(np.loadtxt(DATA / "model-v4-kinds.csv", delimiter=","))
    prediction = hrk.load(DATA / "model-v4-kinds.model").predict(expected[:, :2])
    found = torch.cat([prediction.mean, *prediction.interval(observation_noise=True)], -1)
    assert found.numpy() == pytest.approx(expected[:, 2:].numpy(), rel=1e-6, abs=1e-9)


def test_propagation_says_whether_it_counts_the_scatter():
    model = random_model().subset_output(["wait"])
    held = {"load": 550.0, "gap": 0.002}
    truth = TRUTHS["wait"](tensor([[550.0, 0.002]]))
    of_runs = hrk.analysis.propagate(model, held, observation_noise=True, samples=4096)
    assert float(of_runs.exceedance(40).value) == pytest.approx(truth.sf(40)[0], abs=0.06)
    assert "scatter included" in str(of_runs)
    of_mean = hrk.analysis.propagate(model, held, samples=1024)
    assert "the expected value of wait" in str(of_mean)
    with pytest.warns(InputDataWarning, match="observation_noise=True"):
        of_mean.exceedance(float(of_mean.mean.value))


def test_the_noise_gets_its_share_of_the_variance():
    truth = TRUTHS["lost"](hrk.designs.latin_hypercube(4000, SPACE, 0))
    share = truth.var().mean() / (truth.var().mean() + truth.mean().var())
    indices = hrk.analysis.sensitivity(random_model().subset_output("lost"), samples=2048)
    assert float(indices.noise) == pytest.approx(share, abs=0.1)
    assert "scatter" in str(indices)


@pytest.mark.parametrize(("name", "values"), [("met", [1, 1, 0, 1]), ("lost", [0, 1]), ("wait", [150.0])])
def test_inference_from_outcomes_matches_the_exact_posterior(name, values):
    grid = torch.cat([line(400, 200, 900), torch.full((400, 1), 0.002)], -1)
    truth = TRUTHS[name](grid)
    weights = np.prod([(truth.pdf if name == "wait" else truth.pmf)(value) for value in values], 0)
    mean = np.average(grid[:, 0], weights=weights)
    sd = np.sqrt(np.average((grid[:, 0] - mean) ** 2, weights=weights))
    measured = {name: values, "gap": 0.002}
    draws = hrk.analysis.infer(random_model().subset_output([name]), measured, noise_sd=0, seed=0).draws
    assert float(draws.mean()) == pytest.approx(mean, abs=0.5 * sd)
    assert float(draws.std()) == pytest.approx(1.1 * sd, rel=0.2)  # the emulator's error widens it


@cache
def linear_model():
    k = np.repeat(np.linspace(1, 9, 15), 200)
    return hrk.Emulator({"k": k}, {"y": 2 * k + np.random.default_rng(0).normal(0, 1.5, len(k))}, noisy=True).fit()


@pytest.mark.parametrize(
    ("values", "options", "sd"),
    [
        ([9.0], {"noise_sd": 0.01}, 0.75),
        ([9.0], {"noise_sd": 0.01, "averaged": 4}, 0.39),
        ([9.0, 30.0], {"noise_sd": [1.0, 100.0], "averaged": True}, 0.51),
    ],
)
def test_inference_counts_the_scatter_unless_an_average_was_measured(values, options, sd):
    draws = hrk.analysis.infer(linear_model(), {"y": values}, seed=0, **options).draws
    assert float(draws.mean()) == pytest.approx(4.5, abs=0.25)
    assert float(draws.std()) == pytest.approx(sd, rel=0.2)


def test_the_report_checks_the_distribution_of_replicates(tmp_path):
    verdict = hrk.analysis.report(random_model(), tmp_path / "page.html", output="lost")
    page = (tmp_path / "page.html").read_text()
    assert "Do not rely" not in verdict
    assert "lost is above 0 in" in page
    assert "The means of the replicates" in page
    assert "no smooth surface" not in page


@pytest.mark.parametrize("has_names", [True, False])
def test_a_noisy_campaign_goes_by_the_mean(has_names):
    """The median falls along x, and the mean rises."""
    x = np.repeat(np.linspace(10, 20, 6), 150)
    sigma = (x - 9) / 8
    y = np.exp(-0.3 * sigma**2 + sigma * np.random.default_rng(0).normal(size=len(x)) * 1.2)
    campaign = hrk.Campaign({"x": (10, 20)} if has_names else [[10], [20]], goal="minimize", noisy=True, seed=0)
    campaign.tell(x[:, None], y)
    best, value = campaign.best
    assert float(best["x" if has_names else 0]) <= 14
    assert value == pytest.approx(1.03, abs=0.12)


@pytest.mark.usefixtures("quick_fits")
def test_one_model_decides_a_yes_or_no_constraint():
    rng = np.random.default_rng(0)

    def simulator(run):
        return {"cost": run["staff"] + rng.normal(0, 0.3), "met": rng.random() < special.ndtr(run["staff"] - 5)}

    def begin():
        options = {"output": "cost", "constraints": {"met": (0.9, None)}, "outputs": {"met": hrk.Output("binary")}}
        return hrk.Campaign({"staff": (2, 12)}, goal="minimize", noisy=True, seed=0, **options)

    campaign = begin().run(simulator, 70, progress=False)
    best, value = campaign.best
    prediction = campaign.model.predict([best])
    assert float(prediction["met"].mean) >= 0.9
    assert float(prediction["cost"].mean) == pytest.approx(value, rel=1e-6)
    assert 5.7 < best["staff"] < 7.8
    told = begin()
    told.tell(campaign.X, dict(zip(campaign.output_names, campaign.Y.T, strict=True)))
    assert told.best == campaign.best


def test_a_campaign_takes_a_declared_code_as_a_failure():
    campaign = hrk.Campaign({"x": (0, 10)}, goal="minimize", outputs={"y": hrk.Output(failed=-1)}, seed=0)
    campaign.tell([[1], [3], [5], [9]], [4.0, 2.0, 3.0, -1.0])
    assert campaign.best == ({"x": 3}, 2.0)


def test_the_command_line_declares_an_output(tmp_path, capsys):
    X, Y = runs()
    table = tmp_path / "runs.csv"
    np.savetxt(table, np.c_[X, Y["lost"]][:80], delimiter=",", header="load,gap,lost", comments="")
    command = ["fit", str(table), "--response", "lost", "--noisy", "--out", str(tmp_path / "m"), "--declare"]
    with warnings.catch_warnings(action="ignore"):
        assert main([*command, "lost=count,unit:calls"]) == 0
        assert hrk.load(tmp_path / "m").dataset.declared == {0: hrk.Output("count", unit="calls")}
        assert main([*command, "lost=binary"]) == 1
    assert "rules out" in capsys.readouterr().err
