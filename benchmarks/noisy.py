"""Noisy simulators: hetGP's data sets, hetGPy's speed, and a scale and a noise that both vary."""

from statistics import mean

import hetgpy
import numpy as np
import pandas as pd
import torch

from benchmarks.common import benchmark, header, in_new_process, on_unit_cube, row, sample, timed, unit_box
from hrk_torch import HRK, HetGP, HetTP, HomGP
from hrk_torch.analysis import coverage, proper_score, rmse
from hrk_torch.core.runs import group_runs
from hrk_torch.designs import latin_hypercube
from hrk_torch.problems import SIR, GramacyLee


def has_data(settings):
    return settings.data is not None and (settings.data / "mcycle.csv").exists()


def read(folder, name, inputs, response):
    table = pd.read_csv(folder / f"{name}.csv")
    return torch.tensor(table[inputs].to_numpy()), torch.tensor(table[[response]].to_numpy())


def ato(folder, sites):
    inputs = [f"x{i}" for i in range(1, 9)]
    X, Y = read(folder, "ato_train", inputs, "y")
    keep = group_runs(X).of_run < sites
    return X[keep], Y[keep], *read(folder, "ato_test", inputs, "y")


def noisy_scores(model, X, Y):
    """Return the proper score and the 95% coverage on noisy runs."""
    prediction = model.predict(X)
    score = proper_score(prediction.mean, prediction.variance + prediction.noise_variance, Y)
    return np.array([score, coverage(*prediction.interval(observation_noise=True), Y)])


@benchmark
def noisy_data(settings):
    """The proper score (coverage) on hetGP's data sets."""
    if not has_data(settings):
        print("Skipped: pass --data FOLDER, with hetGP's data sets.")
        return
    small = {"mcycle": read(settings.data, "mcycle", ["times"], "accel")}
    for name, inputs in (("bfs_exp", ["theta"]), ("bfs_gamma", ["beta", "alpha"])):
        X, Y = read(settings.data, name, inputs, "bf")
        small[name] = X.log10(), Y.log()
    models = HomGP, HetGP, HetTP
    header("data", *(model.__name__ for model in models))
    for name, (X, Y) in small.items():
        folds = group_runs(X).of_run % 10 == torch.arange(10)[:, None]
        results = [
            sum(noisy_scores(m(X[~f], Y[~f]).fit(), X[f], Y[f]) * int(f.sum()) for f in folds) / len(X) for m in models
        ]
        row(f"{name}, cross-validated", *("{:.3f} ({:.2f})".format(*result) for result in results))
    X, Y, test, truth = ato(settings.data, 300)
    row("ATO, 300 sites", *("{:.3f} ({:.2f})".format(*noisy_scores(m(X, Y).fit(), test, truth)) for m in models))
    setup = (
        "from benchmarks.noisy import *; from pathlib import Path\n"
        f"X, Y, P, T = ato(Path({str(settings.data.resolve())!r}), {settings.pick(1000, 50)})"
    )
    work = "print('\\nATO, all sites: HetGP scores %.3f (%.2f)' % tuple(noisy_scores(HetGP(X, Y).fit(), P, T)))"
    seconds, before, after = in_new_process(settings, setup, work)
    print(f"in {seconds:.1f} s, with {after - before:.0f} MB added to a peak of {after:.0f} MB")


def expected_score(prediction, truth, noise_sd):
    """Return the proper score's expectation over noisy runs, given their true mean and sd."""
    variance = prediction.variance + prediction.noise_variance
    return proper_score(prediction.mean, variance, truth) - float((noise_sd.view_as(variance) ** 2 / variance).mean())


def hetgpy_fit(X, Y):
    model = hetgpy.hetGP()
    model.mle(X.numpy(), Y[:, 0].numpy(), covtype="Matern5_2", settings={"trace": -1})
    return model


def sir_runs(sites, most, seed=0):
    counts = torch.tensor(np.random.default_rng(seed).integers(1, most + 1, sites))
    X = latin_hypercube(sites, unit_box(2), seed).repeat_interleave(counts, 0)
    return X, SIR(seed)(X)[:, None]


@benchmark
def noisy_time(settings):
    """Fitting HetGP, against hetGPy with the Matern 5/2 kernel."""
    sites = settings.pick(200, 20)
    problems = {"SIR": (*sir_runs(sites, 100), *sample(on_unit_cube(SIR(1)), 2, 5000, 1))}
    if has_data(settings):
        problems["ATO"] = ato(settings.data, settings.pick(300, 30))
    header("data", "runs", "HetGP seconds", "hetGPy seconds", "ratio", "HetGP score", "hetGPy score")
    for name, (X, Y, test, truth) in problems.items():
        ours, our_time = timed(lambda X, Y: HetGP(X, Y).fit(), X, Y, repeats=3)
        theirs, their_time = timed(hetgpy_fit, X, Y)
        peer = theirs.predict(test.numpy())
        their_score = proper_score(peer["mean"], peer["sd2"] + peer["nugs"], truth)
        row(name, len(X), our_time, their_time, their_time / our_time, noisy_scores(ours, test, truth)[0], their_score)
    header("SIR runs", "HetGP seconds")
    for most in (100, 1000):
        X, Y = sir_runs(sites, most)
        row(len(X), timed(lambda X, Y: HetGP(X, Y).fit(), X, Y, repeats=5)[1])


def noisy_gramacy_lee(X):
    """Return the surface and its noise's sd, which rises tenfold across the first input."""
    return on_unit_cube(GramacyLee())(X), 0.005 * 10 ** X[:, :1]


@benchmark
def scale_and_noise(settings):
    """Gramacy-Lee with varying noise, from 100 sites of 3 runs; means over seeds."""
    test, results = latin_hypercube(2000, unit_box(2), 9999), []
    truth, test_sd = noisy_gramacy_lee(test)
    for seed in settings.seeds():
        torch.manual_seed(seed)
        X = latin_hypercube(settings.pick(100, 20), unit_box(2), seed).repeat(3, 1)
        Y = torch.normal(*noisy_gramacy_lee(X))
        predictions = [model.fit().predict(test) for model in (HRK(X, Y, noise="varying"), HetGP(X, Y))]
        expected = [expected_score(p, truth, test_sd) for p in predictions]
        results.append([*(rmse(p.mean, truth) for p in predictions), *expected])
    header("HRK's RMSE", "HetGP's", "HRK's expected score", "HetGP's", "seeds on which HRK wins both")
    wins = sum(a < b and c > d for a, b, c, d in results)
    row(*map(mean, zip(*results, strict=True)), f"{wins} of {len(results)}")
