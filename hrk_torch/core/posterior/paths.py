"""Functions drawn from a posterior, by Matheron's rule (Wilson and others 2021).

A path is a draw g from the prior, plus the prediction from what the runs hold beyond g and its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.kernels.spectra import Dice
from hrk_torch.core.numerics import student
from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process

# From `S x batch x q x d` points, or `1 x batch x q x d` that all S paths share, to `S x batch x q` values.
Paths = Callable[[Tensor], Tensor]
WAVES, FEWEST_WAVES = 2048, 256
FREE_MEMBERS = 8  # of a batch. Each doubling of that halves the waves, since every member has its own phases


def standard_normals(rng: np.random.Generator, like: Tensor, *shape: int) -> Tensor:
    """Return standard normal draws on a tensor's device."""
    return torch.as_tensor(rng.standard_normal(shape), device=like.device)


@dataclass(frozen=True)
class _PriorDraws:
    """Draws of the signal times its denominator: `batch x F x S` amplitudes of waves that all of them share."""

    prior: Prior
    frequencies: Tensor
    phases: Tensor
    amplitudes: Tensor

    def _rows(self, scaled: Tensor) -> Tensor:
        waves = (scaled @ self.frequencies.T).add_(self.phases).cos()
        if len(scaled) == 1:
            return waves[0] @ self.amplitudes
        return torch.einsum("s...qf,...fs->...qs", waves, self.amplitudes)

    def __call__(self, X: Tensor) -> Tensor:
        scaled = self.prior.kernel.scaled(X)
        return in_rows(self._rows, scaled, scaled.shape[:-2].numel() * len(self.phases)).movedim(-1, 0)


@dataclass(frozen=True)
class _Matheron:
    draws: _PriorDraws
    predictor: PointFunction

    def __call__(self, X: Tensor) -> Tensor:
        return self.draws(X) / self.draws.prior.denominator_at(X) + self.predictor(X)


def _rarest(process: Process) -> float:
    """Return a share of the prior's variance that is well below the posterior's, even close to a run."""
    X = process.sites.X[..., :64, :]
    near = process.project(X.lerp(X.roll(1, -2), 0.1))
    return float((0.1 * near.variance / near.prior_variance).nan_to_num(1.0).min().clamp(1e-16, 1))


def wave_count(members: int) -> int:
    """Return how many waves each path of a batch has."""
    return max(WAVES >> ((members - 1) // FREE_MEMBERS).bit_length(), FEWEST_WAVES)


def matheron(
    process: Process, predictor: Callable[[Tensor], PointFunction], count: int, rng: np.random.Generator
) -> Paths:
    """Draw paths of a process, given its predictor for any `S x batch x n` responses at its sites."""
    prior, sites, batch = process.prior, process.sites, process.sites.y.shape[:-1]
    waves = wave_count(batch.numel())
    dimension = prior.kernel.scaled(sites.X[..., :1, :]).shape[-1]
    dice = Dice(rng, waves, _rarest(process), sites.X.device)
    frequencies, variances = prior.kernel.waves(dimension, dice)
    size = (prior.variance * process.inflation).sqrt().expand(count, *batch)[..., None]
    if math.isfinite(process.df):
        size = size * student.radius(standard_normals(rng, size, *size.shape), process.df)
    amplitudes = size * (2 * variances).sqrt() * standard_normals(rng, size, count, *batch, waves)
    phases = size.new_tensor(rng.uniform(0, 2 * math.pi, waves))
    draws, d = _PriorDraws(prior, frequencies, phases, amplitudes.movedim(0, -1)), prior.denominator_at(sites.X)
    noise = size * prior.added(d, sites.variance).sqrt() * standard_normals(rng, size, count, *sites.y.shape)
    return _Matheron(draws, predictor(sites.y - (draws(sites.X.expand(1, *batch, -1, -1)) + noise) / d))
