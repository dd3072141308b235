"""The interface of a kind of output."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import Tensor

from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Link, Warp
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.inputs.runs.outputs import Output, Tied, tied_ends
from hrk_torch.models.observations.base import ObservationModel
from hrk_torch.support.words import number

if TYPE_CHECKING:
    from hrk_torch.emulator.choices import Choices, Fitted
    from hrk_torch.emulator.choosing.selection import Setting


@dataclass(frozen=True)
class Series:
    """The runs that have one output, as a flat batch of one in the user's units, and what is known of it."""

    runs: Runs
    declared: Output
    is_random: bool

    @cached_property
    def tied(self) -> list[Tied]:
        """The ends of its values that several sites have, unless its kind is declared to be real."""
        return [] if self.declared.kind == "real" else tied_ends(self.runs.y[0], self.runs.groups.of_run)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Its floor and its ceiling: any that several sites sit on, or else as declared."""
        found = {one.is_greatest: one.value for one in self.tied if not one.is_apart}
        floor = self.declared.floor
        ceiling = self.declared.ceiling
        return max(floor, found.get(False, floor)), min(ceiling, found.get(True, ceiling))

    @property
    def is_on_bound(self) -> Tensor:
        """Which runs sit on one of those."""
        return (self.runs.y[0] == self.bounds[0]) | (self.runs.y[0] == self.bounds[1])


class Kind(ABC):
    """How one output's runs are fitted and read. An instance is a record of tensors, which a file holds."""

    name: ClassVar[str]

    @classmethod
    @abstractmethod
    def suits(cls, series: Series) -> bool:
        """Say whether an output is of this kind, by its values and its declaration."""

    @classmethod
    @abstractmethod
    def select(cls, series: Series, encoding: Encoding, setting: "Setting", sites: Tensor | None) -> "Choices":
        """Make the choices for it, from the given sites or from all. Their block has an instance as its `kind`."""

    @classmethod
    def stored(cls, tensors: dict[str, Any]) -> Self:
        """Rebuild an instance from its tensors, by the names of its fields."""
        return cls(**tensors)

    @abstractmethod
    def condition(self, candidate: "Fitted", warp: Warp, task: Task) -> Process:
        """Return a candidate's posterior under its transform, given runs whose responses are in the user's units."""

    @abstractmethod
    def link(self) -> Link:
        """Return the last map of the output. Its tensors have one entry."""

    @abstractmethod
    def observations(self) -> ObservationModel:
        """Return the observation model."""

    @abstractmethod
    def in_words(self) -> str:
        """Say what it takes the output for."""


def bounds_in_words(floor: float, ceiling: float) -> str:
    """Return a clause on some bounds, or nothing if there are none."""
    ends = [f"{word} {number(end, 6)}" for word, end in (("below", floor), ("above", ceiling)) if math.isfinite(end)]
    return f"never {' or '.join(ends)}" if ends else ""
