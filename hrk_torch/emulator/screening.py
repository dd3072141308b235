"""The runs that an `Emulator` is given, less the values that are missing or stand for none."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array, as_tensor, listing
from hrk_torch.inputs.arrays.frames import check_same_rows, column_names, named_like
from hrk_torch.inputs.runs.curves import with_curves_spread
from hrk_torch.inputs.runs.dataset import Dataset, Omission, RowNames, training_set
from hrk_torch.inputs.runs.gradients import with_gradients
from hrk_torch.inputs.runs.outputs import (
    Output,
    by_position,
    check_declared_names,
    check_values,
    checked_outputs,
    failure_codes,
    on_bounds,
)
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.inputs.spaces.inferring import declared_space, spanning
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.spaces.space import Space, as_space

REASONS = {
    "missing": "{name} has no value in row(s) {rows}",
    "placeholder": "{name} is {values} in row(s) {rows}, which looks like a placeholder for a failed run",
    "failed": "{name} is {values} in row(s) {rows}, which is declared to stand for a failed run",
    "contradicted": "{name} is {values} in row(s) {rows}, which the other runs contradict",
}


def unhelpful_level(index: int) -> str:
    """Return the reason for setting aside a level of a fidelity."""
    return f"fidelity {index}"


def read_runs(
    train_X: Array,
    train_Y: Array,
    train_Yvar: Array | None,
    gradients: Array | None,
    outputs: Mapping[Any, Output] | None,
    space: Mapping[str, Any] | Space | None,
    declare: Mapping[Any, Any] | None,
) -> tuple[Space, Dataset]:
    """Check an `Emulator`'s arguments of those names."""
    row_names = RowNames.of(train_X, train_Y)
    train_Y = with_curves_spread(train_Y)
    check_same_rows({"train_X": train_X, "train_Y": train_Y, "gradients": gradients})
    if space is not None and declare is not None:
        raise ValueError("space states every input, and declare only some. Pass one or the other.")
    declared = None
    if space is None:
        space, declared = declared_space(train_X, "train_X", declare)
    space = as_space(space)
    data = _screened(space.runs(train_X, "train_X"), space, train_Y, train_Yvar, gradients, checked_outputs(outputs))
    if declared is not None and any(one.output is None for one in data.omitted):
        space = _spanning_runs(space, data.X, declared)
    has_variances = data.Yvar is not None and bool(data.Yvar.any())
    return space, replace(data, Yvar=data.Yvar if has_variances else None, row_names=row_names)


def _screened(
    X: Tensor, space: Space, Y: Array, Yvar: Array | None, gradients: Array | None, outputs: Mapping[Any, Output]
) -> Dataset:
    """Return the checked runs. A batch cannot have gaps, since its members share their rows."""
    values = as_tensor(Y, "train_Y", X.device).detach()
    if X.dim() > 2 or values.dim() not in (1, 2) or len(values) != len(X):
        data = _checked(X, space, Y, Yvar, gradients)
        if outputs:
            raise UnsupportedError("outputs cannot be declared for a batch. Fit each member alone.")
        return data
    check_same_rows({"train_Y": Y, "train_Yvar": Yvar})
    is_missing = values.isnan().reshape(len(X), -1)
    if is_missing.any():
        Y = named_like(Y, values.masked_fill(values.isnan(), 0.0))
        Yvar = Yvar if Yvar is None else _with_gaps_filled(Yvar, is_missing)
    data = _checked(X, space, Y, Yvar, gradients)
    data = _without_placeholder_inputs(replace(data, Y=data.Y.masked_fill(is_missing, torch.nan)))
    check_declared_names(outputs, data.labels)
    data = replace(data, declared=by_position(outputs, data.labels))
    is_failed = failure_codes(data.Y, data.declared)
    has_value = ~data.Y.isnan().all(-1)
    data = data.without(data.Y.isnan(), "missing").without(is_failed[has_value], "failed")
    if (empty := data.Y.isnan().all(0)).any():
        names = [(column_names(Y) or range(len(empty)))[i] for i in empty.nonzero()[:, 0].tolist()]
        raise ValueError(f"train_Y has no value at all in column(s) {listing(names)}. Drop them, or add runs.")
    data = data.without(find_placeholders(data.Y) & ~on_bounds(data.Y, data.declared), "placeholder")
    check_declarations(data)
    return data


def check_declarations(data: Dataset) -> None:
    """Refuse runs that their outputs' declarations rule out."""
    for i, one in data.declared.items():
        check_values(data.Y[..., i], one, data.labels[i], data.rows)


def _checked(X: Tensor, space: Space, Y: Array, Yvar: Array | None, gradients: Array | None) -> Dataset:
    """An ordered category is modelled by its index, in which no simulator gives a derivative."""
    data = with_gradients(replace(training_set(X, Y, Yvar), input_names=space.names), gradients)
    if data.jacobians is None:
        return data
    is_category = X.new_tensor([isinstance(one, Categorical) for one in space.inputs]).bool()
    return replace(data, gradients=data.jacobians.masked_fill(is_category, torch.nan).flatten(-2))


def _with_gaps_filled(Yvar: Array, is_missing: Tensor) -> Array:
    """A run that lacks an output may lack variances too."""
    values = as_tensor(Yvar, "train_Yvar", is_missing.device).detach()
    if values.numel() != is_missing.numel():
        return Yvar
    columns = values.reshape(is_missing.shape)
    is_gap = columns.isnan() & (columns.isnan().sum(-1) <= is_missing.sum(-1))[:, None]
    return named_like(Yvar, torch.where(is_gap, columns.nanmedian(0).values, columns))


def _without_placeholder_inputs(data: Dataset) -> Dataset:
    """Only a negative code counts. A huge input may be meant, as for an open circuit."""
    is_placeholder = find_placeholders(data.X) & (data.X < 0)
    rows = is_placeholder.any(-1).nonzero()[:, 0].tolist()
    omitted = tuple(Omission(row, None, float(data.X[row][is_placeholder[row]][0]), "placeholder") for row in rows)
    return replace(data, omitted=omitted).keeping(~is_placeholder.any(-1)) if rows else data


def omissions_in_words(data: Dataset, labels: Sequence[str], numbers: Sequence[int]) -> Iterator[str]:
    """Describe what was set aside, given the outputs' names and the number by which the user knows each row."""
    groups: dict[tuple[int | None, str], list[Omission]] = defaultdict(list)
    for one in data.omitted:
        if one.reason in REASONS:  # a whole level of a fidelity has words of its own
            groups[one.output, one.reason].append(one)
    for (output, reason), group in groups.items():
        yield REASONS[reason].format(
            name="an input" if output is None else labels[output],
            rows=listing(numbers[one.row] for one in group),
            values=listing(dict.fromkeys(f"{one.value:.6g}" for one in group), 3),
        )


def _spanning_runs(space: Space, X: Tensor, declared: list[int]) -> Space:
    """Return the space in which each inferred range is that of the runs that are left."""
    inputs = list(space.inputs)
    for i, column in enumerate(X.T.cpu().numpy()):
        if i not in declared and not isinstance(inputs[i], Categorical):
            inputs[i] = spanning(column)
    return replace(space, inputs=tuple(inputs))
