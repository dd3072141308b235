"""Sensitivity, propagation, and curves."""

import math
import time

import numpy as np
import torch

from benchmarks.common import benchmark, header, row
from benchmarks.yardsticks import has_tables, read_table, split
from hrk_torch import HRK, Emulator, analysis, designs

BOX = [[-math.pi] * 3, [math.pi] * 3]
_PARTS = np.array([(1 + 0.1 * math.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * math.pi**8 * 8 / 225])
INDICES = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1]]) @ _PARTS / _PARTS.sum()


def ishigami(X):
    return X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin().square()


@benchmark
def ishigami_questions(settings):
    """Sobol indices and a 1% chance of exceeding, from 100 runs of the Ishigami function, over 40 designs."""
    threshold = np.quantile(ishigami(designs.latin_hypercube(settings.pick(4_000_000, 1000), BOX, 0)), 0.99)
    header("design", "worst index's error: median", "at worst", "within 0.03", "indices covered", "least", "1% covered")
    for design in settings.pick((designs.latin_hypercube, designs.maxpro), [designs.latin_hypercube]):
        errors, covered = [], []
        for seed in settings.seeds(40):
            X, options = design(settings.pick(100, 20), BOX, seed), {"seed": seed, **settings.pick({}, {"samples": 99})}
            model = Emulator(X, ishigami(X)).fit()
            found = analysis.sensitivity(model, BOX, **options)
            chance = analysis.propagate(model, BOX, **options).exceedance(threshold)
            parts = zip((found.first, *found.first_interval), (found.total, *found.total_interval), strict=True)
            value, lower, upper = (torch.cat(pair)[:, 0].numpy() for pair in parts)
            errors.append(np.abs(value - INDICES).max())
            covered.append([*((lower <= INDICES) & (upper >= INDICES)), bool(chance.lower <= 0.01 <= chance.upper)])
        *each, tail = np.mean(covered, 0)
        row(
            design.__name__,
            np.median(errors),
            max(errors),
            np.mean(np.array(errors) < 0.03),
            np.mean(each),
            min(each),
            tail,
        )


CURVES = {"cu_flyer_curves": (12, 120), "reaction_diffusion_field": (2, 35)}  # their inputs, and the runs to fit


@benchmark
def curves(settings):
    """Many outputs: the RMSE over the root of their mean variance, through a basis and by HRK on each."""
    if not has_tables(settings):
        return
    header("table", "seed", "model", "error", "95% coverage", "seconds to fit")
    for name, (d, runs) in CURVES.items():
        for seed in settings.seeds(3):
            train, test = (
                torch.tensor(part.to_numpy(float)) for part in split(read_table(settings.data, name), seed, runs)
            )
            for kind in (Emulator, HRK)[: 1 if seed else 2]:
                start = time.process_time()
                model, seconds = kind(train[:, :d], train[:, d:]).fit(), time.process_time() - start
                prediction, truth = model.predict(test[:, :d]), test[:, d:]
                error = analysis.rmse(prediction.mean, truth) / float(truth.var(0, correction=0).mean().sqrt())
                covered = analysis.coverage(*prediction.interval(observation_noise=True), truth)
                row(name, seed, kind.__name__, error, covered, seconds)
