"""Kernels whose lengthscales and directions follow from observed gradients, so that few parameters are left to fit."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.blocks import Bends, Lengthscales, ParameterBlock, Penalty, Shares
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.tuning import GRADIENTS

LEAST_SPREAD = 1e-4  # of all the derivatives' together


class Spread(NamedTuple):
    """How the gradients of one response vary about their trend, with the sites' box as the unit cube.

    Attributes:
        sd: The `1 x d` root mean square of each derivative, or NaN where none is known.
        axes: The `1 x d x d` principal axes, the widest first. They are zero in the inputs that have none.
        steepness: The root mean square of the gradients' lengths, over the response's standard deviation.
    """

    sd: Tensor
    axes: Tensor
    steepness: Tensor

    @classmethod
    def of(cls, X: Tensor, y: Tensor, departures: Tensor) -> "Spread":
        """Measure `1 x n x d` gradients less those of the trend."""
        unit = departures * input_range(X)[1][:, None]
        sd = unit.square().nanmean(-2).sqrt()
        filled = unit.nan_to_num()
        is_known = sd.isfinite()
        moments = filled.mT @ filled - torch.diag_embed(~is_known).to(X)  # which puts the unknown inputs last
        axes = torch.linalg.eigh(moments).eigenvectors.flip(-1) * is_known[..., None]
        axes = axes * (torch.arange(X.shape[-1], device=X.device) < is_known.sum())
        steepness = sd.square().nansum(-1).sqrt() / (y.std(-1, correction=0) + TINY)
        return cls(sd, axes, steepness.clamp(0.1, 100))


def _normal(x: Tensor, centre: Tensor, sd: Tensor) -> Penalty:
    firmness = (2 / sd.square()).expand_as(x)
    return Penalty(firmness * (x - centre).square() / 2, firmness * (x - centre), firmness)


class PowerLengthscales(ParameterBlock):
    """Lengthscales for which `1 / l` is proportional to a power of each derivative's spread, times a factor near 1.

    The coordinates are the logarithm of the length of `1 / l`, the power, and each input's log factor. An input that
    has no derivatives stands to the others as it does in the `guess`, times its factor.
    """

    field = "lengthscale"
    reach = 1.0

    def __init__(self, X: Tensor, spread: Spread, guess: Tensor) -> None:
        self.width = input_range(X)[1]
        self.is_known = spread.sd.isfinite()
        guessed = self.width / guess
        self.log_guess = (guessed / (guessed * self.is_known).norm()).log().clamp(-4, 2)
        sd = spread.sd.nan_to_num()
        self.log_spread = (sd / (sd.norm() + TINY)).clamp_min(LEAST_SPREAD).log()
        own_sd = min(GRADIENTS.own_sd / int(self.is_known.sum()), 1.0)
        # The factors are in units of their priors' standard deviations, which keeps the search well scaled.
        self.factor_sd = torch.where(self.is_known, own_sd, torch.full_like(sd, GRADIENTS.unknown_sd))
        zeros = torch.zeros_like(sd)
        self.start = torch.cat([spread.steepness.log()[:, None], 1 + zeros[:, :1], zeros], -1)
        self.sd = torch.cat([X.new_tensor([[GRADIENTS.steepness_sd, GRADIENTS.power_sd]]), 1 + zeros], -1)
        reach = torch.cat([X.new_tensor([[7.0, 1.0]]), 7 / self.factor_sd], -1)
        self.lower = self.start - reach
        self.upper = self.start + reach

    def decode(self, x: Tensor, members: Tensor) -> Tensor:
        log_steepness, power, factors = x.tensor_split([1, 2], -1)
        factors = factors * self.factor_sd
        shares = (2 * (power * self.log_spread + factors)).masked_fill(~self.is_known, -1e3).log_softmax(-1)
        log_rates = log_steepness + torch.where(self.is_known, shares / 2, self.log_guess + factors)
        return self.width / log_rates.exp()

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        return _normal(x, self.start, self.sd)


class AxisRidges(ParameterBlock):
    """Ridges along the gradients' leading axes. The coordinates are the logarithms of their lengths."""

    field = "ridges"
    reach = 1.0

    def __init__(self, X: Tensor, spread: Spread, count: int) -> None:
        axes = torch.nn.functional.pad(spread.axes, (0, count))[..., :count]  # there may be fewer inputs
        self.axes = axes / input_range(X)[1][..., None]
        self.start = (spread.steepness.log()[:, None] - 1).expand(-1, count)
        self.lower = self.start - 8
        self.upper = self.start + 4

    def decode(self, x: Tensor, members: Tensor) -> Tensor:
        return self.axes * x.exp()[:, None]

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        return _normal(x, self.start, x.new_tensor(GRADIENTS.steepness_sd))


@dataclass(frozen=True, kw_only=True)
class InformedFamily(Family):
    """The family of one response with gradients. `guess` has the lengthscales of a fit to its values."""

    spread: Spread
    guess: Tensor

    def blocks(self, X: Tensor) -> list[ParameterBlock]:
        if self.tied_to is None:
            blocks: list[ParameterBlock] = [PowerLengthscales(X, self.spread, self.guess)]
        else:
            blocks = [Lengthscales(X, self.tied_to, self.multiples)]
        if self.bend_limit:
            blocks.append(Bends(X, self.bend_limit))
        if self.ridges:
            blocks.append(AxisRidges(X, self.spread, self.ridges))
        return [*blocks, Shares(X, self.correlation.num_shape, self.shape)]
