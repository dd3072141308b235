"""Accuracy without noise: further test functions, and optimisation."""

from statistics import median

import numpy as np
import torch
import uqtestfuns
from botorch.acquisition import qLogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Branin, Hartmann

from benchmarks.common import benchmark, header, on_unit_cube, row, sample, single_task_gp, unit_box
from hrk_torch import HRK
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
