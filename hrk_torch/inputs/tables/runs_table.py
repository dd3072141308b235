"""The inputs and the responses of the runs in a table."""

import math
from collections.abc import Sequence
from itertools import compress

import torch
from torch import Tensor

from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.runs.gradients import is_short, match_derivatives
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.table import Table

BOOKKEEPING = ("run", "status", "message", "seed")  # the last columns of a campaign's own table
STATUSES = {"finished", "failed", "pending"}


def read_points(table: Table, space: Space, optional: Sequence[str] = ()) -> Tensor:
    """Return a table's `n x d` points. An input that is held, or does not always exist, may be left out."""
    X = torch.full((len(table.rows), len(space.inputs)), math.nan, dtype=torch.float64)
    required = set(space.required) - set(optional)
    for i, (name, one) in enumerate(zip(space.labels, space.inputs, strict=True)):
        rows = list(range(len(X))) if name in required else table.filled_rows(name)
        if rows:
            part = table if name in required else table.with_rows(rows)
            X[rows, i] = (
                part.indices(name, one.levels) if isinstance(one, Categorical) else part.points([name], one.log)[:, 0]
            )
    return space.points(X, str(table.path))


def bookkeeping_columns(table: Table) -> list[str]:
    """Return the names of a campaign's own columns, if it wrote the table. Users may have added others after them."""
    stems = [name.rstrip("_") for name in table.names]
    for first in reversed(range(len(stems))):
        own = slice(first, first + len(BOOKKEEPING))
        if tuple(stems[own]) == BOOKKEEPING and {row.cells[first + 1] for row in table.rows} <= {*STATUSES, ""}:
            return table.names[own]
    return []


def read_responses(table: Table, names: list[str]) -> tuple[Tensor, Tensor]:
    """Return the `n x m` responses, with NaN where there is none, and which runs are pending."""
    cells = list(zip(*map(table.responses, names), strict=True))
    Y = torch.tensor([[math.nan if value is None else value for value in row] for row in cells], dtype=torch.float64)
    is_pending = [all(value is None for value in row) for row in cells]
    if own := bookkeeping_columns(table):
        statuses = [row.cells[table.column(own[1])] for row in table.rows]
        is_pending = [empty and status in ("pending", "") for empty, status in zip(is_pending, statuses, strict=True)]
    return Y.view(-1, len(names)), torch.tensor(is_pending, dtype=torch.bool)


def derivative_columns(
    table: Table, responses: list[str], inputs: list[str], may_be_inputs: bool
) -> dict[str, tuple[str, str]]:
    """Return the columns that hold derivatives, each with its response and its input.

    Unless the inputs were only guessed, and `may_be_inputs`, a column that is among them stays one.
    """
    found = {
        name: (responses[i], inputs[j])
        for name, (i, j) in match_derivatives(table.names, responses, inputs).items()
        if name not in responses and (may_be_inputs or name not in inputs)
    }
    # One column such as `d_x` may well be a diameter. One for every input is a gradient.
    short = [name for name in found if is_short(name)]
    if len(short) < max(len(set(inputs) - set(found)), 2):
        return {name: place for name, place in found.items() if name not in short}
    return found


def read_derivatives(
    table: Table, columns: dict[str, tuple[str, str]], responses: list[str], inputs: list[str]
) -> Tensor | None:
    """Return the `n x m x d` derivatives in some columns, with NaN where there is none."""
    if not columns:
        return None
    gradients = torch.full((len(table.rows), len(responses), len(inputs)), math.nan, dtype=torch.float64)
    for column, (response, name) in zip(read_responses(table, list(columns))[0].T, columns.values(), strict=True):
        gradients[:, responses.index(response), inputs.index(name)] = column
    return gradients


def check_repeats(source: object, rows: list[int], X: Tensor, responses: dict[str, Tensor], remedy: str) -> None:
    """Refuse a response that differs between rows with equal inputs. `rows` are their numbers in the file."""
    for name, y in responses.items():
        is_given = y.isfinite()
        if is_given.any():
            own_rows = list(compress(rows, is_given.tolist()))
            Dataset(X[is_given], y[is_given, None]).check_deterministic(f"{source}: column {name!r}", remedy, own_rows)
