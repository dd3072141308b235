"""Inputs inferred from real measurements, and the chances of rare failures."""

import time
from statistics import median

import numpy as np
import pandas as pd
import uqtestfuns
from scipy import stats

from benchmarks.common import benchmark, header, row, timed
from benchmarks.yardsticks import TABLES, has_tables, read_table, split
from hrk_torch import Campaign, Emulator, analysis

OSCILLATOR = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05), "force": (1, 0.2), "t1": (1, 0.2)}
STANDARD = {"u1": stats.norm(), "u2": stats.norm()}
SHAFT = {
    "D": stats.norm(39, 0.1),
    "L": stats.norm(400, 0.1),
    "F": stats.gumbel_r(1342.481377, 272.89388),
    "T": stats.norm(250, 35),
    "S": stats.uniform(70, 10),
}


def oscillator(force):
    inputs = {name: stats.norm(*moments) for name, moments in (OSCILLATOR | {"force": force}).items()}
    return from_uqtestfuns("UndampedOscillator"), inputs


def from_uqtestfuns(name):
    """Return a function of a run that is above 0 where it fails."""
    margin = getattr(uqtestfuns, name)()
    return lambda run: -float(margin(np.array([list(run.values())]))[0])


def four_branches(run):
    total, difference = (run["u1"] + run["u2"]) / 2**0.5, run["u1"] - run["u2"]
    return -min(3 + 0.1 * difference**2 - abs(total), 7 / 2**0.5 - abs(difference))


def reliability_problems():
    """Return each problem's function and inputs, its published chance of failure, and the runs that it is allowed."""
    return {
        "oscillator": (*oscillator((1, 0.2)), 2.85e-2, 60),
        "oscillator, weaker force": (*oscillator((0.6, 0.1)), 9.09e-6, 60),
        "oscillator, weakest force": (*oscillator((0.45, 0.075)), 1.55e-8, 60),
        "Gayton's hat": (from_uqtestfuns("GaytonHat"), STANDARD, 2.85e-5, 60),
        "speed reducer shaft": (from_uqtestfuns("RSSpeedReducerShaft"), SHAFT, 7.73e-4, 60),
        "four branches": (four_branches, STANDARD, 2.22e-3, 100),
    }


def chance_after(function, inputs, runs, seed):
    campaign = Campaign(inputs, goal="exceedance", threshold=0, seed=seed).run(function, runs, progress=False)
    return [float(part) for part in campaign.exceedance]


@benchmark
def rare_failures(settings):
    """Campaigns with goal="exceedance", against the published chances."""
    header("problem", "runs", "median error", "worst", "intervals that hold", "their half-width", "seconds")
    for name, (function, inputs, truth, runs) in list(reliability_problems().items())[settings.pick(0, -1) :]:
        start = time.perf_counter()
        results = [chance_after(function, inputs, settings.pick(runs, 11), seed) for seed in settings.seeds()]
        errors = [abs(value / truth - 1) for value, _, _ in results]
        held = sum(lower <= truth <= upper for _, lower, upper in results) / len(results)
        width = median((upper - lower) / 2 / truth for _, lower, upper in results)
        row(name, runs, median(errors), max(errors), held, width, (time.perf_counter() - start) / len(results))


def aluminium(field, outputs):
    table = pd.read_csv(field / "al5083_flyer.csv").set_index("output")
    return table.value.to_dict(), table.sd.to_dict()


def copper(field, outputs):
    """Keep the simulated time that is nearest to each sample. The source gives no noise."""
    samples = pd.read_csv(field / "cu_flyer_curves.csv")
    times = np.array([float(name.removeprefix("v_")) for name in outputs])
    nearest = [np.abs(times - at).argmin() for at in samples.time_us if times[0] <= at <= times[-1]]
    velocities = np.interp(times, samples.time_us, samples.velocity)
    return {outputs[j]: velocities[j] for j in nearest}, None


@benchmark
def field_data(settings):
    """The inputs of two flyer-plate simulators, inferred from real impacts."""
    if not has_tables(settings):
        return
    header(
        "table", "discrepancy", "explained", "misfit per value", "RMSE before", "after", "held", "time over the fit's"
    )
    for name, read in {"al5083_flyer": aluminium, "cu_flyer_curves": copper}.items():
        table = split(read_table(settings.data, name), 0, settings.pick(120, 20))[0]
        inputs = TABLES[name]["inputs"] if name in TABLES else [one for one in table if not one.startswith("v_")]
        outputs = [column for column in table if column not in inputs]
        measured, noise_sd = read(settings.data.parent / "field", outputs)
        model, fit_seconds = timed(Emulator(table[inputs], table[outputs]).fit)
        values, columns = np.array(list(measured.values())), [outputs.index(key) for key in measured]
        before = np.sqrt(((table[list(measured)] - values) ** 2).to_numpy().mean())
        for discrepancy in (None, "rational"):
            posterior, seconds = timed(analysis.infer, model, measured, noise_sd, None, discrepancy, 0)
            prediction = posterior.predict()
            lower, upper = (end[0, columns].numpy() for end in prediction.interval(observation_noise=True))
            after = np.sqrt(((prediction.median[0, columns].numpy() - values) ** 2).mean())
            held = np.mean((lower <= values) & (values <= upper))
            misfit = posterior.least_misfit / len(values)
            row(name, discrepancy, posterior.explains, misfit, before, after, held, seconds / fit_seconds)
