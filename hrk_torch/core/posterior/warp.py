"""The transform of a response: a power or the logarithm of its distance from some value."""

from typing import NamedTuple

import torch
from torch import Tensor

MOST_REACH = 5.0


class WarpMap(NamedTuple):
    """A `Warp` as `offset + gain * (u^power - 1)`, with `u = rate * (Y - pole)`. `least` and `most` are its ends."""

    pole: Tensor
    rate: Tensor
    power: Tensor
    gain: Tensor
    offset: Tensor
    steepness: Tensor
    low: Tensor
    high: Tensor
    least: Tensor
    most: Tensor
    floor: Tensor
    anchor: Tensor

    def forward(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped values, and the slope there."""
        inside = Y.clamp(self.low, self.high)
        is_logged = self.floor > Y
        gap = inside - self.pole
        log = self.power * (self.rate * gap).log()
        slope = self.steepness * log.exp() / gap
        relative = torch.where(is_logged, Y / self.anchor, 1.0)
        beyond = torch.where(is_logged, self.anchor * relative.log(), Y - inside)
        return torch.addcmul(torch.addcmul(self.offset, self.gain, log.expm1()), slope, beyond), slope / relative

    def inverse(self, warped: Tensor) -> tuple[Tensor, Tensor]:
        """Return Y, and the slope of `forward` there."""
        inside = warped.clamp(self.least, self.most)
        rise = (inside - self.offset) / self.gain
        gap = (rise.log1p() / self.power).exp() / self.rate
        slope = self.steepness * (1 + rise) / gap
        beyond = (warped - inside) / slope
        Y = (self.pole + gap).maximum(self.floor) + beyond  # the sum can round a tiny positive run to 0
        is_logged = (warped < self.least) & (self.floor > 0)
        relative = torch.where(is_logged, beyond / self.anchor, 0.0).clamp_min(-300).exp()
        return torch.where(is_logged, self.anchor * relative, Y), slope / relative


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

    def prepared(self) -> "WarpMap":
        """Return the map with its constants worked out."""
        power = torch.where(self.power == 0, 1e-30, self.power)
        rate = self.sign / self.unit
        gain = self.sign / (power * self.spread)
        offset = -self.centre / self.spread
        least, most = (
            offset + gain * torch.expm1(power * (rate * (end - self.pole)).log()) for end in (self.low, self.high)
        )
        # The logarithm below `low` is of `Y / low`. Where there is none, no Y is below `floor`.
        floor = torch.where(self.is_positive, self.low, -torch.inf)
        anchor = torch.where(self.is_positive, self.low, 1.0)
        steepness = gain * power
        return WarpMap(self.pole, rate, power, gain, offset, steepness, self.low, self.high, least, most, floor, anchor)

    def forward(self, Y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the warped values, and the slope there."""
        return self.prepared().forward(Y)

    def inverse(self, warped: Tensor) -> Tensor:
        """Undo `forward`."""
        return self.prepared().inverse(warped)[0]

    def reaching(self, error: Tensor) -> "Warp":
        """Follow the curve farther beyond the runs, the better it has served: `error` is in standardised units."""
        reach = (0.1 / error).clamp(1, MOST_REACH).nan_to_num(1.0) ** self.sign
        low = self.pole + (self.low - self.pole) / reach
        high = self.pole + (self.high - self.pole) * reach
        return self._replace(low=torch.where(self.is_positive, low.maximum(self.low / MOST_REACH), low), high=high)


class Rewarping(NamedTuple):
    """Carries values between the transforms of K parts, whose tensors are `batch x K x 1`, and one that they share."""

    own: WarpMap
    common: WarpMap

    def to_common(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `batch x K x q` values under the common warp, and the slope of that map."""
        return _between(self.own, self.common, values)

    def to_own(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return `batch x 1 x q` values under each part's transform, and the slope of that map."""
        return _between(self.common, self.own, values)


def _between(source: WarpMap, target: WarpMap, values: Tensor) -> tuple[Tensor, Tensor]:
    Y, source_slope = source.inverse(values)
    result, slope = target.forward(Y)
    return result, slope / source_slope


class Link(NamedTuple):
    """The last map of each output, after its warp is undone. Every tensor broadcasts against Y.

    Attributes:
        floor: The least value, or minus infinity.
        ceiling: The greatest.
        is_probit: Whether the output is a chance, whose normal quantile is what is warped.
        margin: How far inside its ends a value is taken, where the ends have no place in the latent units. Elsewhere it
            is 0.
    """

    floor: Tensor
    ceiling: Tensor
    is_probit: Tensor
    margin: Tensor

    def forward(self, Y: Tensor) -> Tensor:
        """Return what the warp takes."""
        inside = torch.where(self.margin > 0, Y.clamp(self.floor + self.margin, self.ceiling - self.margin), Y)
        return torch.where(self.is_probit, torch.special.ndtri(torch.where(self.is_probit, inside, 0.5)), inside)

    def inverse(self, values: Tensor) -> Tensor:
        """Return Y."""
        return torch.where(self.is_probit, torch.special.ndtr(values), values).clamp(self.floor, self.ceiling)
