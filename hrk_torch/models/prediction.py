"""Marginal predictions in the units of Y."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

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
        noise_variance: What the noise of one run adds to it. It is zero for runs that were found exact. With
            `noise="none"` it is any roughness for which the fit has raised the nugget.
    """

    mean: Tensor
    variance: Tensor
    noise_variance: Tensor
    _quantile: Callable[[float, bool], Tensor] = field(repr=False, compare=False)

    @property
    def median(self) -> Tensor:
        """The value that the noise-free response is as likely to exceed as not."""
        return self._quantile(0.5, False)

    @property
    def sd(self) -> Tensor:
        """The standard deviation of the noise-free response."""
        return self.variance.sqrt()

    def quantile(self, probability: float, observation_noise: bool = False) -> Tensor:
        """Return the value below which the noise-free response, or a new run, falls with the given probability."""
        check_level(probability, "probability")
        return self._quantile(float(probability), observation_noise)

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


def restored_quantile(marginals: Marginals, units: Units, X: Tensor, probability: float, with_noise: bool) -> Tensor:
    """Return a quantile in the units of Y."""
    value = units.values(X, marginals.quantile(probability, with_noise))
    if not units.is_linear and (falls := units.is_decreasing(X, marginals.mean)).any():
        value = torch.where(falls, units.values(X, marginals.quantile(1 - probability, with_noise)), value)
    return value


def restored_moments(marginals: Marginals, units: Units, X: Tensor, with_noise: bool) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance in the units of Y: by quadrature, if the outcome transform is not linear."""
    if units.is_linear:
        shift, unit = units.affine(X)
        variance = unit.square() * marginals.total(with_noise).expand_as(marginals.mean)
        return units.to_outputs(shift + unit * marginals.mean), units.to_outputs(variance)
    centre = units.values(X, marginals.mean)
    first = second = torch.zeros_like(centre)
    for node, weight in marginals.nodes(with_noise):
        gap = units.values(X, node) - centre
        weighted = gap * (units.to_outputs(weight) if isinstance(weight, Tensor) else weight)
        first, second = first + weighted, second + weighted * gap
    return centre + first, (second - first.square()).clamp_min(0)


def make_prediction(marginals: Marginals, units: Units, X: Tensor) -> Prediction:
    """Carry a model's distributions at the user's points X to the units of Y."""
    mean, variance = restored_moments(marginals, units, X, False)
    if units.is_linear:
        added = units.to_outputs(units.affine(X)[1].square() * marginals.noise.expand_as(marginals.mean))
    else:
        added = (restored_moments(marginals, units, X, True)[1] - variance).clamp_min(0)
    return Prediction(mean, variance, added, partial(restored_quantile, marginals, units, X))
