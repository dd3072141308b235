"""Uncertainty about a category's levels that have few runs.

A kernel takes such a level to behave as the others do, since nothing has shown otherwise. So its intervals would be as
narrow as theirs.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.layout import is_rare
from hrk_torch.core.numerics.linalg import TINY, matvec
from hrk_torch.core.posterior.departure import Departure, departure_sd
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Sites
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.emulator.choosing.tuning import RARE_LEVELS
from hrk_torch.emulator.encoding import Encoding, numeric_columns

APART = 0.02  # a level's lengthscale, at which it has no correlation with another
JITTER = 1e-10


class LeftOutRuns(NamedTuple):
    """`batch x N x d` encoded runs, and their `batch x N` left-out errors and the variances predicted for those."""

    X: Tensor
    errors: Tensor
    variances: Tensor


def _is_at(X: Tensor, columns: list[int]) -> Tensor:
    """Return the `batch x n x L` indicators of a category's levels."""
    return torch.cat([1 - X[..., columns], X[..., columns]], -1) if len(columns) == 1 else X[..., columns]


def _variances(sites: Tensor, left_out: LeftOutRuns, columns: list[int]) -> Tensor:
    """Return the `batch x L` variances of the levels' departures: for want of runs, or as their errors show."""
    counts = _is_at(sites, columns).sum(-2)
    unknown = is_rare(counts) * RARE_LEVELS.variance
    is_at = _is_at(left_out.X, columns)
    shares = (is_at / is_at.sum(-2, keepdim=True).clamp_min(1)).mT
    squares = left_out.errors.square()
    is_overconfident = matvec(shares, squares / (left_out.variances + TINY)) > RARE_LEVELS.overconfident
    is_thin = counts < counts.mean(-1, keepdim=True) / 2  # a level with its share of the runs has set the variance
    return unknown.maximum((is_overconfident & is_thin) * RARE_LEVELS.of_errors * matvec(shares, squares))


def departure_coefficients(sites: Tensor, left_out: LeftOutRuns, encoding: Encoding) -> Tensor | None:
    """Return the `batch x (1 + d)` coefficients of a `Departure` at encoded sites, or None if no level needs one."""
    coefficients = sites.new_zeros(len(sites), 1 + sites.shape[-1])
    for columns in encoding.level_columns:
        variances = _variances(sites, left_out, columns)
        if len(columns) == 1:  # the first of two levels is where the column is 0
            coefficients[:, 0] += variances[:, 0]
            variances = variances.diff()
        coefficients[:, [1 + column for column in columns]] = variances
    return coefficients if coefficients.any() else None


def departure(coefficients: Tensor, sites: Sites, encoding: Encoding) -> Departure:
    """Return the term, given the sites."""
    numbers = len(numeric_columns(encoding.space))
    lengthscale = torch.full_like(coefficients[..., 1:], APART)
    lengthscale[..., :numbers] = RARE_LEVELS.lengthscale * numbers**0.5
    ones = torch.ones_like(coefficients[..., 0])
    prior = Prior(with_lengthscale(CORRELATIONS["matern52"], lengthscale), trends.zero, ones, JITTER * ones)
    matters = (departure_sd(coefficients, sites.X) > JITTER).reshape(-1, sites.X.shape[-2]).any(0)
    matters[0] = True  # a level with no runs has no site, and a process needs one
    few = sites.at(matters.nonzero()[:, 0])
    return Departure(KrigingProcess(prior, few._replace(y=torch.zeros_like(few.y))), coefficients)
