"""The two yardsticks, against peers whose scores are in `recorded/`: test functions, and runs of real simulators."""

import json
import time
from pathlib import Path
from statistics import geometric_mean, mean

import numpy as np
import pandas as pd
import torch
from scipy import special

from benchmarks.accuracy import OTHERS, other_function
from benchmarks.common import benchmark, header, on_unit_cube, row, sample, scores, single_task_gp, unit_box
from hrk_torch import HRK, Campaign, Emulator, problems

FUNCTIONS, SIMULATORS, TABLES = (
    json.loads((Path(__file__).with_name("recorded") / f"{name}.json").read_text())
    for name in ("functions", "simulators", "tables")
)
# The runs of a one-shot design, and the first and the last number of runs of a campaign.
CASES = {
    "oscillator": (problems.Oscillator, 20, 10, 35),
    "xiong": (problems.Xiong, 20, 10, 25),
    "gramacy_lee": (problems.GramacyLee, 40, 20, 50),
    "cantilever": (problems.Cantilever, 40, 40, 70),
    "otl_circuit": (problems.OTLCircuit, 60, 60, 90),
    "piston": (problems.Piston, 70, 70, 100),
    "dette_pepelyshev": (problems.DettePepelyshev, 80, 80, 110),
    "borehole": (problems.Borehole, 80, 80, 110),
}
CATEGORICAL = ["satdrag_grace", "satdrag_champ", "building_energy", "diamond_humanity"]
UNSEEN_SPLIT = 9
FLOOR = 0.25  # of a function's ratio, so that one easy function cannot carry the overall one
PROBABILITIES = np.arange(0.025, 1, 0.05)


def peers_design(n, d, seed):
    """Return the Latin hypercube that the peers had. This generator's stream is the same in every NumPy."""
    rng = np.random.RandomState(seed)
    cells = np.column_stack([rng.permutation(n) for _ in range(d)])
    return torch.tensor((cells + rng.random_sample((n, d))) / n)


def function_scores(name, mode, seed, settings):
    problem, fixed, first, last = CASES[name]
    function, d = on_unit_cube(problem()), problem.dim
    X, test = peers_design(fixed if mode == "fixed" else first, d, seed), peers_design(2000, d, 9999)
    if mode == "fixed":
        return scores(HRK(X, function(X)).fit(), test, function(test))
    campaign = Campaign(unit_box(d), seed=seed)
    campaign.tell(X, function(X))
    campaign.run(function, settings.pick(last, first + 1), progress=False)
    return scores(campaign.model, test, function(test))


@benchmark
def functions(settings):
    """HRK on one-shot designs, and Campaign at its defaults, relative to the HRK paper's algorithm."""
    for mode, recorded in FUNCTIONS.items():
        header(mode, "RMSE ratio", "interval score ratio", "95% coverage")
        table = []
        for name in settings.pick(CASES, ["xiong"]):
            ours = np.array([function_scores(name, mode, seed, settings) for seed in settings.seeds()])
            ratios = ours[:, :2] / np.array(recorded[name]["paper_hrk"])[: len(ours), :2]
            table.append([*map(geometric_mean, ratios.T), mean(ours[:, 2])])
            row(name, *table[-1])
        *ratios, covered = zip(*table, strict=True)
        row("overall", *(geometric_mean(np.maximum(ratio, FLOOR)) for ratio in ratios), mean(covered))


def read_table(folder, name):
    return pd.read_csv(folder / f"{name}.csv.gz")


def split(frame, seed, runs):
    """Return the runs to fit, and up to 1,000 others."""
    order = np.random.RandomState(seed).permutation(len(frame))
    return frame.iloc[order[:runs]], frame.iloc[order[runs : runs + 1000]]


def real_cases(settings, seed):
    """Yield the first and the last output of each table with continuous inputs, at ten runs an input."""
    for name, entry in list(TABLES.items())[: settings.pick(None, 1)]:
        if f"{name}/{entry['outputs'][0]}/0" in SIMULATORS["botorch"]:
            frame, inputs = read_table(settings.data, name), entry["inputs"]
            for output in entry["outputs"]:
                parts = split(frame, seed, min(max(10 * len(inputs), 50), 200, int(0.6 * len(frame))))
                yield f"{name}/{output}/{seed}", [p[c].to_numpy(float) for p in parts for c in (inputs, output)]


def crps_and_coverage(prediction, y):
    """Return the CRPS of new runs from 20 quantiles, in units of their sd, and the 95% interval's coverage."""
    quantiles = torch.cat([prediction.quantile(p, observation_noise=True) for p in PROBABILITIES], -1).numpy()
    return _scored(quantiles, y)


def _scored(quantiles, y):
    gap = y[:, None] - quantiles
    crps = 2 * np.maximum(PROBABILITIES * gap, (PROBABILITIES - 1) * gap).mean() / y.std()
    return max(crps, 1e-4), np.mean((quantiles[:, 0] <= y) & (y <= quantiles[:, -1]))


def has_tables(settings):
    if settings.data is None or not any(settings.data.glob("*.csv.gz")):
        print("Skipped: pass --data FOLDER, with the simulators' tables.")
        return False
    return True


def our_scores(model_class, X, y, points, truth):
    """Return the CRPS, the coverage, and the processor's seconds for the fit."""
    start = time.process_time()
    model = model_class(X, y).fit()
    seconds = time.process_time() - start
    return *crps_and_coverage(model.predict(points), truth), seconds


def botorch_scores(X, y, points, truth):
    """Return the same for SingleTaskGP."""
    start = time.process_time()
    model = single_task_gp(torch.as_tensor(X), torch.as_tensor(y)[:, None])
    seconds = time.process_time() - start
    with torch.no_grad():
        posterior = model.posterior(torch.as_tensor(points)[:, None], observation_noise=True)
        quantiles = posterior.mean[:, 0] + posterior.variance[:, 0].sqrt() * torch.tensor(special.ndtri(PROBABILITIES))
    return *_scored(quantiles.numpy(), truth), seconds


def compared(ours, theirs):
    """Return the geometric mean and the worst of the CRPS ratios, and our mean and least coverage."""
    ours, theirs = np.array(ours), np.array(theirs)
    ratios = ours[:, 0] / theirs[:, 0]
    return geometric_mean(ratios), ratios.max(), ours[:, 1].mean(), ours[:, 1].min()


COMPARED = "CRPS ratio", "at worst", "95% coverage", "at worst"


@benchmark
def simulators(settings):
    """32 outputs of real simulators, in their own units, against recorded peers on the same split."""
    if not has_tables(settings):
        return
    cases = dict(real_cases(settings, 0))
    header("model", "peer", *COMPARED)
    for model_class in (Emulator, HRK):
        ours = [our_scores(model_class, *case) for case in cases.values()]
        for peer, recorded in SIMULATORS.items():
            row(model_class.__name__, peer, *compared(ours, [recorded[key] for key in cases]))


@benchmark
def unseen_split(settings):
    """The same outputs, on a split that played no part in choosing the defaults, against SingleTaskGP."""
    if not has_tables(settings):
        return
    cases = [case for _, case in real_cases(settings, UNSEEN_SPLIT)]
    theirs = np.array([botorch_scores(*case) for case in cases])
    header("model", *COMPARED, "time ratio")
    for model_class in (Emulator, HRK):
        ours = np.array([our_scores(model_class, *case) for case in cases])
        row(model_class.__name__, *compared(ours, theirs), ours[:, 2].sum() / theirs[:, 2].sum())


@benchmark
def categories(settings):
    """Emulator on tables with categories, from 120 runs, against SingleTaskGP on one-hot columns."""
    if not has_tables(settings):
        return
    header("table", *COMPARED)
    for name in settings.pick(CATEGORICAL, CATEGORICAL[-1:]):
        entry = TABLES[name]
        frame = read_table(settings.data, name).astype(dict.fromkeys(entry["categorical"], "category"))
        inputs = list(dict.fromkeys(entry["inputs"] + entry["categorical"]))
        ours, theirs = [], []
        for seed in settings.seeds(3):
            parts = split(frame, seed, 120)
            y, truth = (part[entry["outputs"][0]].to_numpy(float) for part in parts)
            X, points = (part[inputs] for part in parts)
            ours.append(our_scores(Emulator, X, y, points, truth))
            X, points = (pd.get_dummies(part).to_numpy(float) for part in (X, points))
            theirs.append(botorch_scores(X, y, points, truth))
        row(name, *compared(ours, theirs))


@benchmark
def emulator_functions(settings):
    """Emulator against SingleTaskGP on 15 functions of uqtestfuns: exact, and with undeclared noise."""
    header("noise over the response's sd", *COMPARED, "the median function's ratio")
    for noise in (0.0, 0.1):
        ours, theirs = [], []
        for name in settings.pick(OTHERS, OTHERS[:1]):
            function, d = other_function(name)
            cases = [noisy_case(function, d, noise, seed) for seed in settings.seeds(3)]
            ours.append(np.mean([our_scores(Emulator, *case) for case in cases], 0))
            theirs.append(np.mean([botorch_scores(*case) for case in cases], 0))
        row(noise, *compared(ours, theirs), np.median(np.divide(ours, theirs)[:, 0]))


def noisy_case(function, d, noise, seed):
    X, Y = sample(function, d, 20 if d == 1 else max(40, 10 * d), seed)
    test, truth = sample(function, d, 1000, 9999)
    rng = np.random.default_rng(seed)
    sd = noise * float(truth.std())
    y, runs = (values.numpy()[:, 0] + sd * rng.normal(size=len(values)) for values in (Y, truth))
    return X, y, test, runs
