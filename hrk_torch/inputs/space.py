"""Named inputs: real, whole-numbered or categorical."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.checks import Array, as_bounds, as_columns, as_points, check_number, listing
from hrk_torch.inputs.frames import column_names, is_declared_category, raw_columns, read_columns
from hrk_torch.inputs.rows import PLAIN_ROWS, RowForm

Level = str | int | float | bool


@dataclass(frozen=True)
class Real:
    """An input that takes any value from `low` to `high`. With `log`, its ratios matter and not its differences."""

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, self._checked(check_number(getattr(self, name), name, -math.inf)))
        object.__setattr__(self, "log", bool(self.log))
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError(f"{self} is not allowed. Pass a low below the high, and above 0 for log=True.")

    def _checked(self, end: float) -> float:
        return end

    def _ends(self) -> tuple[float, float]:
        return self.low, self.high

    def from_unit(self, u: Tensor) -> Tensor:
        """Carry numbers from 0 to 1 onto the values, evenly."""
        low, high = self._ends()
        return (low * (high / low) ** u if self.log else low + u * (high - low)).clamp(self.low, self.high)

    def to_unit(self, x: Tensor) -> Tensor:
        """Undo `from_unit`."""
        low, high = self._ends()
        return (x / low).log() / math.log(high / low) if self.log else (x - low) / (high - low)

    def value(self, number: float) -> Level:
        """Return what the user would write for an entry of a tensor."""
        return number


class Integer(Real):
    """An input that takes the whole numbers from `low` to `high`, both included."""

    def _checked(self, end: float) -> int:
        if end != int(end):
            raise ValueError(f"An Integer cannot end at {end}. Pass whole numbers, or use Real.")
        return int(end)

    def _ends(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5

    def from_unit(self, u: Tensor) -> Tensor:
        return super().from_unit(u).round()

    def value(self, number: float) -> Level:
        return int(number) if number == int(number) else number


@dataclass(frozen=True)
class Categorical:
    """An input that takes one of some levels, in no order. In a tensor it is the level's index."""

    levels: Sequence[Level]

    def __post_init__(self) -> None:
        levels = tuple(level.item() if isinstance(level, np.generic) else level for level in self.levels)
        is_plain = all(isinstance(level, str | int | float) and level == level for level in levels)
        if isinstance(self.levels, str | set) or not is_plain or not 0 < len(levels) == len(set(levels)):
            raise ValueError(
                f"Categorical({self.levels!r}) is not allowed. Pass a list of distinct strings or numbers."
            )
        object.__setattr__(self, "levels", levels)

    low, log = 0, False

    @property
    def high(self) -> int:
        """The last index."""
        return len(self.levels) - 1

    def from_unit(self, u: Tensor) -> Tensor:
        """Carry numbers from 0 to 1 onto the indices, evenly."""
        return (u * len(self.levels)).floor().clamp(0, self.high)

    def to_unit(self, x: Tensor) -> Tensor:
        """Undo `from_unit`."""
        return (x + 0.5) / len(self.levels)

    def value(self, number: float) -> Level:
        """Return the level of an index."""
        return self.levels[round(number)]


Input = Real | Categorical
_KINDS = {kind.__name__: kind for kind in (Real, Integer, Categorical)}


@dataclass(frozen=True)
class Space:
    """The inputs in order, with their names if they have any. As a tensor, a point is in the user's units."""

    inputs: tuple[Input, ...]
    names: tuple[str, ...] | None = None

    @property
    def labels(self) -> tuple[str, ...]:
        """The names, or x1, x2 and so on."""
        return self.names or tuple(f"x{i + 1}" for i in range(len(self.inputs)))

    @property
    def is_plain(self) -> bool:
        """Whether it is no more than a box."""
        return all(type(one) is Real and not one.log for one in self.inputs)

    @property
    def kinds(self) -> tuple[object, ...]:
        """What the inputs are, apart from their ranges."""
        return tuple(one if isinstance(one, Categorical) else (type(one), one.log) for one in self.inputs)

    @property
    def width(self) -> int:
        """The number of inputs, counting each level of a category."""
        return sum(len(one.levels) if isinstance(one, Categorical) else 1 for one in self.inputs)

    def box(self, device: torch.device | None = None) -> Tensor:
        """Return the `2 x d` bounds."""
        ends = [[one.low for one in self.inputs], [one.high for one in self.inputs]]
        return torch.tensor(ends, dtype=torch.float64, device=device)

    def from_unit(self, U: Tensor) -> Tensor:
        """Carry points from the unit cube into the space, without rounding past its faces."""
        if self.is_plain:
            low, high = self.box(U.device)
            return (low + U * (high - low)).clamp(low, high)
        return torch.stack([one.from_unit(u) for one, u in zip(self.inputs, U.unbind(-1), strict=True)], -1)

    def to_unit(self, X: Tensor) -> Tensor:
        """Undo `from_unit`."""
        return torch.stack([one.to_unit(x) for one, x in zip(self.inputs, X.unbind(-1), strict=True)], -1)

    def points(self, values: Array, name: str, device: torch.device | None = None, strict: bool = True) -> Tensor:
        """Return checked `batch x q x d` points. Columns are matched by name, and others are ignored.

        Unless `strict`, a category's index need not be whole, as in an optimiser's trials.
        """
        columns = read_columns(values, name, self.names)
        if columns is None and any(isinstance(one, Categorical) for one in self.inputs) and _has_text(values):
            columns = read_columns(_by_position(values), name)
        if columns is not None and len(columns) == len(self.inputs) > 0:
            values = np.column_stack([_numbers(*part, name) for part in zip(self.inputs, columns.items(), strict=True)])
        X = as_points(values, len(self.inputs), name, device)
        for i, one in enumerate(self.inputs):
            if isinstance(one, Categorical):
                x = X[..., i].detach()
                wrong = (x.round() < 0) | (x.round() > one.high) | (strict & (x != x.round()))
                _refuse(wrong, f"{name}: {self.labels[i]} is not the index of one of {list(one.levels)}")
            elif one.log:
                _refuse(X[..., i] <= 0, f"{name}: {self.labels[i]} is not above 0, as its log=True needs,")
        return X

    def records(self, X: Tensor) -> list[dict[str, Level]]:
        """Return `n x d` points as the user would write them."""
        return [
            {k: one.value(x) for k, one, x in zip(self.labels, self.inputs, row, strict=True)} for row in X.tolist()
        ]

    def to_json(self) -> dict[str, Any]:
        """Return plain values, which `from_json` reads."""
        return {"names": self.names, "inputs": [{"kind": type(one).__name__, **asdict(one)} for one in self.inputs]}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Space":
        """Undo `to_json`."""
        inputs = (_KINDS[one["kind"]](**{k: v for k, v in one.items() if k != "kind"}) for one in stored["inputs"])
        return Space(tuple(inputs), stored["names"] and tuple(stored["names"]))

    def ordered_as(self, names: Sequence[str] | None) -> "Space":
        """Return the inputs in a model's order, where both have names."""
        if names is None or self.names is None:
            return self
        if set(names) != set(self.names):
            raise ValueError(f"bounds name {list(self.names)}, but the model's inputs are {list(names)}. Match them.")
        return Space(tuple(self.inputs[self.names.index(name)] for name in names), tuple(names))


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
        if cell not in index:
            raise ValueError(f"{name}, row {row}: {label} has no level {cell!r}. Its levels are {list(one.levels)}.")
    return np.array([index[cell] for cell in cells.tolist()], dtype=np.float64)


def as_space(bounds: Any, dimension: int | None = None) -> Space:
    """Return the space of a dict of inputs, in which `(low, high)` is short for `Real`, or of `2 x d` bounds."""
    if isinstance(bounds, Mapping):
        if not bounds or not all(isinstance(name, str) for name in bounds):
            raise ValueError('A space needs one or more inputs, each named by a string, as in {"T": (800, 1500)}.')
        bounds = Space(tuple(_as_input(name, one) for name, one in bounds.items()), tuple(bounds))
    if not isinstance(bounds, Space):
        return Space(tuple(Real(*ends) for ends in as_bounds(bounds, dimension).T.tolist()), column_names(bounds))
    if dimension not in (None, len(bounds.inputs)):
        raise ValueError(f"The space has {len(bounds.inputs)} input(s), but there are {dimension}. Name each once.")
    return bounds


def _as_input(name: str, one: Any) -> Input:
    try:
        low, high = (0, 1) if isinstance(one, Real | Categorical) else one
        return one if isinstance(one, Real | Categorical) else Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The input {name!r} is {one!r} ({error}). Pass (low, high), or a Real, an Integer or a Categorical."
        ) from None


@dataclass(frozen=True)
class Reader:
    """Turns whatever a user passes for points into a checked tensor."""

    space: Space
    device: torch.device
    form: RowForm = PLAIN_ROWS

    def __call__(self, values: Array, name: str, strict: bool = True) -> Tensor:
        return self.space.points(self.form.flattened(values), name, self.device, strict)

    def region(self, bounds: Any) -> Space:
        """Return the space of some bounds, which must suit the inputs."""
        region = as_space(bounds, len(self.space.inputs)).ordered_as(self.space.names)
        for label, own, other in zip(region.labels, self.space.inputs, region.inputs, strict=True):
            if isinstance(own, Categorical) and isinstance(other, Categorical) and own != other:
                raise ValueError(f"The levels of {label} must be the model's, in its order: {list(own.levels)}.")
        return region


def numbers_only(dimension: int, names: tuple[str, ...] | None) -> Space:
    """Return a space of real inputs, whose ranges are of no account."""
    return Space((Real(0, 1),) * dimension, names)


def infer_space(values: Array, name: str) -> Space:
    """Return a `Categorical` for each column of labels, and for the others a `Real` over their range."""
    columns = read_columns(values, name)
    if columns is None and _has_text(values):
        return Space(infer_space(_by_position(values), name).inputs)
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
        if not is_declared_category(given[label]):
            _refuse_numbers_as_text(levels, f"{name}[{label!r}]")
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
