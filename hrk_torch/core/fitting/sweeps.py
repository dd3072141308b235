"""Calibrating a variance by whole left-out levels of a swept input, under any solver.

Along a sweep's lines the runs repeat much the same few facts about the direction across them, and the likelihood counts
each as new. Leaving out one site cannot show that. Leaving out a whole level does.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.layout import find_sweep
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import ROUNDING, add_diagonal, cholesky_or_nan, whiten_rows
from hrk_torch.core.tuning import INTERVALS


class LevelErrors(NamedTuple):
    """Some sites, as predicted without their whole level.

    Attributes:
        squares: Their squared standardised errors.
        hardness: Their variances, over those with only the site left out.
    """

    squares: Tensor
    hardness: Tensor


class Holdout(ABC):
    """How a solver predicts the left-out sites of a flat batch."""

    @property
    @abstractmethod
    def usual_error(self) -> Tensor:
        """Each member's median leave-one-out error, over its response's standard deviation."""

    @abstractmethod
    def without(self, member: int, level: Tensor) -> LevelErrors:
        """Predict the sites with the given indices from all the others."""


class ExactHoldout(Holdout):
    """Takes its matrices from a fit's deviance, given the scale's denominators and the signal's variance."""

    def __init__(self, deviance: Deviance, denominator: Tensor, variance: Tensor) -> None:
        self.deviance = deviance
        self.denominator = denominator
        self.variance = variance

    @cached_property
    def _alone(self) -> Tensor:
        return 1 / self.deviance.kriging.precision_diagonal()

    @cached_property
    def usual_error(self) -> Tensor:
        kriging = self.deviance.kriging
        errors = kriging.alpha * self._alone / kriging.denominator
        return errors.abs().median(-1).values / self.deviance.regression.y.std(-1)

    def without(self, member: int, level: Tensor) -> LevelErrors:
        deviance = self.deviance
        added = (deviance.added.expand_as(self.denominator) + deviance.jitter)[member]
        R = deviance.R[member]
        d = self.denominator[member]
        basis = deviance.regression.basis[member]
        y = deviance.regression.y[member]
        out = torch.zeros_like(y, dtype=torch.bool).index_fill_(0, level, True)
        kept = ~out

        factor = cholesky_or_nan(add_diagonal(R[kept][:, kept], added[kept]))
        explained = whiten_rows(factor, R[out][:, kept])
        parts = Kriging(factor, d[kept], basis[kept], y[kept]).predict(explained, 1 / d[out], basis[out])
        unexplained = (1 + added[out] - explained.square().sum(-1)).clamp_min(ROUNDING)
        spread = unexplained / d[out].square() + (parts.white_basis - parts.seen_basis).square().sum(-1)
        squares = (y[out] - parts.trend - parts.signal).square() / (self.variance[member] * spread)
        return LevelErrors(squares, unexplained / self._alone[member, out])


def _suspected(X: Tensor) -> list[list[int]]:
    """Return each member and input in which some sites are close. Among many, some are so by chance."""
    n = X.shape[-2]
    values = (X / input_range(X)[1][:, None]).sort(-2).values
    spans = values[:, INTERVALS.least_level - 1 :] - values[:, : max(n + 1 - INTERVALS.least_level, 0)]
    return (spans < 0.2 / n).any(-2).nonzero().tolist()


def sweep_factor(X: Tensor, holdout: Holdout) -> Tensor:
    """Return the factor by which a variance falls short between the levels of `batch x n x d` sites, or 1."""
    factors = X.new_ones(len(X))
    for member, column in _suspected(X):
        levels = find_sweep(X[member, :, column], INTERVALS.least_level, INTERVALS.least_swept)
        if not levels or not holdout.usual_error[member] < INTERVALS.dense_from:
            continue
        tried = levels[:: math.ceil(len(levels) / INTERVALS.most_levels)]
        errors = [holdout.without(member, level) for level in tried]
        scores = [one.squares.mean() for one in errors if one.hardness.median() > INTERVALS.sweep_from]
        if scores:
            # The levels are so few that the intervals need the worst of them, and a t's width.
            width = stdtrit(max(len(levels) - 1, 1), 0.975) / ndtri(0.975)
            factors[member] = factors[member].fmax(torch.stack(scores).max().clamp_min(1) * width**2)
    return factors
