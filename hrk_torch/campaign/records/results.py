"""Reading what a simulator returns and what a user tells, and noticing results that cannot be right."""

import json
import math
import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.ledger import Entry, History, Ledger
from hrk_torch.inputs.arrays.checks import Array, as_tensor, check_limit, listing
from hrk_torch.inputs.arrays.frames import column_names, raw_columns, row_labels
from hrk_torch.inputs.runs.curves import BrokenCurve, as_outputs, check_same_points, is_curve
from hrk_torch.inputs.runs.dataset import MAX_OUTPUTS
from hrk_torch.inputs.runs.errors import error_name
from hrk_torch.inputs.runs.gradients import derivative_name, read_gradients
from hrk_torch.inputs.runs.outputs import by_position, check_declared_names, failure_codes, on_bounds
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.spaces.ties import missing_constraints

SPACE_FORM = (
    'For several outputs, name the inputs, as in Campaign({"R": (1e3, 1e6), "C": (1e-9, 1e-6)}, output="gain"), '
    'and return a dict of numbers, as in {"gain": 31.0, "power": 2e-3}.'
)


class Result(NamedTuple):
    """One run's response or outputs, with NaN for any that is missing, and what went wrong.

    A `complaint` is about the simulator's form and not about the run, and stops the campaign. `seconds` is how long
    the run took.
    """

    y: float | dict[str, float]
    message: str | None = None
    complaint: str | None = None
    seconds: float | None = None


def _is_many(value: Any) -> bool:
    return isinstance(value, Mapping | list | tuple) or math.prod(getattr(value, "shape", ())) > 1


def _number(value: Any) -> float:
    return float(value.item() if hasattr(value, "item") else value)


def read_returned(value: Any, is_named: bool) -> Result:
    """Return the result for what a simulator gave. Only one with named inputs may give a dict, or a curve."""
    is_numbers = isinstance(value, list | tuple) and not any(map(_is_many, value))  # which may be several outputs
    if is_named and is_curve(value) and not is_numbers:
        value = {"y": value}
    if not (is_named and isinstance(value, Mapping)):
        if _is_many(value):
            returned = f"The simulator returned {value!r:.200}, where one number is needed."
            return Result(math.nan, complaint=f"{returned} {SPACE_FORM} The run is left pending.")
        return Result(_number(value))
    outputs: dict[str, float] = {}
    faults: list[str] = []
    others = []
    for name, cell in value.items():
        try:
            if is_curve(cell):
                outputs |= _curve(str(name), cell, faults)
            else:
                outputs[str(name)] = math.nan if cell is None else _number(cell)
        except (TypeError, ValueError, RuntimeError):
            others.append(repr(name))
    complaint = (
        f"The simulator's output {listing(others)} is not one number, or a curve as an array or as (times, values). "
        "Leave it out, or give None if it is missing."
    )
    return Result(outputs, " ".join(faults) or None, complaint if others else None)


def split_gradient(value: Any) -> tuple[Any, Array | None]:
    """Part what a simulator gave into its result, and any gradient that it paired with that."""
    if isinstance(value, tuple) and len(value) == 2:
        result, gradient = value
        has_entries = isinstance(gradient, Mapping | list | tuple) or getattr(gradient, "ndim", 0) > 0
        if has_entries and (isinstance(result, Mapping) or not _is_many(result)):
            return result, gradient
    return value, None


def with_derivatives(results: Sequence[Result], gradients: Array, X: Tensor, space: Space, plain: str) -> list[Result]:
    """Add to the results at X their derivatives, under names such as "dlift/dangle". A lone number is named `plain`."""
    named = [result.y if isinstance(result.y, dict) else {plain: result.y} for result in results]
    outputs = list(named[0])
    jacobians = read_gradients(gradients, X, outputs, space.names, (len(X),))
    names = [derivative_name(output, label) for output in outputs for label in space.labels]
    rows = (zip(names, row, strict=True) for row in jacobians.flatten(1).tolist())
    known = ({name: value for name, value in row if math.isfinite(value)} for row in rows)
    return [result._replace(y=y | more) for result, y, more in zip(results, named, known, strict=True)]


def with_errors(results: Sequence[Result], sd: Array, plain: str) -> list[Result]:
    """Add to some results the standard errors that a user tells, with NaN or None where one is unknown."""
    named = [result.y if isinstance(result.y, dict) else {plain: result.y} for result in results]
    outputs = list(named[0])
    columns = raw_columns(sd) or ({outputs[0]: sd} if len(outputs) == 1 else {})
    if not columns or not set(columns) <= set(outputs):
        raise ValueError(f"sd must be a dict from some of the outputs, {listing(outputs)}, to their standard errors.")
    more: list[dict[str, float]] = [{} for _ in results]
    for name, cells in columns.items():
        values = np.asarray(cells.cpu() if isinstance(cells, Tensor) else cells, dtype=float).ravel()
        if len(values) not in (1, len(results)) or (values < 0).any() or np.isinf(values).any():
            raise ValueError(f"sd of {name} must be one number of 0 or more, or one for each of {len(results)} run(s).")
        for own, value in zip(more, np.broadcast_to(values, len(results)).tolist(), strict=True):
            own |= {} if math.isnan(value) else {error_name(name): value}
    return [result._replace(y=y | own) for result, y, own in zip(results, named, more, strict=True)]


def with_seconds(results: Sequence[Result], seconds: Array) -> list[Result]:
    """Add to some results the times that a user tells."""
    times = as_tensor(seconds, "seconds").flatten()
    if len(times) != len(results) or not (times.isfinite() & (times > 0)).all():
        raise ValueError(f"seconds must hold {len(results)} positive number(s), one for each run.")
    return [result._replace(seconds=time) for result, time in zip(results, times.tolist(), strict=True)]


def _curve(name: str, value: Any, faults: list[str]) -> dict[str, float]:
    """Return a curve's outputs. One that is of the right form, but broken, is missing in this run."""
    try:
        return as_outputs(name, value)
    except BrokenCurve as error:
        faults.append(f"No {name}: {error}.")
        return {name: math.nan}


def check_outputs(known: Sequence[str], names: Sequence[str]) -> None:
    """Refuse more results than a model takes, and curves that differ from those of earlier runs."""
    check_limit(len(names), MAX_OUTPUTS, "The run has {} outputs, counting each point of a curve", "Keep fewer points.")
    check_same_points(known, names)


def aligned(result: Result, known: Sequence[str]) -> Result:
    """Check a result's outputs against those of earlier runs."""
    if isinstance(result.y, dict):
        try:
            check_outputs(known, list(result.y))
        except ValueError as error:
            return Result(math.nan, complaint=f"{error} The run is left pending.")
    return result


def by_name(Y: Array, inputs: Sequence[str], outputs: Sequence[str]) -> Array:
    """Return a series as the named outputs that it stands for, given the names that a campaign has met so far."""
    labels = row_labels(Y)
    if raw_columns(Y) is not None or not outputs:
        return Y
    if labels is not None and set(labels) & set(outputs):  # one row of a frame
        return dict(Y.items())
    (name,) = column_names(Y) or ("",)
    if not name or name.isdigit() or name in inputs:  # arithmetic hands on the name of an input's column
        return Y
    if name not in outputs:
        warnings.warn(
            f"Y is a series named {name!r}, and is recorded as a new output of that name, beside {listing(outputs)}. "
            "If it is one of those, withdraw the runs, and tell them with Y.rename(...).",
            InputDataWarning,
            stacklevel=4,
        )
    return {name: Y}


def read_told(Y: Array, count: int, is_named: bool, message: str | None) -> list[Result]:
    """Return the results of `count` runs, from numbers or from named columns."""
    columns = raw_columns(Y)
    if columns is None or (not is_named and len(columns) == 1):
        if (y := as_tensor(Y, "Y").detach()).numel() == count:
            return [Result(value, message) for value in y.flatten().tolist()]
    elif not is_named:
        raise ValueError(f"Y has the columns {list(columns)}, where one response is needed. {SPACE_FORM}")
    elif len(y := as_tensor(Y, "Y").detach()) == count:
        return [Result(dict(zip(columns, row, strict=True)), message) for row in y.tolist()]
    raise ValueError(f"X has {count} row(s) but Y has shape {tuple(y.shape)}. Pass one response for each row of X.")


def with_result(ledger: Ledger, spec: GoalSpec, run: Entry, result: Result) -> Entry:
    """Return the run as finished if it or an earlier try gave some output, and else as failed. Derivatives are none."""
    y = result.y
    message = result.message
    run = run._replace(seconds=result.seconds or run.seconds)
    if isinstance(y, dict):
        errors = ledger.errors(spec, list(y))
        y = {name: value for name, value in y.items() if name not in errors or math.isfinite(value)}
        missing = [name for name, value in y.items() if not math.isfinite(value)]
        if y.keys() - missing - ledger.derivatives(spec, list(y)).keys() - errors.keys():
            message = (message or f"There was no value of {listing(missing)}.") if missing else None
            outputs = {name: None if name in missing else value for name, value in y.items()}
            return run._replace(status="finished", y=outputs, message=message)
    elif math.isfinite(y):
        return run._replace(status="finished", y=y, message=None)
    return run._replace(status="failed" if run.y is None else "finished", message=message or f"The response was {y}.")


def _results(run: Entry) -> Mapping[str, float | None]:
    return run.y if isinstance(run.y, dict) else {"": run.y}


def _is_round(value: float) -> bool:
    """Say whether a value has few digits, or is a ratio of counts. Two random runs can well share such a value."""
    return value in (float(f"{value:.7g}"), float(Fraction(value).limit_denominator(10_000)))


def warn_of_identical_replicates(runs: Sequence[Entry], new: Sequence[Entry]) -> None:
    """Warn if new runs repeat others to more digits, or more often, than chance would."""
    sites: dict[tuple[float, ...], list[Entry]] = defaultdict(list)
    for run in runs:
        sites[tuple(run.x)].append(run)
    ids = {run.id for run in new}
    ties = [b for site in sites.values() for a, b in combinations(site[-20:], 2) if a.y == b.y and b.id in ids]
    if not ties:
        return
    pairs = [(_results(site[0]), _results(run)) for site in sites.values() for run in site[1:]]
    random = {name for first, other in pairs for name in other if first.get(name) != other[name]}
    tied = [(name, value) for run in ties for name, value in _results(run).items() if value is not None]
    if random:
        is_unlikely = any(name in random and not _is_round(value) for name, value in tied)
    else:
        may_be_events = any(value in (0, 1) for _, value in tied)
        is_unlikely = not may_be_events and (len(pairs) >= 3 or not all(_is_round(value) for _, value in tied))
    if is_unlikely:
        warnings.warn(
            "Replicates gave identical results, though the campaign is noisy. A simulator that holds a random "
            "generator gives every copy of itself the same noise: let it take a `seed` argument, and draw from that. "
            "If it is deterministic, drop noisy=True.",
            stacklevel=2,
        )


def warn_of_missing_constraints(space: Space, X: Tensor) -> None:
    """Warn if the runs all keep a sum that proposals would not."""
    if texts := missing_constraints(space, X.unique(dim=0)):
        warnings.warn(
            f"Every run so far keeps {' and '.join(texts)}, but proposals will not. If they must, pass "
            f"input_constraints={json.dumps(texts, ensure_ascii=False)}, or --input-constraints on the command line.",
            InputDataWarning,
            stacklevel=4,
        )


def warn_of_unknown_declarations(history: History) -> None:
    """Warn of an output that is declared, but that the runs lack."""
    try:
        check_declared_names(history.declared, list(history.outputs))
    except ValueError as error:
        warnings.warn(f"{error} Until then that declaration has no effect.", InputDataWarning, stacklevel=5)


def warn_of_placeholders(before: History, after: History) -> None:
    """Warn of a code for a failed run, when it is first seen to be one."""
    known = _placeholders(before)
    found = _placeholders(after)
    if new := [f"{name} = {value:.6g}" for name, value in found if (name, value) not in known]:
        warnings.warn(
            f"{listing(new)} looks like a placeholder for a failed run. It stays on record, but the models and the "
            "best run take it as missing. Return NaN or raise an error to say so yourself.",
            InputDataWarning,
            stacklevel=5,
        )


def _placeholders(history: History) -> list[tuple[str, float]]:
    names = list(history.outputs)
    Y = history.Y
    declared = by_position(history.declared, names)
    is_code = find_placeholders(Y) & ~failure_codes(Y, declared) & ~on_bounds(Y, declared)
    found = [(names[j], value) for j, value in zip(is_code.nonzero()[:, 1].tolist(), Y[is_code].tolist(), strict=True)]
    for name, values in history.gradients.items():
        found += [(f"a derivative of {name}", value) for value in values[find_placeholders(values)].tolist()]
    return list(dict.fromkeys(found))
