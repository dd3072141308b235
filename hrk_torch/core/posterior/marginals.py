"""A posterior's distribution at each point by itself."""

import math
from dataclasses import dataclass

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

    def parts(self, with_noise: bool) -> tuple[Tensor | float, Tensor, Tensor]:
        """Return the weights, means and sds of normal distributions that mix to these, in a leading dimension."""
        return 1.0, self.mean[None], self.total(with_noise).sqrt().expand_as(self.mean)[None]
