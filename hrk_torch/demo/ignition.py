"""A campaign on the ignition of methane in Cantera, checked on fresh runs beside BoTorch's default model."""

import math
import warnings
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from hrk_torch.analysis import coverage, rmse, sensitivity
from hrk_torch.analysis.indices import Sensitivity
from hrk_torch.analysis.plots import draw_indices
from hrk_torch.campaign import Campaign
from hrk_torch.designs import latin_hypercube
from hrk_torch.inputs.arrays.checks import require
from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.inputs.spaces.space import as_space
from hrk_torch.support.words import percent

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

SPACE = {"T (K)": (1000, 1800), "p (Pa)": Real(1e5, 5e6, log=True), "equivalence": (0.4, 2), "H2 share": (0, 0.3)}
FIRST = 20
BUDGET = 40
FRESH = 100
RISE = 400.0  # in kelvin, which counts as ignition
LONGEST = 10.0  # in seconds, after which there is none


class IgnitionResult(NamedTuple):
    """The campaign, the delays of fresh runs, each model's predictions of those, and the ranked inputs."""

    campaign: Campaign
    truth: Tensor
    predictions: dict[str, Tensor]
    indices: Sensitivity


@cache
def _gas() -> Any:
    return require("cantera", "demo", "Methane ignition").Solution("gri30.yaml")


def ignite(run: dict[str, Any]) -> dict[str, float]:
    """Return how long methane with some hydrogen takes to ignite in air, at constant pressure, under GRI-Mech 3.0."""
    cantera = require("cantera", "demo", "Methane ignition")
    gas = _gas()
    gas.TP = run["T (K)"], run["p (Pa)"]
    gas.set_equivalence_ratio(run["equivalence"], {"CH4": 1 - run["H2 share"], "H2": run["H2 share"]}, "O2:1, N2:3.76")
    reactor = cantera.IdealGasConstPressureReactor(gas, clone=True)
    network = cantera.ReactorNet([reactor])
    hot = run["T (K)"] + RISE
    while network.time < LONGEST:
        then = network.time
        was = reactor.T
        now = network.step()
        if hot <= reactor.T:
            return {"delay (s)": then + (now - then) * (hot - was) / (reactor.T - was)}
    return {"delay (s)": math.nan}


def _stock(X: Tensor, Y: Tensor, test: Tensor) -> list[Tensor]:
    """Return the mean and the 95% interval of a `SingleTaskGP` that is set up as BoTorch recommends."""
    model = SingleTaskGP(X, Y, input_transform=Normalize(X.shape[-1]))
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its remarks are not about the demo
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        posterior = model.posterior(test, observation_noise=True)
        return [(posterior.mean + z * posterior.variance.sqrt()).detach() for z in (0, -1.96, 1.96)]


def compare() -> IgnitionResult:
    """Run the campaign, and print the errors and the ranked inputs."""
    _gas()
    print(f"\nThe ignition delay of methane in Cantera, from {FIRST} + {BUDGET - FIRST} runs", flush=True)
    campaign = Campaign(SPACE, n_initial=FIRST, seed=0).run(ignite, BUDGET)
    space = as_space(SPACE)
    test = latin_hypercube(FRESH, SPACE, seed=1)
    X = campaign.X
    Y = campaign.Y
    truth = test.new_tensor([list(ignite(run).values()) for run in space.records(test)])
    ours = campaign.model.predict(test)
    results = {
        "Emulator": [ours.mean, *ours.interval(observation_noise=True)],
        "SingleTaskGP": _stock(X, Y, test),
        "the same, told to take logs": [end.exp() for end in _stock(space.to_unit(X), Y.log(), space.to_unit(test))],
    }
    print(f"  {f'on {FRESH} fresh runs':28}{'RMSE (s)':>10}{'in 95% intervals':>20}{'median error':>16}")
    for name, (mean, lower, upper) in results.items():
        typical = float((mean / truth - 1).abs().median())
        print(f"  {name:28}{rmse(mean, truth):10.2g}{coverage(lower, upper, truth):20.0%}{percent(typical):>16}")
    indices = sensitivity(campaign.model)
    print(f"\n{indices}", flush=True)
    return IgnitionResult(campaign, truth, {name: parts[0] for name, parts in results.items()}, indices)


def draw(figure: "FigureBase", result: IgnitionResult) -> None:
    """Draw the predictions against the fresh runs, and the ranked inputs."""
    left, right = figure.subfigures(1, 2, width_ratios=[2, 1], squeeze=False)[0]
    panels = left.subplots(1, 2, sharex=True, sharey=True)
    ends = [result.truth.min(), result.truth.max()]
    for panel, colour, name in zip(panels, ("C0", "C3"), ("SingleTaskGP", "Emulator"), strict=True):
        predicted = result.predictions[name]
        is_positive = result.predictions[name] > 0
        panel.plot(ends, ends, color="grey", lw=0.8)
        panel.loglog(result.truth[is_positive], predicted[is_positive], ".", color=colour)
        negative = "" if is_positive.all() else f" ({int((~is_positive).sum())} below zero)"
        panel.set(title=f"Methane: {name}{negative}", xlabel="simulated delay (s)")
    panels[0].set_ylabel("predicted delay (s)")
    draw_indices(right, result.indices, 0)
    right.suptitle("Which inputs matter")
