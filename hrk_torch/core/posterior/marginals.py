"""A posterior's distribution at each point by itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from hrk_torch.core.numerics.student import unit_quantile


@dataclass(frozen=True)
class Marginals:
    """Normal or t distributions. Every tensor is `batch x q`.

    Attributes:
        mean: The latent function's mean.
        variance: Its variance.
        noise: What a run adds to that.
        df: The degrees of freedom.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    df: float = math.inf

    def total(self, with_noise: bool) -> Tensor:
        """Return the variance of a run, or of the latent function."""
        return self.variance + self.noise if with_noise else self.variance

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        """Return a quantile of a run, or of the latent function."""
        return self.mean + self.total(with_noise).sqrt() * unit_quantile(probability, self.df)

    def nodes(self, with_noise: bool) -> Iterator[tuple[Tensor, Tensor | float]]:
        """Yield the nodes and the weights of a Gauss-Hermite rule, for means of functions of the value."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(32)
        deviation = self.total(with_noise).sqrt()
        for node, weight in zip(nodes.tolist(), (weights / weights.sum()).tolist(), strict=True):
            yield self.mean + node * deviation, weight
