"""Raising a fitted variance for what fitting the kernel has hidden."""

import math

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.numerics.kriging import Kriging


def settled(variance: Tensor, deviance: Deviance, held: Tensor | None) -> Tensor:
    """Return the variance unless it is held, with 1 where the trend explains the runs, and NaN where the fit failed."""
    variance = variance.masked_fill(deviance.is_explained, 1.0) if held is None else held
    return variance.masked_fill(~deviance.loss.isfinite(), math.nan)


def optimism(n: int, d: int) -> float:
    """Return the factor by which a variance fitted along with a kernel understates the error at new points.

    Akaike's final prediction error gives `(n + k) / (n - k)` for k parameters. The kernel has about d + 2, and
    counting each twice brought 95% intervals near their level on two dozen test functions.
    """
    k = min(2 * (d + 2), n / 2)
    return (n + k) / (n - k)


def widen(deviance: Deviance, variance: Tensor) -> tuple[Deviance, Tensor]:
    """Double the signal's variance, at the same noise, for as long as left-out sites are then predicted better.

    Where the kernel is too smooth for the signal, the likelihood settles on intervals that are too narrow.
    """
    regression, log_ratio = deviance.regression, deviance.ratio.log()

    def score(kriging: Kriging, variance: Tensor) -> Tensor:
        mean, spread = kriging.leave_one_out()
        spread = spread * variance[:, None]
        return ((regression.y - mean).square() / spread + spread.log()).sum(-1)

    best, going = score(deviance.kriging, variance), ~deviance.is_explained
    for _ in range(4):
        trial = score(Deviance(regression, deviance.R, log_ratio - math.log(2)).kriging, 2 * variance)
        going = going & (trial < best - 0.25)
        if not going.any():
            break
        best, variance = trial, torch.where(going, 2 * variance, variance)
        log_ratio = torch.where(going, log_ratio - math.log(2), log_ratio)
    return Deviance(regression, deviance.R, log_ratio), variance
