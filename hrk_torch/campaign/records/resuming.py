"""Carrying a journal's runs into the space with which it is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from hrk_torch.campaign.records.journal import Record
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical, Fidelity, Input, Level, Narrowed, as_input, is_held
from hrk_torch.inputs.spaces.space import Space, as_space

Run = dict[str, Level]


class Resumed(NamedTuple):
    """A journal as it stands in the present space.

    Attributes:
        space: That space, with the names of the journal if it has none, and with any levels that only old runs have.
        runs: The latest record of each run, in order.
        carried: The ids of those that were written in another space.
        change: What to append, so that later runs are read in this space. None if the journal already says so.
    """

    space: Space
    runs: list[Record]
    carried: set[int]
    change: Record | None


def resume(records: Sequence[Record], present: Space, earlier_values: Mapping[str, Level]) -> Resumed:
    """Read a journal's records, each in the space that was stated last before it."""
    header, *records = records
    spaces = [Space.from_json(header["space"]) if "space" in header else as_space(header["bounds"])]
    stated: dict[str, Level] = {}
    latest: dict[int, tuple[Record, int]] = {}
    for record in records:
        if "space" in record:
            spaces.append(Space.from_json(record["space"]))
            stated = record["earlier_values"]
        else:
            latest.pop(record["id"], None)
            latest[record["id"]] = record, len(spaces) - 1
    last = spaces[-1]
    *spaces, present = _with_common_names([*spaces, present])
    values = stated | dict(earlier_values)

    live = {id_: pair for id_, pair in latest.items() if pair[0]["status"] != "withdrawn"}
    runs = {id_: _run(record, spaces[k]) for id_, (record, k) in live.items()}
    _check_inputs([spaces[k] for k in {k for _, k in live.values()}], list(runs.values()), present, values)
    runs = {id_: values | run for id_, run in runs.items()}
    space = _with_old_levels(present, list(runs.values()), spaces)

    carried = [id_ for id_, (_, k) in live.items() if spaces[k] != space]
    points = dict(zip(carried, _points([runs[id_] for id_ in carried], space), strict=True))
    change = None if space == last and values == stated else {"space": space.to_json(), "earlier_values": values}
    records = [record | {"x": points.get(id_, record["x"])} for id_, (record, _) in latest.items()]
    return Resumed(space, records, set(carried), change)


def _with_common_names(spaces: list[Space]) -> list[Space]:
    """Give plain bounds the names of the nearest plain space of their size, since their inputs go by position."""

    def named(k: int) -> Space:
        own = spaces[k]
        others = [*spaces[k + 1 :], *reversed(spaces[:k])]
        alike = [other for other in others if other.names and len(other.inputs) == len(own.inputs)]
        if own.names or not alike:
            return own
        if not Space(alike[0].inputs).is_plain:
            raise ValueError(
                f"it has other inputs, and plain bounds cannot stand for a space of {listing(alike[0].labels)} with "
                "logarithms, steps or levels. Pass a space of the same form, or a new path."
            )
        return replace(own, names=alike[0].names)

    return [named(k) for k in range(len(spaces))]


def _run(record: Record, space: Space) -> Run:
    return space.records(torch.tensor([record["x"]], dtype=torch.float64, device="cpu"))[0]


def _versions(name: str, spaces: list[Space]) -> list[Input]:
    """Return an input as it was in each space that has it."""
    return [space.inputs[space.labels.index(name)] for space in spaces if name in space.labels]


def _check_inputs(earlier: list[Space], runs: list[Run], present: Space, values: Run) -> None:
    """Refuse a space in which the old runs would not be what they were."""
    for name in dict.fromkeys(name for run in runs for name in run if name not in present.labels):
        seen = {run[name] for run in runs if name in run}
        if len(seen) > 1 or not all(map(is_held, _versions(name, earlier))):
            raise ValueError(
                f"its runs have other inputs, and {name!r} is missing. Put it back, hold it at a value, as in "
                f"{{{name!r}: {seen.pop()!r}}}, or pass a new path."
            )
    for name, one in zip(present.labels, present.inputs, strict=True):
        if name not in values and not one.only_if and any(name not in run for run in runs):
            raise ValueError(
                f"its runs have no value of {name!r}. State the one that they had, as in "
                f"earlier_values={{{name!r}: ...}}, or as `earlier` in a study file."
            )
        if isinstance(one, Categorical) and not all(other.is_discrete for other in _versions(name, earlier)):
            raise ValueError(f"{name!r} was a real number in its runs, and cannot become a category. Give it a step.")


def _with_old_levels(present: Space, runs: list[Run], earlier: list[Space]) -> Space:
    """Return a space that has a place for the levels which only old runs have."""
    inputs = list(present.inputs)
    for i, (name, one) in enumerate(zip(present.labels, present.inputs, strict=True)):
        seen = {run[name] for run in runs if name in run}
        if isinstance(one, Categorical) and (retired := sorted(seen - set(one.levels), key=repr)):
            if isinstance(one, Fidelity):
                raise ValueError(f"its runs have the level(s) {listing(retired)} of {name!r}. Keep them in its list.")
            levels = _in_order(one, retired, _versions(name, earlier)) if one.ordered else [*one.levels, *retired]
            inputs[i] = Narrowed(levels, retired, ordered=one.ordered, only_if=one.only_if)
    return present if tuple(inputs) == present.inputs else replace(present, inputs=tuple(inputs))


def _in_order(category: Categorical, retired: list[Level], versions: list[Input]) -> list[Level]:
    """Put retired levels among ordered ones: numbers by their size, and each text after the level that it followed."""
    levels: list[Any] = [*category.levels, *retired]
    if not any(isinstance(level, str) for level in levels):
        return sorted(levels, reverse=levels[0] > levels[category.high])
    for order in (one.levels for one in versions if isinstance(one, Categorical)):
        for position, level in enumerate(order):
            if level in retired:
                levels.remove(level)
                before = [other for other in order[:position] if other in levels]
                levels.insert(levels.index(before[-1]) + 1 if before else 0, level)
    return levels


def _points(runs: list[Run], space: Space) -> list[list[float]]:
    if not runs:
        return []
    try:
        return replace(space, names=space.labels).points(runs, "its runs").tolist()
    except ValueError as error:
        raise ValueError(f"{error} Or change the space, or state what the runs had in earlier_values.") from None


def checked_values(earlier_values: Any, space: Space) -> Run:
    """Return a campaign's argument of that name, as plain values."""
    if not isinstance(earlier_values, Mapping | None):
        raise ValueError('earlier_values must be a dict from new inputs to their values, as in {"load": 3000}.')
    values = {}
    for name, given in (earlier_values or {}).items():
        one = as_input(name, given) if np.isscalar(given) else None
        if name not in space.labels or one is None:
            raise ValueError(f"earlier_values has {name!r}: {given!r}. Give one value for any of {list(space.labels)}.")
        values[name] = one.value(one.low)
    return values
