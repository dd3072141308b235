"""From a table and the command's flags to named inputs and responses."""

import argparse
import re
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.cli import Bound, note
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.inputs.arrays.checks import check_limit, listing
from hrk_torch.inputs.runs.errors import error_name
from hrk_torch.inputs.spaces.inferring import spanning
from hrk_torch.inputs.spaces.kinds import Categorical, Fidelity, Input, Integer, Real
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.cells import level_key, name_key
from hrk_torch.inputs.tables.runs_table import (
    bookkeeping_columns,
    derivative_columns,
    read_derivatives,
    read_points,
    read_responses,
)
from hrk_torch.inputs.tables.table import Table
from hrk_torch.models.kriging import OrdinaryKriging

_COUNTER = re.compile(r"#|((run|case|trial|job|sample|row)[ _-]?)?(id|no\.?|nr|number|index|#)|run|case|trial|job")
# A column looks like an output if those before it predict it to this share of its sd. Or to the second share, if it
# also divides the error of a response by this much.
DETERMINED = 0.3
FOLLOWS = 0.7
GIVES_AWAY = 2.0


class Sheet(NamedTuple):
    """A table of runs. Y is NaN where a run is pending or failed, and `rows` are their numbers in the file."""

    space: Space
    unbounded: list[str]  # the inputs whose range is only that of the runs
    responses: list[str]
    X: Tensor
    Y: Tensor
    is_pending: Tensor
    rows: list[int]
    gradients: Tensor | None  # `n x m x d`
    sd: dict[str, Tensor]  # the standard errors of some responses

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
    numeric = table.numeric_columns()
    is_guess = not names
    takes_errors = args.command == "suggest"
    errors = {name: table.heading(error_name(name)) for name in responses if table.has_column(error_name(name))}
    no_inputs = {*responses, *errors.values(), *bookkeeping_columns(table)}
    errors = errors if takes_errors else {}
    if args.fidelity is not None:
        fidelity = table.heading(args.fidelity.name)
        given[fidelity] = Fidelity(args.fidelity.levels, args.fidelity.costs)
        no_inputs.add(fidelity)
    names = names or [name for name in numeric if name not in no_inputs]
    derivatives = derivative_columns(table, responses, names, may_be_inputs=is_guess)
    names = [name for name in names if name not in derivatives]
    if not names:
        raise ValueError(
            f"{args.runs} has no numeric column beside {listing(map(repr, responses))}. "
            "Name the inputs with --inputs or --bounds."
        )
    guessed = list(names)
    names = list(dict.fromkeys([*names, *given]))
    check_limit(
        len(names), EMBEDDINGS.most_free_inputs, "The table has {} inputs", "Name those that matter with --inputs."
    )
    unused = [name for name in table.names if name and name not in (*names, *responses, *derivatives, *errors.values())]
    note(f"Inputs: {', '.join(names)}." + (f" Not used: {listing(unused, 30)}." if unused else ""))
    if derivatives:
        note(f"Gradients: {listing(derivatives, 6)}.")

    def seen(name: str) -> Input:
        return spanning(table.points([name]).numpy()) if name in numeric else Categorical(table.levels(name))

    space = Space(tuple(given.get(name) or seen(name) for name in names), tuple(names))
    X = read_points(table, space)
    Y, is_pending = read_responses(table, responses)
    done = Y.isfinite().any(-1)
    note(
        f"Runs: {int(done.sum())} finished, {int(is_pending.sum())} pending, {int((~done & ~is_pending).sum())} failed."
    )
    if is_guess:
        later = [name for name in guessed if table.column(name) > min(map(table.column, responses))]
        categories = [name for name in table.likely_categories() if name not in (*no_inputs, *names)]
        levels = _indicators(table, categories)[done]
        for doubt in _doubts(guessed, X[done], Y[done, 0], levels, later if len(later) < len(guessed) else []):
            note(f"hrk-torch: warning: {doubt}. If it is no input, name the inputs with --inputs.")
        for name in categories:
            note(f"hrk-torch: warning: {name!r} looks like a category. To use it, name it and the rest with --inputs.")
    unbounded = [name for name in names if name not in given and name in numeric]
    gradients = read_derivatives(table, derivatives, responses, names)
    sd = {name: read_responses(table, [column])[0][:, 0] for name, column in errors.items()}
    return Sheet(space, unbounded, responses, X, Y, is_pending, [row.number for row in table.rows], gradients, sd)


def _indicators(table: Table, categories: list[str]) -> Tensor:
    """Return a column of 0 and 1 for each level of some categories, but the first of each."""
    columns = []
    for position in map(table.column, categories):
        cells = [level_key(row.cells[position]) for row in table.rows]
        columns += [[cell == level for cell in cells] for level in sorted(set(cells))[1:]]
    return torch.tensor(columns, dtype=torch.float64).view(len(columns), len(table.rows)).T


def _doubts(names: list[str], X: Tensor, y: Tensor, levels: Tensor, after_response: list[str]) -> Iterator[str]:
    """Say which supposed inputs look like run numbers, or like outputs of the inputs before them and of some levels."""
    trusted: list[int] = []
    for i, name in enumerate(names):
        if len(names) > 1 and (_counts_runs(X[:, i]) or _COUNTER.fullmatch(name_key(name).strip("[]()<> "))):
            yield f"{name!r} looks like a run number"
        elif name in after_response:
            yield f"{name!r} looks like an output: it comes after the response"
        elif trusted and any(_is_output(known, X[:, i], y) for known in _predictors(X[:, trusted], levels)):
            yield f"{name!r} looks like an output: the columns before it predict it"
        else:
            trusted.append(i)


def _predictors(numbers: Tensor, levels: Tensor) -> list[Tensor]:
    return [numbers, torch.cat([numbers, levels], -1)] if levels.numel() else [numbers]


def _counts_runs(x: Tensor) -> bool:
    """Say whether a column numbers the runs, in any order."""
    steps = x.sort().values.diff()
    return bool(len(x) > 4 and (x % 1 == 0).all() and (steps > 0).all() and steps.median() == 1)


def _is_output(X: Tensor, column: Tensor, response: Tensor) -> bool:
    rows = response.isfinite().nonzero()[:200, 0]
    X = X[rows]
    column = column[rows]
    if not 0 < X.shape[1] <= min(30, len(rows) // 4) or len(column.unique()) < max(len(rows) // 2, 8):
        return False
    unexplained = _unexplained(X, column)
    if not DETERMINED <= unexplained < FOLLOWS:
        return unexplained < DETERMINED
    with_column = torch.cat([X, column[:, None]], -1)
    return GIVES_AWAY * _unexplained(with_column, response[rows]) < _unexplained(X, response[rows])


def _unexplained(X: Tensor, y: Tensor) -> float:
    """Return the leave-one-out error of y's ranks, over their standard deviation."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what is wrong with this fit is of no use to the user
        ranks = y.argsort().argsort().to(y)
        model = OrdinaryKriging(X, ranks).fit()
        prediction = model.leave_one_out()
    return float((ranks - prediction.mean[model.dataset.groups.of_run, 0]).square().mean().sqrt() / ranks.std())
