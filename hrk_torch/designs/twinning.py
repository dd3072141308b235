"""Subsets that have the distribution of the whole (Vakayil and Joseph 2022)."""

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.spatial import KDTree
from torch import Tensor

from hrk_torch.core.numerics.geometry import Seed
from hrk_torch.designs.hypercubes import Matrix, latin_hypercube
from hrk_torch.inputs.arrays.checks import Array, as_columns, check_count
from hrk_torch.inputs.spaces.space import as_space


class _Remaining:
    """Nearest neighbours among the points not yet removed. A KD-tree cannot delete, so it is rebuilt as it empties."""

    def __init__(self, points: Matrix) -> None:
        self.points = points
        self.alive = np.ones(len(points), dtype=bool)
        self.count = len(points)
        self._rebuild()

    def _rebuild(self) -> None:
        self.indices = np.flatnonzero(self.alive)
        self.tree = KDTree(self.points[self.indices])

    def take_nearest(self, point: Matrix, k: int) -> NDArray[np.intp]:
        if self.count < 0.8 * len(self.indices):
            self._rebuild()
        reach = k
        found = self.indices[:0]
        while len(found) < k:
            reach = min(2 * reach + 2, len(self.indices))
            found = self.indices[np.atleast_1d(self.tree.query(point, reach)[1])]
            found = found[self.alive[found]]
        self.alive[found[:k]] = False
        self.count -= k
        return found[:k]


def twin(points: Array, n: int, seed: Seed = None) -> Tensor:
    """Return the indices of n of the `N x d` points, chosen to have their distribution.

    The walk keeps one point, drops its nearest neighbours, and moves on to the point nearest the last of them.
    The seed picks where it starts.
    """
    check_count(n, "n")
    table = as_columns(points, "points")
    if table.dim() != 2 or n > len(table):
        raise ValueError(f"Cannot choose n={n} rows from points of shape {tuple(table.shape)}. Pass at least n rows.")
    values = table.detach().cpu().numpy()
    spread = values.std(0)
    values = (values - values.mean(0)) / np.where(spread > 0, spread, 1)
    remaining = _Remaining(values)
    last = int(np.random.default_rng(seed).integers(len(values)))
    chosen = []
    for size in np.diff(np.arange(n + 1) * len(values) // n):
        last = remaining.take_nearest(values[last], 1)[0]
        chosen.append(last)
        if size > 1:
            last = remaining.take_nearest(values[last], size - 1)[-1]
    return torch.tensor(chosen, device=table.device)


def twinned_candidates(bounds: Array, n: int | None = None, seed: Seed = None) -> Tensor:
    """Return the candidate set of Wang and Joseph (2025, section 4): a Latin hypercube of 10 n points, twinned to n.

    The default n is `100 (d + 1)^2`.
    """
    space = as_space(bounds)
    rng = np.random.default_rng(seed)
    n = 100 * (len(space.inputs) + 1) ** 2 if n is None else n
    check_count(n, "n")
    points = (
        space.sample(10 * n, rng, torch.device("cpu")) if space.constraints else latin_hypercube(10 * n, bounds, rng)
    )
    return points[twin(points if space.is_plain else space.to_unit(points), n, rng)]
