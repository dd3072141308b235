"""Marginal predictions in the units of Y."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Names, as_tensor, check_finite, check_level
from hrk_torch.inputs.arrays.frames import make_frame
from hrk_torch.inputs.runs.curves import Curve, find_curves
from hrk_torch.inputs.runs.outputs import default_labels, output_positions
from hrk_torch.models.observations.base import Distribution

_MOMENTS = "mean", "variance", "noise_variance"
# Takes a probability, and whether it is for a new run. None asks for the latent function, with no roughness.
Quantile = Callable[[float, bool | None], Tensor]
Chance = Callable[[float], Tensor]  # that a new run is above a threshold


@dataclass(frozen=True)
class Prediction:
    """What `predict` and `leave_one_out` return. Every tensor is `batch x n x m`, in the units of Y.

    Attributes:
        mean: The predicted response. Of a random simulator it is a run's expected value: for 0 and 1, the chance of 1.
        variance: The variance of the noise-free response about that mean.
        noise_variance: What the noise of one run adds to it. It is zero for runs that were found exact. Unless
            runs are known to be random, it is roughness: what the fit has smoothed away, which every interval counts.
    """

    mean: Tensor
    variance: Tensor
    noise_variance: Tensor
    _quantile: Quantile = field(repr=False, compare=False)
    _labels: tuple[Names, Any] = field(default=(None, None), repr=False, compare=False)
    _chance: Chance | None = field(default=None, repr=False, compare=False)

    @classmethod
    def deferred(
        cls, moments: Callable[[str], dict[str, Tensor]], quantile: Quantile, chance: Chance | None = None
    ) -> "Prediction":
        """Return a prediction whose moments are worked out when one is first read."""
        prediction = cls.__new__(cls)
        vars(prediction).update(_moments=moments, _quantile=quantile, _chance=chance)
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
        return self._quantile(0.5, None)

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
            observation_noise: Whether it is for a new run, and not for the noise-free response. They are the same
                unless runs are known to be random: the model was told so, or replicates differ.
        """
        check_level(level)
        return self._quantile((1 - level) / 2, observation_noise), self._quantile((1 + level) / 2, observation_noise)

    def exceedance(self, threshold: Any) -> Tensor:
        """Return the chance that a new run is above a threshold: one for all the outputs, or a list of one for each."""
        if self._chance is None:
            raise ValueError("This prediction has no distribution function. Use quantile.")
        thresholds = as_tensor(threshold, "threshold").flatten()
        check_finite(thresholds[:, None], "threshold")
        if len(thresholds) == 1:
            return self._chance(float(thresholds))
        if len(thresholds) != (m := self.mean.shape[-1]):
            raise ValueError(f"threshold has {len(thresholds)} values for {m} output(s). Pass one, or one for each.")
        return torch.stack([self._chance(one)[..., i] for i, one in enumerate(thresholds.tolist())], -1)

    def __getitem__(self, outputs: str | int | Sequence[str | int]) -> "Prediction":
        """Return the prediction of an output or a curve, or of a list of them, by name or by position."""
        names, rows = self._labels
        columns = output_positions(outputs, names, self.mean.shape[-1])
        kept = names and tuple(names[i] for i in columns)
        return combined([self], partial(_in_columns, columns)).labelled(kept, rows)

    __iter__ = None  # it is no sequence of its outputs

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
        starts = [""] if m == 1 else [f"{name}_" for name in names or default_labels(m)]
        columns = {start + key: part[:, i] for i, start in enumerate(starts) for key, part in parts.items()}
        return make_frame({key: column.detach().cpu().numpy() for key, column in columns.items()}, index)

    def labelled(self, outputs: Names, rows: Any) -> "Prediction":
        """Return the prediction with names for `to_frame`."""
        prediction = copy(self)
        vars(prediction).update(_labels=(outputs, rows))
        return prediction

    def at(self, rows: Tensor) -> "Prediction":
        """Return the prediction at some of its points."""
        return combined([self], partial(_at_rows, rows))

    def affine(self, shift: Tensor, factor: float) -> "Prediction":
        """Return the prediction of `shift + factor * Y`, for a positive factor."""
        variances = factor**2 * self.variance, factor**2 * self.noise_variance
        return Prediction(shift + factor * self.mean, *variances, partial(_moved, self._quantile, shift, factor))


Combination = Callable[[list[Tensor]], Tensor]


def _each(functions: list[Callable[..., Tensor]], combination: Combination, *arguments: Any) -> Tensor:
    return combination([function(*arguments) for function in functions])


def combined(parts: list[Prediction], combination: Combination) -> Prediction:
    """Make a prediction from the entries of others, by a function that picks from or joins a tensor of each."""
    mean, variance, noise = (combination([getattr(part, name) for part in parts]) for name in _MOMENTS)
    quantiles = [part._quantile for part in parts]  # noqa: SLF001
    chances = [part._chance for part in parts if part._chance is not None]  # noqa: SLF001
    chance = partial(_each, chances, combination) if len(chances) == len(parts) else None
    return Prediction(mean, variance, noise, partial(_each, quantiles, combination), _chance=chance)


def _at_rows(rows: Tensor, values: list[Tensor]) -> Tensor:
    return values[0][..., rows, :]


def _in_columns(columns: list[int], values: list[Tensor]) -> Tensor:
    return values[0][..., columns]


def _moved(quantile: Quantile, shift: Tensor, factor: float, *level: Any) -> Tensor:
    return shift + factor * quantile(*level)


def patched(masks: list[Tensor], values: list[Tensor]) -> Tensor:
    """Put together some `batch x n x m` values, each of which counts at the points in its mask."""
    result = values[0]
    for mask, own in zip(masks[1:], values[1:], strict=True):
        result = torch.where(mask[:, None], own, result)
    return result


def side_by_side(parts: list[Prediction], names: list[str]) -> Prediction:
    """Join the predictions of different outputs at the same points."""
    return combined(parts, partial(torch.cat, dim=-1)).labelled(tuple(names), parts[0].rows)


def _moment(distribution: Distribution, name: str) -> dict[str, Tensor]:
    """Return one of a prediction's moments by its name, and any other that comes with it."""
    if name == "noise_variance":
        return {name: distribution.noise_variance()}
    return dict(zip(_MOMENTS, distribution.moments(False), strict=False))


def _quantile(distribution: Distribution, probability: float, of_run: bool | None) -> Tensor:
    counts_scatter = distribution.units.counts_roughness and not distribution.is_random
    return distribution.quantile(probability, of_run is not None and (of_run or counts_scatter))


def make_prediction(distribution: Distribution) -> Prediction:
    """Return a distribution as the user reads it."""
    chance = partial(distribution.chance_above, of_run=True)
    prediction = Prediction.deferred(partial(_moment, distribution), partial(_quantile, distribution), chance)
    return replace(prediction) if distribution.latent.mean.requires_grad else prediction  # a graph needs this grad mode
