"""The goals by name, and the check of the arguments that state one."""

import math
from collections.abc import Mapping
from typing import Any

from hrk_torch.analysis.design.requirements import (
    SIGNS,
    checked_limits,
    checked_quantile,
    checked_reliability,
    is_target,
)
from hrk_torch.campaign.goals.base import Goal
from hrk_torch.campaign.goals.contour import Contour
from hrk_torch.campaign.goals.emulate import Emulate
from hrk_torch.campaign.goals.exceedance import Exceedance
from hrk_torch.campaign.goals.optimum import Front, SingleOptimum, TargetValue
from hrk_torch.campaign.goals.reliable import ReliableDesign
from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.results import SPACE_FORM
from hrk_torch.inputs.arrays.checks import check_choice, check_number
from hrk_torch.inputs.runs.outputs import checked_outputs
from hrk_torch.inputs.spaces.scatter import has_tolerances, is_uncertain
from hrk_torch.inputs.spaces.space import Space

GOALS: dict[str, type[Goal]] = {
    "emulate": Emulate,
    "minimize": SingleOptimum,
    "maximize": SingleOptimum,
    "contour": Contour,
    "exceedance": Exceedance,
}
MOST_GOALS = 4


def goal_of(
    goal: Any,
    threshold: float | None,
    output: str | None,
    constraints: Any,
    outputs: Any = None,
    reliability: Any = None,
    quantile: Any = None,
    bounds: Any = None,
) -> Goal:
    """Read a campaign's arguments of those names. Refuse what makes no sense, or does not go together."""
    directions = _directions(goal, output) if isinstance(goal, Mapping) else {}
    kind: type[Goal]
    if len(directions) == 1:
        output, goal = directions.popitem()
        kind = TargetValue if is_target(goal) else GOALS[goal]
    elif directions:
        goal = "front"
        kind = Front
    else:
        check_choice(goal, "goal", GOALS)
        kind = GOALS[goal]
    if kind.takes_threshold != (threshold is not None):
        raise ValueError(
            'goal="exceedance" or goal="contour" needs a threshold, and no other goal takes one. Pass both or neither.'
        )
    if kind is TargetValue:
        threshold = goal
        goal = "target"
    if not isinstance(output, str | None):
        raise ValueError(f"output={output!r} is not allowed. Pass the name of one of the simulator's outputs.")
    limits = checked_limits(constraints)
    if limits and not kind.optimizes:
        raise ValueError('constraints need goal="minimize" or goal="maximize". Change the goal, or drop them.')
    threshold = None if threshold is None else check_number(threshold, "threshold", -math.inf)
    chances = checked_reliability(reliability, limits, is_uncertain(bounds))
    spec = GoalSpec(
        goal, threshold, output, limits, directions, checked_outputs(outputs), chances, checked_quantile(quantile)
    )
    return _under_scatter(kind, spec, bounds)(spec)


def _under_scatter(kind: type[Goal], spec: GoalSpec, bounds: Any) -> type[Goal]:
    """Return the goal that counts the scatter, if the arguments ask for that."""
    is_asked = bool(spec.reliability) or spec.quantile is not None or has_tolerances(bounds)
    if not is_asked and not (kind.optimizes and is_uncertain(bounds)):
        return kind
    if not kind.optimizes or spec.directions:
        raise ValueError(
            "Scatter, reliability and quantile need one goal: to minimize, to maximize, or a target value. Change the "
            "goal, and give other outputs constraints; or leave those out."
        )
    if not isinstance(bounds, Mapping | Space):
        raise ValueError(f"reliability and quantile need a space. {SPACE_FORM}")
    return ReliableDesign


def _directions(goal: Mapping[Any, Any], output: str | None) -> dict[str, Any]:
    if not 0 < len(goal) <= MOST_GOALS:
        raise ValueError(f"goal names {len(goal)} outputs. Name 1 to {MOST_GOALS}, and give the others constraints.")
    if output is not None:
        raise ValueError("A goal that is a dict names its own outputs. Leave out output.")
    for name, way in goal.items():
        if is_target(way) and len(goal) > 1:
            raise ValueError(
                f"The target value of {name!r} must be the only goal. Or give it constraints about that value."
            )
        if not is_target(way):
            check_choice(way, f"goal[{name!r}]", tuple(SIGNS))
    return {str(name): way for name, way in goal.items()}
