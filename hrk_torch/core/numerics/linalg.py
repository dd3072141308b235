"""Cholesky factors: making, using and updating them."""

import torch
from torch import Tensor

TINY = 1e-100  # keeps a ratio or a logarithm finite, and can still be squared and inverted
ROUNDING = 1e-15  # of `1 - r'R^-1 r`, and so the least relative variance that can be told from zero
MOST_EXACT = 10_000  # rows of a matrix that is factored


def least_jitter(n: int) -> float:
    """Return the least addition to the diagonal that stands clear of the rounding in an n x n correlation matrix.

    The customary 1e-6 would cost smooth functions most of their accuracy.
    """
    return 1e-13 * min(max(n, 10), MOST_EXACT)


def diagonal(matrix: Tensor) -> Tensor:
    """Return a view of the diagonal of each matrix in a batch."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def add_diagonal(matrix: Tensor, values: Tensor | float) -> Tensor:
    """Return `matrix + diag(values)`."""
    if isinstance(values, Tensor) and values.shape[:-1] != matrix.shape[:-2]:
        matrix = torch.broadcast_tensors(matrix, values[..., None])[0]
    result = matrix.clone()
    diagonal(result).add_(values)
    return result


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    """Return `matrix @ vector` for batches of both."""
    return (matrix @ vector[..., None])[..., 0]


def inner(first: Tensor, second: Tensor) -> Tensor:
    """Return `first @ second.mT` without copying either to broadcast it."""
    if second.dim() == 2 or first.shape[:-2] == second.shape[:-2]:
        return first @ second.mT
    return torch.einsum("...ik,...jk->...ij", first, second)


def concatenate(parts: list[Tensor], dim: int) -> Tensor:
    """Join tensors along the negative `dim`, broadcasting the dimensions before it."""
    batch = parts[0].shape[:dim]
    if any(part.shape[:dim] != batch for part in parts):
        batch = torch.broadcast_shapes(*(part.shape[:dim] for part in parts))
        parts = [part.expand(*batch, *part.shape[dim:]) for part in parts]
    return torch.cat(parts, dim=dim)


def log_determinant(factor: Tensor) -> Tensor:
    """Return `log |L L'|` for the Cholesky factor L."""
    return 2 * diagonal(factor).log().sum(-1)


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """Return the Cholesky factors, with a NaN diagonal in each member that is not positive definite."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    factor = factor.clone() if factor.requires_grad else factor
    diagonal(factor).masked_fill_(info[..., None] > 0, torch.nan)
    return factor


def covariance_root(covariance: Tensor) -> Tensor:
    """Return the Cholesky factor of a covariance that rounding may have left indefinite.

    The jitter is relative to each variance, so that the units do not matter, and goes only to
    the members that need it.
    """
    factor, info = torch.linalg.cholesky_ex(covariance)
    jitter = torch.zeros_like(info, dtype=covariance.dtype)
    for power in range(-12, 6, 2):
        if not info.any():
            return factor
        jitter = jitter.masked_fill(info > 0, 10.0**power)
        factor, info = torch.linalg.cholesky_ex(add_diagonal(covariance, jitter[..., None] * diagonal(covariance)))
    raise ValueError("The predictive covariance is not finite. Check the points for NaN or infinity.")


def colour(factor: Tensor, vectors: Tensor) -> Tensor:
    """Return `L v` for many vectors, without copying L for each."""
    return inner(factor, vectors[..., None, :])[..., 0]


def whiten(factor: Tensor, columns: Tensor) -> Tensor:
    """Return `L^-1 columns`."""
    return torch.linalg.solve_triangular(factor, columns, upper=False)


def whiten_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """Return `L^-1 r` for each row r of `rows`, of shape `... x q x n`.

    Batch dimensions that the factor lacks are folded into q: broadcasting would copy the factor.
    """
    if factor.shape[:-2] == rows.shape[:-2]:
        return whiten(factor, rows.mT).mT
    if factor.dim() > 2 and rows.dim() > 2 and factor.shape[-3] == 1 < rows.shape[-3]:
        return whiten_rows(factor[..., 0, :, :], rows.flatten(-3, -2)).unflatten(-2, rows.shape[-3:-1])
    extra = rows.dim() - factor.dim()
    if extra <= 0:
        return whiten(factor, rows.mT).mT
    front = tuple(range(extra))
    back = tuple(range(-2 - extra, -2))
    moved = rows.movedim(front, back)
    solved = whiten(factor, moved.flatten(-2 - extra, -2).mT).mT
    return solved.unflatten(-2, moved.shape[-2 - extra : -1]).movedim(back, front)


def solve_rows(factor: Tensor, rows: Tensor) -> Tensor:
    """Return `L'^-1 r` for each row r, as `whiten_rows` gives `L^-1 r`. Reversed in both orders, L' is lower too."""
    return whiten_rows(factor.mT.flip(-2, -1), rows.flip(-1)).flip(-1)


def extend_factor(factor: Tensor, whitened_cross: Tensor, corner: Tensor) -> Tensor:
    """Return the factor of `[[L L', B'], [B, corner]]` in O(n^2 q), given the q rows of B whitened."""
    tail = covariance_root(corner - whitened_cross @ whitened_cross.mT)
    head = torch.nn.functional.pad(factor, (0, tail.shape[-1]))
    return concatenate([head, concatenate([whitened_cross, tail], -1)], -2)


def shift_factor(factor: Tensor, index: int, change: Tensor) -> Tensor:
    """Return the factor of `L L'` with `change` added to one diagonal entry, in O(n^2).

    It is `L chol(I + change v v')` with `v = L^-1 e`, and the second factor has a closed form.
    """
    unit = torch.zeros_like(factor[..., :1])
    unit[..., index, 0] = 1
    v = whiten(factor, unit).mT
    step = change[..., None, None] * v
    after = 1 + (step * v).cumsum(-1)
    before = after - step * v
    later = torch.nn.functional.pad((factor * v)[..., 1:].flip(-1).cumsum(-1).flip(-1), (0, 1))
    return factor * (after / before).sqrt() + later * step * (after * before).rsqrt()
