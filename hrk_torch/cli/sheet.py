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
from hrk_torch.emulator.reduction import MOST_INPUTS
from hrk_torch.inputs.cells import name_key
from hrk_torch.inputs.checks import check_limit, listing
from hrk_torch.inputs.kinds import Categorical, Input, Integer, Real
from hrk_torch.inputs.space import Space, spanning
from hrk_torch.inputs.table import Table
from hrk_torch.models.kriging import OrdinaryKriging

_COUNTER = re.compile(r"#|((run|case|trial|job|sample|row)[ _-]?)?(id|no\.?|nr|number|index|#)|run|case|trial|job")
DETERMINED = 0.3  # a column looks like an output if those before it predict it to this share of its sd


class Sheet(NamedTuple):
    """A table of runs. Y is NaN where a run is pending or failed, and `rows` are their numbers in the file."""

    space: Space
    unbounded: list[str]  # the inputs whose range is only that of the runs
    responses: list[str]
    X: Tensor
    Y: Tensor
    is_pending: Tensor
    rows: list[int]

    @property
    def is_done(self) -> Tensor:
        """Which runs have some response."""
        return self.Y.isfinite().any(-1)


def split_names(given: list[str], known: list[str]) -> list[str]:
    """Split each list with commas, unless it is one known name."""
    keys = set(map(name_key, known))
    return [part for name in given for part in ([name] if name_key(name) in keys else name.split(","))]


def _declared(bound: Bound) -> Input:
    if bound.levels:
        return Categorical(bound.levels)
    return (Integer if "int" in bound.flags else Real)(*bound.ends, log="log" in bound.flags)


def read_points(table: Table, space: Space) -> Tensor:
    """Return a table's `n x d` points. An input that is held, or does not always exist, may be left out."""
    X = torch.full((len(table.rows), len(space.inputs)), math.nan, dtype=torch.float64)
    for i, (name, one) in enumerate(zip(space.labels, space.inputs, strict=True)):
        rows = list(range(len(X))) if name in space.required else table.filled_rows(name)
        if rows:
            part = table.with_rows(rows)
            X[rows, i] = (
                part.indices(name, one.levels) if isinstance(one, Categorical) else part.points([name], one.log)[:, 0]
            )
    return space.points(X, str(table.path))


def _table(args: argparse.Namespace) -> Table:
    """A response with commas is one column's name if there is such a column, and otherwise a list."""
    bounded = [bound.name for bound in args.bounds]
    try:
        return Table(args.runs, [*args.response, *bounded])
    except ValueError:
        if not any("," in name for name in args.response):
            raise
    return Table(args.runs, [*split_names(args.response, []), *bounded])


def read_sheet(args: argparse.Namespace) -> Sheet:
    """Read the table of runs, and say what was taken from it."""
    table = _table(args)
    listed = split_names(args.inputs, table.names)
    responses = list(dict.fromkeys(map(table.heading, split_names(args.response, table.names))))
    if len(responses) > 1 and not args.takes_several:
        raise ValueError(f"`{args.command}` takes one --response. Run it once for each of {listing(responses)}.")
    given = {table.heading(bound.name): _declared(bound) for bound in args.bounds}
    names = list(dict.fromkeys([*map(table.heading, listed), *given]))
    if set(responses) & set(names) or len(given) < len(args.bounds):
        raise ValueError("Name each input once in --bounds, and do not name the response as an input.")
    numeric, is_guess = table.numeric_columns(), not names
    names = names or [name for name in numeric if name not in responses]
    if not names:
        raise ValueError(
            f"{args.runs} has no numeric column beside {listing(map(repr, responses))}. "
            "Name the inputs with --inputs or --bounds."
        )
    check_limit(len(names), MOST_INPUTS, "The table has {} inputs", "Name those that matter with --inputs.")
    unused = [name for name in table.names if name and name not in (*names, *responses)]
    note(f"Inputs: {', '.join(names)}." + (f" Not used: {listing(unused, 30)}." if unused else ""))

    def seen(name: str) -> Input:
        return spanning(table.points([name]).numpy()) if name in numeric else Categorical(table.levels(name))

    space = Space(tuple(given.get(name) or seen(name) for name in names), tuple(names))
    X, cells = read_points(table, space), list(zip(*map(table.responses, responses), strict=True))
    Y = X.new_tensor([[math.nan if value is None else value for value in row] for row in cells]).view(
        -1, len(responses)
    )
    Y = Y.masked_fill(Y.isinf(), math.nan)
    is_pending = X.new_tensor([all(value is None for value in row) for row in cells]).bool()
    done = Y.isfinite().any(-1)
    note(
        f"Runs: {int(done.sum())} finished, {int(is_pending.sum())} pending, {int((~done & ~is_pending).sum())} failed."
    )
    if is_guess:
        later = [name for name in names if table.column(name) > min(map(table.column, responses))]
        for doubt in _doubts(names, X[done], later if len(later) < len(names) else []):
            note(f"hrk-torch: warning: {doubt}. If it is no input, name the inputs with --inputs.")
        for name in filter(unused.__contains__, table.likely_categories()):
            note(f"hrk-torch: warning: {name!r} looks like a category. To use it, name it and the rest with --inputs.")
    unbounded = [name for name in names if name not in given and name in numeric]
    return Sheet(space, unbounded, responses, X, Y, is_pending, [row.number for row in table.rows])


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
