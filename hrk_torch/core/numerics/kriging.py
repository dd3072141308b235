"""The algebra that every model shares: generalised least squares on one Cholesky factor.

With the denominator `d = 1 / scale` at the sites, `d * y = d * F beta + nu * Z`, where Z has the
matrix `K = R + diag(jitter + noise)`. Only K is ever factored: d can span orders of magnitude.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import (
    ROUNDING,
    TINY,
    add_diagonal,
    cholesky_or_nan,
    concatenate,
    diagonal,
    inner,
    matvec,
    solve_rows,
    whiten,
    whiten_rows,
)

RIDGE = 1e-13  # lets a trend keep a column that the design does not identify


class PredictionTerms(NamedTuple):
    """The parts of a prediction. Its mean is `trend + signal`.

    Its covariance is `s s' * (R - V V') + U U'`, with the `q x p` matrix `U = white_basis - seen_basis`.
    """

    trend: Tensor
    signal: Tensor
    white_basis: Tensor
    seen_basis: Tensor

    def universal(self) -> tuple[Tensor, Tensor]:
        """Return the mean, and the rows U."""
        return self.trend + self.signal, self.white_basis - self.seen_basis

    def limit(self, explained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same for limit kriging, `r'R^-1 y / r'R^-1 1` (Joseph 2025, eq. 3), under the same prior."""
        total = away_from_zero(self.seen_basis / self.white_basis)  # r'R^-1 1
        return self.trend + self.signal / total[..., 0], explained * (1 / total - 1)


def away_from_zero(values: Tensor) -> Tensor:
    """Return values that can be divided by."""
    return torch.where(values.abs() < TINY, TINY, values)


class Features(NamedTuple):
    """The scale s, and the rows V and U of `PredictionTerms`, at q points. Covariances are in units of `nu^2`."""

    scale: Tensor
    explained: Tensor
    uncertainty: Tensor

    def variance(self) -> Tensor:
        """Return the `batch x q` variances."""
        unexplained = (1 - torch.linalg.vecdot(self.explained, self.explained)).clamp_min(ROUNDING)
        return torch.addcmul(torch.linalg.vecdot(self.uncertainty, self.uncertainty), self.scale.square(), unexplained)

    def covariance(self, other: "Features", correlation: Tensor) -> Tensor:
        """Return the `batch x q1 x q2` covariances with other points, given the prior correlations."""
        unexplained = correlation - inner(self.explained, other.explained)
        scales = self.scale[..., :, None] * other.scale[..., None, :]
        return scales * unexplained + inner(self.uncertainty, other.uncertainty)


class Whitened(NamedTuple):
    """The arrays of a `Kriging` that a prediction reads."""

    factor: Tensor
    trend_factor: Tensor
    trend_rows: Tensor
    trend_scores: Tensor
    residual: Tensor

    def predict(self, explained: Tensor, scale: Tensor, basis: Tensor) -> PredictionTerms:
        """Predict at q points, given their whitened correlations V, their scale and their trend columns."""
        white_basis = whiten_rows(self.trend_factor, basis)
        return PredictionTerms(
            trend=(white_basis * self.trend_scores).sum(-1),
            signal=scale * inner(explained, self.residual[..., None, :])[..., 0],
            white_basis=white_basis,
            seen_basis=scale[..., None] * inner(explained, self.trend_rows),
        )


class Kriging:
    """The data, whitened, with the trend estimated under a flat prior. Variances are in units of `nu^2`.

    Args:
        factor: `batch x n x n` Cholesky factor L of K.
        denominator: `batch x n` values of d.
        basis: `batch x n x p` trend columns F.
        y: `batch x n` responses.
    """

    def __init__(self, factor: Tensor, denominator: Tensor, basis: Tensor, y: Tensor) -> None:
        self.factor = factor
        self.denominator = denominator
        self.basis = basis
        self.y = y
        white = whiten_rows(factor, (concatenate([basis, y[..., None]], -1) * denominator[..., None]).mT)
        white_basis = white[..., :-1, :]
        white_y = white[..., -1:, :]
        gram = white_basis @ white_basis.mT
        diagonal(gram).mul_(1 + RIDGE).add_(RIDGE * RIDGE)
        self.trend_factor = cholesky_or_nan(gram)
        self.trend_rows = whiten(self.trend_factor, white_basis)  # `p x n`, orthonormal
        self.trend_scores = white_y @ self.trend_rows.mT
        self.residual = (white_y - self.trend_scores @ self.trend_rows)[..., 0, :]

    @cached_property
    def coefficients(self) -> Tensor:
        """The `batch x p` estimate of beta."""
        return torch.linalg.solve_triangular(self.trend_factor.mT, self.trend_scores.mT, upper=True)[..., 0]

    @cached_property
    def sum_of_squares(self) -> Tensor:
        """`e' K^-1 e` for `e = d * (y - F beta)`."""
        return torch.linalg.vecdot(self.residual, self.residual)

    @cached_property
    def departure(self) -> Tensor:
        """`y - F beta`."""
        return self.y - matvec(self.basis, self.coefficients)

    def log_determinant(self, restricted: bool) -> Tensor:
        """Return the log determinant of y's covariance; `restricted` adds that of the trend's precision."""
        pivots = diagonal(self.factor) / self.denominator
        if restricted:
            pivots = concatenate([pivots, diagonal(self.trend_factor)], -1)
        return 2 * pivots.log().sum(-1)

    @cached_property
    def _solved(self) -> Tensor:
        rows = torch.cat([self.residual[..., None, :], self.trend_rows], -2)
        return torch.linalg.solve_triangular(self.factor.mT, rows.mT, upper=True)

    @property
    def alpha(self) -> Tensor:
        """`K^-1 e`."""
        return self._solved[..., 0]

    @property
    def trend_duals(self) -> Tensor:
        """The `batch x n x p` matrix H for which `K^-1 - H H'` annihilates the trend."""
        return self._solved[..., 1:]

    def solve(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `coefficients` and the `alpha` of other responses, which may have further leading dimensions."""
        white = whiten_rows(self.factor, (y * self.denominator)[..., None, :])
        scores = inner(white, self.trend_rows)
        residual = white - inner(scores, self.trend_rows.mT)
        return solve_rows(self.trend_factor, scores)[..., 0, :], solve_rows(self.factor, residual)[..., 0, :]

    def precision(self) -> Tensor:
        """Return `K^-1 - H H'`."""
        return torch.cholesky_inverse(self.factor) - self.trend_duals @ self.trend_duals.mT

    def precision_diagonal(self) -> Tensor:
        """Return the diagonal of that matrix."""
        return (diagonal(torch.cholesky_inverse(self.factor)) - self.trend_duals.square().sum(-1)).clamp_min(TINY)

    @property
    def whitened(self) -> Whitened:
        """All that a prediction needs."""
        return Whitened(self.factor, self.trend_factor, self.trend_rows, self.trend_scores, self.residual)

    def predict(self, explained: Tensor, scale: Tensor, basis: Tensor) -> PredictionTerms:
        """See `Whitened.predict`."""
        return self.whitened.predict(explained, scale, basis)

    def leave_one_out(self, added: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Return the mean and variance of each y given the others, with the trend re-estimated (Dubrule 1983).

        Given `added`, the diagonal of `K - R`, the variance is the function's own, without jitter or noise.
        """
        precision = self.precision_diagonal()
        d = self.denominator
        return self.y - self.alpha / (precision * d), (1 / precision - added).clamp_min(ROUNDING) / d.square()

    def leave_blocks_out(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Return the error and the variance of `d * y` in the last row of each block, given the rows outside it.

        `blocks` is `k x size`, and holds the indices of rows. Smaller blocks are padded with -1.
        """
        is_row = blocks >= 0
        precision = self.precision()[..., blocks[:, :, None], blocks[:, None, :]]
        precision = add_diagonal(precision * (is_row[:, :, None] & is_row[:, None, :]), (~is_row).to(precision) + TINY)
        last = torch.linalg.inv_ex(precision).inverse[..., -1, :]
        return torch.linalg.vecdot(last, self.alpha[..., blocks] * is_row), last[..., -1]
