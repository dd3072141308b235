"""The GPyTorch likelihood of our models: a view of the model's own nugget and noise."""

import weakref
from typing import Any, Protocol

import torch
from gpytorch.likelihoods import _GaussianLikelihoodBase
from linear_operator.operators import DiagLinearOperator
from torch import Tensor, nn

from hrk_torch.core.posterior.process import Process


class NoisyModel(Protocol):
    """What the likelihood needs of its model."""

    def process(self, merged: bool = False) -> Process:
        """Return the posterior."""

    def likelihood_noise(self, X: Tensor | None) -> Tensor:
        """Return what GPyTorch must add to the kernel's diagonal: at the sites, or for one run at each of X."""


class _ModelNoise(nn.Module):
    # A strong reference would make a cycle, and keep n x n factors alive until a full collection.
    model: "weakref.ref[NoisyModel]"

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in self.__dict__.items() if key != "model"}

    def owner(self) -> NoisyModel:
        model = self.model() if hasattr(self, "model") else None
        if model is None:
            raise ValueError("This likelihood is a view of a model that is gone. Keep or copy the model itself.")
        return model

    def forward(self, *params: Any, shape: torch.Size | None = None, noise: Tensor | None = None) -> DiagLinearOperator:
        if noise is None:
            points = params[0] if params else None
            noise = self.owner().likelihood_noise(points[0] if isinstance(points, list | tuple) else points)
        if shape is not None and shape[-1] != noise.shape[-1]:
            raise ValueError(
                "The noise depends on the points. "
                "Call likelihood(distribution, X), or model.posterior(X, observation_noise=True)."
            )
        return DiagLinearOperator(noise)


class KrigingLikelihood(_GaussianLikelihoodBase):
    """Gaussian noise with the variances that a model gives. It has no parameters of its own."""

    def __init__(self) -> None:
        super().__init__(noise_covar=_ModelNoise())

    @property
    def noise(self) -> Tensor:
        """The variance of one run, in the model's units: `batch x 1` if it is constant, and else at each site."""
        process = self.noise_covar.owner().process(merged=True)
        variance = process.run_variance(process.sites.X)
        return variance[..., :1] if torch.equal(*variance.aminmax(dim=-1)) else variance

    @noise.setter
    def noise(self, value: object) -> None:
        raise AttributeError("The noise cannot be assigned. Build the model with train_Yvar, or with nugget=.")

    def attach(self, model: NoisyModel) -> None:
        """Make this the likelihood of the given model."""
        self.noise_covar.model = weakref.ref(model)
