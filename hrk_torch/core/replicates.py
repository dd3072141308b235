"""Finding repeated runs, and reducing them to sufficient statistics (Binois and Gramacy 2021, eq. 4-7)."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.linalg import TINY


class Sites(NamedTuple):
    """The distinct inputs of N runs, in order of first appearance.

    In a batch, runs share a site only if they do so in every member, so that n is the same for all.
    """

    first: Tensor  # `n`: the first run at each site
    of_run: Tensor  # `N`: the site of each run


def find_sites(X: Tensor) -> Sites:
    """Group the rows of the `batch x N x d` tensor X that are exactly equal."""
    rows = X.detach().movedim(-2, 0).flatten(1)
    order = runs = torch.arange(len(rows), device=X.device)
    if (rows[:, 0].sort().values.diff() != 0).all():
        return Sites(runs, runs)
    for column in rows.unbind(-1):
        order = order[column[order].argsort(stable=True)]
    is_first = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows[order].diff(dim=0) != 0).any(-1)])
    leader = torch.empty_like(runs).scatter_(0, order, order[is_first][is_first.cumsum(0) - 1])
    return Sites(*leader.unique(return_inverse=True))


class Pooled(NamedTuple):
    """For each site: the precision-weighted mean of its runs, that mean's variance, and their scatter about it."""

    mean: Tensor
    variance: Tensor
    scatter: Tensor  # the sum of `(y - mean)^2 / variance` over the site's runs


def pool(sites: Sites, y: Tensor, variance: Tensor) -> Pooled:
    """Pool `batch x N` responses that have the given variances. Exact runs have a variance of zero."""

    def total(values: Tensor) -> Tensor:
        return values.new_zeros(*values.shape[:-1], len(sites.first)).index_add(-1, sites.of_run, values)

    precision, anchor = 1 / variance.clamp_min(TINY), y[..., sites.first]
    pooled = 1 / total(precision)
    mean = anchor + pooled * total(precision * (y - anchor[..., sites.of_run]))
    return Pooled(mean, pooled, total(precision * (y - mean[..., sites.of_run]).square()))
