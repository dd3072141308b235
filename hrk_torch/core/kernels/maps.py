"""Maps of the inputs, which come before the lengthscales."""

import torch
from torch import Tensor


def bend_inputs(X: Tensor, bend: Tensor) -> Tensor:
    """Stretch one end of each input and squeeze the other, as taking a logarithm would.

    Args:
        X: `batch x n x d` points.
        bend: `batch x 3 x d`: the centre and the width of each input's range, and a strength b in (-2, 2).
            With `u = (x - centre) / width` the map is `log(1 + b u) / b`, continued by straight lines
            beyond the range. A strength of zero leaves the input alone.
    """
    centre, width, b = bend.split(1, -2)
    u, b = (X - centre) / width, torch.where(b == 0, 1e-30, b)
    inside = u.clamp(-0.5, 0.5)
    return centre + width * (torch.log1p(b * inside) / b + (u - inside) / (1 + b * inside))


def bend_tangents(X: Tensor, bend: Tensor) -> Tensor:
    """Return the derivative of `bend_inputs` in the strength, for points within the range."""
    centre, width, b = bend.split(1, -2)
    u = (X - centre) / width
    return width * torch.where(b.abs() < 1e-6, -u * u / 2, (u / (1 + b * u) - torch.log1p(b * u) / b) / b)
