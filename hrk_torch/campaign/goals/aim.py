"""What a campaign is for: its goal, the outputs that the goal is about, and the limits on others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.inputs.arrays.checks import check_choice, check_number
from hrk_torch.inputs.runs.curves import representatives

GOALS = ("emulate", "minimize", "maximize", "contour", "exceedance")
SIGNS = {"minimize": -1, "maximize": 1}
MOST_GOALS = 4
EMBEDDING_DIMENSION = 2
LEAST_FIRST_RUNS = 10
LEAST_UNDER_LIMITS = 14  # since only some of them are feasible. Tuned on the amplifier
BUDGET_PER_FIRST_RUN = 5


@dataclass(frozen=True)
class Aim:
    """The checked arguments of a `Campaign` that have the same names.

    Several goals make the goal "front", and are kept as `directions`.
    """

    goal: str
    threshold: float | None
    output: str | None
    constraints: dict[str, Limits]
    directions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def checked(cls, goal: Any, threshold: float | None, output: str | None, constraints: Any) -> "Aim":
        """Refuse what makes no sense, or does not go together."""
        directions = _directions(goal, output) if isinstance(goal, Mapping) else {}
        if len(directions) == 1:
            output, goal = directions.popitem()
        elif directions:
            goal = "front"
        else:
            check_choice(goal, "goal", GOALS)
        if (goal in ("contour", "exceedance")) != (threshold is not None):
            raise ValueError(
                'goal="exceedance" or goal="contour" needs a threshold, and no other goal takes one. Pass both or '
                "neither."
            )
        if not isinstance(output, str | None):
            raise ValueError(f"output={output!r} is not allowed. Pass the name of one of the simulator's outputs.")
        if not isinstance(constraints, Mapping | None):
            raise ValueError('constraints must be a dict from outputs to (low, high), as in {"power": (None, 3e-3)}.')
        limits = {str(name): _limits(name, pair) for name, pair in (constraints or {}).items()}
        threshold = None if threshold is None else check_number(threshold, "threshold", -math.inf)
        aim = cls(goal, threshold, output, limits, directions)
        if limits and not aim.optimizes:
            raise ValueError('constraints need goal="minimize" or goal="maximize". Change the goal, or drop them.')
        return aim

    @property
    def optimizes(self) -> bool:
        """Whether some runs are better than others."""
        return self.goal in (*SIGNS, "front")

    @property
    def outputs(self) -> list[str]:
        """The outputs that it names."""
        return [name for name in (self.output, *self.directions, *self.constraints) if name is not None]

    def signs(self, names: Sequence[str]) -> dict[str, int]:
        """Return the outputs to improve, each with the factor that makes a better value larger."""
        return {name: SIGNS[way] for name, way in (self.directions or {self.target(names): self.goal}).items()}

    def first_design(self, d: int, is_named: bool, budget: int | None = None) -> int:
        """Return its default size, for d inputs.

        An optimum needs no good fit everywhere, so most of the budget is left for the search. With plain bounds and no
        budget, the size is that of release 0.1.0.
        """
        if d > EMBEDDINGS.most_free_inputs:  # an embedding, which needs no run for each column
            d = EMBEDDING_DIMENSION
        if self.goal == "exceedance":
            return max(2 * d + 2, LEAST_FIRST_RUNS)
        if self.goal == "emulate" or (budget is None and not (self.optimizes and is_named)):
            return 10 * d
        if self.goal == "contour":
            return min(10 * d, max((budget or 0) // 2, 2 * d + 4))
        least = LEAST_UNDER_LIMITS if self.constraints else LEAST_FIRST_RUNS
        return min(2 * d + 4 if is_named else 10 * d, max((budget or 0) // BUDGET_PER_FIRST_RUN, least))

    def implied(self, names: Sequence[str]) -> str | None:
        """Return the output that was named, or else the only one with no constraint, if there is just one."""
        free = [name for name in names if name not in self.constraints]
        return self.output or (free[0] if len(free) == 1 and not self.directions else None)

    def target(self, names: Sequence[str]) -> str:
        """Return the output that the goal is about, or the first of them."""
        if (name := next(iter(self.directions), self.implied(names))) is None:
            raise ValueError(
                f"The runs have the outputs {list(names)}, and goal={self.goal!r} does not say which is meant. "
                "Pass its name as output=. The runs so far are recorded."
            )
        return name

    def serves_all(self, names: Sequence[str]) -> bool:
        """Say whether it is to emulate several outputs."""
        return self.goal == "emulate" and self.output is None and len(names) > 1

    def needed(self, names: Sequence[str], step: int) -> list[str]:
        """Return the outputs that decide a step, the goal's first. Outputs that are all emulated take turns."""
        if self.serves_all(names):
            turns = representatives(names)
            return [turns[step % len(turns)]]
        return list(dict.fromkeys([self.target(names), *self.directions, *self.constraints]))

    def is_feasible(self, values: Mapping[str, Tensor]) -> Tensor:
        """Say which runs gave the outputs that the goal needs, and meet the constraints."""
        is_feasible = torch.stack([values[name].isfinite() for name in self.needed(list(values), 0)]).all(0)
        for name, (low, high) in self.constraints.items():
            is_feasible = is_feasible & (values[name] >= (-math.inf if low is None else low))
            is_feasible = is_feasible & (values[name] <= (math.inf if high is None else high))
        return is_feasible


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
