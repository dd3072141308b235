"""Raising a fitted variance, so that intervals allow for the parameters having been fitted."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.search import Optimum
from hrk_torch.core.fitting.specification import Fit, Specification
from hrk_torch.core.fitting.sweeps import ExactHoldout, sweep_factor
from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.posterior.prior import RationalDenominator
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


def at_sites(denominator: RationalDenominator | None, optimum: Optimum) -> Tensor:
    """Return the `batch x n` denominators at the sites."""
    if denominator is None:
        return torch.ones_like(optimum.deviance.regression.y)
    X = optimum.deviance.regression.X
    anchors = denominator.anchors
    return denominator(X, optimum.deviance.R if torch.equal(X, anchors) else optimum.kernel(X, anchors))


def _for_fitting(fit: Fit, optimum: Optimum, specification: Specification, layout: Layout) -> Fit:
    """Widen a fit for what fitting has hidden. The sites tell of the signal, and every run of the noise."""
    assert fit.parameters is not None
    assert fit.has_fitted_noise is not None
    deviance = optimum.deviance
    replicates = deviance.regression.diagonal.replicates
    sites = max(deviance.regression.degrees, 1)
    fitted = fit.parameters, specification.scale.parameters(fit.denominator)
    signal = parameter_factor(sites, *fitted) ** specification.inflation_power
    if replicates and fit.has_fitted_noise.all():
        signal = signal.maximum(roughness_factor(deviance))
    holdout = ExactHoldout(deviance, at_sites(fit.denominator, optimum), fit.variance)
    sweep = sweep_factor(layout.sweepable(deviance.regression.X), holdout)
    return fit.widened(sweep * signal, parameter_factor(sites + replicates, *fitted) ** specification.inflation_power)


def _settled(fit: Fit, deviance: Deviance, specification: Specification) -> Fit:
    """Give a fit any variance that is held, and NaN where it failed.

    Where the trend explains the runs, they give no variance. The more of them agree, the smaller is the one assumed.
    """
    assert fit.has_fitted_noise is not None
    y = deviance.regression.y
    spread = y.amax(-1) - y.amin(-1)
    assumed = (torch.where(spread > 0, spread, specification.magnitude) / (2 * y.shape[-1])).square()
    variance = torch.where(deviance.is_explained, assumed, fit.variance)
    variance = variance if specification.variance is None else specification.variance
    ratio = fit.widened(variance / fit.variance).ratio
    ratio = torch.where(deviance.is_explained & fit.has_fitted_noise, deviance.ratio, ratio)
    return replace(fit, variance=variance.masked_fill(~deviance.loss.isfinite(), math.nan), ratio=ratio)


def calibrated(fit: Fit, optimum: Optimum, specification: Specification, layout: Layout) -> Fit:
    """Turn the plug-in variances of an optimum, exact or noisy, into those that the intervals need."""
    fit = replace(fit, parameters=optimum.parameters + specification.spent)
    if specification.widen:
        fit = _for_fitting(fit, optimum, specification, layout)
    return _settled(fit, optimum.deviance, specification)
