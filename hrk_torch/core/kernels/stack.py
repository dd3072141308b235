"""K kernels as one, whose tensors have a dimension K after the batch."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.kernels.correlations import Correlation
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import Bend, BendMap, bent
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.linalg import inner


class KernelGroup(NamedTuple):
    """Consecutive kernels that have one correlation function. Bent points less `centre`, times `rows'`, are scaled."""

    correlation: Correlation
    count: int  # type: ignore[assignment]
    centre: Tensor  # `batch x k x 1 x d`
    rows: Tensor  # `batch x k x D x d`
    shape: Tensor


class KernelStack(NamedTuple):
    """Kernels with fewer bends or ridges than others are padded with some that change nothing."""

    bends: tuple[BendMap, ...]
    groups: tuple[KernelGroup, ...]

    @classmethod
    def of(cls, kernels: Sequence[Stationary], sites: Tensor) -> "KernelStack":
        """Stack the kernels of some `batch x n x d` sites."""
        batch = sites.shape[:-2]
        kernels = [map_tensors(lambda tensor: tensor.detach(), kernel) for kernel in kernels]
        straight = Bend.on_unit_cube(torch.zeros_like(sites[..., 0, :]))
        bends = []
        for i in range(max(len(kernel.bends) for kernel in kernels)):
            own = (kernel.bends[i] if i < len(kernel.bends) else straight for kernel in kernels)
            bends.append(
                map_tensors(lambda *rows: torch.stack([row.expand(*batch, -1) for row in rows], -2), *own).prepared()
            )
        groups = []
        for correlation, members in groupby(kernels, lambda kernel: kernel.correlation):
            some = list(members)
            rows = [_rows(kernel).expand(*batch, -1, -1) for kernel in some]
            size = max(one.shape[-2] for one in rows)
            groups.append(
                KernelGroup(
                    correlation,
                    len(some),
                    torch.stack([bent(sites, kernel.bends).mean(-2, keepdim=True) for kernel in some], -3),
                    torch.stack([pad(one, (0, 0, 0, size - one.shape[-2])) for one in rows], -3),
                    torch.stack([kernel.shape.expand(*batch, kernel.shape.shape[-1]) for kernel in some], -2),
                )
            )
        return cls(tuple(bends), tuple(groups))

    def bent(self, X: Tensor) -> Tensor:
        """Bend `batch x K x q x d` points, whose K may be 1."""
        X = bent(X, self.bends)
        return X.expand(*X.shape[:-3], sum(group.count for group in self.groups), -1, -1)

    def scaled(self, points: Tensor) -> tuple[Tensor, ...]:
        """Return bent points as each group's correlation function takes them."""
        parts = points.split_with_sizes([group.count for group in self.groups], -3)
        return tuple(inner(part - group.centre, group.rows) for group, part in zip(self.groups, parts, strict=True))

    def correlations(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        """Return the `batch x K x q x n` correlations between two sets of scaled points."""
        triples = zip(self.groups, first, second, strict=True)
        parts = [group.correlation.quickly(a, b, group.shape) for group, a, b in triples]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -3)


def _rows(kernel: Stationary) -> Tensor:
    rows = torch.diag_embed(1 / kernel.lengthscale)
    return rows if kernel.ridges is None else torch.cat([rows, kernel.ridges.mT], -2)
