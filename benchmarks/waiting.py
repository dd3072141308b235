"""How long people wait for fits, summaries, campaigns and commands, against another checkout of this project."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import benchmark, header, row, timed
from hrk_torch import Emulator, designs, problems

ROOT = Path(__file__).parent.parent


def seconds_in(checkout, settings, threads):
    """Time the tasks with the package that a checkout holds."""
    command = [sys.executable, ROOT / "benchmarks" / "waiting_tasks.py", str(threads), str(int(settings.quick))]
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


@benchmark
def waiting(settings):
    """Everyday tasks, over the same tasks in the checkout that --baseline names."""
    if settings.baseline is None:
        print("Skipped: pass --baseline FOLDER, a checkout of another commit.")
        return
    # The checkouts take turns and the quickest round counts, since a machine's speed drifts.
    rounds = [
        [seconds_in(checkout, settings, settings.threads) for checkout in (ROOT, settings.baseline)]
        for _ in range(settings.pick(3, 1))
    ]
    header("task", "seconds", "the baseline's", "ratio")
    for task in rounds[0][0]:
        ours, theirs = (min(times[task] for times in side) for side in zip(*rounds, strict=True))
        row(task, ours, theirs, ours / theirs)


@benchmark
def command_time(settings):
    """`hrk-torch predict` on a saved model, over importing torch and over importing BoTorch."""
    problem = problems.Piston()
    X = designs.latin_hypercube(settings.pick(70, 9), problem.bounds, 0)
    names = [f"x{i}" for i in range(problem.dim)]
    with tempfile.TemporaryDirectory() as name:
        model, points = Path(name, "piston.model"), Path(name, "points.csv")
        Emulator(dict(zip(names, X.T.numpy(), strict=True)), problem(X)).fit().save(model)
        np.savetxt(points, X.numpy(), delimiter=",", header=",".join(names), comments="")
        programs = {
            "predict": ["-c", "from hrk_torch.cli import main; raise SystemExit(main())", "predict", model, points],
            "torch": ["-c", "import torch"],
            "botorch": ["-c", "import botorch"],
        }

        def run(arguments):
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

        ours, torch, botorch = (timed(run, one, repeats=settings.pick(3, 1))[1] for one in programs.values())
    header("seconds", "over torch's import", "over BoTorch's")
    row(ours, ours / torch, ours / botorch)
