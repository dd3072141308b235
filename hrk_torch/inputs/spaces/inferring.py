"""The space of some runs that came with none."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hrk_torch.inputs.arrays.checks import Array, as_columns, listing
from hrk_torch.inputs.arrays.frames import is_declared_category, raw_columns, read_columns
from hrk_torch.inputs.spaces.kinds import Categorical, Input, Level, Real, as_input
from hrk_torch.inputs.spaces.points import by_position, has_text
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.cells import warn_of_like_levels


def declared_space(values: Array, name: str, declare: Any) -> tuple[Space, list[int]]:
    """Infer a space, but for the columns in a user's `declare`, whose positions are returned too."""
    if not isinstance(declare, Mapping | None):
        raise ValueError('declare must be a dict from columns to inputs, as in {"mesh": Fidelity(["coarse", "fine"])}.')
    declared = dict(declare or {})
    space = infer_space(values, name, [str(key) for key in declared])
    inputs = list(space.inputs)
    positions = []
    for key, given in declared.items():
        if str(key) not in space.labels and key not in range(len(inputs)):
            raise ValueError(f"declare has {key!r}, which is no column of {name}. Those are {list(space.labels)}.")
        positions.append(space.labels.index(str(key)) if str(key) in space.labels else key)
        inputs[positions[-1]] = as_input(str(key), given)
    space = replace(space, inputs=tuple(inputs))
    _ = space.conditions, space.fidelity_column  # which check themselves
    return space, positions


def infer_space(values: Array, name: str, unchecked: Sequence[str] = ()) -> Space:
    """Return a `Categorical` for each column of labels, and for the others a `Real` over their range."""
    columns = read_columns(values, name)
    if columns is None and has_text(values):
        return Space(infer_space(by_position(values), name, unchecked).inputs)
    if columns is None:
        X = as_columns(values, name).detach()
        return Space(tuple(spanning(column) for column in X.flatten(0, -2).T.cpu().numpy()))
    given = raw_columns(values) or {}
    inputs: list[Input] = []
    for label, cells in columns.items():
        if cells.dtype != object:
            inputs.append(spanning(cells))
            continue
        levels = [cell for cell in dict.fromkeys(cells.tolist()) if cell is not None]
        if not is_declared_category(given[label]) and label not in unchecked:
            _refuse_numbers_as_text(levels, f"{name}[{label!r}]")
        warn_of_like_levels(levels, f"{name}[{label!r}]")
        inputs.append(Categorical(sorted(levels, key=lambda level: (isinstance(level, str), level))))
    return Space(tuple(inputs), tuple(columns))


def _refuse_numbers_as_text(levels: list[Level], name: str) -> None:
    words = [level for level in levels if isinstance(level, str) and not _is_number(level)]
    if any(isinstance(level, str) for level in levels) and (not words or len(levels) > 4 * len(words)):
        others = f", beside {listing(map(repr, words), 3)}" if words else ""
        raise ValueError(
            f"{name} holds numbers as text{others}. Convert it to numbers or to a frame's categorical type, or pass a "
            "space in which it is Categorical."
        )


def spanning(values: Any) -> Real:
    """Return the range of the finite values, widened if there is only one."""
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    slack = max(abs(low) * 1e-9, 0.5) * (low == high)
    return Real(low - slack, high + slack)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
