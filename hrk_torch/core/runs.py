"""Runs, and their replicates reduced to sufficient statistics at the sites (Binois and Gramacy 2021, eq. 4-7)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.batches import Members, all_members, map_tensors
from hrk_torch.core.numerics.calculus import chain_rule
from hrk_torch.core.numerics.linalg import TINY, concatenate

MISSING = 1e30  # the variance of a site that has no value, at which it tells nothing


class Groups(NamedTuple):
    """Which of N runs share each of n sites. Sites are the distinct inputs, in order of first appearance.

    In a batch, runs share a site only if they do so in every member, so that n is the same for all.
    """

    first: Tensor  # `n`: the first run at each site
    of_run: Tensor  # `N`: the site of each run

    def total(self, values: Tensor) -> Tensor:
        """Add up the `batch x N` values at each site."""
        return values.new_zeros(*values.shape[:-1], len(self.first)).index_add(-1, self.of_run, values)


def group_runs(X: Tensor) -> Groups:
    """Group the rows of the `batch x N x d` tensor X that are exactly equal."""
    rows = X.detach().movedim(-2, 0).flatten(1)
    order = runs = torch.arange(len(rows), device=X.device)
    if (rows[:, 0].sort().values.diff() != 0).all():
        return Groups(runs, runs)
    for column in rows.unbind(-1):
        order = order[column[order].argsort(stable=True)]
    is_first = torch.cat([rows.new_ones(1, dtype=torch.bool), (rows[order].diff(dim=0) != 0).any(-1)])
    leader = torch.empty_like(runs).scatter_(0, order, order[is_first][is_first.cumsum(0) - 1])
    return Groups(*leader.unique(return_inverse=True))


def _rows(gradients: Tensor | None, kept: Tensor) -> Tensor | None:
    return None if gradients is None else gradients[..., kept, :]


class Sites(NamedTuple):
    """All that a posterior needs of `num_runs` runs. Every tensor but X and the gradients is `batch x n`."""

    X: Tensor
    y: Tensor  # the precision-weighted mean of the site's runs
    variance: Tensor  # of that mean
    scatter: Tensor  # the sum of `(run - mean)^2 / variance` over the site's runs
    num_runs: int
    gradients: Tensor | None = None  # `batch x n x d` means, with NaN where unknown

    @property
    def is_missing(self) -> Tensor:
        """Which sites have no value."""
        return self.variance > MISSING**0.5

    def at(self, among: Tensor | None) -> "Sites":
        """Keep the sites with the given indices, or all."""
        if among is None:
            return self
        y, variance, scatter = (values[..., among] for values in (self.y, self.variance, self.scatter))
        return Sites(self.X[..., among, :], y, variance, scatter, len(among), _rows(self.gradients, among))

    def followed_by(self, X: Tensor, y: Tensor, noise: Tensor) -> "Sites":
        """Add runs, each as a site of its own. A posterior has taken in any gradients by then, so they are dropped."""
        return Sites(
            concatenate([self.X, X], -2),
            concatenate([self.y, y], -1),
            concatenate([self.variance, noise], -1),
            torch.nn.functional.pad(self.scatter, (0, X.shape[-2])),
            self.num_runs + X.shape[-2],
        )


@dataclass(frozen=True)
class Runs:
    """One response of N runs, in a model's own units.

    Attributes:
        X: The `batch x n x d` sites.
        groups: The site of each run.
        y: `batch x N` responses. A posterior ignores those that are NaN, and a fit takes none.
        variance: Their `batch x N` noise variances where the user gave them, and NaN elsewhere.
        gradients: Their `batch x N x d` gradients, with NaN for each derivative that is unknown.
        layout: The groups of the sites, which every fit and every solver honours.
    """

    X: Tensor
    groups: Groups
    y: Tensor
    variance: Tensor | None = None
    gradients: Tensor | None = None
    layout: Layout = Layout()  # noqa: RUF009 (it is immutable)

    @property
    def is_scored(self) -> Tensor:
        """Which of the `batch x N` runs count in judging a fit."""
        return self.layout.is_scored(self.X)[..., self.groups.of_run]

    def rescaled(self, y: Tensor, slope: Tensor) -> "Runs":
        """Return the runs under another transform of the response, given their values and the map's slope there."""
        variance = None if self.variance is None else self.variance * slope.square()
        gradients = None if self.gradients is None else self.gradients * slope[..., None]
        return replace(self, y=y, variance=variance, gradients=gradients)

    def moved(self, function: Callable[[Tensor], Tensor]) -> "Runs":
        """Return the runs under a map of each input by itself, which the gradients follow by the chain rule."""
        if self.gradients is None:
            return replace(self, X=function(self.X))
        gradients = chain_rule(function, self.X[..., self.groups.of_run, :], self.gradients)
        return replace(self, X=function(self.X), gradients=gradients)

    def without_derivatives(self, is_dropped: Tensor | None) -> "Runs":
        """Forget the derivatives in the inputs of a `batch x d` mask."""
        if self.gradients is None or is_dropped is None:
            return self
        return replace(self, gradients=self.gradients.masked_fill(is_dropped[..., None, :], torch.nan))

    def of_members(self, members: Members) -> "Runs":
        """Keep some of the members in the last dimension of the batch."""
        variance = None if self.variance is None else self.variance[..., members, :]
        gradients = None if self.gradients is None else self.gradients[..., members, :, :]
        return Runs(self.X[..., members, :, :], self.groups, self.y[..., members, :], variance, gradients, self.layout)

    def at_each(self, sites: Tensor) -> "Runs":
        """Return a flat batch with no replicates at each of `F x k` sets of sites, as F times its members."""

        def picked(values: Tensor) -> Tensor:
            return values[:, sites].transpose(0, 1).flatten(0, 1)

        X, y, variance, gradients = map_tensors(picked, (self.X, self.y, self.variance, self.gradients))
        runs = all_members(sites[0])
        return Runs(X, Groups(runs, runs), y, variance, gradients, self.layout)

    def at(self, sites: Tensor | None) -> "Runs":
        """Keep the runs at the sites with the given indices, or all."""
        return self if sites is None else self.keeping(torch.isin(self.groups.of_run, sites))

    def keeping(self, is_kept: Tensor) -> "Runs":
        """Keep the runs in a mask, and their sites."""
        sites, of_run = self.groups.of_run[is_kept].unique(return_inverse=True)
        first = torch.zeros_like(sites).scatter_reduce(0, of_run, all_members(of_run), "amin", include_self=False)
        variance = None if self.variance is None else self.variance[..., is_kept]
        gradients = _rows(self.gradients, is_kept)
        groups = Groups(first, of_run)
        return Runs(self.X[..., sites, :], groups, self.y[..., is_kept], variance, gradients, self.layout)

    def variances(self, at_sites: Tensor) -> Tensor:
        """Return each run's variance: the given one, or else that of its site."""
        default = at_sites[..., self.groups.of_run]
        return default if self.variance is None else torch.where(self.variance.isnan(), default, self.variance)

    def merge(self, variances: Tensor | None = None) -> Sites:
        """Merge the runs at each site, which have the given variances, or 1. Exact runs have a variance of zero."""
        y = self.y
        groups = self.groups
        precision = torch.ones_like(y) if variances is None else 1 / variances.clamp_min(TINY)
        if (is_missing := y.isnan()).any():
            y = y.masked_fill(is_missing, 0.0)
            precision = torch.where(is_missing, 1 / MISSING, precision)
        first = y[..., groups.first]
        merged = 1 / groups.total(precision)
        mean = first + merged * groups.total(precision * (y - first[..., groups.of_run]))
        scatter = groups.total(precision * (y - mean[..., groups.of_run]).square())
        return Sites(self.X, mean, merged, scatter, y.shape[-1], self._mean_gradients(is_missing))

    def _mean_gradients(self, is_missing: Tensor) -> Tensor | None:
        if self.gradients is None:
            return None
        is_known = (self.gradients.isfinite() & ~is_missing[..., None]).mT
        totals = self.groups.total(torch.where(is_known, self.gradients.mT, 0.0))
        return (totals / self.groups.total(is_known.to(totals))).mT
