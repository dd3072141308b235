"""Functions drawn from a posterior, by Matheron's rule (Wilson and others 2021).

A path is a draw g from the prior, plus the prediction from what the runs hold beyond g and its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.kernels.derivatives import Tangents
from hrk_torch.core.kernels.spectra import SpectralSampler
from hrk_torch.core.numerics import student
from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Sites

# From `S x batch x q x d` points, or `1 x batch x q x d` that all S paths share, to `S x batch x q` values.
Paths = Callable[[Tensor], Tensor]
FEATURES = 2048
FEWEST_FEATURES = 256
FREE_MEMBERS = 8  # of a batch. Each doubling of that halves the features, since every member has its own phases


def standard_normals(rng: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    """Return standard normal draws on a tensor's device."""
    return torch.as_tensor(rng.standard_normal(shape), device=like.device)


@dataclass(frozen=True)
class PriorDraws:
    """S draws of the signal times its denominator.

    Attributes:
        prior: What they are drawn from.
        size: The `S x batch x 1` standard deviation of each.
        frequencies: Those of F random Fourier features, which all of them share.
        phases: The features' phases.
        amplitudes: Their `batch x F x S` amplitudes.
    """

    prior: Prior
    size: Tensor
    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor

    @classmethod
    def of(cls, process: Process, count: int, rng: np.random.Generator) -> "PriorDraws":
        """Draw from a process's prior, with random Fourier features that are fine enough for its posterior."""
        prior = process.prior
        sites = process.sites
        batch = process.sites.y.shape[:-1]
        fourier_features = feature_count(batch.numel())
        dimension = prior.kernel.scaled(sites.X[..., :1, :]).shape[-1]
        frequencies, variances = prior.kernel.fourier_features(
            dimension, SpectralSampler(rng, fourier_features, _rarest(process), sites.X.device)
        )
        size = (prior.variance * process.inflation).sqrt().expand(count, *batch)[..., None]
        if math.isfinite(process.df):
            size = size * student.radius(standard_normals(rng, size, *size.shape), process.df)
        amplitudes = size * (2 * variances).sqrt() * standard_normals(rng, size, count, *batch, fourier_features)
        phases = size.new_tensor(rng.uniform(0, 2 * math.pi, fourier_features))
        return cls(prior, size, frequencies, phases, amplitudes.movedim(0, -1))

    def _rows(self, scaled: Tensor) -> Tensor:
        fourier_features = (scaled @ self.frequencies.T).add_(self.phases).cos()
        if len(scaled) == 1:
            return fourier_features[0] @ self.amplitudes
        return torch.einsum("s...qf,...fs->...qs", fourier_features, self.amplitudes)

    def __call__(self, X: Tensor) -> Tensor:
        scaled = self.prior.kernel.scaled(X)
        return in_rows(self._rows, scaled, scaled.shape[:-2].numel() * len(self.phases)).movedim(-1, 0)

    def derivatives(self, tangents: Tangents) -> Tensor:
        """Return the draws' `S x batch x M` derivatives."""
        slopes = -(tangents.points @ self.frequencies.T + self.phases).sin()
        fourier_features = slopes[..., tangents.site, :] * (tangents.vectors @ self.frequencies.T)
        return (fourier_features @ self.amplitudes).movedim(-1, 0)

    def as_observed(self, sites: Sites, d: Tensor, rng: np.random.Generator) -> Tensor:
        """Return the draws' `S x batch x n` values at sites with the denominators d, with their jitter and noise."""
        sd = self.size * self.prior.added(d, sites.variance).sqrt()
        noise = sd * standard_normals(rng, sd, len(sd), *sites.y.shape)
        return self(sites.X.expand(1, *sites.y.shape[:-1], -1, -1)) + noise


@dataclass(frozen=True)
class Matheron:
    """Draws from the prior, plus the prediction from what the runs hold beyond them."""

    draws: PriorDraws
    predictor: PointFunction

    def __call__(self, X: Tensor) -> Tensor:
        return self.draws(X) / self.draws.prior.denominator_at(X) + self.predictor(X)


def _rarest(process: Process) -> float:
    """Return a share of the prior's variance that is well below the posterior's, even close to a run."""
    X = process.sites.X[..., :64, :]
    near = process.project(X.lerp(X.roll(1, -2), 0.1))
    return float((0.1 * near.variance / near.prior_variance).nan_to_num(1.0).min().clamp(1e-16, 1))


def feature_count(members: int) -> int:
    """Return how many random Fourier features each path of a batch has."""
    return max(FEATURES >> ((members - 1) // FREE_MEMBERS).bit_length(), FEWEST_FEATURES)


def matheron(
    process: Process, predictor: Callable[[Tensor], PointFunction], count: int, rng: np.random.Generator
) -> Paths:
    """Draw paths of a process, given its predictor for any `S x batch x n` responses at its sites."""
    draws = PriorDraws.of(process, count, rng)
    sites = process.sites
    d = process.prior.denominator_at(sites.X)
    return Matheron(draws, predictor(sites.y - draws.as_observed(sites, d, rng) / d))
