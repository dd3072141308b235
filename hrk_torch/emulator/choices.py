"""What an `Emulator` has fitted, and the posterior that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.numerics.batches import Members, map_tensors
from hrk_torch.core.posterior.basis import BasisProcess, OutputBasis
from hrk_torch.core.posterior.ensemble import Ensemble, runs_of_parts
from hrk_torch.core.posterior.joined import JoinedProcess, Partition, listed
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Link, Rewarping, Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.stack import StackedParts
from hrk_torch.emulator.choosing import rare_levels
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Form, Task
from hrk_torch.emulator.kinds.base import Kind

T = TypeVar("T")


def of_outputs(record: T, outputs: Members, batch_dims: int = 0) -> T:
    """Keep some outputs in every tensor of a record. They are the dimension after the batch."""
    return map_tensors(itemgetter((*[slice(None)] * batch_dims, outputs)), record)


class Fitted(NamedTuple):
    """A candidate's form and fit, its `batch` weights, and its warp unless that is the common one."""

    form: Form
    fit: Fit
    weight: Tensor
    warp: Warp | None = None


@dataclass(frozen=True)
class Block:
    """Outputs that are fitted together. With a basis, the candidates and the departure are those of its components.

    Attributes:
        candidates: Those that have some weight, by name.
        departure: The coefficients of a `Departure`, if a category has rare levels.
        basis: What the outputs share.
        kind: That of a lone output which is not an ordinary one.
    """

    candidates: dict[str, Fitted]
    departure: Tensor | None = None
    basis: OutputBasis | None = None
    kind: Kind | None = None

    @property
    def weights(self) -> Tensor:
        """The `batch x K` weights."""
        return torch.stack([one.weight for one in self.candidates.values()], -1)

    def in_use(self) -> "Block":
        """Drop the candidates that have no weight in any member."""
        return replace(self, candidates={name: one for name, one in self.candidates.items() if one.weight.any()})

    def keeping(self, outputs: Members, runs: Runs) -> "Block":
        """Return the block of some of its outputs, given the runs of all under their common warp."""
        if self.basis is None:
            return of_outputs(self, outputs, self.weights.dim() - 2).in_use()
        return replace(self, basis=self.basis.keeping(outputs, runs))

    def rewarping(self, common: Warp) -> Rewarping | None:
        """Return the maps from the candidates' transforms to the common one, unless they change nothing."""
        if all(one.warp is None for one in self.candidates.values()):
            return None
        own = map_tensors(_stack, *(one.warp or common for one in self.candidates.values()))
        return Rewarping(own.prepared(), map_tensors(_stack, common).prepared())

    def _mixture(self, task: Task, Y: Tensor, common: Warp, encoding: Encoding) -> Ensemble:
        rewarping = self.rewarping(common)
        candidates = self.candidates.values()
        if self.kind is None:
            pairs = zip(candidates, runs_of_parts(task.runs, rewarping, len(candidates)), strict=True)
            parts = [one.form.condition(one.fit, replace(task, runs=runs)) for one, runs in pairs]
        else:
            given = replace(task, runs=replace(task.runs, y=Y))
            parts = [self.kind.condition(one, one.warp or common, given) for one in candidates]
        sites = max(parts, key=lambda part: part.prior.noise is not None).sites
        stacked = StackedParts.of(parts)
        if rewarping is not None:
            noise = Ensemble(stacked, self.weights, sites, rewarping).run_variances(task.runs.X)
            sites = task.runs.merge(task.runs.variances(noise))
        departure = None if self.departure is None else rare_levels.departure(self.departure, sites, encoding)
        return Ensemble(stacked, self.weights, sites, rewarping, departure)

    def posterior(self, task: Task, Y: Tensor, common: Warp, encoding: Encoding) -> Process:
        """Return its outputs' posterior, given their runs under the common warp and their responses Y as they are."""
        if (basis := self.basis) is None:
            return self._mixture(task, Y, common, encoding)
        runs = task.runs
        components = self._mixture(replace(task, runs=basis.scores(runs)), Y, common, encoding)
        noise = BasisProcess(components, basis, runs.merge()).noise(runs.X)
        return BasisProcess(components, basis, runs.merge(runs.variances(noise)))


@dataclass(frozen=True)
class Choices:
    """Every choice. Apart from those within the blocks, the tensors have every output.

    Attributes:
        encoding: The map of the inputs.
        warp: The common warp of each response: that of its heaviest candidate.
        blocks: The blocks of outputs.
        partition: The outputs of each block, if there are several blocks.
        contradicted: The `batch x d` mask of the encoded inputs whose derivatives were set aside, if any were given.
        sizes: The map of a fidelity's levels, which comes before the warp.
        link: The last map of each output, if any has bounds.
    """

    encoding: Encoding
    warp: Warp
    blocks: tuple[Block, ...]
    partition: Partition | None = None
    contradicted: Tensor | None = None
    sizes: LevelSizes | None = None
    link: Link | None = None

    @classmethod
    def joined(cls, parts: Sequence["Choices"], outputs: Sequence[list[int]], encoding: Encoding) -> "Choices":
        """Put together the choices for flat batches of some outputs, each of which is one block."""
        if len(parts) == 1:
            return parts[0]
        flat = Partition(outputs)
        warp = map_tensors(lambda *tensors: flat.join(tensors), *(part.warp for part in parts))
        contradicted = None
        if masks := [part.contradicted for part in parts if part.contradicted is not None]:
            none = [masks[0].new_zeros(len(own), masks[0].shape[-1]) for own in outputs]
            pairs = zip(parts, none, strict=True)
            contradicted = flat.join(zeros if part.contradicted is None else part.contradicted for part, zeros in pairs)
        blocks = [
            part.block if len(own) > 1 else of_outputs(part.block, 0) for part, own in zip(parts, outputs, strict=True)
        ]
        return cls(encoding, warp, tuple(blocks), partition_of(outputs), contradicted)

    @property
    def block(self) -> Block:
        """The only block."""
        (block,) = self.blocks
        return block

    @property
    def is_plain(self) -> bool:
        """Whether the outputs are one block of ordinary ones, with no basis."""
        return self.partition is None and self.block.basis is None and self.block.kind is None

    @property
    def candidates(self) -> dict[str, Fitted]:
        """Those of the only block."""
        return self.block.candidates

    @property
    def basis(self) -> OutputBasis | None:
        """That of the first block that has one."""
        return next((block.basis for block in self.blocks if block.basis is not None), None)

    def outputs(self, count: int) -> list[list[int]]:
        """Return the outputs of each block, given how many there are in all."""
        return [list(range(count))] if self.partition is None else list(map(listed, self.partition.blocks))

    def posterior(self, task: Task, Y: Tensor) -> Process:
        """Return the posterior of the outputs, given runs under the common warp and their responses Y as they are."""
        if self.partition is None:
            return self.block.posterior(task, Y, self.warp, self.encoding)
        processes = []
        for block, own in zip(self.blocks, self.partition.blocks, strict=True):
            part = replace(task, runs=task.runs.of_members(own))
            processes.append(block.posterior(part, Y[..., own, :], of_outputs(self.warp, own), self.encoding))
        return JoinedProcess(self.partition, processes)

    def kinds(self, count: int) -> dict[int, Kind]:
        """Return the kinds of those of so many outputs that are not ordinary."""
        pairs = zip(self.blocks, self.outputs(count), strict=True)
        return {outputs[0]: block.kind for block, outputs in pairs if block.kind is not None}

    def keeping(self, outputs: list[int], runs: Runs) -> "Choices":
        """Return the choices for some of several outputs, given the runs of all under the common warp."""
        blocks = []
        places = []
        for block, own in zip(self.blocks, self.outputs(runs.y.shape[-2]), strict=True):
            if found := [place for place, output in enumerate(outputs) if output in own]:
                within = _members([own.index(outputs[place]) for place in found])
                blocks.append(block.keeping(within, runs.of_members(own)) if len(own) > 1 else block)
                places.append(found)
        by_output = self.encoding, self.warp, self.contradicted, self.sizes, self.link
        encoding, warp, contradicted, sizes, link = of_outputs(by_output, _members(outputs), self.warp.power.dim() - 2)
        return Choices(encoding, warp, tuple(blocks), partition_of(places), contradicted, sizes, link)

    def in_use(self) -> "Choices":
        """Drop the candidates that have no weight in any member."""
        return replace(self, blocks=tuple(block.in_use() for block in self.blocks))

    def with_runs(self, is_kept: Tensor) -> "Choices":
        """Return the choices for the runs in a mask."""
        blocks = (replace(block, basis=block.basis and block.basis.with_runs(is_kept)) for block in self.blocks)
        return replace(self, blocks=tuple(blocks))


def _members(outputs: list[int]) -> Members:
    """A lone output has no dimension of its own."""
    return outputs if len(outputs) > 1 else outputs[0]


def partition_of(outputs: Sequence[list[int]]) -> Partition | None:
    """Return the partition into some blocks of outputs, or None for one block."""
    return Partition(list(map(_members, outputs))) if len(outputs) > 1 else None


def _stack(*tensors: Tensor) -> Tensor:
    return torch.stack(tensors, -2)
