"""What the response may do at a category's level that has too few runs to tell."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY, matvec
from hrk_torch.core.posterior.paths import Paths
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.trends import linear


def departure_sd(coefficients: Tensor, X: Tensor) -> Tensor:
    """Return the root of `a + b'x`, given `batch x (1 + d)` coefficients. A level's column is 1 at that level."""
    return matvec(linear(X), coefficients).clamp_min(TINY).sqrt()


@dataclass(frozen=True)
class Departure:
    """A term `sd(x) * D(x)`, where D is a Gaussian process of mean 0 and variance 1 that is 0 at the runs.

    It leaves the mean alone, and adds to the covariance wherever the sd is not 0.
    """

    process: Process
    coefficients: Tensor

    def project(self, X: Tensor) -> Projection:
        """Return the posterior at X."""
        own = self.process.project(X)
        sd = departure_sd(self.coefficients, X)
        return Projection(X, own.mean, sd.square() * own.variance, sd.square(), (sd, *own.features))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the `batch x q1 x q2` covariances."""
        own = self.process.covariance(*(one._replace(features=one.features[1:]) for one in (first, second)))
        return first.features[0][..., :, None] * own * second.features[0][..., None, :]

    def condition(self, X: Tensor, noise: Tensor) -> "Departure":
        """Return the term after further runs, which have the given noise variances."""
        return replace(self, process=self.process.condition(X, torch.zeros_like(noise), noise))

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        """Draw functions."""
        return _Scaled(self.coefficients, self.process.paths(count, rng))


@dataclass(frozen=True)
class _Scaled:
    coefficients: Tensor
    paths: Paths

    def __call__(self, X: Tensor) -> Tensor:
        return departure_sd(self.coefficients, X) * self.paths(X)
