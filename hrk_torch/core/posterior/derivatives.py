"""What runs with gradients tell: M directional derivatives, followed by the n values.

With the denominator d, the trend f and `Z = d (y - f)`, the product rule gives

    Z' = d [(y' + y d'/d) - (f' + f d'/d)]

So a derivative is one more row of the regression, in which y and each of the trend's columns take that form.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.derivatives import Tangents
from hrk_torch.core.kernels.kernel import as_stationary
from hrk_torch.core.numerics.batches import evenly
from hrk_torch.core.numerics.calculus import along
from hrk_torch.core.numerics.linalg import add_diagonal, concatenate, diagonal, inner, matvec
from hrk_torch.core.posterior.prior import Correlator, GradientModel, RationalDenominator
from hrk_torch.core.trends import Basis
from hrk_torch.core.tuning import GRADIENTS


class Derivatives(NamedTuple):
    """M derivatives of y, in the order of their sites. A direction of zero is no observation."""

    site: Tensor  # `M`
    directions: Tensor  # `batch x M x d`
    values: Tensor  # `batch x M`

    @classmethod
    def of(cls, gradients: Tensor, directions: Tensor) -> "Derivatives":
        """Project `batch x n x d` gradients on all of a `GradientModel`'s directions, or on as many as can be afforded.

        Every site then has the leading directions, and the sites take turns with the rest.
        """
        is_known = gradients.isfinite() & directions.any(-1)[..., None, :]
        sites = _in_any_member(is_known.any(-1)).nonzero()[:, 0]
        sites = evenly(sites, GRADIENTS.most_rows)
        columns = _in_any_member(directions.any(-2)).nonzero()[:, 0]
        each = min(len(columns), GRADIENTS.most_rows // max(len(sites), 1))
        leading = math.ceil(GRADIENTS.leading * each)

        place = torch.arange(each, device=sites.device)
        turns = (each - leading) * torch.arange(len(sites), device=sites.device)[:, None]
        in_turn = leading + (turns + place - leading) % max(len(columns) - leading, 1)
        column = columns[torch.where(place < leading, place, in_turn).flatten()]
        site = sites.repeat_interleave(each)
        vectors = directions.mT[..., column, :] * is_known[..., site, :]
        values = torch.linalg.vecdot(gradients.nan_to_num()[..., site, :], vectors)
        return cls(site, vectors, values).keeping(_in_any_member(vectors.any(-1)))

    def keeping(self, is_kept: Tensor) -> "Derivatives":
        """Keep those in a mask."""
        return Derivatives(self.site[is_kept], self.directions[..., is_kept, :], self.values[..., is_kept])


def _in_any_member(flags: Tensor) -> Tensor:
    return torch.atleast_2d(flags).flatten(0, -2).any(0)


class Rows(NamedTuple):
    """Rows of the regression `denominator * y = denominator * basis beta + nu Z`."""

    denominator: Tensor
    basis: Tensor
    y: Tensor

    def followed_by(self, other: "Rows") -> "Rows":
        """Return these rows, and then the others."""
        return Rows(
            concatenate([self.denominator, other.denominator], -1),
            concatenate([self.basis, other.basis], -2),
            concatenate([self.y, other.y], -1),
        )


def derivative_rows(derivatives: Derivatives, X: Tensor, trend: Basis) -> Rows:
    """Return the derivatives' rows under a constant scale, given the sites X."""
    basis = along(trend, X[..., derivatives.site, :], derivatives.directions)
    return Rows(torch.ones_like(derivatives.values), basis, derivatives.values)


@dataclass(frozen=True)
class Observations:
    """Derivatives at the sites X, under a kernel and a model of their errors."""

    derivatives: Derivatives
    X: Tensor
    kernel: Correlator
    model: GradientModel

    @cached_property
    def tangents(self) -> Tangents:
        """The derivatives in the space of the scaled points."""
        return Tangents.of(as_stationary(self.kernel), self.X, self.derivatives.site, self.derivatives.directions)

    def cross(self, X: Tensor) -> Tensor:
        """Return the `batch x q x M` covariances of Z at X with the derivatives."""
        return self.tangents.with_values(self.kernel.scaled(X))

    def error_covariance(self, exact: Tensor) -> Tensor:
        """Return the `batch x M x M` covariance of the errors, given that of the exact derivatives."""
        directions = self.derivatives.directions
        model = self.model
        shared = model.smooth[..., None, None] * exact + inner(directions * model.bias[..., None, :], directions)
        is_empty = ~directions.any(-1)
        # Without a floor, derivatives that are exactly zero would have an unbounded likelihood.
        variances = diagonal(exact) + GRADIENTS.floor * diagonal(exact).amax(-1, keepdim=True)
        return add_diagonal(shared, model.white[..., None] * variances + is_empty)

    def matrix(self, among_values: Tensor) -> Tensor:
        """Return the covariance of all the rows, given the `batch x n x n` block of the values."""
        exact = self.tangents.matrix()
        cross = self.cross(self.X)
        upper = concatenate([exact + self.error_covariance(exact), cross.mT], -1)
        return concatenate([upper, concatenate([cross, among_values], -1)], -2)

    def rows(self, trend: Basis, values: Rows, denominator: RationalDenominator | None) -> Rows:
        """Return the derivatives' rows, given those of the values."""
        plain = derivative_rows(self.derivatives, self.X, trend)
        site = self.derivatives.site
        if denominator is None:
            return plain
        d = values.denominator[..., site]
        growth = matvec(self.cross(denominator.anchors).mT, denominator.weights[..., 1:]) / d
        basis = plain.basis + growth[..., None] * values.basis[..., site, :]
        return Rows(d, basis, plain.y + growth * values.y[..., site])
