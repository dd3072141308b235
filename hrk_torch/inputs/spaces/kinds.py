"""The kinds of input. Each maps its values to the unit interval and back, and says which values it holds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from decimal import Decimal
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import check_number

Level = str | int | float | bool
Condition = Mapping[str, Level | Sequence[Level]] | tuple[tuple[str, tuple[Level, ...]], ...]

SAME_POINT = 1e-6  # of an input's range: a value may come back through a text file, or as float32
SCATTERS = ("scatter", "relative_scatter")
STRIDES = (1, 2, 4, 8, 16, 64, 256, 1024)  # the numbers of steps by which a search tries to move an input


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _is_level(value: object) -> bool:
    return isinstance(value, str | int | float) and value == value


def as_pairs(only_if: Any) -> tuple[tuple[str, tuple[Level, ...]], ...] | None:
    """Return a condition as pairs of a name and its values, which can be hashed."""
    if only_if is None:
        return None
    try:
        listed = {
            name: some if isinstance(some, list | tuple | range) else [some] for name, some in dict(only_if).items()
        }
        pairs = tuple((name, tuple(map(_plain, some))) for name, some in listed.items())
        if all(isinstance(name, str) and some and all(map(_is_level, some)) for name, some in pairs):
            return pairs or None
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"only_if={only_if!r} is not allowed. Pass a dict from other inputs to a value or a list of values, as in "
        '{"cooling": "fins"}.'
    )


def _decimal_places(value: float) -> int:
    return max(-int(Decimal(repr(value)).normalize().as_tuple().exponent), 0)


class _Kind:
    def settings(self) -> dict[str, Any]:
        """Return the arguments that differ from their defaults."""
        own: Any = self
        return {one.name: getattr(self, one.name) for one in fields(own) if getattr(self, one.name) != one.default}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{name}={value!r}' for name, value in self.settings().items())})"


@dataclass(frozen=True, repr=False)
class Real(_Kind):
    """An input that takes any value from `low` to `high`.

    Args:
        low: The least value.
        high: The greatest.
        log: Whether its ratios matter, and not its differences.
        step: If given, it takes only `low`, `low + step` and so on.
        only_if: A dict from other inputs to the value, or the list of values, at which this one exists. Elsewhere it
            has no effect, and a run omits it.
        scatter: How far a part that is made to a nominal value departs from it: a normal's standard deviation, or a
            SciPy distribution of the deviation. `low`, `high` and `step` are then those of the nominal value.
        relative_scatter: The same, as a share of the nominal value.
        unit: A label for pages, plots and exports. Nothing is converted.
    """

    low: float
    high: float
    log: bool = False
    _: KW_ONLY
    step: float | None = None
    only_if: Condition | None = None
    scatter: Any = None
    relative_scatter: Any = None
    unit: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            object.__setattr__(self, name, self._checked(check_number(getattr(self, name), name, -math.inf)))
        if self.step is not None:
            object.__setattr__(self, "step", self._checked(check_number(self.step, "step", inclusive=False)))
        object.__setattr__(self, "log", bool(self.log))
        object.__setattr__(self, "only_if", as_pairs(self.only_if))
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError(f"{self} is not allowed. Pass a low below the high, and above 0 for log=True.")
        if self.spacing and self._steps < 1:
            raise ValueError(f"{self} has only one value. Pass a step of at most high - low.")
        for name in SCATTERS:
            if (given := getattr(self, name)) is not None and not hasattr(given, "cdf"):
                object.__setattr__(self, name, check_number(given, name) or None)
        if self.scatter is not None and self.relative_scatter is not None:
            raise ValueError(f"{self} is not allowed. Pass a scatter or a relative_scatter, and not both.")
        if not isinstance(self.unit, str | None):
            raise ValueError(f'unit={self.unit!r} is not allowed. Pass a label, such as "K".')

    def _checked(self, number: float) -> float:
        return number

    @property
    def spacing(self) -> float:
        """The distance between its values, or 0 if it takes all."""
        return self.step or 0

    @property
    def is_discrete(self) -> bool:
        """Whether it has nothing between its values."""
        return bool(self.spacing)

    @property
    def _steps(self) -> int:
        return math.floor((self.high - self.low) / self.spacing + 1e-9)

    def _ends(self) -> tuple[float, float]:
        """Return the range in which each value has a cell of its own."""
        if not self.spacing:
            return self.low, self.high
        low = self.low - self.spacing / 2
        return max(low, self.low / 2) if self.log else low, self.low + (self._steps + 0.5) * self.spacing

    def nearest(self, x: Tensor) -> Tensor:
        """Return its nearest values. Steps of 0.1 give 0.3, and not 0.30000000000000004."""
        if self.spacing:
            x = self.low + self.spacing * ((x - self.low) / self.spacing).round().clamp(0, self._steps)
            places = max(_decimal_places(self.low), _decimal_places(self.spacing))
            if places + math.log10(max(abs(self.low), abs(self.high))) < 15:
                x = x.round(decimals=places) + 0.0  # which turns -0.0 into 0.0
        return x.clamp(self.low, self.high)

    def from_unit(self, u: Tensor) -> Tensor:
        """Carry numbers from 0 to 1 onto the values, evenly."""
        low, high = self._ends()
        return self.nearest(low * (high / low) ** u if self.log else low + u * (high - low))

    def to_unit(self, x: Tensor) -> Tensor:
        """Undo `from_unit`."""
        low, high = self._ends()
        return (x / low).log() / math.log(high / low) if self.log else (x - low) / (high - low)

    def holds(self, x: Tensor) -> Tensor:
        """Say which numbers are among its values, but for rounding."""
        width = x.abs() if self.log else (self.spacing or self.high - self.low)
        return (x - self.nearest(x)).abs() <= SAME_POINT * (width + x.abs() / 8)

    def alternatives(self, x: float) -> list[float]:
        """Return the values that a search should try in place of one, if no gradient can lead to them."""
        moved = (x + sign * stride * self.spacing for stride in STRIDES for sign in (-1, 1))
        return list({min(max(value, self.low), self.high) for value in moved} - {x})

    def value(self, number: float) -> Level:
        """Return what the user would write for an entry of a tensor."""
        is_whole = self.spacing and not (self.spacing % 1 or self.low % 1 or number % 1)
        return int(number) if is_whole else number


class Integer(Real):
    """An input that takes the whole numbers from `low` to `high`, both included. It has the options of `Real`."""

    def _checked(self, number: float) -> int:
        if number != int(number):
            raise ValueError(f"An Integer cannot end at {number}, or step by it. Pass whole numbers, or use Real.")
        return int(number)

    @property
    def spacing(self) -> float:
        return self.step or 1


@dataclass(frozen=True, repr=False)
class Categorical(_Kind):
    """An input that takes one of some levels. In a tensor it is the level's index.

    Args:
        levels: Distinct strings or numbers.
        ordered: Whether neighbours in the list are alike, as stock sizes are.
        only_if: As for `Real`.
    """

    levels: Sequence[Level]
    _: KW_ONLY
    ordered: bool = False
    only_if: Condition | None = None

    def __post_init__(self) -> None:
        levels = tuple(map(_plain, self.levels))
        is_plain = all(map(_is_level, levels))
        if isinstance(self.levels, str | set) or not is_plain or not 0 < len(levels) == len(set(levels)):
            raise ValueError(
                f"Categorical({self.levels!r}) is not allowed. Pass a list of distinct strings or numbers."
            )
        object.__setattr__(self, "levels", levels)
        object.__setattr__(self, "ordered", bool(self.ordered))
        object.__setattr__(self, "only_if", as_pairs(self.only_if))

    low = 0
    log = False
    is_discrete = True

    @property
    def high(self) -> int:
        """The last index."""
        return len(self.levels) - 1

    @property
    def offered(self) -> Sequence[Level]:
        """The levels that a new run may have."""
        return self.levels

    @property
    def _indices(self) -> list[int]:
        return [self.levels.index(level) for level in self.offered]

    def from_unit(self, u: Tensor) -> Tensor:
        """Carry numbers from 0 to 1 onto the indices, evenly."""
        indices = u.new_tensor(self._indices)
        return indices[(u * len(indices)).long().clamp(0, len(indices) - 1)]

    def to_unit(self, x: Tensor) -> Tensor:
        """Undo `from_unit`. A level that is not offered lies beyond 1."""
        order = [*self._indices, *(i for i in range(len(self.levels)) if i not in self._indices)]
        return (x.new_tensor(order).argsort().to(x)[x.round().long()] + 0.5) / len(self.offered)

    def holds(self, x: Tensor) -> Tensor:
        """Say which indices are those of levels that are offered."""
        return torch.isin(x, x.new_tensor(self._indices))

    def alternatives(self, x: float) -> list[float]:
        """Return the other levels' indices."""
        return [index for index in self._indices if index != x]

    def value(self, number: float) -> Level:
        """Return the level of an index."""
        return self.levels[round(number)]


@dataclass(frozen=True, repr=False)
class Narrowed(Categorical):
    """A category of which some levels are `retired`: earlier runs have them, and new ones may not."""

    retired: Sequence[Level] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "retired", tuple(self.retired))

    @property
    def offered(self) -> Sequence[Level]:
        return [level for level in self.levels if level not in self.retired]


@dataclass(frozen=True, repr=False)
class Fidelity(Categorical):
    """The version of the simulator that made a run, such as its mesh. The last level is the one that counts.

    Predictions, analyses and a campaign's results are about the last level, unless another is named. Runs at the
    others help to predict it. They need not share their inputs with its own.

    Args:
        levels: Two or more distinct strings or numbers.
        costs: What a run costs at each level, in any one unit. Without them a campaign times its runs.
    """

    costs: Sequence[float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.levels) < 2 or self.ordered or self.only_if:
            raise ValueError(f"{self} is not allowed. Pass two or more levels, and no option but their costs.")
        if self.costs is None:
            return
        if not isinstance(self.costs, Sequence | np.ndarray) or len(self.costs) != len(self.levels):
            raise ValueError(f"costs={self.costs!r} is not allowed. Pass a list, with one for each of {self.levels}.")
        object.__setattr__(self, "costs", tuple(check_number(cost, "a cost", inclusive=False) for cost in self.costs))
        if max(self.costs) > self.costs[-1]:
            raise ValueError(
                f"{self} has a level that costs more than the last, which is the one that counts. List the levels "
                "from the cheapest to the most accurate."
            )

    @property
    def offered(self) -> Sequence[Level]:
        """The last level. A campaign first chooses a point there, and then whether a cheaper run will do."""
        return self.levels[-1:]


class HeldLevel(Categorical):
    """Text that is the same in every new run. Unlike other categories of one level, a model has no column for it."""


@dataclass(frozen=True, repr=False)
class Held(_Kind):
    """A number that is the same in every new run."""

    number: float

    log = False
    is_discrete = True
    only_if = None

    @property
    def low(self) -> float:
        """The number."""
        return self.number

    high = low

    def from_unit(self, u: Tensor) -> Tensor:
        """Return the number for each entry."""
        return torch.full_like(u, self.number)

    def to_unit(self, x: Tensor) -> Tensor:
        """Put the number in the middle, and any other that earlier runs have apart from it."""
        return 0.5 + (x - self.number) / (abs(self.number) or 1)

    def holds(self, x: Tensor) -> Tensor:
        """Say which entries are the number, but for rounding."""
        return (x - self.number).abs() <= SAME_POINT * abs(self.number)

    def alternatives(self, x: float) -> list[float]:
        """Return none."""
        return []

    def value(self, number: float) -> Level:
        """Return an entry of a tensor as the user wrote it."""
        return self.number if number == self.number else number


Input = Real | Categorical | Held
KINDS = {kind.__name__: kind for kind in (Real, Integer, Categorical, Narrowed, Fidelity, HeldLevel, Held)}


def is_held(one: Input) -> bool:
    """Say whether an input has only one value."""
    return isinstance(one, Held) or (isinstance(one, Categorical) and len(one.offered) == 1)


def has_scatter(one: object) -> bool:
    """Say whether an input departs from its nominal value."""
    return isinstance(one, Real) and any(getattr(one, name) is not None for name in SCATTERS)


def unit_of(one: Input) -> str | None:
    """Return an input's label of its unit, if it has one."""
    return one.unit if isinstance(one, Real) else None


def is_nominal(one: Input) -> bool:
    """Say whether an input's values have no order."""
    return isinstance(one, Categorical) and not one.ordered


def as_input(name: str, given: Any) -> Input:
    """Return the input that an entry of a user's space stands for."""
    given = _plain(given)
    if hasattr(given, "cdf"):
        raise ValueError(
            f'The input {name!r} is a distribution, which only a campaign with goal="exceedance", "minimize" or '
            '"maximize" takes. Pass a range.'
        )
    try:
        if isinstance(given, Real | Categorical | Held):
            return given
        if isinstance(given, str | bool):
            return HeldLevel([given])
        if isinstance(given, int | float):
            check_number(given, "a held value", -math.inf)
            return Held(given)
        low, high = given
        return Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The input {name!r} is {given!r} ({error}). Pass (low, high), a Real, an Integer or a Categorical, or a "
            "value at which to hold it."
        ) from None


def held_at(name: str, one: Input, value: Any) -> Input:
    """Return an input that takes only one of the values of another, in the same column."""
    value = _plain(value)
    if isinstance(one, Categorical):
        if isinstance(one, Fidelity) or value not in one.offered:
            raise ValueError(f"at has {name}={value!r}. Pass one of {list(one.offered)}, and leave out any fidelity.")
        others = [level for level in one.levels if level != value]
        return Narrowed(one.levels, others, ordered=one.ordered, only_if=one.only_if)
    number = check_number(value, f"at[{name!r}]", -math.inf)
    if not one.holds(torch.tensor(number, dtype=torch.float64, device="cpu")):
        raise ValueError(f"at has {name}={value!r}, which {one} does not take. Widen the space, or pass another value.")
    return Held(number)
