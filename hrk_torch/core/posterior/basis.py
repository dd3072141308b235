"""Many outputs as weighted sums of a few independent components (Higdon and others 2008)."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import Members, map_tensors
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.paths import Paths, standard_normals
from hrk_torch.core.posterior.prior import PointFunction
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.runs import Runs, Sites


class OutputBasis(NamedTuple):
    """How m outputs and k components give one another. A single output has no dimension m.

    Attributes:
        loadings: `m x k`: the outputs of each component.
        reading: `m x k`: what each output adds to each component's score.
        residual: `m` variances of what the components leave out of the latent function.
        noise: `m` variances of what they leave out of a run besides.
        dropped: The `k x N` parts of the runs' scores that came from outputs since dropped, or else `k x 1` zeros.
        dropped_variance: The same for the scores' known variances.
        dropped_gradients: The same for their `k x N x d` gradients.
    """

    loadings: Tensor
    reading: Tensor
    residual: Tensor
    noise: Tensor
    dropped: Tensor
    dropped_variance: Tensor | None = None
    dropped_gradients: Tensor | None = None

    @property
    def is_whole(self) -> bool:
        """Whether it has all the outputs that its components were read from."""
        return self.dropped.shape[1] == 1

    def read(self, values: Tensor, power: int = 1) -> Tensor:
        """Carry `batch x m x N` values of the outputs to the components: with a power of 2, their variances."""
        reading = self.reading**power
        return reading.T @ values if reading.dim() == 2 else reading[:, None] * values[..., None, :]

    def scores(self, runs: Runs) -> Runs:
        """Return the runs of the components, given those of the outputs."""
        variance = None
        gradients = None
        if runs.variance is not None:
            variance = _plus(self.read(runs.variance, 2), self.dropped_variance)
        if runs.gradients is not None:
            gradients = self.read(runs.gradients.flatten(-2)).unflatten(-1, runs.gradients.shape[-2:])
            gradients = _plus(gradients, self.dropped_gradients)
        y = self.read(runs.y) + self.dropped
        return Runs(self.points(runs.X), runs.groups, y, variance, gradients, runs.layout)

    def keeping(self, outputs: Members, runs: Runs) -> "OutputBasis":
        """Return the basis of some outputs, given the runs of all."""
        by_output = self.loadings, self.reading, self.residual, self.noise
        loadings, reading, residual, noise = (part[outputs] for part in by_output)
        kept = OutputBasis(loadings, reading, residual, noise, torch.zeros_like(self.dropped[:, :1]))
        whole = self.scores(runs)
        part = kept.scores(runs.of_members(outputs))
        dropped = map_tensors(torch.sub, *((one.y, one.variance, one.gradients) for one in (whole, part)))
        return OutputBasis(loadings, reading, residual, noise, *dropped)

    def with_runs(self, is_kept: Tensor) -> "OutputBasis":
        """Return the basis for the runs in a mask."""
        if self.is_whole:
            return self
        dropped = self.dropped, self.dropped_variance, self.dropped_gradients
        kept = map_tensors(lambda tensor: tensor[:, is_kept], dropped)
        return OutputBasis(self.loadings, self.reading, self.residual, self.noise, *kept)

    def points(self, X: Tensor) -> Tensor:
        """Return points, which are the same for every output, for each component."""
        X = X[..., :1, :, :] if self.loadings.dim() == 2 and X.dim() > 2 else X[..., None, :, :]
        return X.expand(*X.shape[:-3], len(self.dropped), -1, -1)

    def outputs(self, values: Tensor, power: int = 1) -> Tensor:
        """Carry `batch x k x q` values of the components to the outputs: with a power of 2, their variances."""
        return self.loadings**power @ values


def _plus(values: Tensor, dropped: Tensor | None) -> Tensor:
    return values if dropped is None else values + dropped


@dataclass(frozen=True)
class _Variances:
    basis: OutputBasis
    of_components: PointFunction

    def __call__(self, X: Tensor) -> Tensor:
        return self.basis.outputs(self.of_components(self.basis.points(X)), 2) + self.basis.noise[..., None]


@dataclass(frozen=True)
class _Combined:
    basis: OutputBasis
    paths: Paths
    offsets: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return self.basis.outputs(self.paths(self.basis.points(X))) + self.offsets


class BasisProcess(Process):
    """What the components leave out of an output is an unknown offset of its own, which no run tells of."""

    couples_members = True

    def __init__(self, components: Process, basis: OutputBasis, sites: Sites) -> None:
        is_noisy = components.prior.noise is not None
        ones = torch.ones_like(basis.residual)
        noise = _Variances(basis, components.noise) if is_noisy else None
        super().__init__(replace(components.prior, variance=ones, jitter=0 * ones, noise=noise), sites)
        self.components = components
        self.basis = basis
        self._residual = basis.residual[..., None] + TINY

    @property
    def _blocks(self) -> int:
        """How many components each output must supply with random numbers."""
        return -(-len(self.basis.dropped) // self.basis.residual.numel())

    @property
    def width(self) -> int:
        return 1 + self.components.width * len(self.basis.dropped) // self.basis.residual.numel()

    @property
    def num_processes(self) -> int:
        return self.components.num_processes

    def log_distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Give every output the mean over the components."""
        distances = self.components.log_distance(self.basis.points(first), self.basis.points(second))
        return distances.mean(0).expand(first.shape[:-1])

    def project(self, X: Tensor) -> Projection:
        own: Any = self.components.project(self.basis.points(X))
        variance, prior = (self.basis.outputs(part, 2) + self._residual for part in (own.variance, own.prior_variance))
        return Projection(X, self.basis.outputs(own.mean), variance, prior, own)

    def mean(self, X: Tensor) -> Tensor:
        return self.basis.outputs(self.components.mean(self.basis.points(X)))

    def independent(self, X: Tensor) -> tuple[Process, Tensor]:
        return self.components, self.basis.points(X)

    def sketch(self) -> "BasisProcess":
        return BasisProcess(self.components.sketch(), self.basis, self.sites)

    def _covariances(self, *projections: Any) -> Tensor:
        return self.components.covariance(*(projection.features for projection in projections))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        own = self._covariances(first, second)
        return (self.basis.outputs(own.flatten(-2), 2) + self._residual).unflatten(-1, own.shape[-2:])

    def cross_covariance(self, projection: Projection, outputs: list[int]) -> Tensor:
        """Return the `batch x m x q x m x q` covariances between different outputs, with zeros within each."""
        L = self.basis.loadings[outputs]
        pairs = L[:, None] * L * (1 - torch.eye(len(L), dtype=L.dtype, device=L.device))[..., None]
        return torch.einsum("abk,...kij->...aibj", pairs, self._covariances(projection, projection))

    def update_noise(self, projection: Projection) -> Tensor:
        own: Any = projection.features
        return self.basis.outputs(self.components.update_noise(own), 2) + self.basis.noise[..., None]

    def run_variance(self, X: Tensor) -> Tensor:
        return _Variances(self.basis, self.components.run_variance)(X)

    def scale(self, X: Tensor) -> Tensor:
        return (self.basis.outputs(self.components.scale(self.basis.points(X)).square(), 2) + self._residual).sqrt()

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "BasisProcess":
        basis = self.basis
        points = basis.points(X)
        expected = self.components.project(points).mean
        scores = expected + basis.read(y - basis.outputs(expected))
        components = self.components.condition(points, scores, None if noise is None else basis.read(noise, 2))
        return BasisProcess(components, basis, self.sites.followed_by(X, y, self.noise(X) if noise is None else noise))

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        mean, variance = self.components.leave_one_out(among)
        return self.basis.outputs(mean), self.basis.outputs(variance, 2) + self._residual

    def log_likelihood(self, runs: Runs) -> Tensor:
        raise NotImplementedError("Outputs that share a basis have no likelihood each. Compare leave_one_out().")

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        offsets = self._residual.sqrt() * standard_normals(rng, self._residual, count, *self._residual.shape)
        return _Combined(self.basis, self.components.paths(count, rng), offsets)

    def num_normals(self, q: int) -> int:
        return (1 + self._blocks) * self.components.num_normals(q)

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        """Each output has normals for its offset and its noise, and for its share of the components."""
        normals = normals.unflatten(-1, (-1, 1 + self._blocks))
        own = normals[..., 0]
        shared = normals[..., 1:].mT
        shared = (shared.flatten(-3, -2) if self.basis.loadings.dim() == 2 else shared)[
            ..., : len(self.basis.dropped), :
        ]
        values = self.basis.outputs(self.components.sample(self.basis.points(X), None, shared))
        values = values + self._residual.sqrt() * own[..., :1]
        return values if noise is None else values + noise.sqrt() * own[..., 1:]
