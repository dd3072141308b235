"""Reading what was measured: the outputs of some experiments, and the inputs that are known in them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import as_tensor, check_number, listing
from hrk_torch.inputs.arrays.frames import raw_columns, row_labels
from hrk_torch.inputs.runs.curves import CurveColumns
from hrk_torch.inputs.spaces.kinds import Held, Input
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.surrogate import Surrogate

MOST_VALUES = 3_000


class Measurements(NamedTuple):
    """E experiments on m outputs.

    Attributes:
        known: The names of the k inputs that they give.
        settings: Those inputs' `E x k` values.
        values: The `E x m` outputs, with NaN where there is none.
        own_sd: The same for the standard deviations that follow from the measurement itself: those of a curve's ends.
        parts: The positions of each curve's points, and of each other output, by name.
    """

    known: list[str]
    settings: Tensor
    values: Tensor
    own_sd: Tensor
    parts: dict[str, list[int]]

    @property
    def is_given(self) -> Tensor:
        """The `E x m` mask of the values. Wherever they are listed, it is in the order of this mask."""
        return self.values.isfinite()

    @property
    def measured_parts(self) -> dict[str, list[int]]:
        """The parts that have some value."""
        return {name: own for name, own in self.parts.items() if self.is_given[:, own].any()}


def known_settings(rows: Any, names: list[str], space: Space, name: str, device: torch.device) -> Tensor:
    """Return the checked `n x k` values of some of a space's inputs. One that is known not to exist needs none."""
    columns = [space.labels.index(label) for label in names]

    def alone(i: int) -> Input:
        one = space.inputs[i]
        has_parents = space.conditions.parents({i}) <= set(columns)
        return one if has_parents or isinstance(one, Held) else replace(one, only_if=None)

    part = Space(tuple(map(alone, columns)), tuple(names))
    return part.points(rows, name, device).detach()


def _experiments(measured: Any, outputs: list[str], curves: dict[str, CurveColumns]) -> list[dict[str, Any]]:
    """Return a dict for each experiment."""
    if isinstance(measured, list | tuple) and measured and all(isinstance(row, Mapping) for row in measured):
        return [{str(key): cell for key, cell in row.items()} for row in measured]
    if row_labels(measured) is not None and measured.ndim == 1 and set(map(str, measured.index)) & set(outputs):
        measured = dict(measured.items())
    columns = raw_columns(measured)
    if columns is None:
        values = as_tensor(measured, "measured")
        if values.dim() > 2 or (len(outputs) > 1 and values.shape[-1:] != (len(outputs),)):
            raise ValueError(f"measured has shape {tuple(values.shape)}. Pass a dict of some of {listing(outputs)}.")
        return [dict(zip(outputs, row, strict=True)) for row in values.reshape(-1, len(outputs)).tolist()]
    if isinstance(measured, Mapping) and set(columns) & set(curves):
        return [columns]
    cells = [np.atleast_1d(np.asarray(column, dtype=object)).ravel() for column in columns.values()]
    if len({len(column) for column in cells} - {1}) > 1:
        raise ValueError("The columns of measured differ in length. Pass one value of each for every experiment.")
    return [dict(zip(columns, row, strict=True)) for row in zip(*np.broadcast_arrays(*cells), strict=True)]


def _curve(name: str, given: Any, curve: CurveColumns) -> tuple[Tensor, float]:
    """Return the values of a curve's points and of any ends, and the standard deviation of those ends.

    As for the runs, a curve with times is read at even shares of its span. A point with no sample near it is a gap.
    """
    count = len(curve.points)
    values = as_tensor(given, f"measured[{name!r}]").cpu()
    if not curve.ends:
        if values.shape != (count,):
            raise ValueError(
                f"measured[{name!r}] has shape {tuple(values.shape)}. Pass {count} values, with NaN in gaps."
            )
        return values, math.nan
    if values.dim() != 2 or len(values) != 2 or not (values[0].diff() >= 0).all() or values[1].isfinite().sum() < 2:
        raise ValueError(
            f"measured[{name!r}] must be the pair (times, values) of the whole curve, in rising order of time, with "
            "NaN for the values in any gap."
        )
    start = values[0, 0]
    end = values[0, -1]
    times, samples = values[:, values[1].isfinite()]
    even = torch.linspace(start, end, count, dtype=values.dtype, device=values.device)
    points = values.new_tensor(np.interp(even, times, samples))
    is_near = torch.zeros_like(even, dtype=torch.bool)
    is_near[((times - start) / (end - start) * (count - 1)).round().long()] = True
    is_near &= (times[0] <= even) & (even <= times[-1])
    return torch.cat([points.masked_fill(~is_near, math.nan), start[None], end[None]]), float(
        values[0].diff().median()
    ) / 2


def _number(name: str, cell: Any) -> float:
    if cell is None or cell != cell:
        return math.nan
    return check_number(cell.item() if hasattr(cell, "item") else cell, f"measured[{name!r}]", -math.inf)


def read_measurements(measured: Any, model: Surrogate) -> Measurements:
    """Check a user's argument of that name."""
    outputs = model.dataset.labels
    space = model.reader.space
    like = model.dataset.Y
    curves = model.dataset.curves if model.output_names else {}
    rows = _experiments(measured, outputs, curves)
    names = list(dict.fromkeys(name for row in rows for name in row))
    if unknown := [name for name in names if name not in (*outputs, *curves, *space.labels)]:
        raise ValueError(
            f"measured has {listing(map(repr, unknown))}, which the model does not. Its inputs are "
            f"{listing(space.labels, 30)}, and its outputs {listing([*curves, *outputs])}. Rename or drop the others."
        )
    values = like.new_full((len(rows), len(outputs)), math.nan)
    own_sd = values.clone()
    positions = {name: j for j, name in enumerate(outputs)}
    for i, row in enumerate(rows):
        for name, cell in row.items():
            if name in curves and cell is not None:
                points, own_sd[i, curves[name].ends] = _curve(name, cell, curves[name])
                values[i, [*curves[name].points, *curves[name].ends]] = points.to(like)
            elif name in positions:
                values[i, positions[name]] = _number(name, cell)
    if not 0 < (count := int(values.isfinite().sum())) <= MOST_VALUES:
        raise ValueError(
            f"measured has {count:,} values of the outputs. Pass 1 to {MOST_VALUES:,}: average any others."
        )

    known = [name for name in space.labels if name in names]
    settings = known_settings(rows, known, space, "measured", like.device) if known else values[:, :0]
    in_curves = {j for curve in curves.values() for j in curve.points}
    parts = {name: curve.points for name, curve in curves.items()}
    parts |= {name: [j] for j, name in enumerate(outputs) if j not in in_curves}
    return Measurements(known, settings, values, own_sd, parts)


def with_own_sd(measurements: Measurements, noise_sd: Any, model: Surrogate) -> tuple[Measurements, Any]:
    """Take in any standard deviations that are given for each experiment. Return the rest of `noise_sd` too.

    A count, or a yes or no, is measured exactly unless the user says otherwise.
    """
    outputs = model.dataset.labels
    own_sd = measurements.own_sd.clone()
    places = measurements.parts | {name: [j] for j, name in enumerate(outputs)}
    is_by_name = hasattr(noise_sd, "keys") and set(map(str, noise_sd.keys())) & places.keys()
    given = dict(noise_sd.items()) if is_by_name else dict.fromkeys(measurements.parts, noise_sd)
    listed = {name: sd for name, sd in given.items() if name in places and np.ndim(sd) > 0}
    for name, sd in listed.items():
        values = as_tensor(sd, "noise_sd", own_sd.device)
        is_needed = measurements.is_given[:, places[name]].any(-1)
        if values.shape != is_needed.shape or not ((values >= 0) & values.isfinite())[is_needed].all():
            raise ValueError(
                f"noise_sd must have one number, or one of 0 or more for each of {len(own_sd)} experiments."
            )
        own_sd[:, places[name]] = values[:, None]
    for j, runs in model.units.observations.random_outputs().items():
        if runs.is_discrete and given.get(outputs[j]) is None:
            own_sd[:, j] = 0.0
    rest = {name: None if name in listed else sd for name, sd in given.items()}
    return measurements._replace(own_sd=own_sd), rest if listed else noise_sd
