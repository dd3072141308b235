"""A posterior's distribution at each point by itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY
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


@dataclass(frozen=True, kw_only=True)
class MixedMarginals(Marginals):
    """Mixtures of normal distributions, whose `K x batch x q` weights, means and variances these are."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def parts(self, with_noise: bool) -> tuple[Tensor | float, Tensor, Tensor]:
        return self.weights, self.means, (self.variances + with_noise * self.noise).clamp_min(TINY).sqrt()

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        weights, means, deviations = self.parts(with_noise)

        def excess(value: Tensor) -> Tensor:
            return (weights * torch.special.ndtr((value - means) / deviations)).sum(0) - probability

        with torch.no_grad():  # the parts' own quantiles bracket it
            own = means + deviations * torch.special.ndtri(means.new_tensor(probability))
            low = own.masked_fill(self.weights == 0, math.inf).amin(0)
            high = own.masked_fill(self.weights == 0, -math.inf).amax(0)
            for _ in range(40):
                middle = (low + high) / 2
                is_above = excess(middle) > 0
                low, high = torch.where(is_above, low, middle), torch.where(is_above, middle, high)
            density = (weights * (-((low - means) / deviations).square() / 2).exp() / deviations).sum(0)
        step = excess(low) * math.sqrt(2 * math.pi) / density.clamp_min(TINY)
        return low - (step - step.detach())  # a Newton step of no length, which has the quantile's derivative
