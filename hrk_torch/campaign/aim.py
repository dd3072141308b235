"""What a campaign is for: its goal, the output that the goal is about, and the limits on others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from hrk_torch.inputs.checks import check_choice, check_number

GOALS = ("emulate", "minimize", "maximize", "contour")
Limits = tuple[float | None, float | None]


@dataclass(frozen=True)
class Aim:
    """The checked arguments of a `Campaign` that have the same names."""

    goal: str
    threshold: float | None
    output: str | None
    constraints: dict[str, Limits]

    @classmethod
    def checked(cls, goal: str, threshold: float | None, output: str | None, constraints: Any) -> "Aim":
        """Refuse what makes no sense, or does not go together."""
        check_choice(goal, "goal", GOALS)
        if (goal == "contour") != (threshold is not None):
            raise ValueError('goal="contour" needs a threshold, and no other goal takes one. Pass both or neither.')
        if not isinstance(output, str | None):
            raise ValueError(f"output={output!r} is not allowed. Pass the name of one of the simulator's outputs.")
        if not isinstance(constraints, Mapping | None):
            raise ValueError('constraints must be a dict from outputs to (low, high), as in {"power": (None, 3e-3)}.')
        limits = {str(name): _limits(name, pair) for name, pair in (constraints or {}).items()}
        aim = cls(goal, None if threshold is None else check_number(threshold, "threshold", -math.inf), output, limits)
        if limits and not aim.optimizes:
            raise ValueError('constraints need goal="minimize" or goal="maximize". Change the goal, or drop them.')
        return aim

    @property
    def optimizes(self) -> bool:
        """Whether there is a best run."""
        return self.goal in ("minimize", "maximize")

    @property
    def outputs(self) -> list[str]:
        """The outputs that it names."""
        return [name for name in (self.output, *self.constraints) if name is not None]

    @property
    def sign(self) -> int:
        """The factor that makes a better response larger."""
        return -1 if self.goal == "minimize" else 1

    def first_design(self, d: int, is_named: bool) -> int:
        """Return its default size. An optimum needs no good fit everywhere, but plain bounds keep the size of 0.1.0."""
        return 2 * d + 4 if self.optimizes and is_named else 10 * d

    def implied(self, names: Sequence[str]) -> str | None:
        """Return the output that was named, or else the only one with no constraint, if there is just one."""
        free = [name for name in names if name not in self.constraints]
        return self.output or (free[0] if len(free) == 1 else None)

    def target(self, names: Sequence[str]) -> str:
        """Return the output that the goal is about."""
        if (name := self.implied(names)) is None:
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
            return [names[step % len(names)]]
        return list(dict.fromkeys([self.target(names), *self.constraints]))

    def is_feasible(self, values: Mapping[str, Tensor], target: str) -> Tensor:
        """Say which runs gave the goal's output, and are known to meet the constraints."""
        is_feasible = values[target].isfinite()
        for name, (low, high) in self.constraints.items():
            is_feasible = is_feasible & (values[name] >= (-math.inf if low is None else low))
            is_feasible = is_feasible & (values[name] <= (math.inf if high is None else high))
        return is_feasible

    def best_index(self, values: Mapping[str, Tensor], target: str) -> int | None:
        """Return the position of the best feasible run, if there is any."""
        is_feasible = self.is_feasible(values, target)
        merit = torch.where(is_feasible, self.sign * values[target], -math.inf)
        return int(merit.argmax()) if is_feasible.any() else None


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
