"""`hrk-torch demo`: active learning with HRK and with ordinary kriging, on a test function and on real data."""

import os
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hrk_torch.acquisition import ALM
from hrk_torch.analysis import coverage, interval_score, rmse
from hrk_torch.analysis.canvas import new_figure
from hrk_torch.campaign import Campaign
from hrk_torch.models.kriging import HRK, OrdinaryKriging
from hrk_torch.problems import GramacyLee, load_sublimation

MODELS = {"ordinary kriging": OrdinaryKriging, "HRK": HRK}
COLOURS = {"ordinary kriging": "#1f77b4", "HRK": "#d62728"}


class Trial(NamedTuple):
    """One campaign's runs, and its RMSE, interval score and coverage after each number of them."""

    X: Tensor
    scores: dict[int, tuple[float, float, float]]


class Study(NamedTuple):
    """A comparison of the models on one problem."""

    title: str
    X: Tensor
    Y: Tensor
    n_initial: int
    trials: dict[str, Trial]


def _compare(title: str, simulator: Callable[[Tensor], Any], X: Tensor, Y: Tensor, sizes: range, **space: Any) -> Study:
    """Run each model's campaign with the paper's criterion, testing on the rows of X that it has not run."""
    trials = {}
    for name, model in MODELS.items():
        campaign, scores = Campaign(**space, n_initial=sizes[0], model=model, acquisition=ALM, seed=0), {}
        for budget in sizes:
            campaign.run(simulator, budget, progress=False)
            rest = ~(X[:, None] == campaign.X).all(-1).any(-1)
            prediction = campaign.model.predict(X[rest])
            lower, upper = prediction.interval(observation_noise=True)
            interval = lower, upper, Y[rest]
            scores[budget] = rmse(prediction.mean, Y[rest]), interval_score(*interval), coverage(*interval)
        trials[name] = Trial(campaign.X, scores)
    print(f"\n{title}: {sizes[0]} + {sizes[-1] - sizes[0]} runs")
    print(f"{'':18}{'runs':>6}{'RMSE':>10}{'interval score':>16}{'coverage':>10}")
    for name, trial in trials.items():
        for n in (sizes[0], sizes[-1]):
            print("{:18}{:6}{:10.3g}{:16.3g}{:10.2f}".format(name, n, *trial.scores[n]), flush=True)
    return Study(title, X, Y, sizes[0], trials)


def _draw(surface: Study, molecules: Study, path: str | os.PathLike[str]) -> None:
    figure = new_figure(12, 7.4)
    rows = figure.subplots(2, 3)
    for study, (*maps, curves), axes in zip((surface, molecules), rows, ("x", "principal component "), strict=True):
        for panel, (name, trial) in zip(maps, study.trials.items(), strict=True):
            if study is surface:
                panel.tricontourf(*study.X.T, study.Y[:, 0], levels=15, cmap="BrBG", alpha=0.6)
            else:
                panel.plot(*study.X.T[:2], ".", color="0.8", markersize=3)
            panel.plot(*trial.X[: study.n_initial].T[:2], "k.", label="first design", clip_on=False)
            panel.plot(
                *trial.X[study.n_initial :].T[:2], "o", color=COLOURS[name], markersize=5, label="chosen", clip_on=False
            )
            panel.set(title=f"{study.title}: {name}", xlabel=f"{axes}1", ylabel=f"{axes}2")
            curves.plot(
                list(trial.scores), [score[0] for score in trial.scores.values()], color=COLOURS[name], label=name
            )
        curves.set(
            title="Error on points not run",
            xlabel="runs",
            ylabel="RMSE",
            yscale="log" if study is surface else "linear",
        )
        curves.legend()
    for panel in rows[1][:2]:
        panel.legend()
    figure.savefig(path, dpi=90)


def run(path: str | os.PathLike[str]) -> None:
    """Print both tables, and save the figure."""
    function, ticks = GramacyLee(), torch.linspace(-2, 4, 50, dtype=torch.float64)
    grid = torch.cartesian_prod(ticks, ticks)
    surface = _compare("Gramacy-Lee", function, grid, function(grid)[:, None], range(20, 51), bounds=function.bounds)
    X, Y = load_sublimation()
    molecules = _compare("Sublimation", lambda x: Y[(x == X).all(-1)], X, Y, range(80, 136), candidates=X)
    print("\nThe sublimation enthalpy (kJ/mol) is noisy in these inputs, which limits both models.")
    print("Its data: Gharagheizi et al. (2013), through the `chemicals` package.")
    try:
        _draw(surface, molecules, path)
    except ImportError as error:
        print(f"No figure was saved. {error}", file=sys.stderr)
    else:
        print(f"Saved the figure to {path}.")
