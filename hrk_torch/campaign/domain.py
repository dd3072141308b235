"""Where a campaign's runs may be: anywhere in a space, or at the points of a pool."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hrk_torch.acquisition.integration import NUM_NODES
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.designs import maxpro, twin
from hrk_torch.designs.hypercubes import sobol
from hrk_torch.inputs.space import Space

OPTIONS = 1024  # among which a run that fills a space is chosen
MAX_NODES = 1024  # of a pool's points, over which a criterion averages


@dataclass(frozen=True)
class Domain:
    """All the points of a space."""

    space: Space
    device: torch.device

    def gaps(self, points: Tensor, runs: Tensor) -> Tensor:
        """Return each point's distance from the nearest run, with the space as the unit cube."""
        if not len(runs):
            return torch.full_like(points[:, 0], torch.inf)
        points, runs = self.space.to_unit(points), self.space.to_unit(runs)
        return torch.cat([distance(part, runs).amin(-1) for part in points.split(4096)])

    def design(self, n: int, seed: int) -> Tensor:
        """Return up to n points that fill it."""
        return maxpro(n, self.space, seed).to(self.device)

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        """Return many of its points. Those that are `spent` may not be run again."""
        return self.space.from_unit(sobol(OPTIONS, len(self.space.inputs), rng, self.device))

    @cached_property
    def nodes(self) -> Tensor:
        """Points whose mean stands for the mean over it."""
        return self.space.from_unit(sobol(NUM_NODES, len(self.space.inputs), 0, self.device))

    @property
    def whole(self) -> Space | None:
        """The space, if every point of it may be run."""
        return self.space


@dataclass(frozen=True)
class Pool(Domain):
    """Some `n x d` points."""

    points: Tensor

    def design(self, n: int, seed: int) -> Tensor:
        return self.points[twin(self.points, min(n, len(self.points)), seed)]

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        unused = self.points[self.gaps(self.points, spent) > 0]
        if not len(unused):
            raise ValueError(
                f"All {len(self.points)} candidates are taken. Ask for fewer runs, or pass noisy=True to repeat them."
            )
        return unused

    @cached_property
    def nodes(self) -> Tensor:
        return self.points if len(self.points) <= MAX_NODES else self.points[twin(self.points, MAX_NODES, 0)]

    @property
    def whole(self) -> None:
        return None
