"""What a design must achieve, read from a user's arguments."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.inputs.arrays.checks import check_level, check_number, listing

SIGNS = {"minimize": -1, "maximize": 1}
MOST_RELIABLE = 1 - 1e-9


class Requirements(NamedTuple):
    """The goal and the constraints.

    Attributes:
        output: The output that the goal is about.
        goal: "minimize", "maximize", or a target value, from which the distance is minimised.
        quantile: That of the output, or of that distance, which counts. None is the mean.
        limits: The ranges that some outputs must keep.
        reliability: The chance with which each must. One that has none must keep its range on average.
    """

    output: str
    goal: str | float
    quantile: float | None
    limits: Mapping[str, Limits]
    reliability: Mapping[str, float]


def is_target(goal: object) -> bool:
    """Say whether a goal is a value to reach."""
    return isinstance(goal, Real) and not isinstance(goal, bool)


def _pair(name: object, pair: Any) -> Limits:
    try:
        low, high = (
            None if end is None or end == open_end else check_number(end, "a limit", -math.inf)
            for end, open_end in zip(pair, (-math.inf, math.inf), strict=True)
        )
        if (low is not None or high is not None) and (low is None or high is None or low < high):
            return low, high
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The constraint on {name!r} is {pair!r}. Pass (low, high), with low below high and None for one open end."
    )


def checked_limits(constraints: Any) -> dict[str, Limits]:
    """Return a user's argument of that name."""
    if not isinstance(constraints, Mapping | None):
        raise ValueError('constraints must be a dict from outputs to (low, high), as in {"power": (None, 3e-3)}.')
    return {str(name): _pair(name, pair) for name, pair in (constraints or {}).items()}


def checked_reliability(reliability: Any, limits: Mapping[str, Limits], is_needed: bool) -> dict[str, float]:
    """Return a user's argument of that name, for each constraint. It is needed where the inputs scatter."""
    if reliability is None:
        if limits and is_needed:
            raise ValueError(
                "The inputs scatter, so a constraint holds only with some chance. State it, as in reliability=0.999."
            )
        return {}
    if not limits:
        raise ValueError("reliability is the chance with which constraints hold, and there are none. Pass some.")
    chances = dict(reliability) if isinstance(reliability, Mapping) else dict.fromkeys(limits, reliability)
    if chances.keys() != limits.keys():
        raise ValueError(f"reliability must be one chance, or a dict with one for each of {listing(limits)}.")
    for chance in chances.values():
        check_level(chance, "reliability")
        if not 0.5 <= chance <= MOST_RELIABLE:
            raise ValueError(
                f"reliability={chance} is not allowed. It is the chance of holding, and not that of failing: pass 0.5 "
                f"to {MOST_RELIABLE}."
            )
    return {name: float(chances[name]) for name in limits}


def checked_quantile(quantile: Any) -> float | None:
    """Return a user's argument of that name."""
    if quantile is None:
        return None
    check_level(quantile, "quantile")
    return float(quantile)
