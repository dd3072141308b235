"""Stochastic simulators of the SimOpt library (Eckman, Henderson, Shashaani and others). Needs `simoptlib`."""

import importlib
import importlib.util
import os
import time
from collections import Counter

import numpy as np
import torch
from scipy import stats

from benchmarks.common import benchmark, header, row, single_task_gp, timed
from hrk_torch import Campaign, Emulator, HetGP

PROBABILITIES = np.arange(0.025, 1, 0.05)
# Each problem's module, class, box and goal, and the mean and the standard error of the best of SimOpt's seven solvers.
PROBLEMS = {
    "AMBULANCE-1": ("ambulance", "AmbulanceMinAvgResponse", [(0, 20)] * 4, "minimize", 8.54, 0.09),
    "CNTNEWS-1": ("cntnv", "CntNVMaxProfit", [(0, 1)], "maximize", 0.445, 0.011),
    "IRONORECONT-1": ("ironore", "IronOreMaxRevCnt", [(40, 160), (10, 100), (60, 200)], "maximize", 248_200, 3_800),
    "MM1-1": ("mm1queue", "MM1MinMeanSojournTime", [(1, 8)], "minimize", 1.555, 0.005),
    "PARAMESTI-1": ("paramesti", "ParamEstiMaxLogLik", [(0.1, 10)] * 2, "maximize", -4.62, 0.04),
    "SSCONT-1": ("sscont", "SSContMinCost", [(0, 1500), (10, 1500)], "minimize", 524.3, 2.0),
}
# Each output's module and class, its box, and the model's factors at a point.
OUTPUTS = {
    "avg_response_time": ("ambulance", "Ambulance", [(0, 20)] * 4, lambda x: {"variable_locs": list(x)}),
    "revenue": (
        "rmitd",
        "RMITD",
        [(80, 160), (35, 70), (5, 30)],
        lambda x: {"initial_inventory": round(x[0]), "reservation_qtys": [round(x[1]), round(x[2])]},
    ),
    "n_prod_stockout": (
        "dynamnews",
        "DynamNews",
        [(2, 6), (2, 6), (0.3, 3)],
        lambda x: {"init_level": [round(x[0])] * 5 + [round(x[1])] * 5, "mu": x[2]},
    ),
}


def has_simopt():
    os.environ.setdefault("MRG32K3A_BACKEND", "rust")
    if importlib.util.find_spec("simopt") is None:
        print("Skipped: pip install simoptlib, which holds NumPy back, in an environment of its own.")
        return False
    return True


def built(module, name, *arguments):
    return getattr(importlib.import_module(f"simopt.models.{module}"), name)(*arguments)


def seeded(model, seed):
    generator = importlib.import_module("mrg32k3a.mrg32k3a").MRG32k3a
    words = np.random.default_rng(seed).integers(1, 2**31, (model.n_rngs, 6))
    generators = [generator(tuple(map(int, own))) for own in words]
    model.before_replicate(generators)
    return generators


def objective(problem, x, seed, count=1):
    problem.model.factors.update(problem.vector_to_factor_dict(tuple(x)))
    problem.before_replicate(seeded(problem.model, seed))
    return np.mean([problem.replicate(tuple(x)).objectives[0].value() for _ in range(count)])


def optimized(name, budget, seed, has_common_numbers=False):
    """Return the true objective of a campaign's best, and the time of choosing over that of one fit."""
    module, kind, box, goal, *_ = PROBLEMS[name]
    problem = built(module, kind)
    visits = Counter()
    simulating = []

    first_seed = 10_000 * seed

    def simulator(run, seed):
        x = tuple(run.values())
        visits[x] += 1
        value, seconds = timed(objective, problem, x, first_seed + visits[x] if has_common_numbers else seed)
        simulating.append(seconds)
        return value

    campaign = Campaign({f"x{i}": ends for i, ends in enumerate(box)}, goal=goal, noisy=True, seed=seed)
    start = time.perf_counter()
    campaign.run(simulator, budget, progress=False)
    choosing = time.perf_counter() - start - sum(simulating)
    best, fitting = timed(lambda: campaign.best)
    return objective(problem, best[0].values(), 2**40, 1500), choosing / fitting


@benchmark
def noisy_optima(settings):
    """Six problems of SimOpt: the true objective of `best`, beside the best of SimOpt's own solvers at 1,000 runs."""
    if not has_simopt():
        return
    header("problem", "the best solver", "its standard error", "200 runs", "1,000 runs", "choosing / one fit")
    for name, (*_, best, error) in PROBLEMS.items():
        few, many = (
            np.mean([optimized(name, budget, seed) for seed in settings.seeds(2)], 0)
            for budget in settings.pick((200, 1000), (12, 14))
        )
        row(name, best, error, f"{few[0]:.4g}", f"{many[0]:.4g}", many[1])


@benchmark
def common_numbers(settings):
    """The same from 200 runs, where the k-th run at every point has the same seed, and where each has its own."""
    if not has_simopt():
        return
    header("problem", "own seeds", "common random numbers")
    for name in ("AMBULANCE-1", "IRONORECONT-1", "PARAMESTI-1", "SSCONT-1"):
        seeds = [2 + seed for seed in settings.seeds(2)]
        own, common = (
            np.mean([optimized(name, settings.pick(200, 12), seed, is_common)[0] for seed in seeds])
            for is_common in (False, True)
        )
        row(name, f"{own:.4g}", f"{common:.4g}")


def replicates(output, x, seed, count):
    module, kind, _, factors = OUTPUTS[output]
    model = built(module, kind, factors(x.tolist()))
    seeded(model, seed)
    return [model.replicate()[0][output] for _ in range(count)]


@torch.no_grad()
def of_ours(model, points):
    prediction = model.fit().predict(points)
    return prediction.mean.numpy(), torch.cat([prediction.quantile(p, True) for p in PROBABILITIES], -1).numpy()


def of_botorch(X, y, points):
    posterior = single_task_gp(torch.tensor(X), torch.tensor(y)[:, None]).posterior(torch.tensor(points), None, True)
    mean, variance = posterior.mean.detach().numpy(), posterior.variance.detach().numpy()
    return mean, mean + np.sqrt(variance) * stats.norm.ppf(PROBABILITIES)


def errors(mean, quantiles, truth):
    """Return those of the mean, of twenty quantiles and of the last, in a run's standard deviations."""
    gaps = np.abs(quantiles - np.quantile(truth, PROBABILITIES, axis=1, method="inverted_cdf").T)
    unit = np.sqrt(truth.var(1).mean())
    return np.array([np.sqrt(np.mean((mean[:, 0] - truth.mean(1)) ** 2)), gaps.mean(), gaps[:, -1].mean()]) / unit


@benchmark
def random_outputs(settings):
    """An Emulator of 300 single runs, over the better of SingleTaskGP and HetGP, on three models of SimOpt."""
    if not has_simopt():
        return
    header("output", "mean", "distribution", "tail", "total")
    for output, (_, _, box, _) in OUTPUTS.items():
        n = settings.pick(300, 20)
        X, points = np.split(np.random.default_rng(0).uniform(*np.transpose(box), (n + 50, len(box))), [n])
        y = np.array([replicates(output, x, seed, 1)[0] for seed, x in enumerate(X)], dtype=float)
        truth = np.array([replicates(output, x, n + seed, n) for seed, x in enumerate(points)], dtype=float)
        mean, quantiles = of_ours(Emulator(X, y, noisy=True), points)
        peers = np.minimum(errors(*of_botorch(X, y, points), truth), errors(*of_ours(HetGP(X, y), points), truth))
        row(output, *(errors(mean, quantiles, truth) / peers), mean.mean() / truth.mean())
