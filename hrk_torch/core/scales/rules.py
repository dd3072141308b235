"""Rules for the weights c of the rational scale `1 / (c0 + r(x)'c)`.

Weights are `batch x (n + 1)`, with the intercept c0 first.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.fitting.regression import RuleResult
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, matvec, whiten
from hrk_torch.core.posterior.prior import rational_denominator


def normalize_weights(correlation: Tensor, weights: Tensor) -> Tensor:
    """Rescale the weights so that the scale's geometric mean over the anchors is 1."""
    return weights / rational_denominator(correlation, weights).log().mean(-1, keepdim=True).exp()


_SWEEP = 6  # matrix-vector products between two looks at convergence
_MAX_SWEEPS = 500
_MOST_FACTORED = 64  # sites, up to which a factorisation costs less than a series


def perron_weights(R: Tensor, factor: Tensor) -> RuleResult:
    """Return the Perron vector of `[[1'R^-1 1, 1'], [1, R]]` (Joseph 2025, theorem 4) by power iteration."""
    white_ones = whiten(factor, torch.ones_like(R[..., :1]))
    A = pad(R, (1, 0, 1, 0), value=1.0)
    A[..., 0, 0] = white_ones.square().sum((-2, -1)).nan_to_num(1.0)

    def sweep(v: Tensor) -> Tensor:
        for _ in range(_SWEEP):
            v = v.bmm(A)
        return v / torch.linalg.vector_norm(v, dim=-1, keepdim=True)

    v = _fixed_point(sweep, A[..., :1, :], 1e-5)

    def pullback(g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # The denominators are `(A v)[1:] = value * v[1:]`, and no loss depends on their common factor.
        # So the gradient in A is `u v'`, where `(I - A / value) u = g` off the direction of v.
        value = (v @ A) @ v.mT
        source = pad(g, (1, 0))[..., None, :]
        solve = _solve_by_factor if R.shape[-1] <= _MOST_FACTORED else _solve_by_series
        u = solve(A, value, v, source)
        solved_ones = torch.linalg.solve_triangular(factor.mT, white_ones, upper=True)
        corner = -u[..., :1] * v[..., :1] * solved_ones
        left = torch.cat([u[..., 1:].mT, corner], -1)
        right = torch.cat([v[..., 1:].mT, solved_ones], -1)
        return left, right, (corner * solved_ones).sum((-2, -1))

    return RuleResult(v[..., 0, :], pullback)


def _solve_by_factor(A: Tensor, value: Tensor, v: Tensor, source: Tensor) -> Tensor:
    """Solve `u (I - A / value) = source` off the direction of v, in few operations but O(n^3)."""
    system = add_diagonal(A / -value, 1.0).baddbmm_(v.mT, v)
    u = torch.linalg.solve_ex(system, source.mT).result.mT
    return u - (u @ v.mT) * v


def _solve_by_series(A: Tensor, value: Tensor, v: Tensor, source: Tensor) -> Tensor:
    """Solve the same by Neumann's series, in O(n^2)."""

    def sweep(u: Tensor) -> Tensor:
        for _ in range(_SWEEP):
            u = torch.addcdiv(source, u.bmm(A), value)
        return u - (u @ v.mT) * v

    return _fixed_point(sweep, source, 1e-3)


def _fixed_point(step: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    """Iterate until a step moves less than `tolerance`. The error that remains is far smaller."""
    current = step(start)
    for _ in range(_MAX_SWEEPS):
        previous = current
        current = step(current)
        moved = torch.linalg.vector_norm(current - previous, math.inf, -1)
        if not (moved > tolerance * torch.linalg.vector_norm(current, math.inf, -1)).any():
            break
    return current


def regularized_weights(R: Tensor, factor: Tensor) -> RuleResult:
    """Return `c = [(1 - gamma) R + gamma I]^-1 1` for the least gamma that gives `c >= lambda_1 / n`.

    This is eq. 12 of Joseph (2025). The intercept is zero.
    """
    n = R.shape[-1]
    detached = R.detach()
    values, vectors = torch.linalg.eigh(detached)
    least_gamma = _least_gamma(values.clamp_min(0), vectors)

    def solve(R: Tensor, gamma: Tensor) -> Tensor:
        return torch.linalg.solve_ex(add_diagonal((1 - gamma[..., None]) * R, gamma), torch.ones_like(values)).result

    def weights(R: Tensor) -> Tensor:
        gamma = least_gamma.clone()  # autograd cannot keep an inference tensor
        top = vectors[..., -1].clone()
        c = solve(R, gamma)
        if R.requires_grad:  # gamma moves with R so that the least weight stays on its floor
            least, where = c.min(-1, keepdim=True)
            excess = least - (top * matvec(R, top)).sum(-1, keepdim=True) / n
            spectrum = (1 - gamma) * values + gamma
            slope = matvec(vectors, vectors.sum(-2) * (values - 1) / spectrum.square()).gather(-1, where)
            on_floor = (gamma > _LEAST_GAMMA) & (slope > 0)
            c = solve(R, gamma - on_floor * (excess - excess.detach()) / slope.clamp_min(TINY))
        return pad(c, (1, 0))

    def pullback(g: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = detached.clone().requires_grad_()
            (gradient,) = torch.autograd.grad(rational_denominator(leaf, weights(leaf)), leaf, g.clone())
        return gradient, torch.diag_embed(torch.ones_like(g)), torch.zeros_like(g[..., 0])

    return RuleResult(weights(R), pullback)


_LEAST_GAMMA = 1e-9


def _least_gamma(values: Tensor, vectors: Tensor) -> Tensor:
    """Find gamma on a logarithmic grid, zooming in on the first point that meets the floor."""
    points = 32
    ticks = torch.linspace(0, 1, points + 1, dtype=values.dtype, device=values.device)
    floor = values[..., -1:] / values.shape[-1]
    loadings = vectors.sum(-2)[..., None]
    low = torch.full_like(floor, _LEAST_GAMMA)
    high = torch.ones_like(floor)
    for _ in range(8):
        grid = low * (high / low) ** ticks
        spectrum = (1 - grid[..., None, :]) * values[..., None] + grid[..., None, :]
        meets = (vectors @ (loadings / spectrum)).amin(-2) >= floor
        meets[..., -1] = True
        first = meets.int().argmax(-1, keepdim=True)
        low = grid.gather(-1, (first - 1).clamp_min(0))
        high = grid.gather(-1, first)
    return high


def reference_weights(like: Tensor) -> Tensor:
    """Return `(1, 1/n, ..., 1/n)` for the `batch x n` tensor `like`: a nearly constant scale."""
    return pad(torch.full_like(like, 1 / max(like.shape[-1], 1)), (1, 0), value=1.0)
