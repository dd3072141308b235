"""A posterior's distribution at each point by itself."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import Members
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.student import log_cdf, unit_quantile

BITS = 24  # a quantile's last bracket is at most 8 / 2^24 standard deviations wide
FEW = 256  # parts at all the points together


@dataclass(frozen=True)
class Marginals:
    """Normal or t distributions. Every tensor is `batch x q`.

    Attributes:
        mean: The latent function's mean.
        variance: Its variance.
        noise: What a run adds to that.
        df: The degrees of freedom.
        is_rough: Whether the noise is not known to be random.
    """

    mean: Tensor
    variance: Tensor
    noise: Tensor
    df: float = math.inf
    is_rough: bool = False

    def total(self, with_noise: bool) -> Tensor:
        """Return the variance of a run, or of the latent function."""
        return self.variance + self.noise if with_noise else self.variance

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        """Return a quantile of a run, or of the latent function."""
        return self.mean + self.total(with_noise).sqrt() * unit_quantile(probability, self.df)

    def chance_above(self, level: Tensor, with_noise: bool) -> Tensor:
        """Return the chance that a run, or the latent function, is above a level."""
        scale = (self.total(with_noise) * (1 - 2 / self.df)).sqrt()
        return log_cdf(((self.mean - level) / (scale + TINY)).clamp(-1e100, 1e100), self.df).exp()

    def with_noise_times(self, factor: Tensor) -> "Marginals":
        """Return the same with a multiple of the noise."""
        return replace(self, noise=self.noise * factor)

    def of_members(self, members: Members) -> "Marginals":
        """Keep some of the members in the last dimension of the batch."""
        moments = torch.broadcast_tensors(self.mean, self.variance, self.noise)
        mean, variance, noise = (part[..., members, :] for part in moments)
        return Marginals(mean, variance, noise, self.df, self.is_rough)

    def parts(self, with_noise: bool) -> tuple[Tensor | float, Tensor, Tensor]:
        """Return the weights, means and sds of normal distributions that mix to these, in a leading dimension."""
        return 1.0, self.mean[None], self.total(with_noise).sqrt().expand_as(self.mean)[None]


class NormalMixture(NamedTuple):
    """Mixtures of K normal distributions, with `batch x K` weights, and `batch x K x q` means and variances."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def _mean(self, values: Tensor) -> Tensor:
        return (self.weights[..., None] * values).sum(-2)

    def moments(self) -> tuple[Tensor, Tensor]:
        """Return the `batch x q` means and variances."""
        mean = self._mean(self.means)
        return mean, self._mean(self.variances + (self.means - mean[..., None, :]).square())

    def quantile(self, probability: float) -> Tensor:
        """Find a quantile by a fixed number of cuts of a bracket, and then along a chord, which has its derivative.

        The search is in standard deviations about the mean, where Cantelli's inequality gives the bracket.
        """
        mean, variance = (moment.detach()[..., None, :] for moment in self.moments())
        sd = variance.sqrt()
        rate = (2 * self.variances).clamp_min(TINY).rsqrt()
        # At t, a part's distribution function is `erfc(intercept - slope * t) / 2`.
        intercept = ((self.means - mean) * rate).mT[..., None, :]
        slope = (sd * rate).mT[..., None, :]
        halves = self.weights[..., None, None, :] / 2

        def below(t: Tensor, intercept: Tensor, slope: Tensor) -> Tensor:
            return torch.linalg.vecdot(torch.addcmul(intercept, slope, t[..., None], value=-1).erfc(), halves)

        odds = math.sqrt(probability / (1 - probability))
        step = 1.01 * (odds + 1 / odds)
        low = torch.full_like(sd.mT, -1.01 / odds)
        # Few points afford many cuts at once, in fewer operations.
        bits = 3
        if not torch.compiler.is_compiling():
            bits = 8 if slope.numel() <= FEW else 1
        cuts = torch.arange(1, 2**bits, dtype=low.dtype, device=low.device)
        fixed = intercept.detach(), slope.detach()
        for _ in range(math.ceil((BITS + math.log2(step / 8)) / bits)):
            step /= 2**bits
            count = (below(torch.add(low, cuts, alpha=step), *fixed) < probability).sum(-1, keepdim=True)
            low = torch.add(low, count, alpha=step)
        at_low, at_high = below(torch.cat([low, low + step], -1), intercept, slope).unbind(-1)
        t = low[..., 0] + step * (probability - at_low) / (at_high - at_low).clamp_min(1e-15)
        return torch.addcmul(mean[..., 0, :], sd[..., 0, :], t)


@dataclass(frozen=True, kw_only=True)
class MixedMarginals(Marginals):
    """Those of a mixture."""

    mixture: NormalMixture

    def _with(self, with_noise: bool) -> NormalMixture:
        if not with_noise:
            return self.mixture
        return self.mixture._replace(variances=self.mixture.variances + self.noise.expand_as(self.mean)[..., None, :])

    def parts(self, with_noise: bool) -> tuple[Tensor | float, Tensor, Tensor]:
        weights, means, variances = self._with(with_noise)
        parts = torch.broadcast_tensors(weights[..., None], means, variances.clamp_min(TINY).sqrt())
        return parts[0].movedim(-2, 0), parts[1].movedim(-2, 0), parts[2].movedim(-2, 0)

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        return self._with(with_noise).quantile(probability)

    def chance_above(self, level: Tensor, with_noise: bool) -> Tensor:
        weights, means, deviations = self.parts(with_noise)
        return (weights * torch.special.ndtr((means - level) / deviations)).sum(0)
