"""Campaigns against Optuna and Ax, towards an optimum and towards a front."""

import json
import tempfile
from pathlib import Path
from statistics import geometric_mean, median

from benchmarks import optimizers
from benchmarks.common import benchmark, header, row, timed
from benchmarks.design_problems import several_goals, single_goals

RECORDED = Path(__file__).with_name("recorded") / "ax.json"  # Ax takes over an hour
SEEDS = 5


def outcome(optimizer, problem, settings):
    """Return the median score over the seeds, and the mean seconds of a step."""
    budget = settings.pick(50, 11)
    runs = [timed(list, optimizer(problem, budget, seed)) for seed in settings.seeds(SEEDS)]
    return median(problem.score(results) for results, _ in runs), sum(time for _, time in runs) / len(runs) / budget


def compare(problems, better, settings):
    header("problem, inputs", "Campaign", "Optuna", "Ax", "over the better", "seconds a step", "over Optuna's")
    recorded = json.loads(RECORDED.read_text())
    ratios = []
    for name, problem in list(problems.items())[: settings.pick(None, 1)]:
        ours, our_time = outcome(optimizers.ours, problem, settings)
        optuna, optunas_time = outcome(optimizers.optuna, problem, settings)
        ax = median(recorded[name])
        ratios.append(ours / better(optuna, ax))
        row(name, *(f"{score:.4g}" for score in (ours, optuna, ax)), ratios[-1], our_time, our_time / optunas_time)
    print(f"\nThe geometric mean of the ratios is {geometric_mean(max(ratio, 1e-3) for ratio in ratios):.3g}.")


@benchmark
def optima(settings):
    """The median regret after 50 runs, with each library at its defaults. Ax's is recorded."""
    compare(single_goals(), min, settings)


@benchmark
def fronts(settings):
    """The median hypervolume after 50 runs, likewise."""
    with tempfile.TemporaryDirectory() as folder:
        compare(several_goals(folder), max, settings)


@benchmark
def ax_scores(settings):
    """Ax's score for each problem and seed of optima and fronts, in the form of recorded/ax.json."""
    with tempfile.TemporaryDirectory() as folder:
        problems = list((single_goals() | several_goals(folder)).items())[: settings.pick(None, 1)]
        budget, seeds = settings.pick(50, 3), settings.seeds(SEEDS)
        print(json.dumps({name: [one.score(optimizers.ax(one, budget, s)) for s in seeds] for name, one in problems}))
