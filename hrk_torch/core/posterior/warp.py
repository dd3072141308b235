"""The scale on which a response is modelled: a power or the logarithm of its distance from some value."""

from typing import NamedTuple

import torch
from torch import Tensor

MOST_REACH = 5.0


class Warp(NamedTuple):
    """An increasing map from Y onto the whole line. Every tensor broadcasts against Y.

    From `low` to `high` it is `((sign * (Y - pole) / unit)^power - 1) / power`, signed and then standardised. Beyond
    them it goes on straight, so that no mean can explode; but below `low` as a logarithm if Y `is_positive`.
    """

    sign: Tensor
    pole: Tensor
    unit: Tensor
    power: Tensor
    low: Tensor
    high: Tensor
    is_positive: Tensor
    centre: Tensor
    spread: Tensor

    def _curve(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the curve's value and its slope, before standardising."""
        log, power = (self.sign * (Y - self.pole) / self.unit).log(), _nonzero(self.power)
        return self.sign * torch.expm1(power * log) / power, ((power - 1) * log).exp() / self.unit

    def forward(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped values, and the slope there."""
        inside, is_logged = Y.clamp(self.low, self.high), self.is_positive & (self.low > Y)
        value, slope = self._curve(inside)
        ratio = torch.where(is_logged, Y, 1.0) / torch.where(is_logged, self.low, 1.0)
        beyond = torch.where(is_logged, self.low * ratio.log(), Y - inside)
        return (value + slope * beyond - self.centre) / self.spread, slope / ratio / self.spread

    def inverse(self, warped: Tensor) -> Tensor:
        """Undo `forward`."""
        (least, at_low), (most, at_high), power = self._curve(self.low), self._curve(self.high), _nonzero(self.power)
        value = self.centre + self.spread * warped
        inside = value.clamp(least, most)
        Y = self.pole + self.sign * self.unit * (torch.log1p(power * self.sign * inside) / power).exp()
        beyond = (value - inside) / torch.where(value < least, at_low, at_high)
        is_logged = self.is_positive & (value < least)
        fall = torch.where(is_logged, beyond, 0.0) / torch.where(is_logged, self.low, 1.0)
        return torch.where(is_logged, self.low * fall.clamp_min(-300).exp(), Y + beyond)

    def reaching(self, error: Tensor) -> "Warp":
        """Follow the curve farther beyond the runs, the better it has served: `error` is in standardised units."""
        reach = (0.1 / error).clamp(1, MOST_REACH).nan_to_num(1.0) ** self.sign
        low, high = self.pole + (self.low - self.pole) / reach, self.pole + (self.high - self.pole) * reach
        return self._replace(low=torch.where(self.is_positive, low.maximum(self.low / MOST_REACH), low), high=high)


def _nonzero(power: Tensor) -> Tensor:
    return torch.where(power == 0, 1e-30, power)


class Rescaling(NamedTuple):
    """Carries values between the scales of K parts, whose tensors are `batch x K x 1`, and one that they share."""

    own: Warp
    common: Warp

    def to_common(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `batch x K x q` values on the common scale, and the slope of that map."""
        return _between(self.own, self.common, values)

    def to_own(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `batch x 1 x q` values on each part's scale, and the slope of that map."""
        return _between(self.common, self.own, values)


def _between(source: Warp, target: Warp, values: Tensor) -> tuple[Tensor, Tensor]:
    Y = source.inverse(values)
    result, slope = target.forward(Y)
    return result, slope / source.forward(Y)[1]
