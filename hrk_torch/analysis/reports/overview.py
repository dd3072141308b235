"""The parts of the report that are about the whole model: the table of verdicts, the explorer, and the runs."""

from datetime import date
from importlib.metadata import version
from typing import Any

from botorch.exceptions import UnsupportedError

from hrk_torch.analysis.canvas import with_unit
from hrk_torch.inputs.spaces.kinds import unit_of
from hrk_torch.models.files.storage import checksum
from hrk_torch.models.frozen.explorer.page import explorer_page
from hrk_torch.models.frozen.exporting import Exported
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.verdict import Verdict
from hrk_torch.support.words import cell_text, number, percent

MOST_ROWS = 1_000
MOST_COLUMNS = 30  # of inputs, and as many of outputs
MOST_EXPLORED = 1_000_000  # numbers, which take about 11 MB
WORST_FIRST = ("poor", "fair", "good")


def _row(index: int, name: str, verdict: Verdict) -> dict[str, Any]:
    accuracy = verdict.accuracy
    error = accuracy.error if accuracy.net is None else accuracy.net[0]
    return {
        "index": index,
        "output": name,
        "verdict": verdict,
        "error": f"{number(error, 2)} {accuracy.unit or ''}".strip(),
        "share": percent(min(accuracy.share, 9.99)),
        "coverage": f"{accuracy.coverage:.0%}",
    }


def _runs(model: Surrogate) -> dict[str, Any]:
    """Return the first runs as a table, without the points of curves."""
    data = model.dataset
    space = model.reader.space
    inputs = dict(zip(space.labels[:MOST_COLUMNS], space.inputs, strict=False))
    points = {j for curve in data.curves.values() for j in curve.points}
    outputs = [j for j in range(model.num_outputs) if j not in points][:MOST_COLUMNS]
    header = [with_unit(name, unit_of(one)) for name, one in inputs.items()]
    header += [with_unit(model.dataset.labels[j], data.declaration(j).unit) for j in outputs]
    pairs = zip(space.records(data.X[:MOST_ROWS]), data.Y[:MOST_ROWS, outputs].tolist(), strict=True)
    rows = []
    for run, values in pairs:
        cells = [*map(run.get, inputs), *values]
        rows.append([cell_text(cell, 6) for cell in cells])
    return {"header": header, "rows": rows, "count": len(data.X)}


def _explorer(model: Surrogate) -> str | None:
    try:
        return explorer_page(*Exported.of(model, False, MOST_EXPLORED), "Try other inputs")
    except UnsupportedError:
        return None


def overview(model: Any, verdicts: list[tuple[str, Verdict]]) -> dict[str, Any]:
    """Return the fields of a model, or of a list of them."""
    rows = [_row(index, name, verdict) for index, (name, verdict) in enumerate(verdicts)]
    rows.sort(key=lambda row: (WORST_FIRST.index(row["verdict"].grade), -row["verdict"].accuracy.share))
    models = list(getattr(model, "models", [model]))
    explorer = _explorer(models[0]) if len(models) == 1 else None
    return {
        "verdicts": rows,
        "date": date.today().isoformat(),
        "version": version("hrk_torch"),
        "checksums": list(map(checksum, models)),
        "explorer": explorer,
        "tables": list(map(_runs, models)),
    }
