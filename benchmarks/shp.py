"""Table 1 of the SHP paper (Wang, Huang, Breidt and Davis 2008)."""

from statistics import mean, median

import numpy as np
import torch
from gpytorch.kernels import RBFKernel

from benchmarks.common import benchmark, header, row, timed
from hrk_torch import HRK, SHP, OrdinaryKriging
from hrk_torch.acquisition import sample_by_variance
from hrk_torch.analysis import rmse
from hrk_torch.designs import latin_hypercube

PAPER = {20: (0.513, 0.418), 40: (0.165, 0.114), 60: (0.075, 0.060)}  # the GP's and SHP's, under SHP's sampling
MODELS = {
    "SHP": lambda X, y: SHP(X, y, kernel="gaussian", isotropic=True).fit(),
    "stationary GP": lambda X, y: OrdinaryKriging(X, y, kernel=RBFKernel()).fit(),
    "HRK": lambda X, y: HRK(X, y).fit(),
}


def first_design(grid, rng):
    """Mark 12 grid points in the quadrant with the bumps and 8 outside it, each set near a Latin hypercube."""
    chosen, inside = torch.zeros(len(grid), dtype=torch.bool), (grid <= 2 + 1e-9).all(-1)
    while True:  # about a quarter of a hypercube of 11 falls in the quadrant
        others = latin_hypercube(11, [[-2, -2], [6, 6]], rng)
        if len(others := others[(others > 2).any(-1)]) == 8:
            break
    for region, points in ((inside, latin_hypercube(12, [[-2, -2], [2, 2]], rng)), (~inside, others)):
        for point in points:
            chosen[(grid - point).norm(dim=-1).masked_fill(chosen | ~region, torch.inf).argmin()] = True
    return chosen


@benchmark
def shp_table(settings):
    """Mean RMSE on the rest of a 21 x 21 grid, as SHP's adaptive sampling goes from 20 to 60 runs."""
    ticks = torch.linspace(-2, 6, 21, dtype=torch.float64)
    grid = torch.cartesian_prod(ticks, ticks)
    y = 10 * grid[:, 0] * torch.exp(-grid.square().sum(-1))
    errors, times = ({(n, name): [] for n in PAPER for name in MODELS} for _ in range(2))
    for seed in settings.seeds(50):
        rng = np.random.default_rng(seed)
        chosen = first_design(grid, rng)
        for n in PAPER:
            models = {name: timed(fit, grid[chosen], y[chosen]) for name, fit in MODELS.items()}
            for name, (model, seconds) in models.items():
                errors[n, name].append(rmse(model.predict(grid[~chosen]).mean, y[~chosen]))
                times[n, name].append(seconds)
            chosen |= (grid[:, None] == sample_by_variance(models["SHP"][0], grid[~chosen], 20, rng)).all(-1).any(-1)
    header("runs", *MODELS, "the paper's GP", "the paper's SHP", "SHP's time / HRK's")
    for n, published in PAPER.items():
        row(
            n,
            *(mean(errors[n, name]) for name in MODELS),
            *published,
            median(times[n, "SHP"]) / median(times[n, "HRK"]),
        )
