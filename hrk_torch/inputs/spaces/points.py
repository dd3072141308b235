"""From the points that a user writes, in any form, to a checked tensor."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array, as_points, as_tensor, listing
from hrk_torch.inputs.arrays.frames import Columns, raw_columns, read_columns, row_labels
from hrk_torch.inputs.spaces.conditions import Conditions
from hrk_torch.inputs.spaces.kinds import Categorical, Input, is_held


@dataclass(frozen=True)
class PointParser:
    """Reads points of a space, whose attributes of the same names it has. They may leave out the `optional` inputs."""

    inputs: tuple[Input, ...]
    names: tuple[str, ...] | None
    labels: tuple[str, ...]
    conditions: Conditions
    fidelity_column: int | None
    optional: list[str]

    def read(self, values: Array, name: str, device: torch.device | None, strict: bool) -> Tensor:
        """Return the checked `batch x q x d` tensor."""
        columns = self._columns(values, name)
        if columns is None and any(isinstance(one, Categorical) for one in self.inputs) and has_text(values):
            columns = read_columns(by_position(values), name)
        if columns is not None and len(columns) == len(self.inputs) > 0:
            values = np.column_stack([_numbers(*part, name) for part in zip(self.inputs, columns.items(), strict=True)])
        if self.optional or self.fidelity_column is not None:
            values = self._completed(as_tensor(values, name, device), name)
        X = as_points(values, len(self.inputs), name, device)
        for i, one in enumerate(self.inputs):
            if isinstance(one, Categorical):
                x = X[..., i].detach()
                wrong = (x.round() < 0) | (x.round() > one.high) | (strict & (x != x.round()))
                _refuse(wrong, f"{name}: {self.labels[i]} is not the index of one of {list(one.levels)}")
            elif one.log:
                _refuse(X[..., i] <= 0, f"{name}: {self.labels[i]} is not above 0, as its log=True needs,")
        return X

    def _columns(self, values: Array, name: str) -> Columns | None:
        """Return the columns that come with names, with NaN for any that may be omitted, and is."""
        if not self.optional or self.names is None:
            return read_columns(values, name, self.names)
        raw = raw_columns(values)
        keys = row_labels(values) if raw is None else raw  # a series is one run
        given = set() if keys is None else set(map(str, keys))
        columns = read_columns(values, name, [key for key in self.names if key in given or key not in self.optional])
        if not columns:
            return columns
        gaps = np.full(len(next(iter(columns.values()))), np.nan)
        return {key: columns.get(key, gaps) for key in self.names}

    def _completed(self, X: Tensor, name: str) -> Tensor:
        """Fill in the held inputs that were omitted, and put at rest those that do not exist."""
        if (column := self.fidelity_column) is not None:
            X = self._with_fidelity(X, name, column, self.labels[column] in self.optional)
        if X.shape[-1:] != (len(self.inputs),):
            return X
        held = [one.from_unit(X.new_tensor(0.5)) if is_held(one) else X.new_tensor(math.nan) for one in self.inputs]
        X = self.conditions.at_rest(torch.where(X.isnan(), torch.stack(held), X))
        for label, one, x in zip(self.labels, self.inputs, torch.atleast_2d(X).unbind(-1), strict=True):
            if one.only_if:
                _refuse(x.isnan(), f"{name}: {label} has no value, though its only_if holds,")
        return X

    def _with_fidelity(self, X: Tensor, name: str, column: int, is_optional: bool) -> Tensor:
        if is_optional and X.shape[-1:] == (len(self.inputs) - 1,):
            return torch.cat([X[..., :column], torch.full_like(X[..., :1], math.nan), X[..., column:]], -1)
        if not is_optional and X.shape[-1:] == (len(self.inputs),):
            _refuse(torch.atleast_2d(X)[..., column].isnan(), f"{name}: {self.labels[column]} has no level")
        return X


def may_be_omitted(one: Input) -> bool:
    """Say whether some runs need not state an input."""
    return bool(one.only_if) or is_held(one)


def has_text(values: Array) -> bool:
    """Say whether some cell is a string."""
    return not isinstance(values, Tensor) and any(isinstance(cell, str) for cell in np.array(values, dtype=object).flat)


def by_position(rows: Array) -> dict[int, Any]:
    """Return the columns of rows that have no names."""
    return dict(enumerate(np.atleast_2d(np.array(rows, dtype=object)).T.tolist()))


def _refuse(wrong: Tensor, what: str) -> None:
    if wrong.any():
        raise ValueError(f"{what} in row(s) {listing(wrong.nonzero()[:, -1].unique().tolist())}. Correct those rows.")


def _numbers(one: Input, column: tuple[str, Any], name: str) -> Any:
    """Return a column of numbers as it is, and one of levels as their indices."""
    label, cells = column
    if not isinstance(one, Categorical):
        try:
            return cells.astype(np.float64)
        except ValueError as error:
            raise ValueError(f"{name}[{label!r}] must hold numbers ({error}). Correct it.") from None
    index = {level: i for i, level in enumerate(one.levels)}
    for row, cell in enumerate(cells.tolist()):
        is_omitted = (cell is None or cell != cell) and may_be_omitted(one)
        if cell not in index and not is_omitted:
            raise ValueError(f"{name}, row {row}: {label} has no level {cell!r}. Its levels are {list(one.levels)}.")
    return np.array([index.get(cell, np.nan) for cell in cells.tolist()], dtype=np.float64)
