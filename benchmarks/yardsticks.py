"""The two yardsticks, against peers whose scores are in `recorded/`: test functions, and runs of real simulators."""

import json
import time
from pathlib import Path
from statistics import geometric_mean, mean

import numpy as np
import pandas as pd
import torch

from benchmarks.accuracy import OTHERS, other_function
from benchmarks.common import benchmark, header, on_unit_cube, row, sample, scores, single_task_gp, unit_box
from hrk_torch import HRK, Campaign, Emulator, HomGP, OrdinaryKriging, problems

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
ONE_HOT = {"satdrag_grace": 0.0765, "satdrag_champ": 0.0478, "building_energy": 0.0340, "diamond_humanity": 0.0109}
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


def real_cases(settings, first_seed=0):
    """Yield the first and the last output of each table with continuous inputs, at ten runs an input."""
    for name, entry in list(TABLES.items())[: settings.pick(None, 1)]:
        if f"{name}/{entry['outputs'][0]}/0" in SIMULATORS["release"]:
            frame, inputs = read_table(settings.data, name), entry["inputs"]
            for output in entry["outputs"]:
                for seed in (first_seed + k for k in settings.seeds(3)):
                    parts = split(frame, seed, min(max(10 * len(inputs), 50), 200, int(0.6 * len(frame))))
                    yield f"{name}/{output}/{seed}", [p[c].to_numpy(float) for p in parts for c in (inputs, output)]


def crps_and_coverage(prediction, y):
    """Return the CRPS of new runs from 20 quantiles, in units of their sd, and the 95% interval's coverage."""
    quantiles = torch.cat([prediction.quantile(p, observation_noise=True) for p in PROBABILITIES], -1).numpy()
    gap = y[:, None] - quantiles
    crps = 2 * np.maximum(PROBABILITIES * gap, (PROBABILITIES - 1) * gap).mean() / y.std()
    return max(crps, 1e-4), np.mean((quantiles[:, 0] <= y) & (y <= quantiles[:, -1]))


def summary(results):
    """Return the CRPS over release 0.1.0's and the coverage: overall, on the worst output and on the worst split."""
    rows = [
        (key.rsplit("/", 1)[0], np.log(got[0] / SIMULATORS["release"][key][0]), got[1]) for key, got in results.items()
    ]
    splits = pd.DataFrame(rows, columns=["output", "ratio", "coverage"])
    means = splits.groupby("output").mean()
    ratios = np.exp([means.ratio.mean(), means.ratio.max(), splits.ratio.max()])
    return *ratios, means.coverage.mean(), means.coverage.min(), splits.coverage.min()


def has_tables(settings):
    if settings.data is None or not any(settings.data.glob("*.csv.gz")):
        print("Skipped: pass --data FOLDER, with the simulators' tables.")
        return False
    return True


def score_models(models, cases):
    header("model", "CRPS ratio", "worst output", "worst split", "95% coverage", "worst output", "worst split")
    for model in models:
        results = {key: crps_and_coverage(model(X, y).fit().predict(new), truth) for key, (X, y, new, truth) in cases}
        row(model.__name__, *summary(results))


@benchmark
def simulators(settings):
    """32 outputs of real simulators, in their own units: CRPS relative to release 0.1.0's HRK, and coverage."""
    if has_tables(settings):
        cases = dict(real_cases(settings))
        score_models((Emulator, HRK, OrdinaryKriging, HomGP), cases.items())
        for peer, results in SIMULATORS.items():
            row(f"recorded: {peer}", *summary({key: results[key] for key in results.keys() & cases}))


@benchmark
def further_splits(settings):
    """The same outputs, on three splits that played no part in choosing the defaults."""
    if has_tables(settings):
        score_models((Emulator, HRK), list(real_cases(settings, first_seed=9)))


@benchmark
def emulator_time(settings):
    """Fitting the first seed of each real case, in turn with SingleTaskGP; processor seconds in all."""
    if not has_tables(settings):
        return
    fits, seconds = (lambda X, Y: Emulator(X, Y).fit(), single_task_gp), np.zeros(2)
    for key, (X, y, _, _) in real_cases(settings):
        for i, fit in enumerate(fits if key.endswith("/0") else ()):
            start = time.process_time()
            fit(torch.tensor(X), torch.tensor(y)[:, None])
            seconds[i] += time.process_time() - start
    header("Emulator", "SingleTaskGP", "ratio")
    row(*seconds, seconds[0] / seconds[1])


@benchmark
def categories(settings):
    """Emulator on tables with categories, from 120 runs; CRPS over release 0.1.0's HRK on one-hot columns."""
    if not has_tables(settings):
        return
    header("table", "CRPS ratio", "95% coverage")
    table = []
    for name, one_hot in settings.pick(ONE_HOT, {"diamond_humanity": ONE_HOT["diamond_humanity"]}).items():
        entry, results = TABLES[name], []
        frame = read_table(settings.data, name).astype(dict.fromkeys(entry["categorical"], "category"))
        inputs, output = list(dict.fromkeys(entry["inputs"] + entry["categorical"])), entry["outputs"][0]
        for seed in settings.seeds(3):
            train, test = split(frame, seed, 120)
            prediction = Emulator(train[inputs], train[output]).fit().predict(test)
            results.append(crps_and_coverage(prediction, test[output].to_numpy(float)))
        table.append(np.mean(results, 0) / [one_hot, 1])
        row(name, *table[-1])
    row("overall", geometric_mean(ratio for ratio, _ in table), mean(covered for _, covered in table))


@benchmark
def emulator_functions(settings):
    """Emulator on 15 functions of uqtestfuns: exact, and with undeclared noise of a tenth of their sd."""
    header("function", "CRPS / HRK's", "95% coverage", "with noise: CRPS / HRK's", "95% coverage")
    table = []
    for name in settings.pick(OTHERS, OTHERS[:1]):
        (function, d), results = other_function(name), []
        test, truth = sample(function, d, 1000, 9999)
        for seed in settings.seeds(3):
            (X, Y), rng = sample(function, d, 20 if d == 1 else max(40, 10 * d), seed), np.random.default_rng(seed)
            results.append([])
            for sd in (0.0, 0.1 * float(truth.std())):
                y, runs = (values.numpy()[:, 0] + sd * rng.normal(size=len(values)) for values in (Y, truth))
                ours, theirs = (crps_and_coverage(model(X, y).fit().predict(test), runs) for model in (Emulator, HRK))
                results[-1] += [ours[0] / theirs[0], ours[1]]
        table.append(_averages(results))
        row(name, *table[-1])
    row("overall", *_averages(table))


def _averages(rows):
    return [
        average(column) for average, column in zip((geometric_mean, mean) * 2, zip(*rows, strict=True), strict=True)
    ]
