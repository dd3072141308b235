"""The latent model of a noise variance that changes with the inputs."""

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.noise.varying import Latent, NoiseField
from hrk_torch.modules.state import SizedByData, assign


class LatentNoise(SizedByData):
    """A relative noise variance whose logarithm is a kriging smooth (Binois and Gramacy 2021, eq. 8).

    It starts constant, at 1. In your own model, train `delta` and multiply the result by a noise level.

    Args:
        sites: `batch x n x d` distinct inputs.
        kernel: The name of the smooth's correlation function. "blend" is not offered.

    Attributes:
        delta: `batch x n` latent log variances.
        nugget: `batch x n` variances of `delta` about the smooth: hetGP's `g / replicates`.
        lengthscale: `batch x d` lengthscales of the smooth.
        variance: The latent process's variance. Half the smooth's own variance, up to 2, is added, so that the
            noise is its posterior mean and not its median. Zero gives hetGP's formula.
    """

    sites: Tensor
    nugget: Tensor
    lengthscale: Tensor
    variance: Tensor

    def __init__(self, sites: Tensor, kernel: str = "matern52") -> None:
        super().__init__()
        names = [name for name, correlation in CORRELATIONS.items() if not correlation.num_shape]
        if kernel not in names:
            raise ValueError(f"kernel={kernel!r} cannot smooth the noise. Pass one of {names}.")
        self.kernel = kernel
        first = Latent.constant(sites.detach().clone())._asdict()
        self.delta = torch.nn.Parameter(first.pop("delta"))
        for name, value in first.items():
            self.register_buffer(name, value)

    def values(self) -> Latent:
        """Return the parameters as plain tensors."""
        return Latent(*(getattr(self, name) for name in Latent._fields))

    def set_values(self, latent: Latent) -> None:
        """Take the parameters of a fit."""
        for name, value in latent._asdict().items():
            assign(getattr(self, name), value)

    def forward(self, X: Tensor) -> Tensor:
        """Return the `batch x q` relative noise variances."""
        return NoiseField(self.values(), CORRELATIONS[self.kernel])(X).exp()
