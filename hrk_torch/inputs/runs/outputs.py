"""What a user may declare of an output, and what its runs show of its bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from typing import Any, NamedTuple

from torch import Tensor

from hrk_torch.inputs.arrays.checks import check_choice, check_number, listing
from hrk_torch.inputs.runs.curves import find_curves

KINDS = ("real", "binary", "count")
LEAST_TIED = 3  # sites, that show a bound
OVER_OTHER_TIES = 2  # times the sites that any other value has, as on a grid or in rounded data
APART = 0.5  # of the other runs' range: the gap beyond which a value that several runs have is no bound, but a code


@dataclass(frozen=True, repr=False)
class Output:
    """What is known of an output beforehand. An `Emulator` infers the rest, and its summary says so.

    Args:
        kind: "binary" for 0 or 1, "count" for whole numbers from 0, or "real" for any number. With "real", no bound is
            inferred either.
        low: The least value that it can take. Runs that sit on it were clipped.
        high: The greatest.
        unit: A label for pages and exports. Nothing is converted.
        failed: The value that the simulator gives for a failure. Those are set aside.

    Examples:
        >>> Output(low=0, high=2200, unit="W")
        Output(low=0.0, high=2200.0, unit='W')
    """

    kind: str | None = None
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    unit: str | None = None
    failed: float | None = None

    def __post_init__(self) -> None:
        if self.kind is not None:
            check_choice(self.kind, "kind", KINDS)
        for name in ("low", "high", "failed"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check_number(value, name, -math.inf))
        if not isinstance(self.unit, str | None):
            raise ValueError(f'unit={self.unit!r} is not allowed. Pass a label, such as "W".')
        if self.floor >= self.ceiling:
            raise ValueError(f"{self} is not allowed. Pass a low below the high.")

    @property
    def floor(self) -> float:
        """The least value that its kind and its `low` allow."""
        return max(0.0 if self.kind in ("binary", "count") else -math.inf, -math.inf if self.low is None else self.low)

    @property
    def ceiling(self) -> float:
        """The greatest."""
        return min(1.0 if self.kind == "binary" else math.inf, math.inf if self.high is None else self.high)

    def __repr__(self) -> str:
        return f"Output({', '.join(f'{name}={value!r}' for name, value in settings_of(self).items())})"


UNDECLARED = Output()


def settings_of(output: Output) -> dict[str, Any]:
    """Return the arguments that were given."""
    return {name: value for name, value in asdict(output).items() if value is not None}


def checked_outputs(outputs: Any) -> dict[Any, Output]:
    """Return a user's argument of that name."""
    if not isinstance(outputs, Mapping | None) or not all(isinstance(one, Output) for one in (outputs or {}).values()):
        raise ValueError('outputs must be a dict from names to Output, as in {"met": Output("binary")}.')
    return dict(outputs or {})


def default_labels(count: int) -> list[str]:
    """Return the labels of outputs that have no names: y, or y1, y2 and so on."""
    return ["y"] if count == 1 else [f"y{i + 1}" for i in range(count)]


def by_position(outputs: Mapping[Any, Output], names: Sequence[str]) -> dict[int, Output]:
    """Return the declarations of those of some outputs that have any. A curve's name stands for all its points."""
    curves = find_curves(names)
    declared = {i: outputs[name] for name, curve in curves.items() if name in outputs for i in curve.points}
    return declared | {i: outputs[key] for i, name in enumerate(names) for key in (name, i) if key in outputs}


def output_positions(wanted: Any, names: Sequence[str] | None, count: int) -> list[int]:
    """Return the positions of an output or a curve, or of a list of them, given by name or by position."""
    labels = list(names or ())
    curves = find_curves(labels)
    positions: list[int] = []
    for key in [wanted] if isinstance(wanted, str | int) else wanted:
        if isinstance(key, str) and (key in labels or key in curves):
            positions += [labels.index(key)] if key in labels else curves[key].outputs
        elif not isinstance(key, str) and -count <= key < count:
            positions.append(int(key) % count)
        else:
            known = f": {listing(labels)}" if labels else ""
            raise ValueError(f"The output {key!r} is not allowed. The model has {count} output(s){known}.")
    if not positions:
        raise ValueError(f"No output is named. The model has {count} output(s).")
    return positions


def check_declared_names(outputs: Mapping[Any, Output], names: Sequence[str]) -> None:
    """Refuse a declaration of an output that there is not."""
    known = {*names, *range(len(names)), *find_curves(names)}
    if unknown := [key for key in outputs if key not in known]:
        raise ValueError(
            f"outputs has {listing(map(repr, unknown))}, but the outputs are {listing(names)}. Match them."
        )


def check_values(y: Tensor, output: Output, name: str, rows: Sequence[int]) -> None:
    """Refuse runs that an output's declaration rules out."""
    is_wrong = (y < output.floor) | (y > output.ceiling)
    if output.kind in ("binary", "count"):
        is_wrong |= y.isfinite() & (y % 1 != 0)
    if output.failed is not None:
        is_wrong &= y != output.failed
    if is_wrong.any():
        raise ValueError(
            f"{name} is {listing((f'{value:.6g}' for value in y[is_wrong].tolist()), 3)} in row(s) "
            f"{listing(rows[run] for run in is_wrong.nonzero()[:, -1].tolist())}, which {output} rules out. Correct "
            "the runs or the declaration, or declare the value as failed=."
        )


def on_bounds(Y: Tensor, declared: Mapping[int, Output]) -> Tensor:
    """Say which of `N x m` values are a declared bound, such as 999, and so are no placeholder."""
    found = Y.new_zeros(Y.shape).bool()
    for i, one in declared.items():
        found[:, i] = (Y[:, i] == one.floor) | (Y[:, i] == one.ceiling)
    return found


def failure_codes(Y: Tensor, declared: Mapping[int, Output]) -> Tensor:
    """Say which of `N x m` values are declared to stand for a failed run."""
    codes = [declared.get(i, UNDECLARED).failed for i in range(Y.shape[-1])]
    return Y.new_tensor([math.nan if code is None else code for code in codes]) == Y


class Tied(NamedTuple):
    """An output's least or greatest value, which several sites have. One that `is_apart` is far from all the others."""

    value: float
    sites: int
    is_greatest: bool
    is_apart: bool


def tied_ends(y: Tensor, site_of_run: Tensor) -> list[Tied]:
    """Return the ends of N values that far more sites have than chance, a grid or rounding would explain."""
    is_given = y.isfinite()
    values, value_of_run = y[is_given].unique(return_inverse=True)
    if len(values) < 3 or len(values) == len(value_of_run):
        return []
    pairs = (site_of_run[is_given] * len(values) + value_of_run).unique()
    counts = (pairs % len(values)).bincount()
    least = max(LEAST_TIED, OVER_OTHER_TIES * int(counts[1:-1].max()) + 1)
    found = []
    for end, others in ((0, values[1:]), (-1, values[:-1])):
        if counts[end] >= least:
            gap = (others - values[end]).abs().min()
            is_apart = len(others) > LEAST_TIED and bool(gap > APART * (others[-1] - others[0]))
            found.append(Tied(float(values[end]), int(counts[end]), end == -1, is_apart))
    return found
