"""What the benchmarks share: settings, timing, tables and data."""

import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood

from hrk_torch.analysis import coverage, interval_score, rmse
from hrk_torch.designs.hypercubes import latin_hypercube, to_box

BENCHMARKS = {}


def benchmark(function):
    """Register a function of the settings under its own name."""
    BENCHMARKS[function.__name__] = function
    return function


@dataclass(frozen=True)
class Settings:
    quick: bool
    threads: int
    out: Path
    data: Path | None
    lgbb: Path | None
    deep_gp: Path | None
    device: str = "cpu"
    baseline: Path | None = None

    def pick(self, full, quick):
        """Return the value that suits the mode."""
        return quick if self.quick else full

    def seeds(self, count=10):
        """Return the seeds to run."""
        return range(self.pick(count, 1))

    def save(self, figure, name):
        """Write a figure to the output folder."""
        self.out.mkdir(parents=True, exist_ok=True)
        figure.savefig(self.out / f"{name}.png", dpi=80)
        print(f"Saved {name}.png")


def timed(function, *args, repeats=1):
    """Return the function's result and its median time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function(*args)
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return result, statistics.median(times)


def row(*cells):
    """Print one row of a Markdown table."""
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def header(*names):
    """Begin a Markdown table."""
    print()
    row(*names)
    print("|" + "---|" * len(names))


def unit_box(dimension):
    """Return the bounds of the unit cube."""
    return torch.tensor([[0.0] * dimension, [1.0] * dimension], dtype=torch.float64)


def on_unit_cube(problem):
    """Return a test problem as a function from `n x d` points of the unit cube to `n x 1` responses."""
    return lambda X: problem(to_box(X, problem.bounds))[..., None]


def sample(function, dimension, n, seed):
    """Return a Latin hypercube in the unit cube, and the function's values on it."""
    X = latin_hypercube(n, unit_box(dimension), seed)
    return X, function(X)


def scores(model, X, Y):
    """Return the RMSE, 95% interval score and coverage of one of our models."""
    prediction = model.predict(X)
    interval = prediction.interval()
    return rmse(prediction.mean, Y), interval_score(*interval, Y), coverage(*interval, Y)


def single_task_gp(X, Y):
    """Build and fit BoTorch's default model, as its documentation recommends."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1]))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def in_new_process(settings, setup, work):
    """Run two snippets in a new interpreter. Return the second's seconds, and peak MB before it and after it."""
    script = f"""
import time, torch, hrk_torch
from benchmarks.common import *
torch.set_num_threads({settings.threads})
def peak():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) / 1024 for line in status if line.startswith("VmHWM"))
{setup}
before, start = peak(), time.perf_counter()
{work}
print(time.perf_counter() - start, before, peak())
"""
    root = Path(__file__).parent.parent
    output = subprocess.run(
        [sys.executable, "-c", script], cwd=root, check=True, stdout=subprocess.PIPE, text=True
    ).stdout
    *printed, last = output.splitlines()
    for line in printed:
        print(line)
    return map(float, last.split())
