"""Campaigns with constraints, failures and heavy noise."""

import math
import tempfile
from dataclasses import replace
from statistics import mean, median

import numpy as np
import torch
from botorch.test_functions import Hartmann

from benchmarks import optimizers
from benchmarks.common import benchmark, header, row, timed
from benchmarks.design_problems import Problem, amplifier
from hrk_torch import Campaign, Real, problems


def hartmann(run):
    """Hartmann's function of six inputs within the unit ball, whose minimum is -3.322."""
    x = torch.tensor([run[f"x{i}"] for i in range(6)], dtype=torch.float64)
    return {"f": float(Hartmann(6)(x)), "c1": float(x.norm()) - 1}


@benchmark
def constraints(settings):
    """The best feasible value in 50 runs, for Campaign and Ax at their defaults; medians over seeds."""
    header("case", "goal", "Campaign", "its range", "Ax", "its range")
    with tempfile.TemporaryDirectory() as folder:
        # Against a reference of 0, the regret is the best value, with the sign that makes less better.
        circuit = replace(amplifier(folder), goals={"gain": "maximize"}, reference=(0.0,), limits={"power": 3e-3})
        ball = Problem({f"x{i}": Real(0, 1) for i in range(6)}, hartmann, {"f": "minimize"}, (0.0,), {"c1": 0.0})
        for name, problem, count in ("amplifier", circuit, 10), ("Hartmann", ball, 5):
            (goal,) = problem.goals.values()
            cells = []
            for optimizer in optimizers.ours, optimizers.ax:
                regrets = [problem.score(optimizer(problem, settings.pick(50, 3), s)) for s in settings.seeds(count)]
                values = [regret if goal == "minimize" else -regret for regret in regrets]
                cells += [f"{median(values):.5g}", f"{min(values):.5g} to {max(values):.5g}"]
            row(name, goal, *cells)


FAILING = {  # each is a tenth of the unit square or cube
    "a strip": (2, lambda u: u[0] < 0.1),
    "a disc": (2, lambda u: (u[0] - 0.45) ** 2 + (u[1] - 0.35) ** 2 < 0.1 / math.pi),
    "a corner, 4 inputs": (4, lambda u: u[0] + u[1] < 0.2**0.5),
}


def failed_share(d, fails, goal, budget, seed):
    def simulator(run):  # it is liveliest, and least, where it fails
        u = list(run.values())
        return math.nan if fails(u) else math.sin(7 * u[1]) * math.exp(-3 * u[0]) + 2 * u[0] + sum(u[2:]) ** 2

    campaign = Campaign({f"u{i}": (0, 1) for i in range(d)}, goal=goal, n_initial=20, seed=seed)
    return (campaign.run(simulator, budget, progress=False).to_frame()["status"][20:] == "failed").mean()


@benchmark
def failures(settings):
    """The share of 40 adaptive runs that fail, where a tenth of the box does; means over three seeds."""
    header("where", "emulate", "minimize")
    for name, case in list(FAILING.items())[: settings.pick(None, 1)]:
        shares = (
            [failed_share(*case, goal, settings.pick(60, 21), seed) for seed in settings.seeds(3)]
            for goal in ("emulate", "minimize")
        )
        row(name, *map(mean, shares))


def noisy_minimum(seed, budget=100):
    rng = np.random.default_rng(seed)
    campaign = Campaign([[0.0], [1.0]], goal="minimize", noisy=True, seed=seed)
    return math.sin(6 * campaign.run(lambda x: math.sin(6 * x) + rng.normal(), budget, progress=False).best[0])


@benchmark
def heavy_noise(settings):
    """Minimising sin(6 x) under noise of sd 1, in 100 runs."""
    values = [noisy_minimum(seed, settings.pick(100, 11)) for seed in settings.seeds(24)]
    header("seeds", "that end below -0.7", "median")
    row(len(values), sum(value < -0.7 for value in values), median(values))


@benchmark
def named_step(settings):
    """The seconds of a step from 100 to 125 runs of the OTL circuit, on Emulator."""
    problem, n = problems.OTLCircuit(), settings.pick(100, 12)
    space = {f"x{i}": tuple(ends) for i, ends in enumerate(problem.bounds.T.tolist())}

    def simulator(run):
        return {"f": float(problem(problem.bounds.new_tensor(list(run.values())))), "c": run["x0"] * run["x2"]}

    header("goal", "median", "mean")
    for name, options in {
        "emulate": {},
        "minimize, with a constraint": {"goal": "minimize", "constraints": {"c": (150, None)}},
    }.items():
        campaign = Campaign(space, output="f", n_initial=n, seed=0, **options).run(simulator, n + 1, progress=False)
        times = [
            timed(lambda i=i, c=campaign: c.run(simulator, n + 2 + i, progress=False))[1]
            for i in range(settings.pick(24, 1))
        ]
        row(name, median(times), mean(times))
