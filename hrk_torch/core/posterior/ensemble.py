"""A weighted mixture of the posteriors of several models of the same runs."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.paths import Paths, standard_normals
from hrk_torch.core.posterior.prior import PointFunction
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.runs import Runs


def _weighted(weights: Tensor, values: Sequence[Tensor], own: int = 1) -> Tensor:
    """Add up values that have `own` dimensions after the batch, under `batch x K` weights."""
    terms = (w.view((*w.shape, *[1] * own)) * value for w, value in zip(weights.unbind(-1), values, strict=True))
    return sum(terms, start=weights.new_zeros(()))


@dataclass(frozen=True)
class _MeanNoise:
    weights: Tensor
    noises: Sequence[PointFunction | None]

    def __call__(self, X: Tensor) -> Tensor:
        return _weighted(self.weights, [X[..., 0] * 0 if noise is None else noise(X) for noise in self.noises])


@dataclass(frozen=True)
class _ChosenPaths:
    """`chosen` has the part of each of `S x batch` paths. A part draws only the rows in which it is chosen."""

    chosen: Tensor
    parts: dict[int, tuple[Tensor, Paths]]

    def __call__(self, X: Tensor) -> Tensor:
        values = X.new_zeros(*self.chosen.shape, X.shape[-2])
        for i, (rows, paths) in self.parts.items():
            own = paths(X if len(X) == 1 else X[rows])
            values = values.index_add(0, rows, torch.where(self.chosen[rows, ..., None] == i, own, 0.0))
        return values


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


def _mix(weights: Tensor, moments: Sequence[tuple[Tensor, Tensor]], noise: Tensor) -> MixedMarginals:
    means, variances = (torch.stack(torch.broadcast_tensors(*parts)) for parts in zip(*moments, strict=True))
    mean = _weighted(weights, means.unbind())
    variance = _weighted(weights, (variances + (means - mean).square()).unbind())
    spread = torch.stack([w[..., None].expand_as(mean) for w in weights.unbind(-1)])
    return MixedMarginals(mean, variance, noise, weights=spread, means=means, variances=variances)


class Ensemble(Process):
    """One of K Gaussian processes holds, each with its probability in the `batch x K` weights.

    The weights are parameters: further runs leave them as they are.
    """

    def __init__(self, parts: Sequence[Process], weights: Tensor) -> None:
        noises, first = [part.prior.noise for part in parts], max(parts, key=lambda part: part.prior.noise is not None)
        noise = None if first.prior.noise is None else _MeanNoise(weights, noises)
        super().__init__(replace(first.prior, noise=noise), first.sites)
        self.parts, self.weights = parts, weights

    @property
    def width(self) -> int:
        return sum(part.width for part in self.parts)

    def project(self, X: Tensor) -> Projection:
        own: Any = tuple(part.project(X) for part in self.parts)
        mean = _weighted(self.weights, [one.mean for one in own])
        variance = _weighted(self.weights, [one.variance + (one.mean - mean).square() for one in own])
        return Projection(X, mean, variance, _weighted(self.weights, [one.prior_variance for one in own]), own)

    def _pairs(self, *projections: Projection) -> Iterator[Any]:
        return zip(self.parts, *(projection.features for projection in projections), strict=True)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        terms = [
            part.covariance(a, b) + (a.mean - first.mean)[..., :, None] * (b.mean - second.mean)[..., None, :]
            for part, a, b in self._pairs(first, second)
        ]
        return _weighted(self.weights, terms, 2)

    def update_noise(self, projection: Projection) -> Tensor:
        return _weighted(self.weights, [part.update_noise(own) for part, own in self._pairs(projection)])

    def scale(self, X: Tensor) -> Tensor:
        return _weighted(self.weights, [part.scale(X) for part in self.parts])

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "Ensemble":
        return Ensemble([part.condition(X, y, noise) for part in self.parts], self.weights)

    def with_noise(self, noise: PointFunction) -> "Ensemble":
        return Ensemble([part.with_noise(noise) for part in self.parts], self.weights)

    def marginals(self, X: Tensor, noise: Tensor | None = None) -> Marginals:
        noise = self.run_variances(X) if noise is None else noise
        return _mix(self.weights, [part.moments(X) for part in self.parts], noise)

    def left_out(self, among: Tensor | None = None) -> Marginals:
        noise = self.run_variances(self.sites.at(among).X)
        return _mix(self.weights, [part.leave_one_out(among) for part in self.parts], noise)

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        marginals = self.left_out(among)
        return marginals.mean, marginals.variance

    def log_likelihood(self, runs: Runs) -> Tensor:
        return (torch.stack([part.log_likelihood(runs) for part in self.parts], -1) + self.weights.log()).logsumexp(-1)

    def _pick(self, normals: Tensor) -> Tensor:
        return (self.weights.cumsum(-1)[..., :-1] < torch.special.ndtr(normals)).sum(-1, keepdim=True)

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        chosen = self._pick(standard_normals(rng, self.weights, count, *self.sites.y.shape[:-1], 1))[..., 0]
        rows = {i: (chosen == i).view(count, -1).any(-1).nonzero()[:, 0] for i in chosen.unique().tolist()}
        return _ChosenPaths(chosen, {i: (own, self.parts[i].paths(len(own), rng)) for i, own in rows.items()})

    def num_normals(self, q: int) -> int:
        return 1 + q

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        """Pick a part by its weight, and sample from it."""
        chosen = self._pick(normals[..., :1])
        samples = self.parts[0].sample(X, noise, normals[..., 1:])
        for i, part in enumerate(self.parts[1:], 1):
            samples = torch.where(chosen == i, part.sample(X, noise, normals[..., 1:]), samples)
        return samples
