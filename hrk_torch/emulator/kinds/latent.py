"""Fitting candidates to the pseudo-observations of a likelihood, and weighing them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.fitting.specification import Fit, prior_of
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.likelihoods.base import Likelihood, Normal, pseudo_sites
from hrk_torch.core.noise.exact import NoNoise
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.geometry import varying_inputs
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Groups, Runs
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.tuning import EMBEDDINGS, REGULARIZED
from hrk_torch.emulator.choosing.selection import heaviest
from hrk_torch.emulator.choosing.structures import (
    SCOUT,
    EmbeddingStructure,
    InformativeStructure,
    RegularizedStructure,
    Structure,
)
from hrk_torch.emulator.choosing.tuning import LATENT, WEIGHTS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Form, Task


class LatentCandidate(NamedTuple):
    """A structure, what it assumes, and whether it applies to n sites in d inputs."""

    words: str
    structure: Structure
    applies: Callable[[int, int], bool]


def _has_few_inputs(n: int, d: int) -> bool:
    return d < EMBEDDINGS.least_inputs


def _tells_slopes(n: int, d: int) -> bool:
    return _has_few_inputs(n, d) and n >= LATENT.sites_per_slope * (d + 1)


def _tells_curvature(n: int, d: int) -> bool:
    return _has_few_inputs(n, d) and n >= LATENT.sites_per_slope * (d + 1) * (d + 2) / 2


def _is_sparse(n: int, d: int) -> bool:
    return _has_few_inputs(n, d) and not _tells_slopes(n // 2, d)


MATERN = CORRELATIONS["matern52"]
STRUCTURES = {  # the first that applies is the pilot
    "firm": LatentCandidate("smooth over short distances", InformativeStructure(MATERN), _is_sparse),
    "shared": LatentCandidate(
        "smooth in the distance between the points", EmbeddingStructure(), lambda n, d: not _has_few_inputs(n, d)
    ),
    "plain": LatentCandidate("smooth", Structure(MATERN), _tells_slopes),
    "stretched": LatentCandidate("smooth, with the inputs stretched", SCOUT, _tells_slopes),
    "plane": LatentCandidate(
        "a linear trend with smooth departures",
        Structure(MATERN, trends.linear),
        lambda n, d: _tells_slopes(n, d) and not _tells_curvature(n, d),
    ),
    "bowl": LatentCandidate(
        "a quadratic trend with smooth departures", Structure(MATERN, trends.quadratic), _tells_curvature
    ),
    "firm_additive": LatentCandidate(
        "partly additive", RegularizedStructure(), lambda n, d: 1 < d <= REGULARIZED.most_additive_inputs
    ),
}


def structures_for(X: Tensor, encoding: Encoding) -> dict[str, Structure]:
    """Return the structures that apply to some encoded sites."""
    n = X.shape[-2]
    d = int(varying_inputs(X).max())
    allowed: list[trends.Basis] = [trends.constant]
    if encoding.has_every_level(X).all():
        allowed.append(trends.linear)
    if not encoding.indicators:
        allowed.append(trends.quadratic)
    return {
        name: structure
        for name, (_, structure, applies) in STRUCTURES.items()
        if applies(n, d) and structure.trend in allowed
    }


def latent_prior(form: Form, fit: Fit, runs: Runs) -> Prior:
    """Return a candidate's prior, with no noise."""
    return prior_of(form.specification(fit, Task(runs, NoNoise(fit.ratio))), fit, runs)


def latent_posterior(
    form: Form, fit: Fit, task: Task, likelihood: Likelihood, noise: Callable[[Process], PointFunction]
) -> Process:
    """Return a candidate's posterior. `noise` gives the variance of a new pseudo-observation, for the criteria."""
    prior = replace(latent_prior(form, fit, task.runs), is_rough=not task.noise.is_certain(task.runs))
    process = task.solver.condition(prior, pseudo_sites(prior, task.runs.X, likelihood))
    return process.with_noise(noise(process))


class LatentTrial(NamedTuple):
    """A fit, its pseudo-observations, and each site's latent distribution given the others."""

    structure: Structure
    fit: Fit
    observed: Normal
    left_out: Normal


def fit_working(structure: Structure, runs: Runs, encoding: Encoding, observed: Normal, earlier: Fit | None) -> Fit:
    """Fit a structure to pseudo-observations at the sites of some encoded runs."""
    each = all_members(runs.groups.first)
    working = Runs(runs.X, Groups(each, each), *observed, layout=runs.layout._replace(continuous=()))
    task = Task(working, KnownNoise(), units=encoding.common_units)
    return structure.fit(task) if earlier is None else structure.refit(task, earlier)


def judged(structure: Structure, fit: Fit, runs: Runs, likelihood: Likelihood) -> LatentTrial:
    """Find a fit's own pseudo-observations at the sites of some encoded runs, and leave each site out."""
    prior = latent_prior(structure.form, fit, runs)
    sites = pseudo_sites(prior, runs.X, likelihood)
    left_out = Normal(*KrigingProcess(prior, sites).leave_one_out())
    return LatentTrial(structure, fit, Normal(sites.y, sites.variance), left_out)


def weights_of(deviances: list[Tensor], log_priors: Tensor | float, runs: Runs) -> Tensor:
    """Return the `1 x K` weights of some trials, given their left-out deviances. With many sites, few are kept."""
    weights = (log_priors - LATENT.sharpness * torch.stack(deviances, -1).nan_to_num(torch.inf)).softmax(-1)
    most = WEIGHTS.most_refitted if runs.X.shape[-2] > WEIGHTS.choose_on else len(deviances)
    return heaviest(weights, most, LATENT.least * weights.amax(-1))
