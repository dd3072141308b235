"""The report: one page, which needs no other file."""

import os
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

from hrk_torch.analysis import plots
from hrk_torch.analysis.canvas import Subject
from hrk_torch.analysis.fronts import draw_front
from hrk_torch.analysis.indices import noise_in_words, sensitivity
from hrk_torch.analysis.pages import image, writing_page
from hrk_torch.analysis.reports.curves import LeftOutCurves, draw_curves, notes_on_curve, ranked_inputs
from hrk_torch.analysis.reports.notes import notes_on
from hrk_torch.analysis.reports.overview import overview
from hrk_torch.analysis.sampling import affordable
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.runs.curves import CurveColumns
from hrk_torch.inputs.spaces.kinds import unit_of
from hrk_torch.inputs.spaces.ties import find_ties
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import LEAST_SITES, validate
from hrk_torch.models.verdict import judge_curve, judge_outputs
from hrk_torch.support.progress import tracked
from hrk_torch.support.words import count, number

MOST_SECTIONS = 30


def _sketch(model: Surrogate) -> Surrogate:
    """Return the model with fewer neighbours, if it has any. Averages over the inputs hardly tell the two apart."""
    if model.is_solved_exactly:
        return model
    sketch = deepcopy(model)
    sketch.hold(model.dataset, model.process(merged=True).sketch())
    return sketch


def _check_size(model: Surrogate) -> None:
    if len(model.dataset.groups.first) < LEAST_SITES:
        raise ValueError("A report needs runs at 3 or more distinct inputs. Add some.")


def _section(subject: Subject) -> dict[str, Any]:
    model = subject.model
    d = len(subject.space.inputs)
    _check_size(model)
    every = validate(model)
    (verdict,) = judge_outputs(model, every, [0])
    left_out = every.of_outputs(0)
    space = model.reader.space
    section = {
        "output": subject.output,
        "size": f"{count(len(model.dataset.X), 'run')} in {count(d, 'input')}",
        "left_out": image(3.4, plots.draw_leave_one_out, subject, left_out),
        "is_tied": bool(verdict.ties),
        "constraints": space.constraints,
    }
    if verdict.ties or space.constraints:  # the indices and the map would be of points that no run is near
        return section | {"words": notes_on(subject, verdict, left_out, None)}
    sketch = _sketch(model)
    indices = sensitivity(sketch, samples=affordable(sketch, max(20_000, 1024 * (d + 2))))
    pair = sorted(indices.ranked()[:2])
    return section | {
        "words": notes_on(subject, verdict, left_out, indices),
        "rows": [(*row, indices.variations.inputs[row[0]].words) for row in indices.rows()],
        "noise": None if indices.noise is None else noise_in_words(float(indices.noise)),
        "bars": image(1 + 0.35 * min(d, plots.MOST_BARS), plots.draw_indices, indices, 0),
        "effects": image(3, plots.draw_effects, indices, 0),
        "mapped": " and ".join(indices.names[i] for i in pair),
        "map": image(4.5, plots.draw_fit, subject) if d == 1 else image(4.5, plots.draw_slice, subject, pair, None, 2),
    }


def _curve_sections(model: Surrogate, curves: dict[str, CurveColumns]) -> Iterator[dict[str, Any]]:
    _check_size(model)
    validation = validate(model)
    space = model.reader.space
    is_ranked = not (space.constraints or find_ties(space, model.dataset.sites))
    for name, columns in curves.items():
        left_out = LeftOutCurves.of(name, columns, validation)
        yield {
            "output": name,
            "size": f"{count(len(left_out.observed), 'curve')} in {count(len(space.inputs), 'input')}",
            "words": notes_on_curve(judge_curve(model, validation, columns), left_out),
            "left_out": image(3.4, draw_curves, left_out),
            "is_tied": not is_ranked and not space.constraints,
            "constraints": space.constraints,
            "rows": ranked_inputs(_sketch(model), columns) if is_ranked else [],
        }


def _sections(source: Any, output: int | str | None, failed: Array | None) -> list[dict[str, Any]]:
    """Return a section for each curve, and for each other output."""
    model = source.model if hasattr(source, "failures") else source
    is_one_model = isinstance(model, Surrogate) and not model.batch_shape
    curves = model.dataset.curves if is_one_model else {}
    if isinstance(model, Emulator) and is_one_model and output is None:
        _check_size(model)
        validate(model)  # of all the outputs at once. It is kept, and each output's model has its part
    if isinstance(output, str) and output in curves:
        return list(_curve_sections(model, {output: curves[output]}))
    if output is not None or not curves:
        subjects = list(Subject.each(source, None, output, failed, MOST_SECTIONS))
        return [_section(subject) for subject in tracked(subjects, "Report")]
    in_curves = {i for columns in curves.values() for i in columns.outputs}
    others = [Subject.of(source, None, i, failed) for i in range(model.num_outputs) if i not in in_curves]
    return [*_curve_sections(model, curves), *map(_section, tracked(others, "Report"))]


def _reported(source: Any, output: int | str | None) -> Any:
    """Return the model of what the report is about."""
    model = source.model if hasattr(source, "failures") else source
    if output is None:
        return model
    is_curve = isinstance(model, Surrogate) and output in model.dataset.curves
    return model.subset_output([output]) if is_curve else Subject.of(model, output=output).model


def _front(source: Any) -> dict[str, Any] | None:
    """Return the part on the trade-off, for a campaign with several goals."""
    if not isinstance(getattr(source, "goal", None), dict):
        return None
    trade_offs = source.trade_offs()
    header, *rows = trade_offs.table()
    drawn = image(trade_offs.height, draw_front, trade_offs)
    return {"goals": list(trade_offs.directions), "image": drawn, "header": header, "rows": rows}


def _best(source: Any) -> dict[str, Any] | None:
    """Return the part on the recommended design, for a campaign with one goal to improve."""
    if getattr(source, "goal", None) not in ("minimize", "maximize", "target"):
        return None
    try:
        inputs, value = best = source.best
    except ValueError as error:
        return {"rows": [], "lines": [str(error)]}
    space = source.space
    values = inputs if isinstance(inputs, dict) else space.records(inputs[None])[0]
    units = dict(zip(space.labels, map(unit_of, space.inputs), strict=True))
    rows = [(name, number(x, 5) if isinstance(x, float) else x, units[name] or "") for name, x in values.items()]
    lines = [f"That run gave {number(value, 5)}."] if best.design is None else best.design.lines()
    return {"rows": rows, "lines": lines}


def report(
    model: Any, path: str | os.PathLike[str], *, output: int | str | None = None, failed: Array | None = None
) -> str:
    """Write an HTML page with the verdicts, worst first, each output's details, the explorer, and the runs.

    Args:
        model: A fitted model, or a campaign. The page then has its best design, or its front.
        path: Where to write the page.
        output: The name or the position of an output, or a curve's name. The default is every one, up to 30, with
            each curve as one.
        failed: The inputs of runs that failed. A campaign brings its own.

    Returns:
        The verdict's headline for each output.

    Examples:
        >>> from hrk_torch import Emulator, analysis, designs
        >>> space = {"load": (100, 900), "length": (1, 3)}
        >>> load, length = (X := designs.maxpro(20, space, seed=0)).T
        >>> model = Emulator(X, {"sag": 1e-3 * load * length**3}, space=space).fit()
        >>> analysis.report(model, "report.html")
        'sag: The emulator is accurate.'
    """
    with writing_page(path, "reports/report.html") as fields:
        sections = _sections(model, output, failed)
        verdicts = [(section["output"], section["words"].verdict) for section in sections]
        fields |= overview(_reported(model, output), verdicts)
        fields |= {"sections": sections, "front": _front(model), "best": _best(model)}
    return "\n".join(f"{section['output']}: {section['words'].verdict.headline}." for section in sections)
