"""A random output that is a count, skewed, or often zero: its mean through a link, and a table of its runs."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from operator import itemgetter
from typing import Any, Self

import torch
from torch import Tensor

from hrk_torch.core.likelihoods.base import Normal
from hrk_torch.core.likelihoods.quasi import QuasiLikelihood
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.shaped import find_noise_shape
from hrk_torch.core.noise.varying import Latent, NoiseField, VaryingNoise
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.run_table import Dispersion, RunTable
from hrk_torch.core.posterior.warp import Link, Warp, WarpMap
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.emulator.choices import Block, Choices, Fitted
from hrk_torch.emulator.choosing.outliers import NORMAL_MAD
from hrk_torch.emulator.choosing.selection import Setting, enough_sites
from hrk_torch.emulator.choosing.structures import Structure
from hrk_torch.emulator.choosing.tuning import LATENT
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.kinds.base import Kind, Series, bounds_in_words
from hrk_torch.emulator.kinds.latent import (
    LatentTrial,
    fit_working,
    judged,
    latent_posterior,
    structures_for,
    weights_of,
)
from hrk_torch.emulator.kinds.residuals import Residuals, fit_dispersion, tabulate, without_each_run
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.models.observations.base import ObservationModel
from hrk_torch.models.observations.random_runs import TabulatedRuns

LEAST_RUNS = 12  # from which a distribution is judged
LEAST_FOR_FIELD = 40  # runs, from which the variance may follow the inputs as well as the mean
LEAST_SIGNAL = 0.02  # the latent variance, over that of the most precise pseudo-observations
MARGIN = 1e-3  # of the runs' mean: the least mean that has a place in the latent units


def misfits(left_out: Marginals, runs: Runs, warp: Warp) -> Tensor:
    """Say for which of some random outputs an ordinary fit will not do, given its left-out sites and its warp.

    Their residuals may not be normal under that warp, or its curvature may set the response apart from a run's mean.
    Or they are mostly scatter, whose size varies: a fit that weighs each run by that size then leans to the quiet ones.
    """
    mean, error = without_each_run(runs, Normal(left_out.mean, left_out.variance), left_out.noise)
    errors = (runs.y - mean) / (error + left_out.noise[:, runs.groups.of_run]).sqrt()
    count = errors.shape[-1]
    errors = errors - errors.mean(-1, keepdim=True)
    spread = errors.std(-1, keepdim=True).minimum(1.2 * errors.abs().median(-1, keepdim=True).values / NORMAL_MAD)
    shares = torch.special.ndtr((errors / (spread + TINY)).sort(-1).values)
    distance = (shares - (torch.arange(count, device=shares.device) + 0.5) / count).abs().amax(-1)

    ends = torch.stack([warp.inverse(left_out.mean + side * left_out.noise.sqrt()) for side in (-1, 1)])
    bias = (warp.forward(ends.mean(0))[0] - left_out.mean).abs() / left_out.variance.sqrt()
    is_misfit = (distance * math.sqrt(count) > LATENT.not_normal) | (bias.median(-1).values > LATENT.bias)

    sd = (ends[1] - ends[0]) / 2
    quiet, loud = sd.quantile(sd.new_tensor([0.1, 0.9]), -1)
    share = sd.square().mean(-1) / (warp.inverse(runs.y).var(-1) + TINY)
    is_misfit |= (loud > LATENT.uneven * quiet) & (share > LATENT.scattered) & (count >= LEAST_FOR_FIELD)
    return is_misfit & (runs.y.std(-1) > 1e-9) & (count >= LEAST_RUNS)


def _links(y: Tensor, is_positive: bool) -> dict[str, Warp]:
    """Return the links for `1 x N` runs. Each goes on straight above them, and a positive one ends in a logarithm."""
    if not is_positive:
        straight = map_tensors(itemgetter(0), candidate_warps(y))
        return {"identity": straight._replace(is_positive=torch.zeros_like(straight.is_positive))}
    mean = _usual(y)[:, None]
    ones = torch.ones_like(mean)
    high = y.amax(-1, keepdim=True).maximum(2 * mean)
    logarithm = Warp(ones, 0 * ones, mean, 0 * ones, MARGIN * mean, high, ones > 0, 0 * ones, ones)
    knee = LATENT.knee * mean
    return {"softplus": logarithm._replace(unit=knee, power=ones, low=knee), "logarithm": logarithm}


def _usual(y: Tensor) -> Tensor:
    """Return the mean of some runs. Where all are zero, it is that which half a count would give."""
    return torch.where(y.any(-1), y.mean(-1), 0.5 / y.shape[-1])


def _field(latent: Latent | None) -> NoiseField | None:
    return None if latent is None else NoiseField(latent, VaryingNoise().correlation)


def _evened(variance: Tensor, usual: Tensor) -> Tensor:
    """Draw variances towards the usual one. Weights that follow skewed runs too closely would bias their mean."""
    return variance.lerp(usual, LATENT.evenness)


def _likelihood(runs: Runs, link: Warp, dispersion: Dispersion, field: NoiseField | None) -> QuasiLikelihood:
    sites = runs.merge()
    weight = torch.where(sites.is_missing, 0.0, 1 / sites.variance)
    if field is not None:
        relative = field(runs.X).exp()
        weight = weight / _evened(relative, relative.mean())
    usual = dispersion(runs.y.nanmean())
    return QuasiLikelihood(link.prepared(), lambda mean: _evened(dispersion(mean), usual), sites.y, weight)


@dataclass(frozen=True)
class _WorkingNoise:
    """The variance of one more run's pseudo-observation."""

    link: WarpMap
    dispersion: Dispersion
    field: NoiseField | None
    process: Process

    def __call__(self, X: Tensor) -> Tensor:
        mean, steepness = self.link.inverse(self.process.mean(X))
        variance = self.dispersion(mean) * steepness.square()
        return variance if self.field is None else variance * self.field(X).exp()


class _Search:
    """Fits the mean and the variance function in turn, to the encoded runs of one output."""

    def __init__(self, runs: Runs, encoding: Encoding, is_positive: bool) -> None:
        self.runs = runs
        self.encoding = encoding
        self.is_positive = is_positive
        self.latent: Latent | None = None

    def begin(self, structure: Structure) -> None:
        """Take the first variance function from a Gaussian fit, which finds its noise together with its kernel.

        Held at too small a variance, a kernel would follow the noise, which would then seem smaller still.
        """
        y = self.runs.y
        centre = y.mean()
        unit = y.std() + 1e-6 * _usual(y) + TINY
        task = Task(replace(self.runs, y=(y - centre) / unit), ConstantNoise(), units=self.encoding.common_units)
        mean, variance = structure.condition(structure.fit(task), task).leave_one_out()
        mean = centre + unit * mean
        self.learn_dispersion(
            Normal(mean.maximum(LATENT.knee * centre) if self.is_positive else mean, unit**2 * variance)
        )

    def attempt(self, structure: Structure, link: Warp, pilot: LatentTrial | None) -> tuple[LatentTrial, Normal]:
        """Fit from a pilot's pseudo-observations. Return the trial, and the left-out means in the units of Y."""
        likelihood = _likelihood(self.runs, link, self.dispersion, _field(self.latent))
        observed = likelihood.first() if pilot is None else likelihood.update(pilot.left_out, pilot.observed)
        earlier = pilot.fit if pilot is not None and pilot.structure is structure else None
        fit = fit_working(structure, self.runs, self.encoding, observed, earlier)
        fit = replace(fit, variance=fit.variance.clamp_min(LEAST_SIGNAL * observed.variance.quantile(0.25)))
        trial = judged(structure, fit, self.runs, likelihood)
        return trial, likelihood.mean_of(trial.left_out)[0]

    def residuals(self, predicted: Normal) -> Residuals:
        runs = self.runs
        field = _field(self.latent)
        relative = torch.ones_like(predicted.mean) if field is None else field(runs.X).exp()
        replicates = max(runs.y.shape[-1] - runs.X.shape[-2], 1)
        pooled = (runs.merge().scatter.sum() / replicates).expand_as(predicted.mean)
        mean, error = without_each_run(runs, predicted, pooled)
        return Residuals(runs.y[0], mean[0], error[0], relative[0, runs.groups.of_run])

    def learn_dispersion(self, predicted: Normal) -> None:
        """Runs that are all alike show no variance, and are given Poisson's."""
        y = self.runs.y
        if y.min() == y.max():
            self.dispersion = Dispersion(y.new_ones(1), y.new_ones(1), LATENT.offset * _usual(y).abs())
        else:
            self.dispersion = fit_dispersion(self.residuals(predicted), self.is_positive)

    def learn_field(self, predicted: Normal) -> None:
        """Let the variance follow the inputs too, if the standardised residuals show that it does."""
        residuals = self.residuals(predicted)
        if len(residuals.y) >= LEAST_FOR_FIELD and residuals.y.std() > 0:
            standardized = replace(self.runs, y=((residuals.y - residuals.mean) / residuals.sd(self.dispersion))[None])
            shaped = find_noise_shape(standardized, torch.ones_like(predicted.mean[:, 0]) > 0, True, Dense())
            self.latent = None if shaped is None else shaped.latent
            self.learn_dispersion(predicted)

    def priors(self, links: list[Warp]) -> Tensor:
        """Favour the logarithm as far as the scatter is proportional to the mean: then effects tend to multiply."""
        is_logarithm = torch.cat([link.power[0] == 0 for link in links])
        return is_logarithm * LATENT.multiplicative * (self.dispersion.power - 1).clamp(-1, 1)

    def deviance(self, predicted: Normal, reference: Normal) -> Tensor:
        """Return the squared left-out errors of the runs, over the variances that some reference gives them."""
        site = self.runs.groups.of_run
        errors = self.runs.y[0] - predicted.mean[0, site]
        noise = self.dispersion(reference.mean[0, site]) * self.residuals(reference).relative
        variance = noise + site.bincount()[site] * reference.variance[0, site]  # replicates share their site's error
        return (errors.square() / _evened(variance, variance.mean())).sum()[None]


def _mixed(predictions: list[Normal], weights: Tensor) -> Normal:
    means, variances = (torch.stack(parts, -1) for parts in zip(*predictions, strict=True))
    return Normal((means * weights).sum(-1), (variances * weights).sum(-1))


@dataclass(frozen=True)
class Scattered(Kind):
    """The table of its runs, their mean, and any latent process by which their variance follows the inputs."""

    table: RunTable
    usual: Tensor
    latent: Latent | None = None

    name = "scattered"

    @classmethod
    def suits(cls, series: Series) -> bool:
        if not series.is_random or series.runs.y.numel() < LEAST_RUNS:
            return series.declared.kind == "count"
        return cls._is_count(series) or int(series.is_on_bound.sum()) > 1

    @staticmethod
    def _is_count(series: Series) -> bool:
        y = series.runs.y
        is_whole = bool((y % 1 == 0).all() and y.min() >= 0 and y.max() > y.min())
        return series.declared.kind == "count" or (series.declared.kind is None and is_whole)

    @classmethod
    def select(cls, series: Series, encoding: Encoding, setting: Setting, sites: Tensor | None) -> Choices:
        runs = encoding.runs(series.runs.at(enough_sites(series.runs, encoding) if sites is None else sites))
        y = series.runs.y
        floor, ceiling = series.bounds
        is_positive = bool(y.min() >= 0) and not -math.inf < floor < 0
        floor = max(floor, 0.0) if is_positive else floor
        search = _Search(runs, encoding, is_positive)
        links = _links(y, is_positive)
        structures = structures_for(runs.X, encoding)
        first = next(iter(structures.values()))

        search.begin(first)
        pilots = {}
        reference = None
        for name, link in links.items():
            pilot, predicted = search.attempt(first, link, None)
            if reference is None:
                pilot, reference = search.attempt(first, link, pilot)
                search.learn_dispersion(reference)
                search.learn_field(reference)
            pilots[name] = pilot
        assert reference is not None

        attempts = {}
        for (link_name, link), (name, structure) in product(links.items(), structures.items()):
            attempts[f"{name} {link_name}"] = link, *search.attempt(structure, link, pilots[link_name])
            setting.tick()
        warps, trials, predictions = map(list, zip(*attempts.values(), strict=True))
        weights = weights_of(
            [search.deviance(one, reference) for one in predictions], search.priors(warps), series.runs
        )

        predicted = _mixed(predictions, weights[0])
        search.learn_dispersion(predicted)
        table = tabulate(search.residuals(predicted), search.dispersion, floor, ceiling, cls._is_count(series))
        common = warps[int(weights.argmax())]
        candidates = {
            name: Fitted(trial.structure.form, trial.fit, weight, None if warp is common else warp)
            for name, warp, trial, weight in zip(attempts, warps, trials, weights.unbind(-1), strict=True)
        }
        kind = cls(map_tensors(lambda tensor: tensor[None], table), _usual(y), search.latent)
        return Choices(encoding, common, (Block(candidates, kind=kind).in_use(),))

    @classmethod
    def stored(cls, tensors: dict[str, Any]) -> Self:
        table = RunTable(**tensors["table"] | {"dispersion": Dispersion(**tensors["table"]["dispersion"])})
        return cls(table, tensors["usual"], Latent(**tensors["latent"]) if "latent" in tensors else None)

    def condition(self, candidate: Fitted, warp: Warp, task: Task) -> Process:
        field = _field(self.latent)
        likelihood = _likelihood(task.runs, warp, self.table.dispersion, field)
        noise = partial(_WorkingNoise, likelihood.link, self.table.dispersion, field)
        return latent_posterior(candidate.form, candidate.fit, task, likelihood, noise)

    def link(self) -> Link:
        floor = self.table.floor
        return Link(floor, self.table.ceiling, torch.zeros_like(floor).bool(), MARGIN * self.usual * (floor == 0))

    def observations(self) -> ObservationModel:
        return TabulatedRuns(self.table, _field(self.latent))

    def in_words(self) -> str:
        table = self.table
        what = "A count" if table.is_whole else "A random number whose runs are not Gaussian"
        bounds = bounds_in_words(float(table.floor), float(table.ceiling))
        return f"{what}{bounds and ', '}{bounds}. The mean is the expected value of a run."
