"""The interface of a likelihood, and the sweeps that find its pseudo-observations, as in expectation propagation."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.batches import evenly
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Sites
from hrk_torch.core.solvers.dense import KrigingProcess

SWEEPS = 12
DAMPING = 0.6
MOST_SWEPT = 1_000  # sites. Any others are linearised about the posterior of so many
LOCAL_SWEEPS = 6  # of those others, which hold that posterior


class Normal(NamedTuple):
    """Normal distributions, or observations with their variances."""

    mean: Tensor
    variance: Tensor

    def times(self, other: "Normal") -> "Normal":
        """Return the product of the densities."""
        share = self.variance / (self.variance + other.variance)
        return Normal(self.mean.lerp(other.mean, share), share * other.variance)

    def towards(self, other: "Normal", share: float) -> "Normal":
        """Move by a share of the way, in the natural parameters."""
        return Normal(self.mean, self.variance / (1 - share)).times(Normal(other.mean, other.variance / share))


class Likelihood(ABC):
    """What the runs at n sites say of the latent values there. Its tensors are `batch x n`."""

    @abstractmethod
    def first(self) -> Normal:
        """Return pseudo-observations to start from."""

    @abstractmethod
    def update(self, cavity: Normal, present: Normal) -> Normal:
        """Return better ones, given each site's latent distribution without its own."""

    @abstractmethod
    def at(self, sites: Tensor) -> Self:
        """Keep the sites with the given indices."""


def _sites(X: Tensor, observed: Normal) -> Sites:
    return Sites(X, observed.mean, observed.variance, torch.zeros_like(observed.mean), X.shape[-2])


def _swept(prior: Prior, X: Tensor, likelihood: Likelihood) -> Normal:
    observed = likelihood.first()
    for _ in range(SWEEPS):
        cavity = Normal(*KrigingProcess(prior, _sites(X, observed)).leave_one_out())
        observed = observed.towards(likelihood.update(cavity, observed), DAMPING)
    return observed


def pseudo_sites(prior: Prior, X: Tensor, likelihood: Likelihood) -> Sites:
    """Return Gaussian observations at the sites X that give about the posterior of the runs themselves."""
    prior = replace(prior, layout=Layout())
    if X.shape[-2] <= MOST_SWEPT:
        return _sites(X, _swept(prior, X, likelihood))
    some = evenly(scattered_order(X.reshape(-1, *X.shape[-2:])[0]), MOST_SWEPT)
    pilot = KrigingProcess(prior, _sites(X[..., some, :], _swept(prior, X[..., some, :], likelihood.at(some))))
    pairs = zip(pilot.moments(X), pilot.leave_one_out(), strict=True)
    cavity = Normal._make(every.index_copy(-1, some, own) for every, own in pairs)
    observed = likelihood.first()
    for _ in range(LOCAL_SWEEPS):
        observed = observed.towards(likelihood.update(cavity, observed), DAMPING)
    return _sites(X, observed)
