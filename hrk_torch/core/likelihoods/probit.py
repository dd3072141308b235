"""Runs that tell on which side of a level they fell: labels, and clipped values. By expectation propagation."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.regression import AbsoluteNoise, Regression
from hrk_torch.core.fitting.search import NewtonSearch, Start
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.likelihoods.base import Likelihood, Normal, pseudo_sites
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.numerics.linalg import TINY, least_jitter
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import MISSING
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.trends import constant

WEAKEST = 1e5  # a pseudo-observation's variance, over the cavity's. With more, the next cavity would be all rounding
TIED_SWEEPS = 8
ROUNDS = 4
VARIANCES = (0.01, 30.0, 1e3)  # the least, first and greatest of a classifier's latent function, whose noise has 1
CORRELATION = CORRELATIONS["matern52"]


def beyond(cavity: Normal, level: Tensor | float, sign: Tensor | float, noise: Tensor | float) -> Normal:
    """Return the observation that stands for `sign * (f + noise - level) > 0`, by matching moments (Minka 2001)."""
    total = cavity.variance + noise
    z = (sign * (cavity.mean - level) / total.sqrt()).clamp(-30, 30)
    hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
    variance = total / (hazard * (z + hazard)).clamp(1 / WEAKEST, 1 - 1e-3) - cavity.variance
    return Normal(cavity.mean + sign * (variance + cavity.variance) * hazard / total.sqrt(), variance)


@dataclass(frozen=True)
class Binomial(Likelihood):
    """A run is 1 with the chance `ndtr(f)`. The runs that agree at a site share one pseudo-observation."""

    ones: Tensor
    zeros: Tensor

    def first(self) -> Normal:
        count = self.ones + self.zeros
        return Normal(torch.special.ndtri((self.ones + 0.25) / (count + 0.5)), 4 / count.clamp_min(4 / MISSING))

    def update(self, cavity: Normal, present: Normal) -> Normal:
        count = self.ones + self.zeros
        one = zero = Normal(present.mean, present.variance * count.clamp_min(1))
        for _ in range(TIED_SWEEPS if count.max() > 1 else 1):
            but_a_one = cavity.times(_several(one, self.ones - 1)).times(_several(zero, self.zeros))
            one = beyond(but_a_one, 0.0, 1.0, 1.0)
            but_a_zero = cavity.times(_several(one, self.ones)).times(_several(zero, self.zeros - 1))
            zero = beyond(but_a_zero, 0.0, -1.0, 1.0)
        return _several(one, self.ones).times(_several(zero, self.zeros))

    def at(self, sites: Tensor) -> "Binomial":
        return Binomial(self.ones[..., sites], self.zeros[..., sites])


def _several(observed: Normal, count: Tensor) -> Normal:
    return Normal(observed.mean, torch.where(count > 0, observed.variance / count, MISSING))


@dataclass(frozen=True)
class Censored(Likelihood):
    """Gaussian runs, of which some were clipped: their true values are below (a side of -1) or above (1) those given.

    Attributes:
        given: The sites' values, and the variances of any noise.
        side: -1, 0 or 1 at each site.
        spread: The `batch x 1` variance of the values, from which the clipped ones start.
    """

    given: Normal
    side: Tensor
    spread: Tensor

    def _where_clipped(self, clipped: Normal) -> Normal:
        floored = Normal(clipped.mean, clipped.variance + TINY)
        return map_tensors(lambda own, given: torch.where(self.side != 0, own, given), floored, self.given)

    def first(self) -> Normal:
        return self._where_clipped(Normal(self.given.mean + self.side * self.spread.sqrt() / 2, self.spread))

    def update(self, cavity: Normal, present: Normal) -> Normal:
        return self._where_clipped(beyond(cavity, self.given.mean, self.side, self.given.variance))

    def at(self, sites: Tensor) -> "Censored":
        return Censored(map_tensors(lambda values: values[..., sites], self.given), self.side[..., sites], self.spread)


class Probit:
    """The chance that a point has the label, learnt from `n x d` points of the unit cube, some with it and some not."""

    @torch.no_grad()
    def __init__(self, X: Tensor, has_label: Tensor) -> None:
        X = X[None]
        labels = Binomial(has_label[None].to(X), (~has_label)[None].to(X))
        one = X.new_ones(1)
        kernel = with_lengthscale(CORRELATION, torch.full_like(X[:, 0], math.sqrt(X.shape[-1]) / 2))
        prior = Prior(kernel, constant, VARIANCES[1] * one, least_jitter(X.shape[-2]) * one)
        sites = pseudo_sites(prior, X, labels)
        for _ in range(ROUNDS):
            regression = Regression(X, sites.y, constant(X), AbsoluteNoise(variance=sites.variance))
            found = NewtonSearch(Family(CORRELATION))(regression, Start(prior.kernel, 1 / prior.variance))
            variance = found.deviance.variance.clamp(VARIANCES[0], VARIANCES[2])
            prior = snapshot(replace(prior, kernel=found.kernel, variance=variance))
            sites = pseudo_sites(prior, X, labels)
        self.process = KrigingProcess(prior, sites)

    def score(self, X: Tensor) -> Tensor:
        """Return the normal quantile of the chance at each of `n x d` points."""
        mean, variance = self.process.moments(X[None])
        return (mean / (1 + variance).sqrt())[0]
