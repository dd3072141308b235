"""Outputs that are curves. Each is held as one output for each of its points, such as `voltage[0]`.

Curves often end at different times, and padding them puts a kink where each ends. So a curve with times is
read at even shares of its own span, whose ends are the further outputs `voltage.start` and `voltage.end`.
"""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array, as_tensor

POINTS = 64
LEAST_POINTS = 16  # outputs that may share a basis. Tuned on the two real tables of curves
REPRESENTATIVES = 3
MOST_POINTS = 10_000


class BrokenCurve(ValueError):
    """Times and values from which no curve can be read."""


class Curve(NamedTuple):
    """A predicted curve at each of n points, as `n x k` tensors. The interval is at each share of the span."""

    times: Tensor
    median: Tensor
    lower: Tensor
    upper: Tensor


class CurveColumns(NamedTuple):
    """The positions of a curve's points among some outputs, and those of its start and its end, if it has times."""

    points: list[int]
    ends: list[int]

    @property
    def outputs(self) -> list[int]:
        """Both."""
        return [*self.points, *self.ends]


def curve_names(name: str, points: int) -> list[str]:
    """Return the outputs of a curve with times."""
    return [*(f"{name}[{i}]" for i in range(points)), f"{name}.start", f"{name}.end"]


def find_curves(names: Sequence[str]) -> dict[str, CurveColumns]:
    """Return the curves among some outputs."""
    numbered: dict[str, dict[int, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        if found := re.fullmatch(r"(.+)\[(\d+)\]", name):
            numbered[found[1]][int(found[2])] = position
    curves = {}
    for name, positions in numbered.items():
        if len(positions) > 1 and sorted(positions) == list(range(len(positions))):
            ends = [names.index(end) for end in curve_names(name, 0) if end in names]
            curves[name] = CurveColumns([positions[i] for i in sorted(positions)], ends if len(ends) == 2 else [])
    return curves


def resampled(name: str, times: NDArray[Any], values: NDArray[Any], points: int = POINTS) -> dict[str, float]:
    """Return the outputs of a curve with times, by linear interpolation."""
    if not (np.isfinite(times).all() and np.isfinite(values).all()):
        raise BrokenCurve("it has a value that is not a finite number")
    if len(times) < 2 or (np.diff(times) < 0).any() or times[0] == times[-1]:
        raise BrokenCurve("it needs two or more times, in rising order")
    even = np.interp(np.linspace(times[0], times[-1], points), times, values)
    return dict(zip(curve_names(name, points), [*even.tolist(), float(times[0]), float(times[-1])], strict=True))


def spread_points(curve: CurveColumns, count: int) -> list[int]:
    """Return up to so many of a curve's points, each in the middle of an equal part of it."""
    return sorted({curve.points[(2 * k + 1) * len(curve.points) // (2 * count)] for k in range(count)})


def representatives(names: Sequence[str]) -> list[str]:
    """Return the outputs, with each curve as a few of its points and its end."""
    curves = find_curves(names).values()
    hidden = {i for curve in curves for i in (*curve.points, *curve.ends[:1])}
    hidden -= {i for curve in curves for i in spread_points(curve, REPRESENTATIVES)}
    return [name for i, name in enumerate(names) if i not in hidden]


def without_stand_ins(names: Sequence[str]) -> list[str]:
    """Drop a curve's bare name, under which a run records that it is missing."""
    curves = find_curves(names)
    return [name for name in names if name not in curves]


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0


def is_curve(value: Any) -> bool:
    """Say whether what a simulator gives for an output is more than one number."""
    return _is_sequence(value) and (len(value) > 1 or (len(value) == 1 and is_curve(next(iter(value)))))


def as_outputs(name: str, value: Any) -> dict[str, float]:
    """Return the outputs of an array of values, or of a pair of the times and the values."""
    if isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_sequence, value)):
        times, values = (as_tensor(part, name).detach().cpu().numpy() for part in value)
        if times.ndim != 1 or times.shape != values.shape:
            raise TypeError(f"its times and values have the shapes {times.shape} and {values.shape}")
        return resampled(name, times, values)
    array = as_tensor(value, name).squeeze()
    if array.dim() != 1 or len(array) > MOST_POINTS:
        raise TypeError(f"it has the shape {tuple(array.shape)}")
    return {f"{name}[{i}]": number for i, number in enumerate(array.tolist())}


def check_same_points(earlier: Sequence[str], names: Sequence[str]) -> None:
    """Refuse a curve with another number of points than it has had, whose outputs would not be comparable."""
    before = find_curves(earlier)
    for name, now in find_curves(names).items():
        if name in before and len(now.points) != len(before[name].points):
            raise ValueError(
                f"The curve {name!r} has {len(now.points)} points, and had {len(before[name].points)} before. "
                "For curves that end at different times, give the pair (times, values)."
            )


def with_curves_spread(Y: Array) -> Array:
    """Return a list of each run's outputs with its curves as plain outputs. Anything else is returned as it is."""
    if not isinstance(Y, list | tuple) or not Y or not all(isinstance(run, Mapping) for run in Y):
        return Y
    runs: list[dict[str, Any]] = []
    seen: dict[str, Any] = {}
    for row, run in enumerate(Y):
        runs.append({})
        for name, value in run.items():
            try:
                runs[-1] |= as_outputs(str(name), value) if is_curve(value) else {str(name): value}
            except (TypeError, ValueError) as error:
                raise ValueError(f"Row {row}: {name!r} is no curve, as {error}. Give (times, values).") from None
        check_same_points(list(seen), list(runs[-1]))
        seen |= runs[-1]
    names = without_stand_ins(list(seen))
    return [{name: run.get(name) for name in names} for run in runs]
