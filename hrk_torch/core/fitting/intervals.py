"""Raising a fitted variance, so that intervals allow for the parameters having been fitted."""

import math

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.specification import Specification
from hrk_torch.core.numerics.geometry import find_levels, input_range
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import ROUNDING, add_diagonal, cholesky_or_nan, whiten_rows
from hrk_torch.core.tuning import INTERVALS


def parameter_factor(degrees: float, parameters: Tensor, weights: Tensor | float = 0.0) -> Tensor:
    """Return the factor by which k fitted parameters raise the variance at a new point, on average over points.

    To first order their own errors add `k / n` to it, and the plug-in variance is short by as much again (Harville
    and Jeske 1992). The variance's posterior mean divides by n, less 2, less what was fitted to the same residuals.
    There the parameters count twice, since they move both the predictions and the variances that weigh their errors.
    """
    return (degrees + 2 * parameters) / (degrees - 2 * parameters - weights - 2).clamp_min(degrees / 4)


def roughness_factor(deviance: Deviance) -> Tensor:
    """Double the signal's variance, at the same noise, for as long as left-out sites are then predicted better.

    Replicates pin the noise down, so it cannot absorb what a kernel is too smooth for. The likelihood then settles on
    intervals that are too narrow.
    """

    def loss(kriging: Kriging, factor: float) -> Tensor:
        mean, spread = kriging.leave_one_out()
        spread = spread * factor * deviance.variance[:, None]
        return ((kriging.y - mean).square() / spread + spread.log()).sum(-1)

    best = loss(deviance.kriging, 1.0)
    going = ~deviance.is_explained
    factors = torch.ones_like(deviance.variance)
    for factor in (2.0, 4.0, 8.0, 16.0):
        trial = loss(Deviance(deviance.regression, deviance.R, (deviance.ratio / factor).log()).kriging, factor)
        if not (going := going & (trial < best - INTERVALS.least_gain)).any():
            break
        best = trial
        factors = torch.where(going, factor, factors)
    return factors


def sweep_factor(deviance: Deviance, denominator: Tensor, variance: Tensor, columns: tuple[int, ...] | None) -> Tensor:
    """Return the factor by which a variance falls short between the levels of a sweep, or 1.

    Along a sweep's lines the runs repeat much the same few facts about the direction across them, and the likelihood
    counts each as new. Leaving out one site cannot show that. Leaving out a whole level does.
    """
    regression = deviance.regression
    factors = torch.ones_like(variance)
    X = regression.X if columns is None else regression.X[..., list(columns)]
    n = X.shape[-2]
    values, order = (X / input_range(X)[1][:, None]).sort(-2)
    is_swept = (
        values[:, INTERVALS.least_level - 1 :] - values[:, : max(n + 1 - INTERVALS.least_level, 0)] < 0.2 / n
    ).any(-2)
    for i, j in is_swept.nonzero().tolist():  # among many sites, some are close by chance
        is_swept[i, j] = (
            sum(map(len, find_levels(values[i, :, j].tolist(), order[i, :, j], INTERVALS.least_level)))
            >= INTERVALS.least_swept * n
        )
    if not is_swept.any():
        return factors
    added = deviance.added.expand_as(denominator) + deviance.jitter
    alone = 1 / deviance.kriging.precision_diagonal()
    errors = deviance.kriging.alpha * alone / deviance.kriging.denominator
    is_swept &= (errors.abs().median(-1).values < INTERVALS.dense_from * regression.y.std(-1))[:, None]
    for i, j in is_swept.nonzero().tolist():
        levels = find_levels(values[i, :, j].tolist(), order[i, :, j], INTERVALS.least_level)
        scores = []
        for level in levels[:: math.ceil(len(levels) / INTERVALS.most_levels) or 1]:
            out = torch.zeros_like(order[i, :, j], dtype=torch.bool).index_fill_(0, level, True)
            R = deviance.R[i]
            d = denominator[i]
            basis = regression.basis[i]
            y = regression.y[i]
            kept = ~out
            factor = cholesky_or_nan(add_diagonal(R[kept][:, kept], added[i, kept]))
            explained = whiten_rows(factor, R[out][:, kept])
            parts = Kriging(factor, d[kept], basis[kept], y[kept]).predict(explained, 1 / d[out], basis[out])
            unexplained = (1 + added[i, out] - explained.square().sum(-1)).clamp_min(ROUNDING)
            if (unexplained / alone[i, out]).median() > INTERVALS.sweep_from:
                spread = unexplained / d[out].square() + (parts.white_basis - parts.seen_basis).square().sum(-1)
                scores.append(((y[out] - parts.trend - parts.signal).square() / (variance[i] * spread)).mean())
        if scores:
            # The levels are so few that the intervals need the worst of them, and a t's width.
            width = stdtrit(max(len(levels) - 1, 1), 0.975) / ndtri(0.975)
            factors[i] = factors[i].fmax(torch.stack(scores).max().clamp_min(1) * width**2)
    return factors


def settled(variance: Tensor, deviance: Deviance, specification: Specification) -> Tensor:
    """Return the variance unless it is held, and NaN where the fit failed.

    Where the trend explains the runs, they give no variance. The more of them agree, the smaller is the one assumed.
    """
    y = deviance.regression.y
    spread = y.amax(-1) - y.amin(-1)
    assumed = (torch.where(spread > 0, spread, specification.magnitude) / (2 * y.shape[-1])).square()
    variance = torch.where(deviance.is_explained, assumed, variance)
    variance = variance if specification.variance is None else specification.variance
    return variance.masked_fill(~deviance.loss.isfinite(), math.nan)
