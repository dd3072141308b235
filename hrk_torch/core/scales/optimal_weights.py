"""HRK's weights, by convex optimisation.

Eq. 16 of Wang and Joseph (2025) does not change when c is rescaled. So its minimiser is that of the convex
`|A c|^2 / 2 - sum(log(Rt c))` over `c >= 0`, with `Rt = [1, R]` and `A = L^-1 diag(y - mu) Rt`.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.numerics.linalg import TINY, diagonal, whiten
from hrk_torch.core.scales.rules import reference_weights

WORKING_SET_FROM = 150
FIRST_WORKING_SET = 32
ROUNDS = 30
NEARLY_FROM = 600  # sites
NEARLY = 0.003  # the gain for each site below which a further round is then not worth it


@torch.inference_mode()
def optimal_weights(R: Tensor, factor: Tensor, departure: Tensor, shrinkage: float) -> Tensor:
    """Return the `batch x (n + 1)` weights that minimise that function plus `shrinkage |c[1:]|^2 / 2`.

    With any shrinkage, `-log c0` is added too, as for one more site far from all the others. Otherwise c0 is often
    zero, and the scale has no bound away from the runs.

    With several inputs all but a few weights are zero. So a large problem is solved on a working set of them,
    which changes until no other weight would lower the function, or by next to nothing.

    Args:
        R: `batch x n x n` correlations.
        factor: The Cholesky factor of R plus the jitter.
        departure: `batch x n` values of `y - mu`.
        shrinkage: The penalty's weight, with A scaled so that `|A c|^2 = n` at the reference weights.
    """
    n = R.shape[-1]
    Rt = pad(R, (1, 0), value=1.0)
    start = reference_weights(departure)[..., None]
    ridge = pad(torch.full_like(departure, shrinkage), (1, 0))[..., None]
    length = torch.linalg.vector_norm(whiten(factor, departure[..., None] * (Rt @ start)), dim=-2, keepdim=True)
    scaled = departure[..., None] * (n**0.5 / length.clamp_min(TINY))

    def solve(columns: Tensor, ridge: Tensor, first: Tensor, is_intercept: Tensor) -> Tensor:
        rows = torch.cat([columns, is_intercept.mT.to(columns)], -2) if shrinkage else columns
        return _interior_point(whiten(factor, scaled * columns), rows, ridge, first)

    c = torch.zeros_like(start)
    size = FIRST_WORKING_SET
    d = Rt @ start
    for step in range(ROUNDS):
        if n < WORKING_SET_FROM or 2 * size >= n:
            return solve(Rt, ridge, start, ridge == 0)[..., 0]
        # A weight wants to grow where this ratio of the gradient's two terms is below 1.
        balance = (Rt.mT @ (scaled * torch.cholesky_solve(scaled * d, factor)) + ridge * c) / (Rt.mT @ (1 / d))
        if step and not (balance < 1 - 1e-4).any():
            break
        balance[..., 0, :] = -torch.inf
        chosen = balance.masked_fill(_is_used(c), -torch.inf).topk(size, -2, largest=False).indices
        columns = Rt.take_along_dim(chosen.mT, -1)
        first = torch.where(chosen == 0, 1.0, torch.full_like(c[..., :size, :], 1 / size))
        c = torch.zeros_like(c).scatter(-2, chosen, solve(columns, ridge.gather(-2, chosen), first, chosen == 0))
        before = d
        d = Rt @ c
        # At an optimum the quadratic terms add up to a constant, so the logarithms tell the gain.
        if n > NEARLY_FROM and step > 1 and ((d / before).log().mean(-2) < NEARLY).all():
            break
        is_roomy = n > NEARLY_FROM and size >= 4 * FIRST_WORKING_SET and 3 * _is_used(c).sum(-2).max() < 2 * size
        size *= 1 if is_roomy else 2
    return c[..., 0]


def weights_of_rows(A: Tensor, Rt: Tensor, shrinkage: float) -> Tensor:
    """Return the same weights for any rows, given their `batch x N x (n + 1)` matrices A and Rt."""
    start = pad(torch.full_like(A[..., 0, 1:], 1 / A.shape[-1]), (1, 0), value=1.0)[..., None]
    length = torch.linalg.vector_norm(A @ start, dim=-2, keepdim=True)
    ridge = pad(torch.full_like(A[..., 0, 1:], shrinkage), (1, 0))[..., None]
    rows = torch.cat([Rt, (ridge == 0).mT.to(Rt)], -2) if shrinkage else Rt
    return _interior_point(A * A.shape[-2] ** 0.5 / length.clamp_min(TINY), rows, ridge, start)[..., 0]


def _is_used(c: Tensor) -> Tensor:
    return c > 1e-6 * c.amax(-2, keepdim=True)


def _interior_point(A: Tensor, Rt: Tensor, ridge: Tensor, c: Tensor) -> Tensor:
    """Find the optimum from the start c by Mehrotra's primal-dual method, in about ten steps."""
    n, k = A.shape[-2:]
    quadratic = A.mT @ A
    slack = 1 / c
    diagonal(quadratic).add_(ridge[..., 0])

    for _ in range(60):
        scaled = Rt / (Rt @ c)
        # Go through A @ c: the product A'A has lost half the digits.
        gradient = A.mT @ (A @ c) + ridge * c - scaled.sum(-2)[..., None]
        gap = (c * slack).sum(-2, keepdim=True)
        moving = gap + (c * (gradient - slack)).abs().sum(-2, keepdim=True) > 1e-6 * n
        if not moving.any():
            break
        hessian = (scaled.mT @ scaled).add_(quadratic)
        diagonal(hessian).mul_(1 + 1e-14 * n).add_((slack / c)[..., 0])
        root, info = torch.linalg.cholesky_ex(hessian.mT)
        del scaled, hessian

        dc = torch.cholesky_solve(-gradient, root)
        ds = -slack * (1 + dc / c)
        reach = _step_to_boundary(c, dc, slack, ds)
        remaining = ((c + reach * dc) * (slack + reach * ds)).sum(-2, keepdim=True) / gap
        centering = (remaining**3 * gap / k - dc * ds) / c
        dc = torch.cholesky_solve(centering - gradient, root)
        ds = centering - slack * (1 + dc / c)
        reach = 0.995 * _step_to_boundary(c, dc, slack, ds)
        moving &= (info == 0)[..., None, None]
        c = torch.where(moving, c + reach * dc, c)
        slack = torch.where(moving, slack + reach * ds, slack)
    return c


def _step_to_boundary(c: Tensor, dc: Tensor, slack: Tensor, ds: Tensor) -> Tensor:
    return -1 / torch.minimum(dc / c, ds / slack).amin(-2, keepdim=True).clamp_max(-1.0)
