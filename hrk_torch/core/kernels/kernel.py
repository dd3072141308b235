"""A correlation function together with the values of its parameters."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import Correlation
from hrk_torch.core.kernels.maps import Bend, bent
from hrk_torch.core.kernels.spectra import FourierFeatures, SpectralSampler


@dataclass(frozen=True)
class Stationary:
    """Calling it gives the `batch x q x n` correlations between two sets of points.

    Attributes:
        correlation: The function of the scaled points.
        lengthscale: `batch x d` lengthscales.
        shape: `batch x k` further parameters of that function.
        bends: The maps that the inputs go through first, in turn.
        ridges: `batch x d x r` directions. The points' projections on them are further inputs.
    """

    correlation: Correlation
    lengthscale: Tensor
    shape: Tensor
    bends: tuple[Bend, ...] = ()
    ridges: Tensor | None = None

    def scaled(self, X: Tensor) -> Tensor:
        """Return the points as the correlation function takes them."""
        return self.projected(bent(X, self.bends))

    def projected(self, X: Tensor) -> Tensor:
        """Apply the part of `scaled` that is linear: all that comes after the bends."""
        scaled = X / self.lengthscale[..., None, :]
        return scaled if self.ridges is None else torch.cat([scaled, X @ self.ridges], -1)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        return self.correlation(self.scaled(first), self.scaled(second), self.shape)

    def fourier_features(self, d: int, sampler: SpectralSampler) -> FourierFeatures:
        """Return random Fourier features in the d scaled inputs."""
        return self.correlation.fourier_features(d, self.shape, sampler)


def with_lengthscale(correlation: Correlation, lengthscale: Tensor) -> Stationary:
    """Return a kernel whose only parameters are its lengthscales."""
    return Stationary(correlation, lengthscale, lengthscale[..., :0])


def with_repeated_inputs(kernel: Stationary) -> Stationary:
    """Give a kernel its inputs a second time, for an additive part. Among more inputs, each is shorter by itself."""
    d = kernel.lengthscale.shape[-1]
    return replace(kernel, ridges=torch.diag_embed(d**0.25 / kernel.lengthscale))


def as_stationary(kernel: object) -> Stationary:
    """Return a kernel that is known to be a named one, and not the user's own."""
    assert isinstance(kernel, Stationary)
    return kernel
