"""Derivatives of maps of the inputs, by autograd."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]  # treats each row of `batch x n x d` points by itself


@torch.inference_mode(False)
def along(function: Map, X: Tensor, directions: Tensor) -> Tensor:
    """Return a map's derivative at each point, along that point's direction."""
    X, directions = torch.broadcast_tensors(X.detach(), directions.detach())
    return torch.autograd.functional.jvp(function, X.clone(), directions.clone())[1]


def chain_rule(function: Map, X: Tensor, gradients: Tensor) -> Tensor:
    """Carry gradients at X into the coordinates `function(X)`, each of which depends on one input alone.

    A derivative is NaN if that in its input is, or if the coordinate does not move with any input.
    """
    slopes = along(function, X, torch.ones_like(gradients))
    is_unknown = along(function, X, gradients.isnan().to(gradients)) != 0
    carried = along(function, X, gradients.nan_to_num()) / slopes / slopes
    return carried.masked_fill(is_unknown | (slopes == 0), torch.nan)


def mixes_inputs(function: Map, X: Tensor) -> bool:
    """Say whether a map is other than one coordinate for each input that moves any."""
    axes = torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    moves = torch.stack([along(function, X, axis).flatten(0, -2).any(0) for axis in axes])
    return bool((moves.sum(0) > 1).any() or (moves.sum(1) > 1).any())


MOMENT_NODES = 32  # for the moments of an output


@cache
def _hermite(count: int) -> tuple[list[float], list[float]]:
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes.tolist(), (weights / weights.sum()).tolist()


def normal_nodes(count: int, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return Gauss-Hermite nodes and weights for a mean under the standard normal, in a new leading dimension."""
    nodes, weights = (like.new_tensor(part).view(-1, *[1] * like.dim()) for part in _hermite(count))
    return nodes, weights


def probit_mean(mean: Tensor, variance: Tensor) -> Tensor:
    """Return the expected value of `ndtr(f)`, for a normal f."""
    return torch.special.ndtr(mean / (1 + variance).sqrt())
