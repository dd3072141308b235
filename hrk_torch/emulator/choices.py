"""What an `Emulator` has fitted, and the posterior that follows from it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.basis import BasisProcess, OutputBasis
from hrk_torch.core.posterior.ensemble import Ensemble, runs_of_parts
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Rewarping, Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.stack import StackedParts
from hrk_torch.emulator.choosing import rare_levels
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.choosing.structures import Task
from hrk_torch.emulator.encoding import Encoding


class Fitted(NamedTuple):
    """One candidate's fit, its `batch` weights, and its scale of the response unless that is the common one."""

    fit: Fit
    weight: Tensor
    warp: Warp | None = None


@dataclass(frozen=True)
class Choices:
    """Every choice. With a basis, the candidates and the departure are those of its components.

    Attributes:
        encoding: The map of the inputs.
        warp: The common scale of the response: that of the heaviest candidate.
        candidates: Those that have some weight, by name.
        departure: The coefficients of a `Departure`, if a category has rare levels.
        basis: What the outputs share.
        contradicted: The `batch x d` mask of the encoded inputs whose derivatives were set aside, if any were given.
        sizes: The map of a fidelity's levels, which comes before the warp.
    """

    encoding: Encoding
    warp: Warp
    candidates: dict[str, Fitted]
    departure: Tensor | None = None
    basis: OutputBasis | None = None
    contradicted: Tensor | None = None
    sizes: LevelSizes | None = None

    @property
    def weights(self) -> Tensor:
        """The `batch x K` weights."""
        return torch.stack([one.weight for one in self.candidates.values()], -1)

    @property
    def rewarping(self) -> Rewarping | None:
        """The maps from the candidates' scales to the common one, unless they change nothing."""
        if all(one.warp is None for one in self.candidates.values()):
            return None
        own = map_tensors(_stack, *(one.warp or self.warp for one in self.candidates.values()))
        return Rewarping(own.prepared(), map_tensors(_stack, self.warp).prepared())

    def in_use(self) -> "Choices":
        """Drop the candidates that have no weight in any member."""
        return replace(self, candidates={name: one for name, one in self.candidates.items() if one.weight.any()})

    def mixture(self, task: Task) -> Ensemble:
        """Return the candidates' posterior, given runs on the common scale."""
        rewarping = self.rewarping
        task = replace(task, fidelity=self.encoding.fidelity_columns)
        own_runs = runs_of_parts(task.runs, rewarping, len(self.candidates))
        parts = [
            CANDIDATES[name].structure.condition(one.fit, replace(task, runs=runs))
            for (name, one), runs in zip(self.candidates.items(), own_runs, strict=True)
        ]
        sites = max(parts, key=lambda part: part.prior.noise is not None).sites
        stacked = StackedParts.of(parts)
        if rewarping is not None:
            noise = Ensemble(stacked, self.weights, sites, rewarping).run_variances(task.runs.X)
            sites = task.runs.merge(task.runs.variances(noise))
        departure = None if self.departure is None else rare_levels.departure(self.departure, sites, self.encoding)
        return Ensemble(stacked, self.weights, sites, rewarping, departure)

    def posterior(self, task: Task) -> Process:
        """Return the posterior of the outputs, given runs on the common scale."""
        if (basis := self.basis) is None:
            return self.mixture(task)
        runs = task.runs
        components = self.mixture(replace(task, runs=Runs(basis.points(runs.X), runs.groups, basis.scores(runs.y))))
        noise = BasisProcess(components, basis, runs.merge()).noise(runs.X)
        return BasisProcess(components, basis, runs.merge(runs.variances(noise)))


def _stack(*tensors: Tensor) -> Tensor:
    return torch.stack(tensors, -2)
