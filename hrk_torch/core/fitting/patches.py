"""A likelihood for very many sites: the product of those of some patches, each a site's nearest ones."""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.fitting.search import Objective, Optimum, Start
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.numerics.neighbors import Trees

PATCH_SITES = 300
# Patches from all the sites, from a quarter of them, and so on. Noise hides the lengthscales from a small patch.
PATCHES = (16, 6, 3, 2, 1)
TOLERANCE = 5.0
LEAST_START = 1e-7  # of the ratio: at its lower bound the likelihood has no slope


def patch_indices(points: Tensor) -> Tensor:
    """Return the `patches x k` indices of patches of `n x d` points, any first few of which are a fair subset."""
    size = min(PATCH_SITES, len(points))
    first = 0
    patches = []
    for level, most in enumerate(PATCHES):
        n = len(points) // 4**level
        if n >= size:
            count = min(most, math.ceil(n / size))
            patches.append(Trees(points[:n]).nearest(points[first : first + count], size))
            first += count
    return torch.cat(patches)


@dataclass(frozen=True)
class Patches(Regression):
    """Regressions that all belong to one member, and are taken as independent."""

    @property
    def degrees(self) -> int:
        return len(self.y) * super().degrees

    def total(self, terms: Tensor) -> Tensor:
        return terms.sum(0, keepdim=True)

    def select(self, members: Tensor) -> Self:
        return self


class PatchSearch(Objective):
    """Searches one member's patches.

    Args:
        regression: All the sites that the patches use.
        family: The kernels.
        patches: The `patches x k` indices of their sites.
        largest: The size of the largest matrix that the result must keep positive definite.
    """

    def __init__(self, regression: Regression, family: Family, patches: Tensor, largest: int) -> None:
        super().__init__(regression, family)
        self.regression = Patches(**vars(regression.at(patches)))
        if regression.diagonal.held is None:
            self.lower[:, -1].clamp_max_(math.log(least_jitter(largest)))

    @property
    def tolerance(self) -> float:
        return TOLERANCE

    def kernel_from(self, start: Start) -> Optimum:
        """Improve on a fit to fewer sites, which may have taken for noise what was too fine for them."""
        x = self.encode(start._replace(ratio=start.ratio.clamp_min(LEAST_START)))
        shapes = slice(-1 - self.coordinates.sizes[-1], -1)
        x[:, shapes] = x[:, shapes].minimum(self.isotropic(1.0)[:, shapes])  # a rough blend is a local optimum
        is_length = torch.arange(x.shape[-1], device=x.device) < self.coordinates.sizes[0]
        loss = self(x, self.members).loss
        for _ in range(4):
            finer = (x - math.log(4) * is_length).clamp(self.lower, self.upper)
            if not (finer_loss := self(finer, self.members).loss) < loss:
                break
            x = finer
            loss = finer_loss
        return self.optimum(self.descend(x, self.members[:, None] == 0))

    def at(self, start: Start) -> Optimum:
        """Return the likelihood at a start, with no search."""
        return Optimum(start.kernel, self.deviance(self.encode(start)), torch.zeros_like(start.ratio))

    def ratio_from(self, start: Start) -> Deviance:
        """Search for the ratio alone."""
        x = self.encode(start)
        return self.deviance(self.descend(x, torch.arange(x.shape[-1], device=x.device) == x.shape[-1] - 1))
