"""Problems on which campaigns are compared with Optuna and Ax. They and their seeds were fixed before any was run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path

import torch
from botorch import test_functions
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning

from hrk_torch import Real
from hrk_torch.campaign.records.ledger import Entry
from hrk_torch.study.file import read_study
from hrk_torch.study.folders import Results

STUDY = Path(__file__).parent.parent / "tutorials" / "amplifier" / "study.toml"


@dataclass(frozen=True)
class Problem:
    """`goals` has directions, and `limits` upper limits. `reference` is the optimum, or a hypervolume's corner."""

    space: dict
    simulator: Callable
    goals: dict
    reference: tuple
    limits: dict = field(default_factory=dict)

    def score(self, results):
        """Return the regret of the best feasible result, or the hypervolume of them all."""
        feasible = [one for one in results if all(one[name] <= high for name, high in self.limits.items())]
        if not feasible:
            return math.inf
        signs = torch.tensor([1.0 if goal == "maximize" else -1.0 for goal in self.goals.values()]).double()
        merits = signs * signs.new_tensor([[one[name] for name in self.goals] for one in feasible])
        reference = signs * signs.new_tensor(self.reference)
        if len(self.goals) == 1:
            return float(reference - merits.max())
        return float(DominatedPartitioning(reference, merits).compute_hypervolume())


def of_function(function, bounds=None, idle=0):
    """Return the problem of one of BoTorch's functions, perhaps with further inputs that do nothing."""
    ends = [bounds] * function.dim if bounds else function.bounds.T.tolist()
    space = {f"x{i}": Real(*pair) for i, pair in enumerate([*ends, *[(0, 1)] * idle])}
    names = [f"f{i}" for i in range(getattr(function, "num_objectives", 1))]

    def simulator(run):
        x = torch.tensor([run[f"x{i}"] for i in range(function.dim)], dtype=torch.float64)
        return dict(zip(names, function(x).reshape(-1).tolist(), strict=True))

    reference = function.ref_point.tolist() if len(names) > 1 else [function.optimal_value]
    return Problem(space, simulator, dict.fromkeys(names, "minimize"), tuple(reference))


def gramacy(run):
    """The problem of Gramacy and others (2016)."""
    a, b = run["a"], run["b"]
    return {"f": a + b, "c1": 1.5 - a - 2 * b - math.sin(2 * math.pi * (a * a - 2 * b)) / 2, "c2": a * a + b * b - 1.5}


def vessel(run):
    """Sandgren's (1990) pressure vessel, with plates of any thickness."""
    shell, head, radius, length = run["shell"], run["head"], run["radius"], run["length"]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    welds = shell**2 * (3.1661 * length + 19.84 * radius)
    volume = math.pi * radius**2 * (length + 4 * radius / 3)
    limits = {"c1": 0.0193 * radius - shell, "c2": 0.00954 * radius - head, "c3": 1 - volume / 1_296_000}
    return {"f": material + welds, **limits}


def amplifier(folder):
    """Return the tutorial's circuit in ngspice, with its gain against its power."""
    program = replace(read_study(STUDY).program, results=Results(Path(folder)))
    numbers = count()

    def circuit(run):
        return program(Entry(next(numbers), program.space.points(run, "run")[0].tolist())).y

    space = dict(zip(program.space.names, program.space.inputs, strict=True))
    return Problem(space, circuit, {"gain": "maximize", "power": "minimize"}, (0.0, 0.01))


def single_goals():
    """Ax begins at the centre, so the boxes of Ackley's and Levy's functions are moved off their optima."""
    square = {"a": Real(0, 1), "b": Real(0, 1)}
    plates = {"shell": Real(0.1, 3), "head": Real(0.1, 3), "radius": Real(10, 100), "length": Real(10, 200)}
    return {
        "Branin, 2": of_function(test_functions.Branin()),
        "Rosenbrock, 4": of_function(test_functions.Rosenbrock(4)),
        "Hartmann, 6": of_function(test_functions.Hartmann(6)),
        "Ackley, 10": of_function(test_functions.Ackley(10), (-10, 30)),
        "Levy, 20": of_function(test_functions.Levy(20), (-10, 4)),
        "Hartmann among 30": of_function(test_functions.Hartmann(6), idle=24),
        "Gramacy, 2, constrained": Problem(square, gramacy, {"f": "minimize"}, (0.599788,), {"c1": 0, "c2": 0}),
        "vessel, 4, constrained": Problem(plates, vessel, {"f": "minimize"}, (5885.33,), {"c1": 0, "c2": 0, "c3": 0}),
    }


def several_goals(folder):
    return {
        "Branin-Currin, 2": of_function(test_functions.BraninCurrin()),
        "DTLZ2, 6": of_function(test_functions.DTLZ2(6)),
        "vehicle safety, 5, three goals": of_function(test_functions.VehicleSafety()),
        "amplifier, 5": amplifier(folder),
    }
