"""Active learning with HRK and with ordinary kriging, on a surface that varies in one corner."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from hrk_torch.acquisition import ALM
from hrk_torch.analysis import coverage, rmse
from hrk_torch.campaign import Campaign
from hrk_torch.models.kriging import HRK, OrdinaryKriging
from hrk_torch.problems import GramacyLee

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

MODELS = {"ordinary kriging": OrdinaryKriging, "HRK": HRK}
FIRST = 20
LAST = 50


class Placement(NamedTuple):
    """One campaign's runs, and its error after each number of them."""

    X: Tensor
    errors: dict[int, float]


def _surface() -> tuple[Tensor, Tensor]:
    ticks = torch.linspace(-2, 4, 50, dtype=torch.float64)
    grid = torch.cartesian_prod(ticks, ticks)
    return grid, GramacyLee()(grid)


def compare() -> dict[str, Placement]:
    """Run each model's campaign with the paper's criterion, and print how it ended."""
    function = GramacyLee()
    grid, truth = _surface()
    trials = {}
    print(f"Gramacy and Lee's test function, from {FIRST} + {LAST - FIRST} runs")
    print(f"  {'':24}{'RMSE':>10}{'in 95% intervals':>20}")
    for name, model in MODELS.items():
        campaign = Campaign(function.bounds, n_initial=FIRST, model=model, acquisition=ALM, seed=0)
        errors = {}
        for budget in range(FIRST, LAST + 1):
            prediction = campaign.run(function, budget, progress=False).model.predict(grid)
            errors[budget] = rmse(prediction.mean, truth)
        lower, upper = prediction.interval(observation_noise=True)
        print(f"  {name:24}{errors[LAST]:10.2g}{coverage(lower, upper, truth):20.0%}", flush=True)
        trials[name] = Placement(campaign.X, errors)
    return trials


def draw(figure: "FigureBase", trials: dict[str, Placement]) -> None:
    """Draw where each model put its runs, and how its error fell."""
    *maps, curves = figure.subplots(1, 3)
    grid, truth = _surface()
    for panel, colour, (name, trial) in zip(maps, ("C0", "C3"), trials.items(), strict=True):
        panel.tricontourf(*grid.T, truth, levels=15, cmap="BrBG", alpha=0.6)
        panel.plot(*trial.X[:FIRST].T, "k.", label="first design", clip_on=False)
        panel.plot(*trial.X[FIRST:].T, "o", color=colour, markersize=5, label="chosen", clip_on=False)
        panel.set(title=f"Test function: {name}'s runs", xlabel="x1", ylabel="x2")
        curves.plot(list(trial.errors), list(trial.errors.values()), color=colour, label=name)
    maps[1].legend()
    curves.set(title="Error over the surface", xlabel="runs", ylabel="RMSE", yscale="log")
    curves.legend()
