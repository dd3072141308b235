"""Marginal predictions in the units of Y."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.inputs.checks import check_level
from hrk_torch.models.units import Units


@dataclass(frozen=True)
class Prediction:
    """What `predict` and `leave_one_out` return. Every tensor is `batch x n x m`, in the units of Y.

    Attributes:
        mean: The predicted response.
        variance: The variance of the noise-free response about that mean.
        noise_variance: What the noise of one run adds to it. For exact runs it is zero, unless they are too
            rough for the kernel and the fit has raised the nugget.
    """

    mean: Tensor
    variance: Tensor
    noise_variance: Tensor
    _quantile: Callable[[float, bool], Tensor] = field(repr=False, compare=False)

    def interval(self, level: float = 0.95, observation_noise: bool = False) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of the central interval.

        Args:
            level: The probability that it holds.
            observation_noise: Whether it is for a new run, and not for the noise-free response.
        """
        check_level(level)
        return self._quantile((1 - level) / 2, observation_noise), self._quantile((1 + level) / 2, observation_noise)

    def affine(self, shift: Tensor, factor: float) -> "Prediction":
        """Return the prediction of `shift + factor * Y`, for a positive factor."""
        variances = factor**2 * self.variance, factor**2 * self.noise_variance
        return Prediction(shift + factor * self.mean, *variances, partial(_moved, self._quantile, shift, factor))


def _moved(quantile: Callable[[float, bool], Tensor], shift: Tensor, factor: float, *level: Any) -> Tensor:
    return shift + factor * quantile(*level)


def _restored_quantile(marginals: Marginals, units: Units, X: Tensor, probability: float, with_noise: bool) -> Tensor:
    return units.restore(X, marginals.quantile(probability, with_noise))[0]


def make_prediction(marginals: Marginals, units: Units, X: Tensor) -> Prediction:
    """Carry a model's distributions at the user's points X to the units of Y."""
    mean, variance, noise = marginals.mean, marginals.variance, marginals.noise
    quantile = partial(_restored_quantile, marginals, units, X)
    if units.is_linear:
        shift, unit = units.affine(X)
        latent, added = (units.to_outputs(unit.square() * part.expand_as(mean)) for part in (variance, noise))
        return Prediction(units.to_outputs(shift + unit * mean), latent, added, quantile)
    centre, latent = _restored_moments(units, X, mean, variance)
    return Prediction(centre, latent, _restored_moments(units, X, mean, variance + noise)[1] - latent, quantile)


def _restored_moments(units: Units, X: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Carry a Gaussian through a nonlinear outcome transform by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    values = torch.stack([units.restore(X, mean + node * variance.sqrt())[0] for node in nodes.tolist()], -1)
    shares = mean.new_tensor(weights / weights.sum())
    centre = values @ shares
    return centre, (values - centre[..., None]).square() @ shares
