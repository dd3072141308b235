"""The goals by name, and the check of the arguments that state one."""

import math
from collections.abc import Mapping
from typing import Any

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.campaign.goals.aim import SIGNS, Aim
from hrk_torch.campaign.goals.base import Goal
from hrk_torch.campaign.goals.contour import Contour
from hrk_torch.campaign.goals.emulate import Emulate
from hrk_torch.campaign.goals.exceedance import Exceedance
from hrk_torch.campaign.goals.optimum import Front, SingleOptimum
from hrk_torch.inputs.arrays.checks import check_choice, check_number
from hrk_torch.inputs.runs.outputs import checked_outputs

GOALS: dict[str, type[Goal]] = {
    "emulate": Emulate,
    "minimize": SingleOptimum,
    "maximize": SingleOptimum,
    "contour": Contour,
    "exceedance": Exceedance,
}
MOST_GOALS = 4


def goal_of(goal: Any, threshold: float | None, output: str | None, constraints: Any, outputs: Any = None) -> Goal:
    """Read a campaign's arguments of those names. Refuse what makes no sense, or does not go together."""
    directions = _directions(goal, output) if isinstance(goal, Mapping) else {}
    if len(directions) == 1:
        output, goal = directions.popitem()
    elif directions:
        goal = "front"
    else:
        check_choice(goal, "goal", GOALS)
    kind = Front if directions else GOALS[goal]
    if kind.takes_threshold != (threshold is not None):
        raise ValueError(
            'goal="exceedance" or goal="contour" needs a threshold, and no other goal takes one. Pass both or neither.'
        )
    if not isinstance(output, str | None):
        raise ValueError(f"output={output!r} is not allowed. Pass the name of one of the simulator's outputs.")
    if not isinstance(constraints, Mapping | None):
        raise ValueError('constraints must be a dict from outputs to (low, high), as in {"power": (None, 3e-3)}.')
    limits = {str(name): _limits(name, pair) for name, pair in (constraints or {}).items()}
    if limits and not kind.optimizes:
        raise ValueError('constraints need goal="minimize" or goal="maximize". Change the goal, or drop them.')
    threshold = None if threshold is None else check_number(threshold, "threshold", -math.inf)
    return kind(Aim(goal, threshold, output, limits, directions, checked_outputs(outputs)))


def _directions(goal: Mapping[Any, Any], output: str | None) -> dict[str, str]:
    if not 0 < len(goal) <= MOST_GOALS:
        raise ValueError(f"goal names {len(goal)} outputs. Name 1 to {MOST_GOALS}, and give the others constraints.")
    if output is not None:
        raise ValueError("A goal that is a dict names its own outputs. Leave out output.")
    for name, way in goal.items():
        check_choice(way, f"goal[{name!r}]", tuple(SIGNS))
    return {str(name): way for name, way in goal.items()}


def _limits(name: object, pair: Any) -> Limits:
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
