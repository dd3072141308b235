"""What a campaign is for: its goal, the outputs that the goal is about, and the limits on others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.analysis.design.requirements import SIGNS
from hrk_torch.inputs.runs.curves import representatives
from hrk_torch.inputs.runs.outputs import Output


@dataclass(frozen=True)
class GoalSpec:
    """The checked arguments of a `Campaign` that have the same names.

    Several goals make the goal "front", and are kept as `directions`. A target value makes it "target", and is
    kept as the `threshold`. `declared` is the argument `outputs`.
    """

    goal: str
    threshold: float | None
    output: str | None
    constraints: dict[str, Limits]
    directions: dict[str, str] = field(default_factory=dict)
    declared: dict[str, Output] = field(default_factory=dict)
    reliability: dict[str, float] = field(default_factory=dict)
    quantile: float | None = None

    @property
    def outputs(self) -> list[str]:
        """The outputs that it names."""
        return [name for name in (self.output, *self.directions, *self.constraints) if name is not None]

    def signs(self, names: Sequence[str]) -> dict[str, int]:
        """Return the outputs to improve, each with the factor that makes a better value, or distance, larger."""
        return {name: SIGNS.get(way, -1) for name, way in (self.directions or {self.target(names): self.goal}).items()}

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
