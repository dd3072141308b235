"""Maps of the inputs, which come before the lengthscales."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# A bend goes on as a logarithm beyond the range, until this share of the way to its pole is left.
BEND_MARGIN = 0.5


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

    def __call__(self, X: Tensor) -> Tensor:
        """Bend `batch x n x d` points."""
        centre, width, b, margin = (part[..., None, :] for part in self)
        b = torch.where(b == 0, 1e-30, b)
        half = b.abs() / 2
        straight = b * (X - centre) / width
        curved = straight.clamp(margin - 1 - margin * half, 1 / margin - 1 + half / margin)
        return centre + width * (torch.log1p(curved) + (straight - curved) / (1 + curved)) / b

    def tangents(self, X: Tensor) -> Tensor:
        """Return the map's derivative in the strength, for points within the range."""
        centre, width, b, _ = (part[..., None, :] for part in self)
        u = (X - centre) / width
        return width * torch.where(b.abs() < 1e-6, -u * u / 2, (u / (1 + b * u) - torch.log1p(b * u) / b) / b)


def bent(X: Tensor, bends: Sequence[Bend]) -> Tensor:
    """Apply some bends in turn."""
    for bend in bends:
        X = bend(X)
    return X
