"""Distances and ranges of points, and points that are evenly spread."""

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from hrk_torch.core.numerics.linalg import inner

Seed = int | np.random.Generator | None
MOST_DIFFERENCED = 300  # inputs. More are an embedding, whose runs are never fitted to the last digits


def sobol(n: int, d: int, seed: Seed, device: torch.device) -> Tensor:
    """Return n scrambled Sobol points in the unit cube."""
    return torch.as_tensor(qmc.Sobol(d, rng=seed).random_base2(math.ceil(math.log2(n)))[:n], device=device)


def distance(first: Tensor, second: Tensor) -> Tensor:
    """Return Euclidean distances from exact differences, which near copies of a point need."""
    if second.dim() == 2 and first.dim() > 2:
        return distance(first.flatten(0, -2), second).unflatten(0, first.shape[:-1])
    if first.shape[-1] > MOST_DIFFERENCED:
        return _distance_by_products(first, second)
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _distance_by_products(first: Tensor, second: Tensor) -> Tensor:
    """Return distances by a matrix product, which is many times quicker. Those that rounding hides are zero."""
    centre = second.mean(-2, keepdim=True)
    second = second - centre
    squares = expanded_squares(first - centre, second)
    return (squares * (squares > 1e-13 * torch.linalg.vecdot(second, second)[..., None, :])).sqrt()


def is_differentiated(*tensors: Tensor) -> bool:
    """Say whether a derivative is being taken through any of the tensors, in reverse or in forward mode."""
    return torch._C._are_functorch_transforms_active() or any(  # noqa: SLF001 (torch has no public test)
        (tensor.requires_grad and torch.is_grad_enabled()) or unpack_dual(tensor).tangent is not None
        for tensor in tensors
    )


def squared_distance(first: Tensor, second: Tensor) -> Tensor:
    """Return the squares of `distance`, with derivatives of every order and mode. `cdist` has only a gradient."""
    exact = distance(first.detach(), second.detach()).square()
    if not is_differentiated(first, second):
        return exact
    expanded = expanded_squares(first, second)
    return exact + (expanded - expanded.detach())


def expanded_squares(first: Tensor, second: Tensor) -> Tensor:
    """Return `|a|^2 + |b|^2 - 2 a'b`, whose error is about 1e-16 of those squares."""
    norms = torch.linalg.vecdot(first, first)[..., :, None] + torch.linalg.vecdot(second, second)[..., None, :]
    return torch.add(norms, inner(first, second), alpha=-2)


def input_box(X: Tensor) -> Tensor:
    """Return the `batch x 2 x d` box that holds the points. A constant input gets a width of 1."""
    low = X.amin(-2)
    high = X.amax(-2)
    return torch.stack([low - (high == low) / 2, high + (high == low) / 2], -2)


def varying_inputs(X: Tensor) -> Tensor:
    """Return the `batch x 1` numbers of inputs in which `batch x n x d` points differ, or 1 if there is none."""
    return X.diff(dim=-2).any(-2).sum(-1, keepdim=True).clamp_min(1).to(X)


def input_range(X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre and the width of `input_box`."""
    low, high = input_box(X).unbind(-2)
    return (low + high) / 2, high - low


def scattered_order(X: Tensor) -> Tensor:
    """Order `batch x n x d` points so that every k-th is a fair subset, without regard to their order or units."""
    direction = torch.linspace(1, 2, X.shape[-1], dtype=X.dtype, device=X.device).sqrt()
    return ((X / input_range(X)[1][..., None, :]) @ direction[:, None])[..., 0].argsort(-1)
