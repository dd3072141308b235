"""The posterior that BoTorch sees."""

from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, DenseLinearOperator
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY, add_diagonal
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.models.observations.base import Distribution
from hrk_torch.models.units import Units


class ProcessPosterior(GPyTorchPosterior):
    """A process at some points, evaluated on demand: the mean and variance need no q x q matrix.

    Samples and quantiles follow the process, Gaussian or not. `distribution` is the Gaussian with its
    moments. Unlike GPyTorch's, the variances have no floor and any jitter is relative.

    Args:
        process: The model's posterior process.
        X: The points, in the user's units.
        noise: Noise variances to add, in the model's units.
        units: The model's transforms. Only a linear outcome transform is undone here.
        outputs: The outputs to keep.
    """

    def __init__(self, process: Process, X: Tensor, noise: Tensor | None, units: Units, outputs: list[int]) -> None:
        self._process = process
        self._noise = noise
        self.has_noise = noise is not None
        self._units = units
        self._outputs = outputs
        self._X = units.points(X)
        self._shift, self._unit = units.affine(X)
        self._is_mt = len(outputs) > 1
        self._device = X.device
        self._dtype = X.dtype
        self.couples_outputs = process.couples_members
        self._drawn = list(range(units.num_outputs)) if self.couples_outputs else outputs  # that take normals

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "distribution":
            raise AttributeError(name)
        return getattr(self.distribution, name)

    def _select(self, values: Tensor) -> Tensor:
        values = self._units.to_outputs(values)
        return values if self._units.num_outputs == 1 else values[..., self._outputs]

    @cached_property
    def marginals(self) -> Marginals:
        """The distribution at each point, in the model's units."""
        return self._process.marginals(self._X, self._X.new_zeros(()) if self._noise is None else self._noise)

    @property
    def mean(self) -> Tensor:
        return self._select(self._shift + self._unit * self.marginals.mean)

    @property
    def variance(self) -> Tensor:
        return self._select(self._unit.square() * self.marginals.total(True))

    def quantile(self, value: Tensor) -> Tensor:
        levels = [self.marginals.quantile(float(p), True) for p in value.flatten()]
        return self._select(self._shift + self._unit * (levels[0] if len(levels) == 1 else torch.stack(levels)))

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's mean and covariance."""
        return self.gaussian(self._select(self._shift + self._unit * self._projection.mean), self._unit, self._outputs)

    @cached_property
    def _projection(self) -> Projection:
        return self._process.project(self._X)

    def gaussian(self, mean: Tensor, unit: Tensor, outputs: list[int]) -> MultivariateNormal:
        """Return the distribution of some outputs, given their means and a factor on every member's deviations."""
        covariance = self._process.joint_covariance(self._projection)
        covariance = covariance if self._noise is None else add_diagonal(covariance, self._noise)
        covariance = unit[..., :, None] * covariance * unit[..., None, :]
        if self._units.num_outputs > 1:
            covariance = covariance[..., outputs if len(outputs) > 1 else outputs[0], :, :]
        if len(outputs) == 1:
            return MultivariateNormal(mean[..., 0], DenseLinearOperator(covariance.expand(*mean.shape[:-1], -1)))
        whole = BlockDiagLinearOperator(DenseLinearOperator(covariance.expand(*mean.mT.shape, -1)))
        if self.couples_outputs:
            unit = unit[..., outputs, :].expand_as(mean.mT).flatten(-2)
            cross = self._process.cross_covariance(self._projection, outputs).flatten(-4, -3).flatten(-2)
            whole = DenseLinearOperator(whole.to_dense() + unit[..., :, None] * cross * unit[..., None, :])
        return MultitaskMultivariateNormal(mean, whole, interleaved=False)

    @cached_property
    def batch_shape(self) -> torch.Size:
        """The batch shape of the points and the model together."""
        members = torch.broadcast_shapes(self._X.shape[:-2], self._process.sites.y.shape[:-1])
        return members if self._units.num_outputs == 1 else members[:-1]

    @property
    def base_sample_shape(self) -> torch.Size:
        outputs = [len(self._drawn)] if len(self._drawn) > 1 else []
        return torch.Size([*self.batch_shape, self._process.num_normals(self._X.shape[-2]), *outputs])

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -2 if len(self._drawn) > 1 else -1

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:
        return torch.Size([*sample_shape, *self.batch_shape, self._X.shape[-2], len(self._outputs)])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        normals = base_samples if len(self._drawn) > 1 else base_samples[..., None]
        if self._units.num_outputs > 1:
            every = normals.new_zeros(*normals.shape[:-1], self._units.num_outputs)
            every[..., self._drawn] = normals
            normals = every
        samples = self._process.sample(self._X, self._noise, self._units.to_members(normals))
        return self._select(self._shift + self._unit * samples)

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        sample_shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(sample_shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(sample_shape, normals)


class WarpedPosterior(TransformedPosterior):
    """A posterior of every output, carried through a nonlinear outcome transform as `predict` carries it."""

    def __init__(self, posterior: ProcessPosterior, X: Tensor, units: Units, outputs: list[int]) -> None:
        super().__init__(posterior, partial(_restored_samples, units, X, outputs))
        self._X = X
        self._units = units
        self._outputs = outputs

    @cached_property
    def _outputs_at_points(self) -> Distribution:
        return self._units.distribution(self._posterior.marginals, self._X)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self._outputs_at_points.moments(self._posterior.has_noise)

    @property
    def mean(self) -> Tensor:
        return self._moments[0][..., self._outputs]

    @property
    def variance(self) -> Tensor:
        return self._moments[1][..., self._outputs]

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The Gaussian with this posterior's means and variances, and the correlations in the model's units."""
        widening = self._units.to_members(self._moments[1]) / self._posterior.marginals.total(True)
        return self._posterior.gaussian(self.mean, widening.clamp_min(TINY).sqrt(), self._outputs)

    def variance_of_sum(self, weights: Tensor) -> Tensor:
        """Return the `batch x q x 1` variances of a weighted sum of the outputs."""
        if not self._posterior.couples_outputs or len(self._outputs) == 1:
            return self.variance @ weights.square()[:, None]
        shape = self.mean.mT.shape[-2:]
        covariance = self.distribution.lazy_covariance_matrix.to_dense().unflatten(-1, shape).unflatten(-3, shape)
        return torch.einsum("a,...aibi,b->...i", weights, covariance, weights)[..., None]

    @property
    def mvn(self) -> MultivariateNormal:
        """BoTorch's other name for `distribution`."""
        return self.distribution

    def quantile(self, value: Tensor) -> Tensor:
        levels = [self._outputs_at_points.quantile(float(p), self._posterior.has_noise) for p in value.flatten()]
        return (levels[0] if len(levels) == 1 else torch.stack(levels))[..., self._outputs]

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:
        return torch.Size([*super()._extended_shape(sample_shape)[:-1], len(self._outputs)])


def _restored_samples(units: Units, X: Tensor, outputs: list[int], samples: Tensor) -> Tensor:
    return units.values(X, units.to_members(samples))[..., outputs]


class _Scalarized(TransformedPosterior):
    """A weighted sum of the outputs. BoTorch takes one only of a Gaussian posterior."""

    def __init__(self, posterior: Posterior, transform: ScalarizedPosteriorTransform) -> None:
        super().__init__(posterior, partial(_scalarized, transform))
        self._transform = transform

    @property
    def mean(self) -> Tensor:
        return _scalarized(self._transform, self._posterior.mean)

    @property
    def variance(self) -> Tensor:
        return self._posterior.variance_of_sum(self._transform.weights)

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:
        return torch.Size([*super()._extended_shape(sample_shape)[:-1], 1])


def _scalarized(transform: ScalarizedPosteriorTransform, values: Tensor) -> Tensor:
    return transform.evaluate(values)[..., None]


class _Unfloored(GPyTorchPosterior):
    @property
    def variance(self) -> Tensor:
        return self.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)[..., None].expand_as(self.mean)


def as_gaussian(posterior: Posterior) -> GPyTorchPosterior:
    """Return the Gaussian with a posterior's mean and covariance."""
    return (
        _Unfloored(posterior.distribution)
        if posterior.mean.shape[-1] == 1
        else GPyTorchPosterior(posterior.distribution)
    )


def transformed(posterior: Posterior, transform: PosteriorTransform, X: Tensor) -> Posterior:
    """Apply a posterior transform in float64, and without the floor that GPyTorch would give its variances."""
    if any(buffer.is_floating_point() and buffer.dtype != X.dtype for buffer in transform.buffers()):
        transform = deepcopy(transform).to(X.dtype)
    if isinstance(posterior, WarpedPosterior) and type(transform) is ScalarizedPosteriorTransform:
        return _Scalarized(posterior, transform)
    result = transform(posterior=posterior, X=X)
    is_plain = type(result) is GPyTorchPosterior and type(result.distribution) is MultivariateNormal
    return _Unfloored(result.distribution) if is_plain else result
