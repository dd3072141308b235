"""How often a default goes badly wrong, over made-up simulators. Means hide that."""

import json
from functools import partial
from operator import itemgetter
from pathlib import Path

import numpy as np
from scipy.stats import qmc

from benchmarks.common import benchmark, header, row, unit_box
from benchmarks.yardsticks import crps_and_coverage
from hrk_torch import HRK, Campaign, Emulator

# Each seed's CRPS under release 0.2.0: of Emulator, of an HRK that was told about the noise, and of a campaign.
RECORDED = json.loads((Path(__file__).with_name("recorded") / "population.json").read_text())
FIRST_SEEDS = {"in view": 0, "unseen": 1000}
CURVES = {
    "line": lambda t, u: t,
    "bowl": lambda t, u: (t - 0.4 - 0.2 * u) ** 2,
    "wave": lambda t, u: np.sin((3 + 5 * u) * t),
    "ratio": lambda t, u: 1 / (0.15 + u + t),
    "decay": lambda t, u: np.exp(-(1 + 4 * u) * t),
    "front": lambda t, u: np.tanh(8 * (t - 0.25 - 0.5 * u)),
    "bump": lambda t, u: np.exp(-30 * (t - 0.2 - 0.6 * u) ** 2),
    "kink": lambda t, u: np.abs(t - 0.25 - 0.5 * u),
}
CHANCES = np.array([4, 4, 3, 2, 2, 1, 1, 1]) / 18


def simulator(seed):
    """Return the number of inputs, and a sum of curves in single inputs, a product and a weighted sum of them."""
    rng = np.random.default_rng([seed, 7])
    d = int(rng.choice([2, 2, 3, 3, 4, 5, 5, 6, 8]))
    probe = qmc.Sobol(d, seed=0).random(512)
    weights = rng.dirichlet(np.ones(d))
    arguments = [itemgetter((..., j)) for j in range(d) if j == 0 or rng.random() < 0.85]
    if rng.random() < 0.7:
        arguments.append(lambda X: X[:, 0] * X[:, 1])
    if rng.random() < 0.3:
        arguments.append(lambda X: X @ weights)
    terms = []
    for argument in arguments:
        curve = partial(CURVES[rng.choice(list(CURVES), p=CHANCES)], u=rng.random())
        size = rng.choice([-1, 1]) * rng.lognormal(0, 0.6) / curve(argument(probe)).std()
        terms.append((argument, curve, size))
    growth = rng.choice([0, 0, 0, 0.4, 1.2])
    offset = rng.choice([0, 5])

    def total(X):
        return sum(size * curve(argument(X)) for argument, curve, size in terms)

    def function(X):
        standardized = (total(X) - total(probe).mean()) / total(probe).std()
        return np.exp(growth * standardized) if growth else offset + standardized

    return d, function


def case(seed):
    """Return a function, ten runs an input (at least 30), and 1,000 test runs. Every third seed has 10% noise."""
    d, function = simulator(seed)
    rng = np.random.default_rng(seed)
    X = qmc.LatinHypercube(d, seed=seed).random(max(10 * d, 30))
    test = rng.random((1000, d))
    sd = 0.1 * function(test).std() if seed % 3 == 2 else 0.0
    y = function(X) + sd * rng.standard_normal(len(X))
    return function, X, y, test, function(test) + sd * rng.standard_normal(len(test))


def fit_scores(seed):
    _, X, y, test, truth = case(seed)
    return *crps_and_coverage(Emulator(X, y).fit().predict(test), truth), RECORDED["plain"][str(seed)]


def campaign_scores(seed):
    function, X, _, test, _ = case(seed)
    campaign = Campaign(unit_box(X.shape[1]), seed=seed)
    campaign.tell(X, function(X))
    campaign.run(lambda x: function(x.numpy()[None])[0], len(X) + 30, progress=False)
    fresh = crps_and_coverage(HRK(campaign.X, campaign.Y).fit().predict(test), function(test))[0]
    return *crps_and_coverage(campaign.model.predict(test), function(test)), fresh


def summarise(kind, scores_of, count):
    header("seeds", "CRPS / release 0.2.0's", "blunders", "worst", "95% coverage", "cases covered below 0.8")
    for name, first in FIRST_SEEDS.items():
        seeds = range(first, first + count)
        crps, covered, plain = np.array([scores_of(seed) for seed in seeds]).T
        to_release = crps / [RECORDED[kind][str(seed)] for seed in seeds]
        to_plain = crps / np.maximum(plain, 1e-3)
        blunders = int((to_plain > 2).sum())
        row(
            name,
            np.exp(np.log(to_release).mean()),
            blunders,
            to_plain.max(),
            covered.mean(),
            int((covered < 0.8).sum()),
        )


@benchmark
def population_fits(settings):
    """Emulator on 160 functions. A blunder is twice the CRPS of an HRK that was told about the noise."""
    summarise("fits", fit_scores, settings.pick(160, 1))


@benchmark
def population_campaigns(settings):
    """60 default campaigns of 30 steps. A blunder is twice the CRPS of a fresh fit to the campaign's runs."""
    summarise("campaigns", campaign_scores, settings.pick(60, 1))
