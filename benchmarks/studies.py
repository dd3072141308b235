"""Campaigns with constraints, failures and heavy noise."""

import logging
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import mean, median

import numpy as np
import torch

from benchmarks.common import benchmark, header, row, timed
from hrk_torch import Campaign, Categorical, problems
from hrk_torch.campaign.ledger import Entry
from hrk_torch.study.file import read_study

STUDY = Path(__file__).parent.parent / "tutorials" / "amplifier" / "study.toml"


def gramacy(run):
    """The problem of Gramacy and others (2016), whose minimum is 0.5998."""
    a, b = run["a"], run["b"]
    return {"f": a + b, "c1": 1.5 - a - 2 * b - math.sin(2 * math.pi * (a * a - 2 * b)) / 2, "c2": a * a + b * b - 1.5}


def hartmann(run):
    """Hartmann's function of six inputs within the unit ball, whose minimum is -3.322."""
    from botorch.test_functions import Hartmann

    x = torch.tensor([run[f"x{i}"] for i in range(6)], dtype=torch.float64)
    return {"f": float(Hartmann(6)(x)), "c1": float(x.norm()) - 1}


def constrained_cases(folder):
    """Return each case's space, simulator, goal, output and upper limits."""
    program = replace(read_study(STUDY).program, root=Path(folder))

    def circuit(run):
        return program(Entry(0, program.space.points(run, "run")[0].tolist())).y

    space = dict(zip(program.space.names, program.space.inputs, strict=True))
    return {
        "amplifier": (space, circuit, "maximize", "gain", {"power": 3e-3}),
        "Gramacy": ({"a": (0, 1), "b": (0, 1)}, gramacy, "minimize", "f", {"c1": 0.0, "c2": 0.0}),
        "Hartmann": ({f"x{i}": (0, 1) for i in range(6)}, hartmann, "minimize", "f", {"c1": 0.0}),
    }


def our_best(space, simulator, goal, output, limits, budget, seed):
    constraints = {name: (None, high) for name, high in limits.items()}
    campaign = Campaign(space, goal=goal, output=output, constraints=constraints, seed=seed)
    campaign.run(simulator, budget, progress=False)
    return best_feasible(campaign.to_frame().to_dict("records"), goal, output, limits)


def best_feasible(results, goal, output, limits):
    values = [result[output] for result in results if all(result[name] <= high for name, high in limits.items())]
    return max(values, default=-math.inf) if goal == "maximize" else min(values, default=math.inf)


def axs_best(space, simulator, goal, output, limits, budget, seed):
    from ax import ChoiceParameterConfig, Client, RangeParameterConfig

    def parameter(name, one):
        if isinstance(one, Categorical):
            return ChoiceParameterConfig(name=name, parameter_type="str", values=list(one.levels), is_ordered=False)
        ends, scaling = (one, None) if isinstance(one, tuple) else ((one.low, one.high), "log" if one.log else None)
        return RangeParameterConfig(name=name, parameter_type="float", bounds=ends, scaling=scaling)

    logging.disable(logging.WARNING)
    client, results = Client(random_seed=seed), []
    client.configure_experiment([parameter(*pair) for pair in space.items()])
    client.configure_optimization("-" * (goal == "minimize") + output, [f"{k} <= {v}" for k, v in limits.items()])
    for _ in range(budget):
        ((index, run),) = client.get_next_trials(1).items()
        results.append(simulator(run))
        client.complete_trial(index, results[-1])
    logging.disable(logging.NOTSET)
    return best_feasible(results, goal, output, limits)


@benchmark
def constraints(settings):
    """The best feasible value in 50 runs, for Campaign and Ax at their defaults; medians over seeds."""
    header("case", "goal", "Campaign", "its range", "Ax", "its range")
    with tempfile.TemporaryDirectory() as folder:
        for name, case in constrained_cases(folder).items():
            budget, seeds = settings.pick(50, 3), settings.seeds(10 if name == "amplifier" else 5)  # it scatters most
            values = ([best(*case, budget, seed) for seed in seeds] for best in (our_best, axs_best))
            cells = ((f"{median(own):.5g}", f"{min(own):.5g} to {max(own):.5g}") for own in values)
            row(name, case[2], *(cell for pair in cells for cell in pair))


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
