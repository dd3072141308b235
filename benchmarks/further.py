"""Runs with gradients, and cheaper runs."""

import time
from functools import cache
from statistics import geometric_mean, mean

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.common import benchmark, header, row, timed
from benchmarks.yardsticks import crps_and_coverage, has_tables, read_table, split
from hrk_torch import Campaign, Emulator, Fidelity, Real
from hrk_torch.designs import latin_hypercube

GRADIENT_RUNS = {"naca0012_lift": 20, "naca0012_drag": 20, "onera_m6_drag": 12, "mhd_speed": 15, "single_diode_pv": 15}
MESH_COSTS = {"mesh0": 0.00114, "mesh1": 0.01177, "mesh2": 0.04, "mesh3": 0.3554, "mesh4": 1.0}
AIRFOIL_INPUTS = [f"x{i}" for i in range(1, 7)]
PLATE = {
    "x": Real(0.15, 0.85),
    "y": Real(0.15, 0.85),
    "spreader": Real(0.1, 0.9),
    "contrast": Real(2, 40, log=True),
    "cooling": Real(2, 30, log=True),
}
CELLS = {"coarse": 16, "fine": 64}
PLATE_COSTS = [1, 16]  # the numbers of cells. The solver's times differ by about as much


def gradient_table(folder, name):
    """Return a table, its inputs, its output and the columns of its derivatives."""
    frame = read_table(folder, name)
    derivatives = [column for column in frame if column.startswith("d_")]
    inputs = [column[2:] for column in derivatives]
    (output,) = set(frame) - {*inputs, *derivatives}
    return frame, inputs, output, derivatives


def fit_and_score(train, test, inputs, output, **options):
    model, seconds = timed(Emulator(train[inputs], train[output], **options).fit)
    return *crps_and_coverage(model.predict(test[inputs]), test[output].to_numpy()), seconds


@benchmark
def gradients(settings):
    """Emulator with adjoint gradients, and with noise in their place, over Emulator on the values alone."""
    if not has_tables(settings):
        return
    header("table", "runs", "CRPS ratio", "95% coverage", "time ratio", "CRPS ratio with noise")
    for name, runs in settings.pick([*GRADIENT_RUNS.items(), ("onera_m6_lift", 200)], [("mhd_speed", 15)]):
        frame, inputs, output, derivatives = gradient_table(settings.data, name)
        results = []
        for seed in settings.seeds(3 if runs < 100 else 1):
            train, test = split(frame, seed, runs)
            given = train[derivatives]
            noise = given.std() * pd.DataFrame(
                np.random.default_rng(seed).normal(size=given.shape), columns=derivatives
            )
            alone, real, useless = (
                fit_and_score(train, test, inputs, output, gradients=G) for G in (None, given, noise)
            )
            results.append((real[0] / alone[0], real[1], real[2] / alone[2], useless[0] / alone[0]))
        ratio, covered, slower, harm = zip(*results, strict=True)
        row(name, runs, geometric_mean(ratio), mean(covered), geometric_mean(slower), geometric_mean(harm))


def plate_temperature(run):
    """Return the peak temperature of a square plate by finite volumes.

    A chip at (x, y) heats it, beside a fixed one. A strip of another conductivity spreads the heat to two cooled edges.
    """
    n = CELLS[run.get("mesh", "fine")]
    centres = (np.arange(n) + 0.5) / n
    x, y = np.meshgrid(centres, centres, indexing="ij")
    conductivity = 1 + (run["contrast"] - 1) * np.exp(-(((y - run["spreader"]) / 0.08) ** 2))
    chips = (run["x"], run["y"]), (0.3, 0.65)
    source = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.07**2) for a, b in chips) / (np.pi * 0.07**2)

    steps = sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))
    differences = sparse.vstack([sparse.kron(steps, sparse.eye(n)), sparse.kron(sparse.eye(n), steps)])
    faces = 2 / (abs(differences) @ (1 / conductivity).ravel())
    edges = np.zeros((n, n))
    edges[[0, -1]] = 1 / (n / run["cooling"] + 0.5 / conductivity[[0, -1]])
    matrix = differences.T @ sparse.diags(faces) @ differences + sparse.diags(edges.ravel())
    return float(spsolve(matrix.tocsc(), source.ravel() / n**2).max())


def plate_merit(run):
    """Add to the temperature the price of the cooling and of the strip, so that the best design is not in a corner."""
    return plate_temperature(run) + 0.004 * run["cooling"] + 0.003 * run["contrast"]


@cache
def plate_test(count):
    runs = [dict(zip(PLATE, x, strict=True)) for x in latin_hypercube(count, PLATE, seed=99).tolist()]
    return runs, np.array([plate_merit(run) for run in runs])


def on_plate(settings, goal, seed, has_levels):
    """Return a campaign's RMSE, or the best value that it found, and its number of runs."""
    space = PLATE | {"mesh": Fidelity(list(CELLS), PLATE_COSTS)} if has_levels else PLATE
    campaign = Campaign(space, goal=goal, seed=seed).run(plate_merit, settings.pick(16, 5), progress=False)
    if goal == "minimize":
        return campaign.best[1], len(campaign.X)
    runs, truth = plate_test(settings.pick(300, 5))
    return rmse(campaign, runs, truth), len(campaign.X)


def rmse(campaign, X, truth):
    return float(np.sqrt(np.mean((campaign.model.predict(X).mean[:, 0].numpy() - truth) ** 2)))


def on_airfoil(settings, goal, seed, has_levels):
    """The same for the drag, with the table as a pool. No test point is in it at any level."""
    table = pd.read_csv(settings.data.parent / "fidelities" / "airfoil_five_meshes.csv.gz")
    finest = table[table.fidelity == "mesh4"].sample(frac=1, random_state=seed)
    test = finest.head(len(finest) // 3)
    is_tested = table.set_index(AIRFOIL_INPUTS).index.isin(test.set_index(AIRFOIL_INPUTS).index)
    pool = table[~is_tested & (has_levels | (table.fidelity == "mesh4"))]
    space = dict.fromkeys(AIRFOIL_INPUTS, Real(0, 1))
    if has_levels:
        space["fidelity"] = Fidelity(list(MESH_COSTS), list(MESH_COSTS.values()))
    drag = pool.set_index([*AIRFOIL_INPUTS, "fidelity"]).drag.to_dict()

    def look_up(run):
        return drag[(*(run[name] for name in AIRFOIL_INPUTS), run.get("fidelity", "mesh4"))]

    campaign = Campaign(space, candidates=pool, goal=goal, seed=seed)
    campaign.run(look_up, settings.pick(16, 5), progress=False)
    if goal == "minimize":
        return campaign.best[1], len(campaign.X)
    return rmse(campaign, test[AIRFOIL_INPUTS], test.drag.to_numpy()), len(campaign.X)


@benchmark
def fidelities(settings):
    """Campaigns that may use cheaper runs, against those that may not, at the cost of 16 runs of the last level."""
    problems = {"plate": on_plate} | ({"airfoil": on_airfoil} if has_tables(settings) else {})
    header("problem", "goal", "without", "with", "ratio", "worst seed's", "runs", "seconds")
    for name, problem in problems.items():
        for goal in settings.pick(("emulate", "minimize"), ("minimize",)):
            start = time.perf_counter()
            without = np.array([problem(settings, goal, seed, False)[0] for seed in settings.seeds(3)])
            results, runs = np.transpose([problem(settings, goal, seed, True) for seed in settings.seeds(3)])
            ratios, seconds = results / without, (time.perf_counter() - start) / len(runs)
            row(name, goal, without.mean(), results.mean(), geometric_mean(ratios), ratios.max(), runs.mean(), seconds)
