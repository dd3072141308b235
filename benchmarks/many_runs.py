"""Fits to thousands of runs, and up to a million. Times are in Cholesky factorisations of a 2,000 x 2,000 matrix."""

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from benchmarks.common import benchmark, header, in_new_process, row, timed
from hrk_torch import HRK
from hrk_torch.analysis import coverage, rmse


def factorisation():
    return timed(torch.linalg.cholesky, torch.eye(2000, dtype=torch.float64) + 1, repeats=9)[1]


def uniform_runs(function, d, n, tests, seed=0):
    """Return runs at uniform random points with the response standardised, and others to test on."""
    X = torch.rand(n + tests, d, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    Y = function(X)
    Y = (Y - Y.mean()) / Y.std()
    return X[:n], Y[:n], X[n:], Y[n:]


def table_runs(settings, name, n, tests):
    frame = pd.read_csv(settings.data / f"{name}.csv.gz")
    values = torch.tensor(frame.to_numpy(float)[np.random.RandomState(0).permutation(len(frame))])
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
        setup += f"runs = uniform_runs(on_unit_cube(hrk_torch.problems.Piston()), 7, {n}, {tests})"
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
