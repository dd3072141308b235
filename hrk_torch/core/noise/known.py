"""Noise whose variances the user gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import AbsoluteNoise, Diagonal
from hrk_torch.core.fitting.search import Start
from hrk_torch.core.fitting.specification import Fit, Specification
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.numerics.geometry import squared_distance
from hrk_torch.core.numerics.linalg import MOST_EXACT, TINY, least_jitter
from hrk_torch.core.numerics.neighbors import Trees, gather
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs, Sites

NEAREST = 8  # of the given variances, that are used where there are very many


@dataclass(frozen=True)
class InterpolatedNoise:
    """Carries `batch x n` variances at the points X to others, by inverse distance weighting of their logarithms."""

    X: Tensor
    variance: Tensor

    @cached_property
    def _trees(self) -> Trees:
        return Trees(self.X)

    def _from_all(self, X: Tensor) -> Tensor:
        return inverse_distance_weighted(squared_distance(X, self.X), self.variance[..., None, :], X.shape[-1])

    def _from_nearest(self, X: Tensor) -> Tensor:
        nearest = self._trees.nearest(X, NEAREST).movedim(-2, 0)
        points, variance = (gather(values, nearest).movedim(0, -3) for values in (self.X, self.variance[..., None]))
        return inverse_distance_weighted((points - X[..., None, :]).square().sum(-1), variance[..., 0], X.shape[-1])

    def __call__(self, X: Tensor) -> Tensor:
        if (n := self.X.shape[-2]) > MOST_EXACT:
            return in_rows(self._from_nearest, X, NEAREST * X.shape[-1])[..., 0]
        return in_rows(self._from_all, X, n)[..., 0]


def inverse_distance_weighted(squares: Tensor, variance: Tensor, d: int) -> Tensor:
    """Return the `batch x q x 1` variances at points in d inputs, given their squared distances from the others."""
    weights = (-(d + 1) / 2 * squares.clamp_min(TINY).log()).softmax(-1)
    return (weights * variance.clamp_min(TINY).log()).sum(-1, keepdim=True).exp()


def _given_noise(runs: Runs) -> InterpolatedNoise:
    """Interpolate the mean variance of each site that was given any."""
    assert runs.variance is not None
    is_given = ~runs.variance.isnan().movedim(-1, 0).reshape(runs.y.shape[-1], -1).any(-1)
    counts = runs.groups.total(is_given.to(runs.y))
    totals = runs.groups.total(runs.variance.nan_to_num() * is_given)
    return InterpolatedNoise(runs.X[..., counts > 0, :].detach(), (totals / counts.clamp_min(1))[..., counts > 0])


@dataclass(frozen=True)
class KnownNoise(ConstantNoise):
    """Stochastic kriging. The search's ratio is `1 / nu^2`, and the fit's is the jitter."""

    name = "known"
    is_known = True

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        fit = super().fit(specification, runs, start)
        least = torch.full_like(fit.ratio, least_jitter(runs.X.shape[-2]))
        return replace(fit, ratio=least if self.held is None else self.held)

    def merge(self, runs: Runs) -> Sites:
        return runs.merge(runs.variances(_given_noise(runs)(runs.X)))

    def diagonal(self, sites: Sites, relative: Tensor | float = 1.0) -> Diagonal:
        return AbsoluteNoise(variance=sites.variance)

    def revised(self, fit: Fit, deviance: Deviance) -> Fit:
        return replace(fit, variance=deviance.variance)

    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        return replace(prior, noise=_given_noise(runs))

    def first_ratio(self, n: int) -> float:
        return least_jitter(n)

    def optimum_of(self, fit: Fit) -> Start:
        return Start(fit.kernel, 1 / fit.variance)

    def follow(self, process: Process, runs: Runs) -> Process:
        return process.with_noise(_given_noise(runs))
