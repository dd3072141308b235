"""What runs cost, in runs of a fidelity's last level."""

import math
import statistics
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.inputs.spaces.space import Space


class Costs(NamedTuple):
    """The cost of each level of a space's fidelity, or NaN until that level and the last have been timed."""

    space: Space
    of_level: list[float]

    @classmethod
    def of(cls, space: Space, X: Tensor, seconds: Sequence[float]) -> "Costs":
        """Take the stated costs, or else the median times of some runs."""
        if (fidelity := space.fidelity) is None:
            return cls(space, [1.0])
        costs = fidelity.costs
        if costs is None:
            levels = X[:, space.fidelity_column]
            times = [list(compress(seconds, (levels == level).tolist())) for level in range(len(fidelity.levels))]
            costs = [max(statistics.median(own), 1e-9) if own else math.nan for own in times]
        return cls(space, [*(cost / costs[-1] for cost in costs[:-1]), 1.0])

    def at(self, X: Tensor) -> Tensor:
        """Return the cost of a run at each of `n x d` points. One that is not known counts as the last level's."""
        if self.space.fidelity is None:
            return torch.ones_like(X[:, 0])
        return X.new_tensor(self.of_level).nan_to_num(1.0)[X[:, self.space.fidelity_column].long()]
