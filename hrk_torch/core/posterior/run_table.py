"""The distribution of a random run about its mean, as a table of quantiles. It has any shape, and may have atoms."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY

FARTHEST = 6.0  # the greatest normal score in a table
SCORES = 385
BISECTIONS = 20


class Dispersion(NamedTuple):
    """The variance function `scale * (mean + offset)^power` (Taylor's law)."""

    scale: Tensor
    power: Tensor
    offset: Tensor

    def __call__(self, mean: Tensor) -> Tensor:
        return self.scale * (mean.clamp_min(0) + self.offset) ** self.power


def table_scores(like: Tensor) -> Tensor:
    """Return the normal scores of a table's columns."""
    return torch.linspace(-FARTHEST, FARTHEST, SCORES, dtype=like.dtype, device=like.device)


def carried(y: Tensor, source: Tensor, target: Tensor, stretch: Tensor, floor: Tensor) -> Tensor:
    """Carry runs from one mean to another, stretching their distances from it. None leaves a floor, or passes it."""
    straight = target + stretch * (y - source)
    base = torch.where(floor.isfinite(), floor, 0.0)
    before = (source - base).clamp_min(TINY)
    after = (target - base).clamp_min(TINY)
    curved = base + after * ((y - base) / before).clamp(0, 1) ** (stretch * before / after)
    return torch.where(floor.isfinite() & (y < source), curved, straight)


class RunTable(NamedTuple):
    """Quantiles of a run at G means.

    Attributes:
        dispersion: The variance that a run of the table has at each mean.
        means: The G means, in rising order.
        quantiles: `G x SCORES` values.
        floor: The least value of a run, or minus infinity.
        ceiling: The greatest.
        is_whole: Whether runs are whole numbers.
    """

    dispersion: Dispersion
    means: Tensor
    quantiles: Tensor
    floor: Tensor
    ceiling: Tensor
    is_whole: Tensor

    def at_score(self, row: Tensor, score: Tensor) -> Tensor:
        """Return the quantiles of some rows at some normal scores."""
        place = (score.clamp(-FARTHEST, FARTHEST) / FARTHEST + 1) * (SCORES - 1) / 2
        column = place.long().clamp_max(SCORES - 2)
        index = row * SCORES + column
        flat = self.quantiles.flatten()
        return flat[index].lerp(flat[index + 1], place - column)

    def value(self, mean: Tensor, variance: Tensor, score: Tensor) -> Tensor:
        """Return the run that has a normal score, given its mean and its whole variance."""
        inside = mean.clamp(self.means[0], self.means[-1])
        row = torch.bucketize(inside.contiguous(), self.means[1:-1], right=True)
        share = (inside - self.means[row]) / (self.means[row + 1] - self.means[row])
        below = self.at_score(row, score)
        above = self.at_score(row + 1, score)
        stretch = (variance / self.dispersion(inside)).sqrt()
        y = carried(below.lerp(above, share), inside, mean, stretch, self.floor)
        nearest = torch.where(share < 0.5, below, above)
        y = torch.where((nearest <= self.floor) | (nearest >= self.ceiling), nearest, y).clamp(self.floor, self.ceiling)
        return torch.where(self.is_whole, (y + 0.5).floor(), y)

    def chance_above(self, mean: Tensor, variance: Tensor, threshold: Tensor | float) -> Tensor:
        """Return the chance that a run is above a threshold, by bisecting its normal score."""
        low = torch.full_like(mean, -FARTHEST)
        is_sure = self.value(mean, variance, low) > threshold
        is_possible = self.value(mean, variance, -low) > threshold
        for step in range(BISECTIONS):
            middle = low + FARTHEST / 2**step
            low = torch.where(self.value(mean, variance, middle) > threshold, low, middle)
        return torch.where(is_sure, 1.0, torch.special.ndtr(-low) * is_possible)
