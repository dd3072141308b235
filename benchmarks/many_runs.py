"""Fits to thousands of runs, and up to a million. Times are in Cholesky factorisations of a 2,000 x 2,000 matrix."""

from statistics import geometric_mean, median

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

from benchmarks.common import benchmark, header, in_new_process, on_unit_cube, row, scores, timed
from hrk_torch import HRK, OrdinaryKriging, problems
from hrk_torch.analysis import coverage, rmse


def factorisation():
    return timed(torch.linalg.cholesky, torch.eye(2000, dtype=torch.float64) + 1, repeats=9)[1]


def uniform_runs(function, d, n, tests, seed=0):
    """Return runs at uniform random points with the response standardised, and others to test on."""
    X = torch.rand(n + tests, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    Y = function(X)
    Y = (Y - Y.mean()) / Y.std()
    return X[:n], Y[:n], X[n:], Y[n:]


def table_runs(settings, name, n, tests, columns=None):
    frame = pd.read_csv(settings.data / f"{name}.csv.gz")
    values = torch.tensor(
        frame[columns or frame.columns].to_numpy(float)[np.random.RandomState(0).permutation(len(frame))]
    )
    return values[:n, :-1], values[:n, -1:], values[-tests:, :-1], values[-tests:, -1:]


def fit_and_score(X, Y, test, truth):
    prediction = HRK(X, Y).fit().predict(test)
    return rmse(prediction.mean, truth), coverage(*prediction.interval(observation_noise=True), truth)


@benchmark
def many_runs(settings):
    """HRK's fit and 4,000 predictions on the piston function, each size in a new process, and on kin40k."""
    tests, unit, table = settings.pick(4000, 20), factorisation(), []
    settings.out.mkdir(parents=True, exist_ok=True)
    header("runs", "factorisations", "peak MB", "RMSE", "coverage")
    for n in settings.pick([100, 300, 1000, 3000, 10_001, 30_000, 100_000, 1_000_000], [100]):
        setup = "from benchmarks.many_runs import *; HRK(torch.rand(9, 2), torch.rand(9)).fit()\n"
        setup += f"runs = uniform_runs(on_unit_cube(problems.Piston()), 7, {n}, {tests})"
        path = (settings.out / "scores.txt").resolve()
        seconds, _, peak = in_new_process(settings, setup, f"np.savetxt({str(path)!r}, fit_and_score(*runs))")
        table.append((n, seconds / unit, peak, *np.loadtxt(path).tolist()))
        row(f"{n:,}", round(seconds / unit), round(peak), *table[-1][3:])
    if settings.data is not None and not settings.quick:
        result, seconds = timed(fit_and_score, *table_runs(settings, "kin40k", 36_000, tests))
        row("kin40k, 36,000", round(seconds / unit), "", *result)

    figure, (sizes, *columns) = Figure(figsize=(11, 3.2), layout="constrained"), zip(*table, strict=True)
    titles = "time, in factorisations", "peak memory, MB", "RMSE over the response's sd"
    for axes, values, title in zip(figure.subplots(1, 3), columns, titles, strict=False):
        axes.loglog(sizes, values, "o-")
        axes.axvline(10_000, color="0.7", linestyle=":")
        axes.set(title=title, xlabel="runs (exact to the left of the dots)")
    settings.save(figure, "many_runs")


@benchmark
def many_noisy_runs(settings):
    """What the rational scale gains on 50,000 runs of Gramacy and Lee's surface, with noise of 0.3 of its sd."""
    header("seed", "HRK's RMSE", "stationary RMSE", "HRK's coverage", "stationary coverage")
    for seed in settings.seeds(3):
        sizes = settings.pick((50_000, 2000), (600, 20))
        X, Y, test, truth = uniform_runs(on_unit_cube(problems.GramacyLee()), 2, *sizes, seed)
        Y = Y + 0.3 * torch.randn_like(Y)
        ours, plain = (scores(kind(X, Y, neighbors=300).fit(), test, truth) for kind in (HRK, OrdinaryKriging))
        row(seed, ours[0], plain[0], ours[2], plain[2])


@benchmark
def exact_fits(settings):
    """HRK's exact fit to 2,000 runs: the median time and the geometric mean RMSE over three designs."""
    from benchmarks.accuracy import other_function  # its imports would count towards the memory of `many_runs`
    from benchmarks.yardsticks import TABLES

    n, unit = settings.pick(2000, 50), factorisation()
    functions = {"piston": (on_unit_cube(problems.Piston()), 7), "wing weight": other_function("WingWeight")}
    functions["borehole"] = on_unit_cube(problems.Borehole()), 8
    cases = {name: [uniform_runs(*f, n, 2000, seed) for seed in settings.seeds(3)] for name, f in functions.items()}
    if settings.data is not None:
        cases["kin40k"] = [table_runs(settings, "kin40k", n, 2000)]
        entry = TABLES["single_diode_pv"]
        cases["single_diode_pv"] = [
            table_runs(settings, "single_diode_pv", n, 1000, entry["inputs"] + entry["outputs"][:1])
        ]
    header("case", "seconds", "factorisations", "RMSE")
    for name, designs in cases.items():
        results = [(*timed(lambda X, Y: HRK(X, Y).fit(), X, Y), test, truth) for X, Y, test, truth in designs]
        seconds = median(result[1] for result in results)
        errors = [rmse(model.predict(test).mean, truth) for model, _, test, truth in results]
        row(name, seconds, round(seconds / unit), geometric_mean(errors))


@benchmark
def two_threads(settings):
    """HRK's exact fit to 2,000 piston runs, on one thread and on two in turn; medians over five designs."""
    seconds = {1: [], 2: []}
    for seed in settings.seeds(5):
        X, Y, *_ = uniform_runs(on_unit_cube(problems.Piston()), 7, settings.pick(2000, 50), 2000, seed)
        for threads, times in seconds.items():
            torch.set_num_threads(threads)
            with threadpool_limits(threads):
                times.append(timed(lambda X, Y: HRK(X, Y).fit(), X, Y)[1])
    torch.set_num_threads(settings.threads)
    header("seconds on one thread", "on two", "ratio")
    row(*map(median, seconds.values()), median(one / two for one, two in zip(*seconds.values(), strict=True)))
