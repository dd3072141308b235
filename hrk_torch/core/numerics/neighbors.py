"""Finding the nearest of many points, and gathering their values."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from hrk_torch.core.numerics.batches import CHUNK
from hrk_torch.core.numerics.geometry import scattered_order


class Trees:
    """A KD-tree of each member's `batch x n x d` points."""

    def __init__(self, points: Tensor) -> None:
        self.batch = points.shape[:-2]
        self.size = points.shape[-2]
        members = points.detach().reshape(-1, *points.shape[-2:]).cpu().numpy()
        self.trees = [KDTree(one, leafsize=48, balanced_tree=False) for one in members]

    def nearest(self, points: Tensor, count: int) -> Tensor:
        """Return the `batch x q x count` indices of the neighbours of `batch x q x d` points, the nearest first."""
        shape = (*torch.broadcast_shapes(points.shape[:-2], self.batch), points.shape[-2])
        # A point that is not finite gets any neighbours, and then a prediction that is not finite.
        rows = points.detach().nan_to_num(0.0).clamp(-1e100, 1e100).expand(*shape, -1).cpu().numpy()
        owner = np.broadcast_to(np.arange(len(self.trees)).reshape(*self.batch, 1), shape)
        found = np.empty((*shape, count), dtype=np.int64)
        for i, tree in enumerate(self.trees):
            found[owner == i] = tree.query(rows[owner == i], count)[1].reshape(-1, count)
        return torch.as_tensor(found, device=points.device)


def gather(rows: Tensor, indices: Tensor) -> Tensor:
    """Return the `batch x k x c` rows of a `batch x n x c` tensor at `batch x k` indices, without expanding it."""
    batch = rows.shape[:-2]
    n = rows.shape[-2]
    offsets = n * torch.arange(batch.numel(), device=rows.device).view(*batch, 1)
    return rows.reshape(batch.numel() * n, rows.shape[-1])[indices + offsets]


def weighted_sums(rows: Tensor, indices: Tensor, weights: Tensor) -> Tensor:
    """Return `batch x q x c` sums of the `batch x n x c` rows, given `q x batch x k` indices and weights."""
    extra = [1] * (rows.dim() - indices.dim())
    indices, weights = (t.view(len(t), *extra, *t.shape[1:]) for t in (indices, weights))
    if rows.dim() == indices.dim() > 2 and indices.shape[1] == weights.shape[1] == 1 < len(rows):
        # Paths and fantasies share their neighbours. Side by side in memory, they are gathered many times faster.
        sums = weighted_sums(rows.movedim(0, -1).flatten(-2).contiguous(), indices[:, 0], weights[:, 0])
        return sums.unflatten(-1, (-1, len(rows))).movedim(-1, 0)
    size = max(CHUNK // max(weights.shape[1:].numel() * rows.shape[-1], 1), 1)
    parts = zip(weights[..., None, :].split(size), indices.split(size), strict=True)
    return torch.cat([shares @ gather(rows, own) for shares, own in parts])[..., 0, :].movedim(0, -2)


def coarse_to_fine(X: Tensor) -> Tensor:
    """Order `batch x n x d` points so that any first few are a fair subset. Their own order is immaterial."""
    n = X.shape[-2]
    ranks = torch.arange(n, dtype=torch.float64, device=X.device)
    return scattered_order(X)[..., (ranks * (math.sqrt(5) - 1) / 2).frac().argsort()]


def earlier_neighbors(points: Tensor, count: int) -> Iterator[Tensor]:
    """Yield rows of indices: the `count` nearest earlier points, and then the point, for all but the first few.

    The `n x d` points up to `count` have all the earlier ones as neighbours, and are left out.
    """
    start = count + 1
    while start < len(points):
        end = min(math.ceil(1.3 * start), len(points))
        tree = Trees(points[:end])
        for wanted in torch.arange(start, end, device=points.device).split(2**14):
            asked = math.ceil(1.5 * count) + 4
            while len(wanted):
                found = tree.nearest(points[wanted], min(asked, end))
                is_earlier = found < wanted[:, None]
                has_enough = is_earlier.sum(-1) >= count
                kept = found[is_earlier & (is_earlier.cumsum(-1) <= count) & has_enough[:, None]]
                yield torch.cat([kept.view(-1, count), wanted[has_enough, None]], -1)
                wanted = wanted[~has_enough]
                asked = 2 * asked
        start = end
