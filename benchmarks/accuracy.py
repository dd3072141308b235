"""Accuracy without noise: other functions, the choice of criterion, and optimisation."""

from functools import partial
from statistics import geometric_mean, mean, median

import numpy as np
import torch
import uqtestfuns
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann

from benchmarks.common import benchmark, header, on_unit_cube, row, sample, scores, single_task_gp, unit_box
from hrk_torch import ALM, HRK, IMSPE, Campaign, OrdinaryKriging
from hrk_torch.analysis import rmse
from hrk_torch.problems import GramacyLee

OTHERS = [
    "GramacySine",
    "DampedCosine",
    "Franke1",
    "Franke2",
    "Franke6",
    "McLainS2",
    "LimNonPoly",
    "Ishigami",
    "DetteExp",
    "Friedman6D",
    "DampedOscillator",
    "RobotArm",
    "Flood",
    "Sulfur",
    "WingWeight",
]


def other_function(name):
    """Return one of uqtestfuns's functions on the unit cube, over the central 98% of each input, and its dimension."""
    function = getattr(uqtestfuns, name)()
    low, high = np.array([marginal.icdf(np.array([0.01, 0.99])) for marginal in function.prob_input.marginals]).T
    return lambda X: torch.tensor(function(low + X.reshape(-1, len(low)).numpy() * (high - low)))[:, None], len(low)


@benchmark
def other_functions(settings):
    """One-shot designs on 15 functions of uqtestfuns; RMSE relative to HRK's, geometric means over seeds."""
    rivals = {"HRK, bend=False": partial(HRK, bend=False), "OrdinaryKriging": OrdinaryKriging}
    header("function", "d", "HRK's coverage", *rivals, "SingleTaskGP")
    table = []
    for name in settings.pick(OTHERS, OTHERS[:1]):
        (function, d), results = other_function(name), []
        test, truth = sample(function, d, 1000, 9999)
        for seed in settings.seeds(5):
            X, Y = sample(function, d, 20 if d == 1 else max(40, 10 * d), seed)
            error, _, covered = scores(HRK(X, Y).fit(), test, truth)
            errors = [scores(model(X, Y).fit(), test, truth)[0] for model in rivals.values()]
            errors.append(rmse(single_task_gp(X, Y).posterior(test).mean, truth))
            results.append([covered, *(other / error for other in errors)])
        table.append(_summary(results))
        row(name, d, *table[-1])
    row("all", "", *_summary(table))


def _summary(rows):
    first, *others = zip(*rows, strict=True)
    return [mean(first), *map(geometric_mean, others)]


@benchmark
def alm_or_imspe(settings):
    """Campaigns of 20 steps on the same functions; IMSPE's and ALM's scores relative to the default's."""
    header("function", "the default's coverage", "IMSPE's RMSE", "its interval score", "ALM's RMSE", "its score")
    table = []
    for name in settings.pick(OTHERS, OTHERS[:1]):
        (function, d), results = other_function(name), []
        (test, truth), budget = sample(function, d, 1000, 9999), 10 * d + settings.pick(20, 1)
        for seed in settings.seeds(5):
            criteria = None, partial(IMSPE, bounds=unit_box(d)), ALM
            campaigns = (Campaign(unit_box(d), acquisition=criterion, seed=seed) for criterion in criteria)
            default, *pure = (scores(c.run(function, budget, progress=False).model, test, truth) for c in campaigns)
            results.append([default[2], *(other[i] / default[i] for other in pure for i in (0, 1))])
        table.append(_summary(results))
        row(name, *table[-1])
    row("all", *_summary(table))


@benchmark
def regret(settings):
    """Simple regret under qLogExpectedImprovement, from 2 d + 2 runs; medians over seeds."""
    header("function", "runs", "HRK", "SingleTaskGP", "seeds on which HRK is lower")
    for problem, budget in settings.pick({Branin(): 30, Hartmann(6): 50, GramacyLee(): 30}, {Branin(): 7}).items():
        function, d, results = on_unit_cube(problem), problem.dim, []
        for seed in settings.seeds():
            results.append([])
            for fit in (lambda X, Y: HRK(X, Y).fit(), single_task_gp):
                torch.manual_seed(seed)
                X, Y = sample(function, d, 2 * d + 2, seed)
                while len(X) < budget:
                    criterion = qLogExpectedImprovement(fit(X, -Y), best_f=-Y.min())
                    x, _ = optimize_acqf(
                        criterion, unit_box(d), 1, num_restarts=4, raw_samples=256, options={"maxiter": 30}
                    )
                    X, Y = torch.cat([X, x]), torch.cat([Y, function(x)])
                results[-1].append(float(Y.min()) - problem.optimal_value)
        wins = sum(ours < theirs for ours, theirs in results)
        row(type(problem).__name__, budget, *map(median, zip(*results, strict=True)), f"{wins} of {len(results)}")
