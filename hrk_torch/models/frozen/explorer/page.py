"""What the page is told of a model, and the page itself."""

import json
import re
from collections.abc import Iterator
from typing import Any

import jinja2
import torch

from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.inputs.spaces.expressions import Formula
from hrk_torch.inputs.spaces.kinds import SAME_POINT, Real
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.frozen.description import Description
from hrk_torch.models.frozen.explorer.javascript import algebra, packed
from hrk_torch.models.frozen.tables import Tables, constants_of
from hrk_torch.models.verdict import spans_decades
from hrk_torch.support.files import packaged_text

SCRIPTS = ("libm.js", "numbers.js", "space.js", "table.js", "charts.js", "controls.js", "outputs.js", "main.js")
MOST_RUNS = 400  # that are drawn
MOST_SHOWN = 12  # outputs other than curves. The table of predictions has all


def _script(name: str) -> str:
    """Return a module as a part of one script."""
    return re.sub(r"^(import [^;]*;\n|export )", "", packaged_text(__package__, name), flags=re.MULTILINE)


def _formula(formula: Formula) -> dict[str, Any]:
    if formula.function is None:
        return {"column": formula.column, "number": formula.number}
    return {"name": formula.function.__name__, "operands": list(map(_formula, formula.arguments))}


def _inputs(model: ModelState, about: Description) -> Iterator[dict[str, Any]]:
    """The page starts at the most central run, which keeps any constraints."""
    space = model.reader.space
    X = space.at_level(model.dataset.X)
    ranks = X.argsort(0).argsort(0).to(X)
    start = X[(ranks - ranks.mean(0)).square().sum(-1).argmin()].tolist()
    logged = getattr(model, "logged_inputs", [])
    for i, (facts, one) in enumerate(zip(about.inputs, space.inputs, strict=True)):
        step = one.spacing if isinstance(one, Real) else 0
        is_log = i in logged and facts.low > 0 and facts.high > 10 * facts.low
        yield packed(facts) | {
            "start": start[i],
            "step": step,
            "isLog": is_log,
            "isPositive": one.log,
            "isFidelity": i == space.fidelity_column,
        }


def _rules(model: ModelState) -> dict[str, Any]:
    space = model.reader.space
    if not space.constraints:
        return {"comparisons": [], "dependents": []}
    comparisons = [
        {
            "text": one.text,
            "left": _formula(one.left),
            "right": _formula(one.right),
            "relation": one.relation,
            "columns": sorted(one.columns),
            "slack": slack,
        }
        for one, slack in space.rules.with_slack()
    ]
    rows = zip(space.rules.dependents, space.rules.solution.tolist(), strict=True)
    dependents = []
    for column, row in rows:
        one = space.inputs[column]
        slack = SAME_POINT * (one.high - one.low)
        dependents.append({"column": column, "row": row, "low": one.low, "high": one.high, "slack": slack})
    return {"comparisons": comparisons, "dependents": dependents}


def _contents(model: ModelState, tables: Tables, about: Description) -> dict[str, Any]:
    data = model.dataset
    curves = data.curves
    in_curves = {j for curve in curves.values() for j in curve.outputs}
    shown = [j for j in range(model.num_outputs) if j not in in_curves]
    rows = evenly(all_members(data.X)[model.reader.space.is_at_last_level(data.X)], MOST_RUNS)
    is_log = spans_decades(model).tolist()
    return {
        "tables": packed(tables._replace(gives_chances=1)),
        "inputs": list(_inputs(model, about)),
        "outputs": [packed(one) | {"isLog": own} for one, own in zip(about.outputs, is_log, strict=True)],
        "shown": [{"index": j, "runs": packed(data.Y[rows, j])} for j in shown[:MOST_SHOWN]],
        "hidden": len(shown[MOST_SHOWN:]),
        "curves": [{"name": name, **curve._asdict()} for name, curve in curves.items()],
        "runs": [packed(x) for x in data.X[rows].T],
        "rules": _rules(model),
    }


@torch.no_grad()
def explorer_page(model: ModelState, tables: Tables, about: Description, title: str) -> str:
    """Return the page. Users' text reaches it only as JSON and as escaped text."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    contents = json.dumps(_contents(model, tables, about), allow_nan=False).replace("<", "\\u003c")
    script = "\n".join([algebra(constants_of(tables)), *map(_script, SCRIPTS)])
    template = environment.from_string(packaged_text(__package__, "explorer.html"))
    return template.render(
        title=title, about=about, contents=contents, style=packaged_text(__package__, "explorer.css"), script=script
    )
