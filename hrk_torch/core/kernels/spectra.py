"""Correlations as sums of random Fourier features (Rahimi and Recht 2007), for drawing functions from a prior.

A posterior variance of 1e-10 of the prior's is held by frequencies that have about that chance, and plain draws would
never meet them. So the chance of a frequency's tail is drawn evenly in its logarithm, and each feature is reweighted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special
from torch import Tensor

Numbers = NDArray[np.float64]
LogSpectrum = Callable[[Numbers, int], Numbers]  # up to a constant, at some sizes of frequency in d dimensions
PLAIN = 0.25  # the share of the Fourier features whose frequencies are drawn as they come
_LOG_SIZES = np.linspace(-12, 28, 4001)


class FourierFeatures(NamedTuple):
    """`F x d` frequencies, and the `batch x F` variances of their Fourier features."""

    frequencies: Tensor
    variances: Tensor

    def mixed(self, other: "FourierFeatures", share: Tensor) -> "FourierFeatures":
        """Return the Fourier features of a blend, of which the other has the `batch x 1` share."""
        variances = torch.cat([(1 - share) * self.variances, share * other.variances], -1)
        return FourierFeatures(torch.cat([self.frequencies, other.frequencies]), variances)


@dataclass(frozen=True)
class SpectralSampler:
    """Draws `count` Fourier features, with tails down to the chance `rarest`."""

    rng: np.random.Generator
    count: int
    rarest: float
    device: torch.device

    def half(self, share: Tensor) -> "SpectralSampler":
        """Return the sampler for one of two parts, which has the given share of the variance."""
        return replace(self, count=self.count // 2, rarest=min(self.rarest / max(float(share.max()), 1e-30), 1.0))

    def _tails(self) -> tuple[Numbers, Numbers]:
        """Return stratified chances of a tail, and the weight of each."""
        plain = int(PLAIN * self.count)
        span = math.log1p(1 / self.rarest)
        even, rest = ((np.arange(n) + self.rng.uniform(1e-9, 1, n)) / n for n in (plain, self.count - plain))
        tails = np.concatenate([even, self.rarest * np.expm1(span * rest)]).clip(max=1)
        return tails, 1 / (plain + (self.count - plain) / (span * (tails + self.rarest)))

    def _fourier_features(self, frequencies: Numbers, variances: Numbers) -> FourierFeatures:
        return FourierFeatures(*(torch.as_tensor(part, device=self.device) for part in (frequencies, variances)))

    def radial(self, spectrum: LogSpectrum, d: int) -> FourierFeatures:
        """Return the Fourier features of a function of the distance."""
        tails, weights = self._tails()
        directions = self.rng.normal(size=(self.count, d))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return self._fourier_features(_sizes(spectrum, d, tails)[:, None] * directions, weights)

    def product(self, spectrum: LogSpectrum, d: int) -> FourierFeatures:
        """Return those of a product over the inputs, whose rarity is that of all the inputs' tails together."""
        tails, weights = self._tails()
        each = np.exp(-special.gammainccinv(d, tails)[:, None] * self.rng.dirichlet(np.ones(d), self.count))
        return self._fourier_features(_sizes(spectrum, 1, each) * self.rng.choice([-1, 1], each.shape), weights)

    def additive(self, spectrum: LogSpectrum, d: int) -> FourierFeatures:
        """Return the Fourier features of the mean of one function of each input."""
        tails, weights = self._tails()
        columns = (np.arange(self.count) + self.rng.integers(d)) % d
        return self._fourier_features(_sizes(spectrum, 1, tails)[:, None] * np.eye(d)[columns], weights)


def _sizes(spectrum: LogSpectrum, d: int, tails: Numbers) -> Numbers:
    """Return the sizes of frequency that are exceeded with the given chances."""
    mass = special.softmax(spectrum(np.exp(_LOG_SIZES), d) + d * _LOG_SIZES)[::-1]
    return np.exp(np.interp(np.log(tails), np.log(mass.cumsum() - mass / 2 + 1e-300), _LOG_SIZES[::-1]))
