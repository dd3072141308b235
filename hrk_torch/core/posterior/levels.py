"""The map that brings the runs at each level of a fidelity to the size of those at the last."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.runs import Runs


class LevelSizes(NamedTuple):
    """A response at level l is `shift[l] + size[l] * y`, where y is what is modelled. Tensors are `members x L`."""

    shift: Tensor
    size: Tensor

    def at(self, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `members x q` shifts and sizes, given the indices of q points' levels."""
        is_at = levels.round()[..., None] == torch.arange(self.size.shape[-1], device=levels.device)
        return (is_at * self.shift[..., None, :]).sum(-1), (is_at * self.size[..., None, :]).sum(-1)

    def applied(self, runs: Runs, column: int) -> Runs:
        """Return runs as they are modelled, given the column that has their levels."""
        shift, size = self.at(runs.X[..., runs.groups.of_run, column])
        return runs.rescaled((runs.y - shift) / size, 1 / size)
