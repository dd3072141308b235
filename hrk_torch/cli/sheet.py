"""From a table and the command's flags to named inputs and responses."""

import argparse
import math
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.cli import Bound, note
from hrk_torch.emulator.model import MAX_COLUMNS
from hrk_torch.inputs.cells import name_key
from hrk_torch.inputs.checks import check_limit, listing
from hrk_torch.inputs.space import Categorical, Input, Integer, Real, Space, spanning
from hrk_torch.inputs.table import Table
from hrk_torch.models.kriging import OrdinaryKriging

_COUNTER = re.compile(r"#|((run|case|trial|job|sample|row)[ _-]?)?(id|no\.?|nr|number|index|#)|run|case|trial|job")
DETERMINED = 0.3  # a column looks like an output if those before it predict it to this share of its sd


class Sheet(NamedTuple):
    """A table of runs. `y` is NaN for the pending and the failed ones, and `rows` are their numbers in the file."""

    space: Space
    unbounded: list[str]  # the inputs whose range is only that of the runs
    response: str
    X: Tensor
    y: Tensor
    is_pending: Tensor
    rows: list[int]


def _declared(bound: Bound) -> Input:
    if bound.levels:
        return Categorical(bound.levels)
    return (Integer if "int" in bound.flags else Real)(*bound.ends, log="log" in bound.flags)


def read_points(table: Table, space: Space) -> Tensor:
    """Return a table's `n x d` points."""
    columns = [
        table.indices(name, one.levels) if isinstance(one, Categorical) else table.points([name], one.log)[:, 0]
        for name, one in zip(space.labels, space.inputs, strict=True)
    ]
    return torch.stack(columns, -1)


def read_sheet(args: argparse.Namespace) -> Sheet:
    """Read the table of runs, and say what was taken from it."""
    table = Table(args.runs, [args.response, *(bound.name for bound in args.bounds)])
    # A list with commas is split, unless it is one column's name.
    keys = set(map(name_key, table.names))
    listed = [part for name in args.inputs for part in ([name] if name_key(name) in keys else name.split(","))]
    response = table.heading(args.response)
    given = {table.heading(bound.name): _declared(bound) for bound in args.bounds}
    names = list(dict.fromkeys([*map(table.heading, listed), *given]))
    if response in names or len(given) < len(args.bounds):
        raise ValueError("Name each input once in --bounds, and do not name the response as an input.")
    numeric, is_guess = table.numeric_columns(), not names
    names = names or [name for name in numeric if name != response]
    if not names:
        raise ValueError(
            f"{args.runs} has no numeric column beside {response!r}. Name the inputs with --inputs or --bounds."
        )
    check_limit(len(names), MAX_COLUMNS, "The table has {} inputs", "Name those that matter with --inputs.")
    unused = [name for name in table.names if name and name not in (*names, response)]
    note(f"Inputs: {', '.join(names)}." + (f" Not used: {listing(unused, 30)}." if unused else ""))

    def seen(name: str) -> Input:
        return spanning(table.points([name]).numpy()) if name in numeric else Categorical(table.levels(name))

    space = Space(tuple(given.get(name) or seen(name) for name in names), tuple(names))
    X, responses = read_points(table, space), table.responses(response)
    y = X.new_tensor([math.nan if value is None else value for value in responses])
    is_pending, done = X.new_tensor([value is None for value in responses]).bool(), y.isfinite()
    note(
        f"Runs: {int(done.sum())} finished, {int(is_pending.sum())} pending, {int((~done & ~is_pending).sum())} failed."
    )
    if is_guess:
        later = [name for name in names if table.column(name) > table.column(response)]
        for doubt in _doubts(names, X[done], later if len(later) < len(names) else []):
            note(f"hrk-torch: warning: {doubt}. If it is no input, name the inputs with --inputs.")
        for name in filter(unused.__contains__, table.likely_categories()):
            note(f"hrk-torch: warning: {name!r} looks like a category. To use it, name it and the rest with --inputs.")
    unbounded = [name for name in names if name not in given and name in numeric]
    return Sheet(space, unbounded, response, X, y, is_pending, [row.number for row in table.rows])


def _doubts(names: list[str], X: Tensor, after_response: list[str]) -> Iterator[str]:
    """Say which supposed inputs look like run numbers or outputs."""
    trusted: list[int] = []
    for i, name in enumerate(names):
        steps = X[:, i].diff()
        counts = len(X) > 4 and (X[:, i] % 1 == 0).all() and (steps > 0).all() and steps.median() == 1
        if len(names) > 1 and (counts or _COUNTER.fullmatch(name_key(name))):
            yield f"{name!r} looks like a run number"
        elif name in after_response:
            yield f"{name!r} looks like an output: it comes after the response"
        elif _is_determined(X[:200, trusted], X[:200, i]):
            yield f"{name!r} looks like an output: the columns before it predict it"
        else:
            trusted.append(i)


def _is_determined(X: Tensor, y: Tensor) -> bool:
    if not 0 < X.shape[1] <= min(30, len(y) // 4) or len(y.unique()) < max(len(y) // 2, 8):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what is wrong with this fit is of no use to the user
        ranks = y.argsort().argsort().to(y)
        prediction = (model := OrdinaryKriging(X, ranks).fit()).leave_one_out()
    return bool(
        (ranks - prediction.mean[model.dataset.groups.of_run, 0]).square().mean().sqrt() < DETERMINED * ranks.std()
    )
