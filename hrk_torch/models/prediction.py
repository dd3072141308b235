"""Marginal predictions in the units of Y."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter, methodcaller
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import CHUNK
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.inputs.arrays.checks import Names, check_level
from hrk_torch.inputs.arrays.frames import make_frame
from hrk_torch.inputs.runs.curves import Curve, find_curves
from hrk_torch.models.units import Units

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_MOMENTS = "mean", "variance", "noise_variance"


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
    _labels: tuple[Names, Any] = field(default=(None, None), repr=False, compare=False)

    @classmethod
    def deferred(
        cls, moments: Callable[[str], dict[str, Tensor]], quantile: Callable[[float, bool], Tensor]
    ) -> "Prediction":
        """Return a prediction whose moments are worked out when one is first read."""
        prediction = cls.__new__(cls)
        vars(prediction).update(_moments=moments, _quantile=quantile)
        return prediction

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Tensor:
            if name not in _MOMENTS or "_moments" not in vars(self):
                raise AttributeError(f"'Prediction' object has no attribute {name!r}")
            vars(self).update(self._moments(name) | vars(self))
            return vars(self)[name]

    @property
    def rows(self) -> Any:
        """The row labels that the points had, if any."""
        return self._labels[1]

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

    def curve(self, name: str, level: float = 0.95) -> Curve:
        """Return the `times`, `median`, `lower` and `upper` of an output that is a curve. With no times, they count."""
        curves = find_curves(self._labels[0] or ())
        if name not in curves:
            raise ValueError(f"There is no curve {name!r}. The outputs that are curves are {list(curves)}.")
        points, ends = curves[name]
        median = self.median
        times = torch.arange(len(points), dtype=median.dtype, device=median.device).expand_as(median[..., points])
        if ends:
            start, end = median[..., ends].split(1, -1)
            times = torch.lerp(start, end, times / (len(points) - 1))
        return Curve(times, *(part[..., points] for part in (median, *self.interval(level))))

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas or polars frame with a row for each point, under any row labels that the points had.

        Its columns are `mean`, `sd`, `lower`, `upper`, `noise_sd` and `median`. With several outputs, each begins with
        its output's name.
        """
        if self.mean.dim() > 2:
            raise ValueError("to_frame needs a prediction with no batch. Pass `n x d` points to one model.")
        names, index = self._labels
        m = self.mean.shape[-1]
        lower, upper = self.interval(level)
        parts = {"mean": self.mean, "sd": self.sd, "lower": lower, "upper": upper}
        parts |= {"noise_sd": self.noise_variance.sqrt(), "median": self.median}
        starts = [""] if m == 1 else [f"{name}_" for name in names or (f"y{i + 1}" for i in range(m))]
        columns = {start + key: part[:, i] for i, start in enumerate(starts) for key, part in parts.items()}
        return make_frame({key: column.detach().cpu().numpy() for key, column in columns.items()}, index)

    def labelled(self, outputs: Names, rows: Any) -> "Prediction":
        """Return the prediction with names for `to_frame`."""
        prediction = copy(self)
        vars(prediction).update(_labels=(outputs, rows))
        return prediction

    def at(self, rows: Tensor) -> "Prediction":
        """Return the prediction at some of its points."""
        mean, variance, noise = (getattr(self, name)[..., rows, :] for name in _MOMENTS)
        return Prediction(mean, variance, noise, partial(_at_rows, self._quantile, rows))

    def affine(self, shift: Tensor, factor: float) -> "Prediction":
        """Return the prediction of `shift + factor * Y`, for a positive factor."""
        variances = factor**2 * self.variance, factor**2 * self.noise_variance
        return Prediction(shift + factor * self.mean, *variances, partial(_moved, self._quantile, shift, factor))


def _at_rows(quantile: Callable[[float, bool], Tensor], rows: Tensor, *level: Any) -> Tensor:
    return quantile(*level)[..., rows, :]


def _moved(quantile: Callable[[float, bool], Tensor], shift: Tensor, factor: float, *level: Any) -> Tensor:
    return shift + factor * quantile(*level)


def _patched(parts: list[tuple[Prediction, Tensor]], read: Callable[[Prediction], Tensor]) -> Tensor:
    values = read(parts[0][0])
    for prediction, mask in parts[1:]:
        values = torch.where(mask[:, None], read(prediction), values)
    return values


def _patched_quantile(parts: list[tuple[Prediction, Tensor]], *level: Any) -> Tensor:
    return _patched(parts, methodcaller("quantile", *level))


def patchwork(parts: list[tuple[Prediction, Tensor]]) -> Prediction:
    """Put a prediction together from those of the same points, each of which counts where its mask holds."""
    mean, variance, noise = (_patched(parts, attrgetter(name)) for name in _MOMENTS)
    return Prediction(mean, variance, noise, partial(_patched_quantile, parts))


def _joined_quantile(parts: list[Prediction], *level: Any) -> Tensor:
    return torch.cat([part.quantile(*level) for part in parts], -1)


def side_by_side(parts: list[Prediction], names: list[str]) -> Prediction:
    """Join the predictions of different outputs at the same points."""
    mean, variance, noise = (torch.cat([getattr(part, name) for part in parts], -1) for name in _MOMENTS)
    return Prediction(mean, variance, noise, partial(_joined_quantile, parts), (tuple(names), parts[0].rows))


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
    shares, means, deviations = marginals.parts(with_noise)
    shares = units.to_outputs(shares) if isinstance(shares, Tensor) else shares
    nodes = centre.new_tensor(_NODES)
    weights = centre.new_tensor(_WEIGHTS / _WEIGHTS.sum())
    size = max(CHUNK // max(means.numel(), 1), 1)
    for some, own in zip(nodes.split(size), weights.split(size), strict=True):
        some = some.view(-1, *[1] * means.dim())
        own = own.view(-1, 1, *[1] * centre.dim())
        gap = units.values(X, means + some * deviations) - centre
        weighted = own * shares * gap
        first = first + weighted.sum((0, 1))
        second = second + (weighted * gap).sum((0, 1))
    return centre + first, (second - first.square()).clamp_min(0)


def _restored(marginals: Marginals, units: Units, X: Tensor, name: str) -> dict[str, Tensor]:
    """Return one of a prediction's moments by its name, and any others that come with it."""
    if name == "noise_variance" and units.is_linear:
        return {name: units.to_outputs(units.affine(X)[1].square() * marginals.noise.expand_as(marginals.mean))}
    mean, variance = restored_moments(marginals, units, X, False)
    found = {"mean": mean, "variance": variance}
    if name == "noise_variance":
        total = restored_moments(marginals, units, X, True)[1] if marginals.noise.any() else variance
        found[name] = (total - variance).clamp_min(0)
    return found


def make_prediction(marginals: Marginals, units: Units, X: Tensor) -> Prediction:
    """Carry a model's distributions at the user's points X to the units of Y."""
    prediction = Prediction.deferred(
        partial(_restored, marginals, units, X), partial(restored_quantile, marginals, units, X)
    )
    return replace(prediction) if marginals.mean.requires_grad else prediction  # a graph needs the present grad mode
