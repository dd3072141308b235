"""Print the seconds of everyday tasks as JSON. It uses only names that release 0.3.0 has."""

import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

import hrk_torch as hrk


def seconds(function, *args, **kwargs):
    start = time.perf_counter()
    function(*args, **kwargs)
    return time.perf_counter() - start


def runs(problem, n):
    X = hrk.designs.latin_hypercube(n, problem.bounds, 0)
    return X, problem(X)


def noisy_campaign(budget):
    problem = hrk.problems.Cantilever()
    rng = np.random.default_rng(0)
    sd = 0.1 * float(runs(problem, 100)[1].std())
    space = {f"x{i}": tuple(ends) for i, ends in enumerate(problem.bounds.T.tolist())}

    def simulator(run):
        return float(problem(torch.tensor([list(run.values())], dtype=torch.float64))) + sd * rng.normal()

    hrk.Campaign(space, goal="minimize", noisy=True, seed=0).run(simulator, budget, progress=False)


def tasks(is_quick):
    functions = [hrk.problems.Cantilever(), hrk.problems.OTLCircuit(), hrk.problems.Piston(), hrk.problems.Borehole()]
    hrk.Emulator(*runs(functions[0], 9)).fit()  # the first pays for imports
    if is_quick:
        yield "`Emulator.fit`", seconds(hrk.Emulator(*runs(functions[0], 9)).fit)
        return
    for n in (40, 150):
        yield f"`Emulator.fit`, {n} runs", sum(seconds(hrk.Emulator(*runs(one, n)).fit) for one in functions) / 4

    X, y = runs(functions[1], 60)
    model = hrk.Emulator(X, y).fit()
    yield "`print(model)`", seconds(str, model)
    yield "`propagate`, six inputs", seconds(hrk.analysis.propagate, model)
    held = dict(zip(model.reader.space.labels, X[0].tolist(), strict=True))
    yield "`propagate`, every input held", seconds(hrk.analysis.propagate, model, held)
    three = hrk.Emulator(X, torch.stack([y, y.sin(), X[:, 0] * y], -1)).fit()
    with tempfile.TemporaryDirectory() as folder:
        yield "`report`, three outputs", seconds(hrk.analysis.report, three, Path(folder, "report.html"))
    yield "a noisy campaign of 60 runs", seconds(noisy_campaign, 60)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(int(sys.argv[1]))
    print(json.dumps(dict(tasks(sys.argv[2] == "1"))))
