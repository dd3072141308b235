"""Independent blocks of outputs, each with a posterior of its own, as one process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import Members
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.paths import Paths
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.runs import Runs, Sites


def listed(members: Members) -> list[int]:
    """Return the indices of some members."""
    return [members] if isinstance(members, int) else members


class Partition:
    """Which of m members each block has. A block that is given by a lone index has no dimension for them."""

    def __init__(self, blocks: Sequence[Members]) -> None:
        self.blocks = list(blocks)
        every = [i for members in blocks for i in listed(members)]
        self.size = len(every)
        self.order = sorted(range(self.size), key=every.__getitem__)

    def points(self, X: Tensor) -> list[Tensor]:
        """Part `batch x m x q x d` points."""
        X = X.expand(*X.shape[:-3], self.size, -1, -1)
        return [X[..., members, :, :] for members in self.blocks]

    def split(self, values: Tensor | None) -> list[Any]:
        """Part `batch x m x q` values. A number, or none, is every block's."""
        if values is None or not values.dim():
            return [values] * len(self.blocks)
        return [values[..., members, :] for members in self.blocks]

    def join(self, values: Iterable[Tensor], dim: int = -2) -> Tensor:
        """Put the blocks' values together, in the given dimension. All others broadcast."""
        pairs = zip(values, self.blocks, strict=True)
        parts = [(own.unsqueeze(dim) if isinstance(members, int) else own).movedim(dim, -1) for own, members in pairs]
        shape = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
        return torch.cat([part.expand(*shape, -1) for part in parts], -1)[..., self.order].movedim(-1, dim)


@dataclass(frozen=True, kw_only=True)
class JoinedMarginals(Marginals):
    """Those of some blocks, each of which keeps its own form."""

    partition: Partition
    blocks: Sequence[Marginals]

    @classmethod
    def of(cls, partition: Partition, blocks: Sequence[Marginals]) -> "JoinedMarginals":
        """Put the blocks' moments together."""
        mean = partition.join(one.mean for one in blocks)
        variance = partition.join(one.variance for one in blocks)
        noise = partition.join(one.noise.expand_as(one.mean) for one in blocks)
        is_rough = all(one.is_rough for one in blocks)
        return cls(mean, variance, noise, is_rough=is_rough, partition=partition, blocks=blocks)

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        return self.partition.join(one.quantile(probability, with_noise) for one in self.blocks)

    def of_members(self, members: Members) -> Marginals:
        return self.blocks[self.partition.blocks.index(members)]


class JoinedProcess(Process):
    """The members in the last dimension of its batch are those of several processes of the same sites."""

    def __init__(self, partition: Partition, blocks: Sequence[Process]) -> None:
        self.partition = partition
        self.blocks = blocks
        self.couples_members = any(block.couples_members for block in blocks)
        y = partition.join(block.sites.y for block in blocks)
        variance = partition.join(block.sites.variance for block in blocks)
        scatter = partition.join(block.sites.scatter for block in blocks)
        X = partition.join((block.sites.X for block in blocks), -3)
        is_noisy = any(block.prior.noise is not None for block in blocks)
        prior = replace(
            blocks[0].prior,
            variance=partition.join((block.prior.variance for block in blocks), -1),
            jitter=partition.join((block.prior.jitter for block in blocks), -1),
            noise=self.noise if is_noisy else None,
            is_rough=all(block.prior.is_rough for block in blocks),
        )
        super().__init__(prior, Sites(X, y, variance, scatter, max(block.sites.num_runs for block in blocks)))

    def _at(self, X: Tensor, *values: Tensor | None) -> Iterator[tuple[Any, ...]]:
        """Yield each block with its points, and with its part of any values."""
        return zip(self.blocks, self.partition.points(X), *map(self.partition.split, values), strict=True)

    def _each(self, function: Callable[[Process, Tensor], Tensor], X: Tensor) -> Tensor:
        return self.partition.join(function(block, points) for block, points in self._at(X))

    def _with_projections(self, *projections: Projection) -> Iterator[tuple[Any, ...]]:
        return zip(self.blocks, *(projection.features for projection in projections), strict=True)

    @cached_property
    def width(self) -> int:
        return 1 + sum(block.width * block.prior.variance.numel() for block in self.blocks) // self.partition.size

    @property
    def num_processes(self) -> int:
        return sum(block.num_processes for block in self.blocks)

    def project(self, X: Tensor) -> Projection:
        own: Any = tuple(block.project(points) for block, points in self._at(X))
        mean, variance, prior_variance = (self.partition.join(one[i] for one in own) for i in (1, 2, 3))
        return Projection(X, mean, variance, prior_variance, own)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        return self.partition.join(
            (block.covariance(a, b) for block, a, b in self._with_projections(first, second)), -3
        )

    def cross_covariance(self, projection: Projection, outputs: list[int]) -> Tensor:
        *batch, _, q = projection.mean.shape
        result = projection.mean.new_zeros(*batch, len(outputs), len(outputs), q, q)
        for (block, own), members in zip(self._with_projections(projection), self.partition.blocks, strict=True):
            places = [place for place, output in enumerate(outputs) if output in listed(members)]
            if block.couples_members and len(places) > 1:
                within = block.cross_covariance(own, [listed(members).index(outputs[place]) for place in places])
                rows = torch.tensor(places, device=result.device)
                result[..., rows[:, None], rows, :, :] = within.transpose(-3, -2)
        return result.transpose(-3, -2)

    def update_noise(self, projection: Projection) -> Tensor:
        return self.partition.join(block.update_noise(own) for block, own in self._with_projections(projection))

    def mean(self, X: Tensor) -> Tensor:
        return self._each(lambda block, points: block.mean(points), X)

    def scale(self, X: Tensor) -> Tensor:
        return self._each(lambda block, points: block.scale(points), X)

    def noise(self, X: Tensor) -> Tensor:
        return self._each(lambda block, points: block.noise(points), X)

    def run_variance(self, X: Tensor) -> Tensor:
        return self._each(lambda block, points: block.run_variance(points), X)

    def log_distance(self, first: Tensor, second: Tensor) -> Tensor:
        triples = zip(self.blocks, self.partition.points(first), self.partition.points(second), strict=True)
        return self.partition.join(block.log_distance(a, b) for block, a, b in triples)

    def independent(self, X: Tensor) -> tuple[Process, Tensor]:
        blocks, points = zip(*(block.independent(own) for block, own in self._at(X)), strict=True)
        members: list[Members] = []
        first = 0
        for block in blocks:
            shape = block.prior.variance.shape
            members.append(list(range(first, first + shape[-1])) if shape else first)
            first += shape.numel()
        partition = Partition(members)
        return JoinedProcess(partition, blocks), partition.join(points, -3)

    def sketch(self) -> "JoinedProcess":
        return JoinedProcess(self.partition, [block.sketch() for block in self.blocks])

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "JoinedProcess":
        blocks = [block.condition(*new) for block, *new in self._at(X, y, noise)]
        return JoinedProcess(self.partition, blocks)

    def marginals(self, X: Tensor, noise: Tensor | None = None) -> Marginals:
        return JoinedMarginals.of(self.partition, [block.marginals(*own) for block, *own in self._at(X, noise)])

    def left_out(self, among: Tensor | None = None) -> Marginals:
        return JoinedMarginals.of(self.partition, [block.left_out(among) for block in self.blocks])

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        marginals = self.left_out(among)
        return marginals.mean, marginals.variance

    def log_likelihood(self, runs: Runs) -> Tensor:
        pairs = zip(self.blocks, self.partition.blocks, strict=True)
        return self.partition.join((block.log_likelihood(runs.of_members(members)) for block, members in pairs), -1)

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        return _JoinedPaths(self.partition, [block.paths(count, rng) for block in self.blocks])

    def num_normals(self, q: int) -> int:
        return max(block.num_normals(q) for block in self.blocks)

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        return self.partition.join(
            block.sample(points, own_noise, own_normals[..., : block.num_normals(X.shape[-2])])
            for block, points, own_noise, own_normals in self._at(X, noise, normals)
        )


@dataclass(frozen=True)
class _JoinedPaths:
    partition: Partition
    blocks: Sequence[Paths]

    def __call__(self, X: Tensor) -> Tensor:
        return self.partition.join(paths(own) for paths, own in zip(self.blocks, self.partition.points(X), strict=True))
