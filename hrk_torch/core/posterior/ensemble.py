"""A weighted mixture of the posteriors of several models of the same runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import all_members, map_tensors
from hrk_torch.core.numerics.linalg import add_diagonal, colour, covariance_root, diagonal
from hrk_torch.core.posterior.departure import Departure, departure_sd
from hrk_torch.core.posterior.marginals import Marginals, MixedMarginals, NormalMixture
from hrk_torch.core.posterior.parts import Parts, stacked
from hrk_torch.core.posterior.paths import Paths, standard_normals
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.posterior.warp import Rewarping
from hrk_torch.core.runs import Runs, Sites


def _under_own_warps(
    y: Tensor, variance: Tensor | None, rewarping: Rewarping | None, count: int
) -> list[tuple[Tensor, Tensor | None]]:
    if rewarping is None:
        return [(y, variance)] * count
    values, slopes = rewarping.to_own(y[..., None, :])
    pairs = zip(values.unbind(-2), slopes.unbind(-2), strict=True)
    return [(own, None if variance is None else variance * slope.square()) for own, slope in pairs]


def runs_of_parts(runs: Runs, rewarping: Rewarping | None, count: int) -> list[Runs]:
    """Carry runs from the common warp to that of each of some parts."""
    if rewarping is None:
        return [runs] * count
    values, slopes = rewarping.to_own(runs.y[..., None, :])
    return list(map(runs.rescaled, values.unbind(-2), slopes.unbind(-2)))


class _Evaluated(NamedTuple):
    """The parts at some points. The tensors are `batch x K x q`, under the common warp."""

    own: Projection
    means: Tensor
    variances: Tensor
    slopes: Tensor
    departure: Projection | None


class Ensemble(Process):
    """One of K Gaussian processes holds, each with its probability. Further runs leave those as they are.

    A part that has a warp of its own is carried to the common one by the delta method: about its mean m(x), by
    `h(m) + h'(m) (f - m)`. So every part is Gaussian under the common warp. A run has the parts' mean noise.

    Args:
        parts: The posteriors.
        weights: Their `batch x K` probabilities.
        sites: The sites, under the common warp.
        rewarping: The maps h, unless they change nothing.
        departure: A further term of every part.
    """

    def __init__(
        self,
        parts: Parts,
        weights: Tensor,
        sites: Sites,
        rewarping: Rewarping | None = None,
        departure: Departure | None = None,
    ) -> None:
        super().__init__(max(parts.processes, key=lambda part: part.prior.noise is not None).prior, sites)
        self.parts = parts
        self.weights = weights
        self.rewarping = rewarping
        self.departure = departure

    @property
    def width(self) -> int:
        return self.parts.width

    @property
    def num_processes(self) -> int:
        return self.weights.numel()

    def _mean(self, values: Tensor) -> Tensor:
        """Average `batch x K x q` values over the parts."""
        return (self.weights[..., None] * values).sum(-2)

    def _to_common(self, means: Tensor) -> tuple[Tensor, Tensor]:
        return (means, torch.ones_like(means)) if self.rewarping is None else self.rewarping.to_common(means)

    def _evaluate(self, X: Tensor) -> _Evaluated:
        own = self.parts.project(X)
        means, slopes = self._to_common(own.mean)
        variances = slopes.square() * own.variance
        departure = None if self.departure is None else self.departure.project(X)
        if departure is not None:
            variances = variances + departure.variance[..., None, :]
        return _Evaluated(own, means, variances, slopes, departure)

    def _moments(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        return NormalMixture(self.weights, means, variances).moments()

    def project(self, X: Tensor) -> Projection:
        parts: Any = self._evaluate(X)
        prior_variance = self._mean(parts.slopes.square() * parts.own.prior_variance)
        return Projection(X, *self._moments(parts.means, parts.variances), prior_variance, parts)

    def _covariances(self, first: _Evaluated, second: _Evaluated) -> Tensor:
        """Return each part's `batch x K x q1 x q2` covariances, under the common warp."""
        own = self.parts.covariance(first.own, second.own)
        covariances = first.slopes[..., :, None] * own * second.slopes[..., None, :]
        if self.departure is None or first.departure is None or second.departure is None:
            return covariances
        return covariances + self.departure.covariance(first.departure, second.departure)[..., None, :, :]

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        a = _Evaluated._make(first.features)
        b = _Evaluated._make(second.features)
        between = (a.means - first.mean[..., None, :])[..., :, None] * (b.means - second.mean[..., None, :])[
            ..., None, :
        ]
        return (self.weights[..., None, None] * (self._covariances(a, b) + between)).sum(-3)

    def _slopes(self, X: Tensor) -> Tensor:
        return X.new_ones(1, 1) if self.rewarping is None else self._to_common(self.parts.project(X).mean)[1]

    def _noise(self, X: Tensor, slopes: Tensor) -> Tensor:
        return self._mean(slopes.square() * self.parts.noise(X))

    def noise(self, X: Tensor) -> Tensor:
        return torch.zeros_like(X[..., 0]) if self.prior.noise is None else self._noise(X, self._slopes(X))

    def run_variance(self, X: Tensor) -> Tensor:
        return self.noise(X)

    def update_noise(self, projection: Projection) -> Tensor:
        parts = _Evaluated._make(projection.features)
        jitter = self._mean(parts.slopes.square() * self.parts.jitter * parts.own.prior_variance)
        return self._noise(projection.X, parts.slopes) + jitter

    def scale(self, X: Tensor) -> Tensor:
        return self._mean(self._slopes(X) * self.parts.each(lambda part: part.scale(X)))

    def mean(self, X: Tensor) -> Tensor:
        return self._mean(self._to_common(self.parts.each(lambda part: part.mean(X)))[0])

    def log_distance(self, first: Tensor, second: Tensor) -> Tensor:
        distances = self.parts.each(lambda part: part.log_distance(first, second))
        return self._mean(distances.masked_fill(self.weights[..., None] == 0, 0.0))

    def sketch(self) -> "Ensemble":
        return self.with_parts([part.sketch() for part in self.parts.processes])

    def with_parts(self, parts: Sequence[Process]) -> "Ensemble":
        """Return the same mixture of other posteriors."""
        return Ensemble(self.parts.like(parts), self.weights, self.sites, self.rewarping, self.departure)

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "Ensemble":
        new = _under_own_warps(y, noise, self.rewarping, len(self.parts.processes))
        parts = [part.condition(X, *own) for part, own in zip(self.parts.processes, new, strict=True)]
        noise = self.noise(X) if noise is None else noise
        departure = None if self.departure is None else self.departure.condition(X, noise)
        return Ensemble(
            self.parts.like(parts), self.weights, self.sites.followed_by(X, y, noise), self.rewarping, departure
        )

    def _mixed(self, means: Tensor, variances: Tensor, noise: Tensor) -> MixedMarginals:
        mixture = NormalMixture(self.weights, means, variances)
        return MixedMarginals(*mixture.moments(), noise, is_rough=self.prior.is_rough, mixture=mixture)

    def marginals(self, X: Tensor, noise: Tensor | None = None) -> Marginals:
        def columns(points: Tensor) -> Tensor:
            parts = self._evaluate(points)
            return torch.cat(torch.broadcast_tensors(parts.means, parts.variances, parts.slopes), -2).mT

        means, variances, slopes = self.in_chunks(columns, X).mT.chunk(3, -2)
        if noise is None:
            noise = torch.zeros_like(X[..., 0]) if self.prior.noise is None else self._noise(X, slopes)
        return self._mixed(means, variances, noise)

    def left_out(self, among: Tensor | None = None) -> Marginals:
        own = [part.leave_one_out(among) for part in self.parts.processes]
        X = self.sites.at(among).X
        means, slopes = self._to_common(stacked(mean for mean, _ in own))
        variances = slopes.square() * stacked(variance for _, variance in own)
        if self.departure is not None:  # a level's runs are too few to narrow it for one another
            variances = variances + departure_sd(self.departure.coefficients, X).square()[..., None, :]
        return self._mixed(means, variances, self._noise(X, slopes))

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        marginals = self.left_out(among)
        return marginals.mean, marginals.variance

    def log_likelihood(self, runs: Runs) -> Tensor:
        processes = self.parts.processes
        own = runs_of_parts(runs, self.rewarping, len(processes))
        terms = stacked((part.log_likelihood(one) for part, one in zip(processes, own, strict=True)), -1)
        if self.rewarping is not None:
            slopes = self.rewarping.to_own(runs.y[..., None, :])[1]
            counted = slopes[..., runs.groups.first] if self.prior.noise is None else slopes
            terms = terms + counted.log().sum(-1)
        return (terms + self.weights.log()).logsumexp(-1)

    def _pick(self, normals: Tensor) -> Tensor:
        return (self.weights.cumsum(-1)[..., :-1] < torch.special.ndtr(normals)).sum(-1, keepdim=True)

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        chosen = self._pick(standard_normals(rng, self.weights, count, *self.sites.y.shape[:-1], 1))[..., 0]
        drawn = {}
        for i in chosen.unique().tolist():
            rows = (chosen == i).view(count, -1).any(-1).nonzero()[:, 0]
            drawn[i] = rows, self._paths_of_part(i, len(rows), rng)
        return _ChosenPaths(chosen, drawn, None if self.departure is None else self.departure.paths(count, rng))

    def _paths_of_part(self, i: int, count: int, rng: np.random.Generator) -> Paths:
        part = self.parts.processes[i]
        if self.rewarping is None:
            return part.paths(count, rng)
        own = map_tensors(lambda tensor: tensor[..., i, None, :], self.rewarping.own)
        return _RescaledPaths(part, part.paths(count, rng), self.rewarping._replace(own=own))

    def num_normals(self, q: int) -> int:
        return 1 + q

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        """Pick a part by its weight, and sample from it."""
        parts = self._evaluate(X)
        covariances = self._covariances(parts, parts)
        variances = parts.variances if noise is None else parts.variances + noise[..., None, :]
        roots = covariance_root(add_diagonal(covariances, variances - diagonal(covariances)))
        samples = parts.means + colour(roots, normals[..., None, 1:])
        is_chosen = self._pick(normals[..., :1]) == all_members(self.weights.movedim(-1, 0))
        return torch.where(is_chosen[..., None], samples, 0.0).sum(-2)


@dataclass(frozen=True)
class _RescaledPaths:
    process: Process
    paths: Paths
    rewarping: Rewarping

    def __call__(self, X: Tensor) -> Tensor:
        own = self.process.mean(X)
        mean, slope = (one[..., 0, :] for one in self.rewarping.to_common(own[..., None, :]))
        return mean + slope * (self.paths(X) - own)


@dataclass(frozen=True)
class _ChosenPaths:
    """`chosen` has the part of each of `S x batch` paths. A part draws only the rows in which it is chosen."""

    chosen: Tensor
    parts: dict[int, tuple[Tensor, Paths]]
    departure: Paths | None

    def __call__(self, X: Tensor) -> Tensor:
        values = X.new_zeros(*self.chosen.shape, X.shape[-2])
        for i, (rows, paths) in self.parts.items():
            own = paths(X if len(X) == 1 else X[rows])
            values = values.index_add(0, rows, torch.where(self.chosen[rows, ..., None] == i, own, 0.0))
        return values if self.departure is None else values + self.departure(X)
