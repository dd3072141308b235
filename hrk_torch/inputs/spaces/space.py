"""A space: named inputs, and the rules between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import Seed, sobol
from hrk_torch.inputs.arrays.checks import Array, as_bounds, as_columns, as_points, as_tensor, listing
from hrk_torch.inputs.arrays.frames import (
    Columns,
    column_names,
    is_declared_category,
    raw_columns,
    read_columns,
    row_labels,
)
from hrk_torch.inputs.arrays.rows import PLAIN_ROWS, RowForm
from hrk_torch.inputs.spaces.conditions import Conditions
from hrk_torch.inputs.spaces.constraints import Constraints, checked_constraints, no_point_keeps
from hrk_torch.inputs.spaces.feasible import EmptyRegion, Sampler
from hrk_torch.inputs.spaces.kinds import (
    KINDS,
    SCATTERS,
    Categorical,
    Fidelity,
    Held,
    Input,
    Level,
    Real,
    as_input,
    is_held,
    is_nominal,
)
from hrk_torch.inputs.tables.cells import warn_of_like_levels


@dataclass(frozen=True)
class Space:
    """The inputs in order, their names if they have any, and the texts of the constraints between them.

    As a tensor, a point is in the user's units, and has a column for every input.
    """

    inputs: tuple[Input, ...]
    names: tuple[str, ...] | None = None
    constraints: tuple[str, ...] = ()

    def __deepcopy__(self, memo: dict[int, object]) -> "Space":
        return self  # it never changes, and what it has worked out is worth keeping

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names, or x1, x2 and so on."""
        return self.names or tuple(f"x{i + 1}" for i in range(len(self.inputs)))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is no more than a box."""
        return not self.constraints and all(
            type(one) is Real and not (one.log or one.step or one.only_if) for one in self.inputs
        )

    @property
    def kinds(self) -> tuple[object, ...]:
        """What the inputs are, apart from their ranges."""
        return tuple(one if isinstance(one, Categorical) else (type(one), one.log) for one in self.inputs)

    @property
    def width(self) -> int:
        """The number of inputs, counting each level of a category that has no order."""
        return sum(int(one.high) + 1 if is_nominal(one) else 1 for one in self.inputs)

    @property
    def dimension(self) -> int:
        """The number of inputs that can be chosen."""
        dependents = len(self.rules.dependents) if self.constraints else 0
        return sum(not is_held(one) for one in self.inputs) - dependents

    @cached_property
    def fidelity_column(self) -> int | None:
        """The position of its `Fidelity`, if it has one."""
        columns = [i for i, one in enumerate(self.inputs) if isinstance(one, Fidelity)]
        if len(columns) > 1:
            raise ValueError(
                f"{listing(self.labels[i] for i in columns)} are each a Fidelity, and a space has at most one. "
                "Give one input a level for each combination."
            )
        return columns[0] if columns else None

    @property
    def fidelity(self) -> Fidelity | None:
        """That input."""
        return next((one for one in self.inputs if isinstance(one, Fidelity)), None)

    def at_level(self, X: Tensor, index: int = -1) -> Tensor:
        """Return the same points at one level of any fidelity, by default the last."""
        if self.fidelity is None:
            return X
        X = X.clone()
        X[..., self.fidelity_column] = index % len(self.fidelity.levels)
        return X

    def is_at_last_level(self, X: Tensor) -> Tensor:
        """Say which points are at the last level of the fidelity. With no fidelity, all are."""
        if self.fidelity is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return X[..., self.fidelity_column] == self.fidelity.high

    @cached_property
    def conditions(self) -> Conditions:
        """Where each input exists."""
        return Conditions(self.inputs, self.labels)

    @cached_property
    def rules(self) -> Constraints:
        """The constraints, as functions of points."""
        return Constraints(self.constraints, self.inputs, self.labels, self.conditions)

    def constrained(self, texts: Sequence[str] | str | None) -> "Space":
        """Return the part that keeps further constraints, which must not be empty."""
        further = [text for text in checked_constraints(texts) if text not in self.constraints]
        if not further:
            return self
        space = replace(self, constraints=(*self.constraints, *further))
        space.sample(1, 0, torch.device("cpu"))
        return space

    def box(self, device: torch.device | None = None) -> Tensor:
        """Return the `2 x d` bounds."""
        ends = [[one.low for one in self.inputs], [one.high for one in self.inputs]]
        return torch.tensor(ends, dtype=torch.float64, device=device)

    def from_unit(self, U: Tensor) -> Tensor:
        """Carry points from the unit cube into the box, without rounding past its faces.

        Equalities are solved as nearly as the box allows. `keeps` says which of the points keep all the constraints.
        """
        if self.is_plain:
            low, high = self.box(U.device)
            return (low + U * (high - low)).clamp(low, high)
        X = torch.stack([one.from_unit(u) for one, u in zip(self.inputs, U.unbind(-1), strict=True)], -1)
        return self.conditions.at_rest(self.rules.solved(X) if self.constraints else X)

    def to_unit(self, X: Tensor) -> Tensor:
        """Undo `from_unit`."""
        return torch.stack([one.to_unit(x) for one, x in zip(self.inputs, X.unbind(-1), strict=True)], -1)

    def keeps(self, X: Tensor, are_rounded: bool = False) -> Tensor:
        """Say which points keep the constraints: exactly, or but for the rounding of runs that users tell."""
        if not self.constraints:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return ~self.rules.violations(X.detach(), are_rounded).any(-1)

    def holds(self, X: Tensor) -> Tensor:
        """Say which runs lie in the space, but for rounding."""
        is_inside = torch.stack([one.holds(x) for one, x in zip(self.inputs, X.unbind(-1), strict=True)], -1)
        return is_inside.all(-1) & self.keeps(X, are_rounded=True)

    def not_held_in(self, X: Tensor) -> list[int]:
        """Return the positions of the held numbers that some of the points do not keep."""
        return [i for i, one in enumerate(self.inputs) if isinstance(one, Held) and not one.holds(X[..., i]).all()]

    def _violation(self, units: Tensor) -> Tensor:
        """Return the total violation of points that have only the coordinates on which it depends."""
        U = units.new_full((len(units), len(self.inputs)), 0.5)
        U[:, self.rules.columns] = units
        return self.rules.violations(self.from_unit(U)).sum(-1)

    @cached_property
    def _sampler(self) -> Sampler:
        try:
            return Sampler(self._violation, len(self.rules.columns))
        except EmptyRegion:
            raise no_point_keeps(self.constraints) from None

    def sample_unit(self, n: int, seed: Seed, device: torch.device) -> Tensor:
        """Return n points of the unit cube, which `from_unit` spreads evenly over the space."""
        U = sobol(n, len(self.inputs), seed, device)
        if self.constraints:
            U = U[np.random.default_rng(seed).permutation(n)]  # two Sobol sequences in step would be correlated
            U[:, self.rules.columns] = self._sampler.draw(n, seed).to(device)
        return U

    def sample(self, n: int, seed: Seed, device: torch.device) -> Tensor:
        """Return n points that are spread evenly over the space."""
        return self.from_unit(self.sample_unit(n, seed, device))

    def points(self, values: Array, name: str, device: torch.device | None = None, strict: bool = True) -> Tensor:
        """Return checked `batch x q x d` points. Columns are matched by name, and others are ignored.

        Unless `strict`, a category's index need not be whole, as in an optimiser's trials. Points that leave out
        the fidelity are at its last level.
        """
        return self._points(values, name, device, strict, self._optional)

    def runs(self, values: Array, name: str, device: torch.device | None = None) -> Tensor:
        """Return the same for runs that were made, which must state their level of any fidelity."""
        required = set(self.required)
        return self._points(values, name, device, True, [key for key in self.labels if key not in required])

    def _points(
        self, values: Array, name: str, device: torch.device | None, strict: bool, optional: list[str]
    ) -> Tensor:
        columns = self._columns(values, name, optional)
        if columns is None and any(isinstance(one, Categorical) for one in self.inputs) and _has_text(values):
            columns = read_columns(_by_position(values), name)
        if columns is not None and len(columns) == len(self.inputs) > 0:
            values = np.column_stack([_numbers(*part, name) for part in zip(self.inputs, columns.items(), strict=True)])
        if self._optional:
            values = self._completed(as_tensor(values, name, device), name, optional)
        X = as_points(values, len(self.inputs), name, device)
        for i, one in enumerate(self.inputs):
            if isinstance(one, Categorical):
                x = X[..., i].detach()
                wrong = (x.round() < 0) | (x.round() > one.high) | (strict & (x != x.round()))
                _refuse(wrong, f"{name}: {self.labels[i]} is not the index of one of {list(one.levels)}")
            elif one.log:
                _refuse(X[..., i] <= 0, f"{name}: {self.labels[i]} is not above 0, as its log=True needs,")
        return X

    @cached_property
    def _optional(self) -> list[str]:
        """The inputs that a point may omit."""
        return [label for label, one in zip(self.labels, self.inputs, strict=True) if may_be_omitted(one)]

    @property
    def required(self) -> list[str]:
        """The inputs that every run must state."""
        return [
            label for i, label in enumerate(self.labels) if label not in self._optional or i == self.fidelity_column
        ]

    def _columns(self, values: Array, name: str, optional: list[str]) -> Columns | None:
        """Return the columns that come with names, with NaN for any that may be omitted, and is."""
        if not optional or self.names is None:
            return read_columns(values, name, self.names)
        raw = raw_columns(values)
        index = row_labels(values)  # of a series that is one run
        given = set(raw) if raw is not None else set() if index is None else set(map(str, index))
        columns = read_columns(values, name, [key for key in self.names if key in given or key not in optional])
        if not columns:
            return columns
        gaps = np.full(len(next(iter(columns.values()))), np.nan)
        return {key: columns.get(key, gaps) for key in self.names}

    def _completed(self, X: Tensor, name: str, optional: list[str]) -> Tensor:
        """Fill in the held inputs that were omitted, and put at rest those that do not exist."""
        if (column := self.fidelity_column) is not None:
            X = self._with_fidelity(X, name, column, self.labels[column] in optional)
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

    def values(self, X: Tensor) -> list[dict[str, Level]]:
        """Return every entry of `n x d` points as the user would write it."""
        return [
            {k: one.value(x) for k, one, x in zip(self.labels, self.inputs, row, strict=True)} for row in X.tolist()
        ]

    def records(self, X: Tensor) -> list[dict[str, Level]]:
        """Return the same without the inputs that do not exist: the runs as the user would write them."""
        return [
            dict(compress(row.items(), exists))
            for row, exists in zip(self.values(X), self.conditions.exist(X).tolist(), strict=True)
        ]

    def to_json(self) -> dict[str, Any]:
        """Return plain values, which `from_json` reads. Scatter belongs to a question, and is not kept with runs."""
        settings = ({k: v for k, v in one.settings().items() if k not in SCATTERS} for one in self.inputs)
        inputs = [{"kind": type(one).__name__, **own} for one, own in zip(self.inputs, settings, strict=True)]
        return {"names": self.names, "inputs": inputs, "constraints": self.constraints}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Space":
        """Undo `to_json`."""
        inputs = (KINDS[one["kind"]](**{k: v for k, v in one.items() if k != "kind"}) for one in stored["inputs"])
        return Space(tuple(inputs), stored["names"] and tuple(stored["names"]), tuple(stored.get("constraints", ())))

    def renamed(self, names: Sequence[str]) -> "Space":
        """Return the same inputs under other names, without the rules that name them."""
        inputs = (replace(one, only_if=None) if one.only_if else one for one in self.inputs)
        return Space(tuple(inputs), tuple(names))

    def ordered_as(self, names: Sequence[str] | None) -> "Space":
        """Return the inputs in a model's order, where both have names."""
        if names is None or self.names in (None, tuple(names)):
            return self
        assert self.names is not None
        if set(names) != set(self.names):
            raise ValueError(f"bounds name {list(self.names)}, but the model's inputs are {list(names)}. Match them.")
        return replace(self, inputs=tuple(self.inputs[self.names.index(name)] for name in names), names=tuple(names))


def may_be_omitted(one: Input) -> bool:
    """Say whether some runs need not state an input."""
    return bool(one.only_if) or is_held(one)


def _has_text(values: Array) -> bool:
    return not isinstance(values, Tensor) and any(isinstance(cell, str) for cell in np.array(values, dtype=object).flat)


def _by_position(rows: Array) -> dict[int, Any]:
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


def as_space(bounds: Any, dimension: int | None = None) -> Space:
    """Return the space of a dict of inputs, or of `2 x d` bounds."""
    if isinstance(bounds, Mapping):
        if not bounds or not all(isinstance(name, str) for name in bounds):
            raise ValueError('A space needs one or more inputs, each named by a string, as in {"T": (800, 1500)}.')
        bounds = Space(tuple(as_input(name, one) for name, one in bounds.items()), tuple(bounds))
        _ = bounds.conditions, bounds.fidelity_column  # which check themselves
    if not isinstance(bounds, Space):
        return Space(tuple(Real(*ends) for ends in as_bounds(bounds, dimension).T.tolist()), column_names(bounds))
    if dimension not in (None, len(bounds.inputs)):
        raise ValueError(f"The space has {len(bounds.inputs)} input(s), but there are {dimension}. Name each once.")
    return bounds


@dataclass(frozen=True)
class Reader:
    """Turns whatever a user passes for points into a checked tensor."""

    space: Space
    device: torch.device
    form: RowForm = PLAIN_ROWS

    def __call__(self, values: Array, name: str, strict: bool = True) -> Tensor:
        return self.space.points(self.form.flattened(values), name, self.device, strict)

    def runs(self, values: Array, name: str) -> Tensor:
        """Read the inputs of runs that were made."""
        return self.space.runs(self.form.flattened(values), name, self.device)

    def region(self, bounds: Any) -> Space:
        """Return the space of some bounds, which must suit the inputs. Named ones keep the same constraints."""
        region = as_space(bounds, len(self.space.inputs)).ordered_as(self.space.names)
        for label, own, other in zip(region.labels, self.space.inputs, region.inputs, strict=True):
            if isinstance(own, Categorical) and isinstance(other, Categorical) and own.levels != other.levels:
                raise ValueError(f"The levels of {label} must be the model's, in its order: {list(own.levels)}.")
        if region.names is None:
            return region
        return replace(region, constraints=tuple(dict.fromkeys([*self.space.constraints, *region.constraints])))


def numbers_only(dimension: int, names: tuple[str, ...] | None) -> Space:
    """Return a space of real inputs, whose ranges are of no account."""
    return Space((Real(0, 1),) * dimension, names)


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
    if columns is None and _has_text(values):
        return Space(infer_space(_by_position(values), name, unchecked).inputs)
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
