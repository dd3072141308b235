"""The runs that a study takes from a table: `start_from`."""

from collections import defaultdict
from pathlib import Path

import torch

from hrk_torch.campaign.records.results import Result
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.runs_table import check_repeats, read_points, read_responses
from hrk_torch.inputs.tables.table import Table

OldRuns = dict[tuple[float, ...], list[Result]]


def read_old_runs(path: Path, space: Space, outputs: list[str], noisy: bool) -> OldRuns:
    """Return the results at each point of a table. Rows with no result are passed over."""
    table = Table(path, space.required)
    given = [name for name in outputs if table.has_column(name)]
    if not given:
        raise ValueError(f"{path} has a column for none of the outputs {outputs[:8]}. Give its columns their names.")
    X = read_points(table, space)
    Y, is_pending = read_responses(table, given)
    if not noisy:
        responses = dict(zip(given, Y.T, strict=True))
        check_repeats(path, [row.number for row in table.rows], X, responses, "Set noisy = true.")
    results = defaultdict(list)
    for x, y, row, is_waiting in zip(X.tolist(), Y.tolist(), table.rows, is_pending.tolist(), strict=True):
        if not is_waiting:
            values = dict.fromkeys(outputs, torch.nan) | dict(zip(given, y, strict=True))
            results[tuple(x)].append(Result(values, f"Row {row.number} of {path.name} lacks a value."))
    return results
