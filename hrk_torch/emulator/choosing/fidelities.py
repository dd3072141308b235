"""Which cheaper levels of a fidelity help to predict its last.

All levels share one kernel. So a level that has nothing to do with the last would spoil it, however
little weight its runs got. It is set aside before any candidate is fitted.
"""

import math
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.batches import all_members, evenly, map_tensors
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choosing.selection import enough_sites
from hrk_torch.emulator.choosing.sizes import level_sizes, sized
from hrk_torch.emulator.choosing.structures import SCOUT
from hrk_torch.emulator.choosing.transforms import transformed_runs
from hrk_torch.emulator.choosing.trials import Trial, complexity_penalty, judged, log_crps
from hrk_torch.emulator.choosing.tuning import FIDELITIES
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.runs.curves import LEAST_POINTS
from hrk_torch.inputs.spaces.space import Space


class _Scout(NamedTuple):
    """A quick fit to some runs of one output."""

    runs: Runs
    encoding: Encoding
    trial: Trial

    @classmethod
    def of(cls, runs: Runs, space: Space, noise: Noise) -> "_Scout":
        encoding = Encoding.of(space, runs.X)
        runs = runs.at(enough_sites(runs, encoding))
        runs = sized(runs, encoding, level_sizes(runs, encoding, noise))
        warp = map_tensors(itemgetter(0), candidate_warps(runs.y))
        task = Task(transformed_runs(runs, encoding, warp), noise)
        return cls(runs, encoding, judged(SCOUT, SCOUT.fit(task), task, warp))

    @property
    def score(self) -> float:
        """The penalised log CRPS of the left-out runs of the last level."""
        trial = self.trial
        X = trial.process.sites.X
        is_last = self.encoding.runs(self.runs).is_scored
        penalty = complexity_penalty(SCOUT.parameters(trial.fit, X), X.shape[-2])
        return float(log_crps(trial.errors, trial.sd, trial.slope, is_last.to(penalty)) + penalty)

    @property
    def is_noise(self) -> bool:
        """Whether its runs cannot even predict one another."""
        return bool(self.trial.errors.square().mean().sqrt() > FIDELITIES.unpredictable)

    def chance(self, last: Runs, level: int) -> float:
        """Return the chance that its level would, by luck, follow the last's runs so well: as run, or as predicted."""
        sites = last.merge()
        points = self.encoding(self.encoding.space.at_level(sites.X, level))
        own = self.trial.process.sites
        gap, nearest = distance(points, own.X).min(-1)
        predicted = torch.where(gap == 0, own.y.gather(-1, nearest), self.trial.process.mean(points))
        if not (predicted.std() > 1e-8 and sites.y.std() > 0):
            return 1.0
        return float(stats.pearsonr(predicted[0].tolist(), sites.y[0].tolist(), alternative="greater").pvalue)


def _tolerated(cheap: _Scout, last: Runs, level: int) -> float:
    """Return the most that a level may multiply the left-out CRPS by. The likelier that it helps, the more."""
    chance = cheap.chance(last, level)
    if chance < FIDELITIES.certain:
        # A site leaves with its cheap run, so it takes cheap runs elsewhere to show what the level is worth.
        is_shown = cheap.runs.X.shape[-2] > 2 * last.X.shape[-2]
        return FIDELITIES.tolerated if is_shown else math.inf
    if chance < FIDELITIES.likely and not cheap.is_noise:
        return 1.0
    return 1 / FIDELITIES.tolerated


def _unhelpful(runs: Runs, space: Space, noise: Noise) -> Tensor:
    """Return the mask of one output's levels that are to be set aside."""
    assert space.fidelity is not None
    runs = runs.keeping(runs.y[0].isfinite())
    levels = runs.X[0, runs.groups.of_run, space.fidelity_column].long()
    is_last = levels == space.fidelity.high
    unhelpful = is_last.new_zeros(len(space.fidelity.levels))
    if is_last.all() or len(runs.groups.of_run[is_last].unique()) < FIDELITIES.least_sites:
        return unhelpful
    last = runs.keeping(is_last)
    alone = _Scout.of(last, space, noise).score
    for level in levels[~is_last].unique().tolist():
        if (levels == level).sum() < FIDELITIES.least_sites:
            continue
        change = _Scout.of(runs.keeping(is_last | (levels == level)), space, noise).score - alone
        if not change < -math.log(FIDELITIES.tolerated):
            cheap = _Scout.of(runs.keeping(levels == level), space, noise)
            unhelpful[level] = not change < math.log(_tolerated(cheap, last, level))
    return unhelpful


def unhelpful_levels(runs: Runs, space: Space, noise: Noise) -> Tensor:
    """Return the `m x L` mask of the levels to set aside for each output. Many outputs go by the vote of a few."""
    values = replace(runs, variance=None, gradients=None)
    outputs = all_members(runs.y)
    is_curve = len(outputs) >= LEAST_POINTS
    asked = evenly(outputs, FIDELITIES.most_outputs) if is_curve else outputs
    masks = torch.stack([_unhelpful(map_tensors(itemgetter([i]), values), space, noise) for i in asked.tolist()])
    return (masks.double().mean(0) > 0.5).expand(len(outputs), -1) if is_curve else masks
