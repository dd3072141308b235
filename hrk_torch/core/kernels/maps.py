"""Maps of the inputs, which come before the lengthscales."""

import torch
from torch import Tensor

# A bend goes on as a logarithm beyond the range, until this share of the way to its pole is left.
BEND_MARGIN = 0.5


def bend_inputs(X: Tensor, bend: Tensor) -> Tensor:
    """Stretch one end of each input and squeeze the other, as taking a logarithm would.

    Args:
        X: `batch x n x d` points.
        bend: `batch x 4 x d`: the centre and the width of each input's range, a strength b in (-2, 2), and a
            margin. With `u = (x - centre) / width` the map is `log(1 + b u) / b`, so a strength of zero leaves the
            input alone. It turns into a straight line where `1 + b u` falls to `margin` times its least value in the
            range, and where it rises to its greatest over `margin`. Each further four rows are a further bend.
    """
    if bend.shape[-2] > 4:
        return bend_inputs(bend_inputs(X, bend[..., :4, :]), bend[..., 4:, :])
    centre, width, b, margin = bend.split(1, -2)
    u, b = (X - centre) / width, torch.where(b == 0, 1e-30, b)
    half = b.abs() / 2
    curved = (b * u).clamp(margin - 1 - margin * half, 1 / margin - 1 + half / margin)
    return centre + width * (torch.log1p(curved) + (b * u - curved) / (1 + curved)) / b


def bend_tangents(X: Tensor, bend: Tensor) -> Tensor:
    """Return the derivative of `bend_inputs` in the strength, for points within the range."""
    centre, width, b, _ = bend.split(1, -2)
    u = (X - centre) / width
    return width * torch.where(b.abs() < 1e-6, -u * u / 2, (u / (1 + b * u) - torch.log1p(b * u) / b) / b)
