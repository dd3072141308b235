"""A model's training data, in the user's own units."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.linalg import concatenate
from hrk_torch.core.runs import Groups, group_runs
from hrk_torch.inputs.arrays.checks import Array, Names, as_columns, as_tensor, check_limit, expands_to, listing
from hrk_torch.inputs.arrays.frames import check_same_rows, column_names, row_labels
from hrk_torch.inputs.runs.curves import LEAST_POINTS, CurveColumns, find_curves
from hrk_torch.inputs.runs.outputs import UNDECLARED, Output, default_labels

MAX_SITES = 2_000_000
MAX_OUTPUTS = 20_000
CONSTANT = 1e-13  # of its size: an output whose range is smaller has only been rounded
_NOISE_OPTION = 'Build a model of all the runs with noise="constant" or noise="varying".'


class Omission(NamedTuple):
    """A value that was given and is not used."""

    row: int  # as the runs were given
    output: int | None  # None for an input, which takes its whole run with it
    value: float
    reason: str  # "missing", "placeholder", "failed", "contradicted", or "fidelity" and the index of a level


class RowNames(NamedTuple):
    """What the runs came from, in words, and the label by which the user knows each row that was given."""

    source: str
    labels: Any

    @classmethod
    def of(cls, *tables: Any) -> "RowNames | None":
        """Return the index of the first pandas object, if there is one."""
        indices = (index for index in map(row_labels, tables) if index is not None)
        return next((cls("your table", index) for index in indices), None)


class _Kept:
    """Holds a data set out of the reach of `map_tensors`, which would pick the same rows of it."""

    def __init__(self, data: "Dataset") -> None:
        self.data = data


@dataclass(frozen=True)
class Dataset:
    """Every run: `batch x N x d` inputs, `batch x N x m` outputs, and their variances (NaN where not given).

    It is immutable, so copies of a model share it, along with any gradient that a fantasy carries.

    Only an `Emulator` has `omitted` values. Those are NaN in Y, and a run that has no value left is dropped.
    What a fit sets aside is not lost: `whole` has every run, for the next fit to judge and for the file.

    Any `gradients` are `batch x N x (m d)`, with all the derivatives of the first output first, and NaN where unknown.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None
    input_names: Names = None
    output_names: Names = None
    omitted: tuple[Omission, ...] = ()
    gradients: Tensor | None = None
    row_names: RowNames | None = None
    before_screening: _Kept | None = None
    declared: Mapping[int, Output] = field(default_factory=dict)  # by the outputs' positions

    def __deepcopy__(self, memo: dict[int, object]) -> "Dataset":
        return self

    @cached_property
    def groups(self) -> Groups:
        """Which runs share a site."""
        return group_runs(self.X)

    @property
    def sites(self) -> Tensor:
        """The `batch x n x d` sites."""
        return self.X[..., self.groups.first, :]

    @property
    def jacobians(self) -> Tensor | None:
        """The gradients as `batch x N x m x d`."""
        return None if self.gradients is None else self.gradients.unflatten(-1, (-1, self.X.shape[-1]))

    @property
    def labels(self) -> list[str]:
        """The outputs' names, or else y, or y1, y2 and so on."""
        return list(self.output_names or default_labels(self.Y.shape[-1]))

    def declaration(self, output: int) -> Output:
        """Return what the user has said of an output."""
        return self.declared.get(output, UNDECLARED)

    @cached_property
    def curves(self) -> dict[str, CurveColumns]:
        """The outputs that are curves, as their names spell them. Many outputs with no names are taken for one."""
        m = self.Y.shape[-1]
        if self.output_names is None and m >= LEAST_POINTS:
            return {"y": CurveColumns(list(range(m)), [])}
        return find_curves(self.output_names or ())

    @property
    def has_gaps(self) -> bool:
        """Whether some runs lack some outputs."""
        return bool(self.omitted) and bool(self.Y.isnan().any())

    @property
    def varies(self) -> Tensor:
        """Which of the `batch x m` outputs differ between runs by more than rounding."""
        return _range(self.Y) > CONSTANT * self.Y.nan_to_num().abs().amax(-2)

    @cached_property
    def rows(self) -> Sequence[int]:
        """The row in which each run was given."""
        counts = Counter(one.row for one in self.omitted if one.output is not None)
        dropped = {one.row for one in self.omitted if one.output is None or counts[one.row] == self.Y.shape[-1]}
        given = range(self.Y.shape[-2] + len(dropped))
        return [row for row in given if row not in dropped] if dropped else given

    def keeping(self, is_kept: Tensor) -> "Dataset":
        """Return the runs in a mask."""
        return replace(self, before_screening=None).map(lambda tensor: tensor[..., is_kept, :])

    @property
    def whole(self) -> "Dataset":
        """The runs before a fit set any aside."""
        if self.before_screening is None:
            return self
        data = self.before_screening.data.map(lambda tensor: tensor.to(self.X.device))
        data = replace(data, input_names=self.input_names, output_names=self.output_names)
        return replace(data, row_names=self.row_names, declared=self.declared)

    @property
    def set_aside(self) -> list[Omission]:
        """The omissions that a fit has made."""
        given = {one[:2] for one in self.whole.omitted}
        return [one for one in self.omitted if one[:2] not in given]

    def setting_aside(self, is_omitted: Tensor, reason: str) -> "Dataset":
        """Return `without`, in a form that keeps the `whole`."""
        if not is_omitted.any():
            return self
        return replace(self.without(is_omitted, reason), before_screening=self.before_screening or _Kept(self))

    def with_set_aside(self, omissions: Sequence[Omission]) -> "Dataset":
        """Undo `whole`."""
        data = self
        for reason, group in groupby(omissions, attrgetter("reason")):
            run_of_row = {row: run for run, row in enumerate(data.rows)}
            runs, outputs = zip(*((run_of_row[one.row], one.output) for one in group), strict=True)
            is_omitted = torch.zeros_like(data.Y, dtype=torch.bool)
            is_omitted[list(runs), list(outputs)] = True
            data = data.setting_aside(is_omitted, reason)
        return data

    def without(self, is_omitted: Tensor, reason: str) -> "Dataset":
        """Set aside the outputs in an `N x m` mask."""
        places = is_omitted.nonzero().tolist()
        values = self.Y[is_omitted].tolist()
        new = [Omission(self.rows[i], j, value, reason) for (i, j), value in zip(places, values, strict=True)]
        if not new:
            return self
        Y = self.Y.masked_fill(is_omitted, torch.nan)
        return replace(self, Y=Y, omitted=(*self.omitted, *new)).keeping(~Y.isnan().all(-1))

    def extended(self, new: "Dataset") -> "Dataset":
        """Return these runs followed by the new ones."""
        Yvar = None
        if self.Yvar is not None or new.Yvar is not None:
            Yvar = concatenate([torch.full_like(r.Y, torch.nan) if r.Yvar is None else r.Yvar for r in (self, new)], -2)
        gradients = None
        if self.gradients is not None or new.gradients is not None:
            gradients = concatenate([_gradients_or_nan(self), _gradients_or_nan(new)], -2)
        X = concatenate([self.X, new.X], -2)
        Y = concatenate([self.Y, new.Y], -2)
        whole = None if self.before_screening is None or Y.dim() > 2 else _Kept(self.whole.extended(new))
        return replace(self, X=X, Y=Y, Yvar=Yvar, gradients=gradients, row_names=None, before_screening=whole)

    def outputs(self, indices: list[int]) -> "Dataset":
        """Return the runs with the given outputs alone."""
        names = self.output_names and tuple(self.output_names[i] for i in indices)
        Yvar = None if self.Yvar is None else self.Yvar[..., indices]
        omitted = [one for one in self.omitted if one.output is None]
        for new, old in enumerate(indices):
            omitted += [one._replace(output=new) for one in self.omitted if one.output == old % self.Y.shape[-1]]
        gradients = None if self.jacobians is None else self.jacobians[..., indices, :].flatten(-2)
        Y = self.Y[..., indices]
        positions = (old % self.Y.shape[-1] for old in indices)
        declared = {new: self.declared[old] for new, old in enumerate(positions) if old in self.declared}
        data = replace(self, Y=Y, Yvar=Yvar, gradients=gradients)
        data = replace(data, output_names=names, omitted=tuple(omitted), declared=declared)
        data = data.keeping(~data.Y.isnan().all(-1)) if data.has_gaps else data
        return replace(data, before_screening=self.before_screening and _Kept(self.whole.outputs(indices)))

    def map(self, function: Callable[[Tensor], Tensor]) -> "Dataset":
        """Apply a function to each tensor."""
        return map_tensors(function, self)

    def check_size(self) -> None:
        """Refuse data that no solver can hold."""
        if len(self.groups.first) > MAX_SITES:
            raise ValueError(
                f"train_X has {len(self.groups.first):,} distinct rows, and the limit is {MAX_SITES:,}. "
                "Fit a random subset of them."
            )

    def _clashes(self) -> Iterator[tuple[int, int, float, float]]:
        """Yield the rows and the outputs that differ, by more than rounding, at equal inputs."""
        batch = self.Y.shape[:-2]
        inputs = self.X.expand(*batch, -1, -1).reshape(-1, *self.X.shape[-2:])
        for X, Y in zip(inputs, self.Y.reshape(-1, *self.Y.shape[-2:]), strict=True):
            groups = group_runs(X) if batch else self.groups
            if len(groups.first) < len(X):
                leader = groups.first[groups.of_run].tolist()
                slack = 1e-10 * _range(Y) + 1e-15 * Y.nan_to_num().abs().amax(0)
                for i, j in ((Y - Y[leader]).abs() > slack).nonzero().tolist():
                    yield leader[i], i, float(Y[leader[i], j]), float(Y[i, j])

    @property
    def replicates_differ(self) -> bool:
        """Whether equal inputs gave different outputs."""
        return any(self._clashes())

    def check_deterministic(self, name: str, remedy: str = _NOISE_OPTION, numbers: Sequence[int] | None = None) -> None:
        """Refuse outputs that differ at equal inputs. `numbers` renumbers the rows."""
        rows = numbers or self.rows
        if pairs := [f"rows {rows[i]} and {rows[j]}: {a:.12g} and {b:.12g}" for i, j, a, b in self._clashes()]:
            raise ValueError(
                f"{name} differs at identical inputs ({listing(pairs, 3)}), but the simulator is assumed to be "
                f"deterministic. {remedy}"
            )


def _gradients_or_nan(data: Dataset) -> Tensor:
    if data.gradients is not None:
        return data.gradients
    return data.X.new_full((data.X.shape[-2], data.Y.shape[-1] * data.X.shape[-1]), torch.nan)


def _range(Y: Tensor) -> Tensor:
    return Y.nan_to_num(-torch.inf).amax(-2) - Y.nan_to_num(torch.inf).amin(-2)


def as_dataset(X: Array, Y: Array, Yvar: Array | None, names: tuple[str, str, str], outputs: Names = None) -> Dataset:
    """Convert and check the arguments with the given names. Columns of Y and Yvar are matched to any `outputs`."""
    check_same_rows(dict(zip(names, (X, Y, Yvar), strict=True)))
    labels = column_names(X), outputs or column_names(Y)
    X = as_columns(X, names[0])
    Y = as_tensor(Y, names[1], X.device, outputs)
    Y = as_columns(Y[..., None] if X.dim() > 2 and Y.shape == X.shape[:-1] else Y, names[1])
    if X.shape[-2] != Y.shape[-2]:
        raise ValueError(
            f"{names[0]} has {X.shape[-2]} rows but {names[1]} has {Y.shape[-2]}. Pass one row of each for every run."
        )
    try:
        Y = Y.expand(*torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2]), -1, -1) if X.dim() > 2 else Y
    except RuntimeError:
        raise ValueError(
            f"{names[0]} has batch shape {tuple(X.shape[:-2])} but {names[1]} has {tuple(Y.shape[:-2])}. Match them."
        ) from None
    if Yvar is not None:
        # Variances are often headed otherwise than their outputs, and then go by position.
        is_named_alike = bool(set(column_names(Yvar) or ()) & set(labels[1] or ()))
        Yvar = as_tensor(Yvar, names[2], X.device, labels[1] if is_named_alike else None)
        Yvar = as_columns(Yvar[..., None] if Yvar.shape == Y.shape[:-1] else Yvar, names[2])
        if not expands_to(Yvar.shape, Y.shape):
            raise ValueError(
                f"{names[2]} has shape {tuple(Yvar.shape)} but {names[1]} has {tuple(Y.shape)}. "
                "Pass one variance for each output of each run."
            )
        if (Yvar < 0).any():
            rows = (Yvar < 0).nonzero()[:, -2].unique().tolist()
            raise ValueError(
                f"{names[2]} is negative in row(s) {listing(rows)}. Pass variances, in units of Y squared."
            )
        Yvar = Yvar.expand_as(Y)
    return Dataset(X, Y, Yvar, *labels)


def training_set(X: Array, Y: Array, Yvar: Array | None) -> Dataset:
    """Return a checked copy of the training data."""
    data = as_dataset(X, Y, Yvar, ("train_X", "train_Y", "train_Yvar"))
    for name, values in (("train_X", data.X), ("train_Y", data.Y)):
        if not values.numel():
            raise ValueError(f"{name} has no rows or no columns (shape {tuple(values.shape)}). Pass at least one run.")
    data = replace(data, X=data.X.expand(*data.Y.shape[:-2], -1, -1)).map(lambda t: t.detach().clone())
    check_limit(data.Y.shape[-1], MAX_OUTPUTS, "train_Y has {} outputs", "Model fewer, or some summaries of them.")
    data.check_size()
    return data
