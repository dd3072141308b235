"""Rare regions of a standard normal distribution: finding them by subset simulation, and then sampling them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.cluster.vq import kmeans, vq
from torch import Tensor

from hrk_torch.core.numerics.geometry import expanded_squares, sobol

Score = Callable[[Tensor], Tensor]  # from `n x d` points to values that are above zero in the region

KEPT = 0.2  # the share of the points that begins each next stage
STAGES = 21  # which reach a chance of 2e-15
SWEEPS = 3
ACCEPTED = 0.4  # the share of moves at which the step is aimed
CLUSTERS = 8
WIDE_SHARE = 0.15  # of the draws, which are spread in every direction in case a part of the region was missed


class Region(NamedTuple):
    """Points of a region, and about its chance. If it was never reached, they are of the last stage on the way."""

    points: Tensor
    chance: float
    is_reached: bool


def find_region(score: Score, count: int, d: int, rng: np.random.Generator, device: torch.device) -> Region:
    """Climb through ever rarer thresholds of a score (Au and Beck 2001), by steps that keep the normal distribution."""
    points = torch.as_tensor(rng.standard_normal((count, d)), device=device)
    values = score(points)
    chance = 1.0
    step = 0.6
    for _ in range(STAGES):
        threshold = float(values.quantile(1 - KEPT))
        is_above = values > min(threshold, 0.0)
        if not is_above.any():
            break
        chance *= float(is_above.double().mean())
        if threshold > 0:
            return Region(points[is_above], chance, True)
        seeds = is_above.nonzero()[:, 0][rng.permutation(count) % int(is_above.sum())]
        points = points[seeds]
        values = values[seeds]
        for _ in range(SWEEPS):
            trial = math.sqrt(1 - step**2) * points + step * points.new_tensor(rng.standard_normal((count, d)))
            trial_values = score(trial)
            moves = trial_values > threshold
            points = torch.where(moves[:, None], trial, points)
            values = torch.where(moves, trial_values, values)
            step = min(step * math.exp(float(moves.double().mean()) - ACCEPTED), 1.0)
    return Region(points, chance, False)


class Proposal(NamedTuple):
    """A mixture of spherical normal distributions, from which to sample in place of the standard one."""

    centres: Tensor
    sd: Tensor
    shares: Tensor

    @classmethod
    def covering(cls, regions: Sequence[Region], rng: np.random.Generator) -> "Proposal":
        """Centre a component of unit variance on each cluster of each region's points, and add a wide one."""
        like = regions[0].points
        centres = []
        shares = []
        for region in regions:
            points = region.points.cpu().numpy()
            own = kmeans(points, min(CLUSTERS, len(points)), iter=1, rng=rng)[0]
            sizes = np.bincount(vq(points, own)[0], minlength=len(own)) ** 0.5  # a small cluster may be undercounted
            centres.append(like.new_tensor(own))
            shares.append(like.new_tensor((1 - WIDE_SHARE) * sizes / sizes.sum() / len(regions)))
        narrow = torch.cat(centres)
        wide = (1 + narrow.square().mean()).sqrt()
        return cls(
            torch.cat([narrow, torch.zeros_like(narrow[:1])]),
            torch.cat([torch.ones_like(narrow[:, 0]), wide[None]]),
            torch.cat([*shares, like.new_tensor([WIDE_SHARE])]),
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return scrambled Sobol points, and weights under which their sums are means under the standard normal."""
        d = self.centres.shape[-1]
        U = sobol(count, d + 1, rng, self.centres.device).clamp(1e-12, 1 - 1e-12)
        component = torch.searchsorted(self.shares.cumsum(0)[:-1], U[:, 0].contiguous())
        points = self.centres[component] + self.sd[component, None] * torch.special.ndtri(U[:, 1:])
        exponents = -expanded_squares(points, self.centres) / (2 * self.sd.square())
        log_density = (self.shares.log() - d * self.sd.log() + exponents).logsumexp(-1)
        return points, (-points.square().sum(-1) / 2 - log_density).exp() / count
