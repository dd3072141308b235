"""An output that is yes or no: the chance of a 1, through the probit link. For exact runs, a classification."""

import math
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.likelihoods.base import Normal
from hrk_torch.core.likelihoods.probit import VARIANCES, Binomial
from hrk_torch.core.noise.constant import NoiseVariance
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Link, Warp
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Block, Choices, Fitted
from hrk_torch.emulator.choosing.selection import Setting, enough_sites
from hrk_torch.emulator.choosing.structures import Structure
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.kinds.base import Kind, Series
from hrk_torch.emulator.kinds.latent import (
    LatentTrial,
    fit_working,
    judged,
    latent_posterior,
    structures_for,
    weights_of,
)
from hrk_torch.emulator.warps import no_warp
from hrk_torch.models.observations.base import ObservationModel
from hrk_torch.models.observations.random_runs import BernoulliRuns

LEAST_VARIANCE = 0.05  # of the latent function. A few runs often make the likeliest one zero
ROUNDS = 2  # of the pilot
EXACT_ROUNDS = 4  # where the labels may part cleanly, and the variance must grow
MARGIN = 1e-6  # the least chance that has a place in the latent units
WORKING_NOISE = math.pi / 2  # the variance of a label's pseudo-observation, where the chance is a half


def _labels(runs: Runs) -> Binomial:
    """A run that is believed to come out as predicted is partly a 1, and partly a 0."""
    return Binomial(runs.groups.total(runs.y.nan_to_num(0.0)), runs.groups.total(1 - runs.y.nan_to_num(1.0)))


def _deviance(trial: LatentTrial, labels: Binomial) -> Tensor:
    score = trial.left_out.mean / (1 + trial.left_out.variance).sqrt()
    log_chances = labels.ones * torch.special.log_ndtr(score) + labels.zeros * torch.special.log_ndtr(-score)
    return -2 * log_chances.sum(-1)


@dataclass(frozen=True)
class Binary(Kind):
    """`share` is that of the runs which were 1."""

    share: Tensor

    name = "binary"

    @classmethod
    def suits(cls, series: Series) -> bool:
        kind = series.declared.kind
        return kind == "binary" or (
            kind is None and series.runs.y.unique().tolist() == [0, 1] and series.runs.y.numel() > 2
        )

    @classmethod
    def select(cls, series: Series, encoding: Encoding, setting: Setting, sites: Tensor | None) -> Choices:
        runs = encoding.runs(series.runs.at(enough_sites(series.runs, encoding) if sites is None else sites))
        labels = _labels(runs)

        def attempt(structure: Structure, observed: Normal, earlier: Fit | None) -> LatentTrial:
            fit = fit_working(structure, runs, encoding, observed, earlier)
            fit = replace(fit, variance=fit.variance.clamp(LEAST_VARIANCE, VARIANCES[-1]))
            setting.tick()
            return judged(structure, fit, runs, labels)

        structures = structures_for(runs.X, encoding)
        pilot = attempt(next(iter(structures.values())), labels.first(), None)
        for _ in range(1, ROUNDS if series.is_random else EXACT_ROUNDS):
            pilot = attempt(pilot.structure, pilot.observed, pilot.fit)
        trials = [
            attempt(one, pilot.observed, pilot.fit if one is pilot.structure else None) for one in structures.values()
        ]
        weights = weights_of([_deviance(trial, labels) for trial in trials], 0.0, series.runs).unbind(-1)
        candidates = {
            name: Fitted(trial.structure.form, trial.fit, weight)
            for name, trial, weight in zip(structures, trials, weights, strict=True)
        }
        warp = map_tensors(itemgetter(0), no_warp(runs.y))
        return Choices(encoding, warp, (Block(candidates, kind=cls(series.runs.y.mean(-1))).in_use(),))

    def condition(self, candidate: Fitted, warp: Warp, task: Task) -> Process:
        noise = NoiseVariance(torch.full_like(self.share, WORKING_NOISE))
        return latent_posterior(candidate.form, candidate.fit, task, _labels(task.runs), lambda _: noise)

    def link(self) -> Link:
        zero = self.share.new_zeros(1)
        return Link(zero, zero + 1, zero == 0, zero + MARGIN)

    def observations(self) -> ObservationModel:
        return BernoulliRuns()

    def in_words(self) -> str:
        return f"Yes or no, with {float(self.share):.0%} of the runs at 1. The mean is the chance of a 1."
