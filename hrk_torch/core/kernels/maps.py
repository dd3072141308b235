"""Maps of the inputs, which come before the lengthscales."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A bend goes on as a logarithm beyond the range, until this share of the way to its pole is left.
BEND_MARGIN = 0.5
LOG_REACH = 10.0  # an input's logarithm turns straight this many times below the runs, so that zero is like any point


class Encoder(NamedTuple):
    """Carries `batch x q x d` points to about the unit cube, with a column for each level after the k numbers.

    Attributes:
        low: The `batch x 1 x k` least values of the numbers.
        span: Their ranges or, where `is_log`, the ranges of their logarithms.
        is_log: Whether each is taken as its logarithm, or None if none is.
        numbers: The positions of the numbers among the inputs, or None if all are.
        categories: For each level's column, the position of its input.
        levels: And its index.
    """

    low: Tensor
    span: Tensor
    is_log: Tensor | None = None
    numbers: Tensor | None = None
    categories: Tensor | None = None
    levels: Tensor | None = None

    def unit(self, numbers: Tensor) -> Tensor:
        """Carry the numeric columns alone."""
        if self.is_log is None:
            return (numbers - self.low) / self.span
        relative = numbers / torch.where(self.is_log, self.low, 1.0)
        curved = relative.clamp_min(1 / LOG_REACH)
        return torch.where(self.is_log, curved.log() + (relative - curved) * LOG_REACH, numbers - self.low) / self.span

    def __call__(self, X: Tensor) -> Tensor:
        if self.numbers is None or self.categories is None or self.levels is None:
            return self.unit(X)
        unit = self.unit(X.index_select(-1, self.numbers))
        is_at = X.index_select(-1, self.categories).round() == self.levels
        return torch.cat([unit, is_at.to(X).expand(*unit.shape[:-1], -1)], -1)


class BendMap(NamedTuple):
    """A `Bend` in terms of `s = rate * (x - centre)`: a logarithm from `low` to `high`, and straight beyond."""

    centre: Tensor
    rate: Tensor
    low: Tensor
    high: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        straight = self.rate * (X - self.centre)
        curved = straight.clamp(self.low, self.high)
        return torch.addcdiv(self.centre, torch.addcdiv(curved.log1p(), straight - curved, 1 + curved), self.rate)

    def slope(self, X: Tensor) -> Tensor:
        """Return the derivative of each input's map."""
        return 1 / (1 + (self.rate * (X - self.centre)).clamp(self.low, self.high))


class Bend(NamedTuple):
    """Stretches one end of each input and squeezes the other, as taking a logarithm would. Tensors are `batch x d`.

    With `u = (x - centre) / width` and the strength b, the map is `centre + width * log(1 + b u) / b`.

    Attributes:
        centre: The centre of each input's range.
        width: The width of that range.
        strength: b, in (-2, 2). Zero leaves the input alone.
        margin: The map turns into a straight line where `1 + b u` falls to `margin` times its least value in the
            range, and where it rises to its greatest over `margin`.
    """

    centre: Tensor
    width: Tensor
    strength: Tensor
    margin: Tensor

    @classmethod
    def on_unit_cube(cls, strength: Tensor) -> "Bend":
        """Return the bend of inputs that range from 0 to 1."""
        ones = torch.ones_like(strength)
        return cls(ones / 2, ones, strength, BEND_MARGIN * ones)

    def straightened(self) -> "Bend":
        """Return the bend of no strength."""
        return self._replace(strength=torch.zeros_like(self.strength))

    def prepared(self) -> "BendMap":
        """Return the map with its constants worked out."""
        centre, width, b, margin = (part[..., None, :] for part in self)
        b = torch.where(b == 0, 1e-30, b)
        half = b.abs() / 2
        return BendMap(centre, b / width, margin - 1 - margin * half, 1 / margin - 1 + half / margin)

    def __call__(self, X: Tensor) -> Tensor:
        """Bend `batch x n x d` points."""
        return self.prepared()(X)

    def tangents(self, X: Tensor) -> Tensor:
        """Return the map's derivative in the strength, for points within the range."""
        centre, width, b, _ = (part[..., None, :] for part in self)
        u = (X - centre) / width
        return width * torch.where(b.abs() < 1e-6, -u * u / 2, (u / (1 + b * u) - torch.log1p(b * u) / b) / b)


def bent(X: Tensor, bends: Sequence[Bend | BendMap]) -> Tensor:
    """Apply some bends in turn."""
    for bend in bends:
        X = bend(X)
    return X


def stretch(X: Tensor, bends: Sequence[Bend]) -> Tensor:
    """Return the derivative of `bent` in each input, by the chain rule."""
    slopes = torch.ones_like(X)
    for bend in bends:
        slopes = slopes * bend.prepared().slope(X)
        X = bend(X)
    return slopes
