"""How often a default goes badly wrong, over made-up simulators. Means hide that."""

from functools import partial
from operator import itemgetter

import numpy as np
from scipy.stats import qmc

from benchmarks.common import benchmark, header, row, unit_box
from benchmarks.yardsticks import COMPARED, botorch_scores, compared, crps_and_coverage, our_scores
from hrk_torch import Campaign, Emulator

FIRST_SEED = 1000  # the defaults were chosen on the seeds from 0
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


def campaign_scores(seed):
    """Return a campaign's scores, and SingleTaskGP's on as many runs of a Latin hypercube."""
    function, X, _, test, _ = case(seed)
    budget = len(X) + 30
    campaign = Campaign(unit_box(X.shape[1]), seed=seed)
    campaign.tell(X, function(X))
    campaign.run(lambda x: function(x.numpy()[None])[0], budget, progress=False)
    design = qmc.LatinHypercube(X.shape[1], seed=seed).random(budget)
    truth = function(test)
    return crps_and_coverage(campaign.model.predict(test), truth), botorch_scores(design, function(design), test, truth)


def summarise(ours, theirs):
    header("cases", *COMPARED, "covered below 0.8", "the peer's")
    row(len(ours), *compared(ours, theirs), *(sum(one[1] < 0.8 for one in side) for side in (ours, theirs)))


@benchmark
def population_fits(settings):
    """Emulator against SingleTaskGP, on 160 functions."""
    cases = [case(FIRST_SEED + seed)[1:] for seed in settings.seeds(160)]
    summarise([our_scores(Emulator, *one) for one in cases], [botorch_scores(*one) for one in cases])


@benchmark
def population_campaigns(settings):
    """60 default campaigns of 30 steps, against SingleTaskGP on a Latin hypercube of the same size."""
    summarise(*zip(*(campaign_scores(FIRST_SEED + seed) for seed in settings.seeds(60)), strict=True))
