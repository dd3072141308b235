"""Runs of which only the mean and the variance are modelled (Wedderburn 1974), by Fisher scoring through a link."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.likelihoods.base import Likelihood, Normal
from hrk_torch.core.numerics.calculus import normal_nodes
from hrk_torch.core.posterior.warp import WarpMap
from hrk_torch.core.runs import MISSING

NODES = 5
LONGEST_STEP = 1.5  # in the logarithm of a positive mean
WEAKEST = 1e6  # a pseudo-observation's variance, in the link's units


@dataclass(frozen=True)
class QuasiLikelihood(Likelihood):
    """A run has the mean `link.inverse(f)`, and the variance `dispersion(mean)` times a factor of its site.

    Attributes:
        link: From the mean to the latent function.
        dispersion: The variance function.
        y: The mean of each site's runs.
        weight: Their number, over the site's factor.
    """

    link: WarpMap
    dispersion: Callable[[Tensor], Tensor]
    y: Tensor
    weight: Tensor

    def mean_of(self, latent: Normal) -> tuple[Normal, Tensor]:
        """Return the distribution of the mean, and its expected slope in the latent function."""
        nodes, weights = normal_nodes(NODES, latent.mean)
        values, slopes = self.link.inverse(latent.mean + nodes * latent.variance.sqrt())
        mean = (weights * values).sum(0)
        return Normal(mean, (weights * (values - mean).square()).sum(0)), (weights / slopes).sum(0)

    def _linearized(self, latent: Tensor, mean: Tensor, slope: Tensor) -> Normal:
        variance = (self.dispersion(mean) / self.weight / slope.square()).clamp_max(WEAKEST)
        score = self.weight * (self.y - mean) * slope / self.dispersion(mean)
        is_given = self.weight > 0
        return Normal(torch.where(is_given, latent + variance * score, 0.0), torch.where(is_given, variance, MISSING))

    def first(self) -> Normal:
        overall = (self.weight * self.y).sum(-1, keepdim=True) / self.weight.sum(-1, keepdim=True)
        mean = ((self.y + overall) / 2).maximum(self.link.floor / 2)
        latent, steepness = self.link.forward(mean)
        return self._linearized(latent, mean, 1 / steepness)

    def update(self, cavity: Normal, present: Normal) -> Normal:
        """Linearise over the whole posterior, and not at its mode, so that the expected mean matches the runs'."""
        posterior = cavity.times(present)
        (mean, _), slope = self.mean_of(posterior)
        proposed = self._linearized(posterior.mean, mean, slope)
        step = cavity.times(proposed).mean - posterior.mean
        longest = torch.where(self.link.floor > 0, LONGEST_STEP * mean / slope, torch.inf)
        excess = step - step.clamp(-longest, longest)
        return proposed._replace(mean=proposed.mean - excess * (1 + proposed.variance / cavity.variance))

    def at(self, sites: Tensor) -> "QuasiLikelihood":
        return replace(self, y=self.y[..., sites], weight=self.weight[..., sites])
