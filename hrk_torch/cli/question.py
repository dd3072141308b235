"""The flags of `suggest` that state a design problem, as a campaign's arguments."""

import argparse
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any

from scipy import stats

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.cli import GOALS
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical, Input, Real
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.cells import name_key


def _by_name(
    flag: str, pairs: list[tuple[str, str]], names: Sequence[str], read: Callable[[str, str], Any]
) -> dict[str, Any]:
    """Read the values of a flag, under the table's own names."""
    known = {name_key(name): name for name in names}
    values = {}
    for name, text in pairs:
        if (own := known.get(name_key(name))) is None:
            raise ValueError(f"{flag} names {name!r}. Name one of {listing(names)}.")
        try:
            values[own] = read(own, text)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{flag} {name}={text} cannot be read ({error}). See --help for its form.") from None
    return values


def _limits(_: str, text: str) -> Limits:
    low, high = (float(end) if end else None for end in text.split(":"))
    return low, high


def _with_scatter(inputs: dict[str, Input], name: str, text: str) -> Real:
    if not isinstance(one := inputs[name], Real):
        raise ValueError("it is no number")
    return (
        replace(one, relative_scatter=float(text[:-1]) / 100)
        if text.endswith("%")
        else replace(one, scatter=float(text))
    )


def _distribution(_: str, text: str) -> Any:
    name, *parameters = text.split(":")
    if not isinstance(family := getattr(stats, name, None), stats.rv_continuous | stats.rv_discrete):
        raise ValueError(f"scipy.stats has no distribution {name!r}")
    return family(*map(float, parameters))


def _value(inputs: dict[str, Input], name: str, text: str) -> Any:
    one = inputs[name]
    if isinstance(one, Categorical):
        return next((level for level in one.levels if str(level) == text), text)
    return float(text)


def _goal(goals: list[str], responses: list[str]) -> str | dict[str, str | float]:
    """One direction serves every response."""
    if len(goals) not in (1, len(responses)) or (goals == ["contour"] and len(responses) > 1) or not responses:
        raise ValueError(f"--goal {','.join(goals)} does not suit {listing(responses)}. Give one for each --response.")
    if goals[0] in ("emulate", "contour"):
        return goals[0]
    return dict(zip(responses, cycle(goal if goal in GOALS else float(goal) for goal in goals), strict=False))


def question(args: argparse.Namespace, space: Space, responses: list[str]) -> dict[str, Any]:
    """Return the space, the goal and the constraints. The goal is about the responses that have none."""
    inputs = dict(zip(space.labels, space.inputs, strict=True))
    changed = _by_name("--scatter", args.scatter, space.labels, partial(_with_scatter, inputs))
    changed |= _by_name("--uncertain", args.uncertain, space.labels, _distribution)
    constraints = _by_name("--constraints", args.constraints, responses, _limits)
    return {
        "bounds": inputs | changed if changed else space,
        "goal": _goal(args.goal, [name for name in responses if name not in constraints]),
        "constraints": constraints,
        "reliability": args.reliability,
        "quantile": args.quantile,
    }


def given(args: argparse.Namespace, space: Space) -> dict[str, Any]:
    """Return the argument `at` of `ask`."""
    return _by_name("--at", args.at, space.labels, partial(_value, dict(zip(space.labels, space.inputs, strict=True))))
