"""The run that tells most about some weighted points of several outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.base import MultiModelCriterion
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.core.numerics.linalg import TINY


class WeightedNodes(NamedTuple):
    """A model of one output, the `n x d` points at which it decides something, and how much hangs on that."""

    model: Model
    nodes: Tensor
    importance: float


class WeightedVarianceReduction(MultiModelCriterion):
    """The logarithm of the share of each output's variance at its nodes that a run removes, summed by importance."""

    def __init__(self, node_sets: Sequence[WeightedNodes], X_pending: Tensor | None = None) -> None:
        super().__init__(node_sets[0].model)
        self.node_sets = node_sets
        self._beliefs = [belief_of(node_set.model) for node_set in node_sets]
        pairs = zip(self._beliefs, node_sets, strict=True)
        self._weights = [
            node_set.importance / (belief.moments(node_set.nodes)[1].sum() + TINY) for belief, node_set in pairs
        ]
        self.X_pending = X_pending

    def _forget_pending(self) -> None:
        self._given = self._beliefs

    def _believe(self, runs: Tensor) -> None:
        self._given = [one.given(runs) for one in self._given]

    def _quantity(self, X: Tensor) -> Tensor:
        gains = []
        for belief, node_set, weight in zip(self._given, self.node_sets, self._weights, strict=True):
            process = belief.process
            nodes = process.project(belief.units.points(node_set.nodes))
            runs = process.project(belief.units.points(X[:, 0]))
            removed = process.covariance(nodes, runs).square().sum(-2) / (runs.variance + process.update_noise(runs))
            gains.append(weight * removed)
        return torch.stack(gains).sum(0)

    def _score(self, X: Tensor) -> Tensor:
        return (self._quantity(X) + TINY).log()
