"""Where a campaign's runs may be: anywhere in a space, or at the points of a pool."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hrk_torch.acquisition.integration import NUM_NODES
from hrk_torch.core.numerics.geometry import distance, input_box
from hrk_torch.designs import maxpro, twin
from hrk_torch.inputs.arrays.checks import Array, as_columns, listing
from hrk_torch.inputs.arrays.frames import column_names
from hrk_torch.inputs.spaces.kinds import held_at
from hrk_torch.inputs.spaces.space import Space, as_space

OPTIONS = 1024  # among which a run that fills a space is chosen
MAX_NODES = 1024  # of a pool's points, over which a criterion averages


class SpaceUsedUp(ValueError):
    """Every point of a pool or of a grid has been run, and a repeat would tell nothing."""


@dataclass(frozen=True)
class Domain:
    """All the points of a space. If some inputs are given for one proposal, `free` is the domain without that."""

    space: Space
    device: torch.device
    free: "Domain | None" = field(default=None, kw_only=True)

    def given(self, at: Any) -> Self:
        """Return the part in which some inputs have the values in a user's dict."""
        space = self.space
        if not isinstance(at, Mapping) or not set(at) <= set(space.labels):
            raise ValueError(f"at={at!r} is not allowed. Pass a dict of values for some of {listing(space.labels)}.")
        pairs = zip(space.labels, space.inputs, strict=True)
        inputs = tuple(held_at(name, one, at[name]) if name in at else one for name, one in pairs)
        space = replace(space, inputs=inputs, constraints=()).constrained(space.constraints)
        if not space.dimension:
            raise ValueError("With at=, no input is left to choose. Record that run with add_pending, or tell it.")
        return replace(self, space=space, free=self)

    def moved(self, X: Tensor) -> Tensor:
        """Return the same points with any given inputs at their values."""
        if self.free is None:
            return X
        is_given = X.new_tensor([a != b for a, b in zip(self.space.inputs, self.free.space.inputs, strict=True)]).bool()
        values = torch.stack([one.from_unit(X.new_tensor(0.5)) for one in self.space.inputs])
        return self.space.conditions.at_rest(torch.where(is_given, values, X))

    def inside(self, X: Tensor) -> Tensor:
        """Return some points as runs: within the ranges, and only those that keep the constraints."""
        X = self.space.conditions.at_rest(self.moved(X.clamp(*self.space.box(X.device))))
        return X[self.space.keeps(X)]

    def gaps(self, points: Tensor, runs: Tensor) -> Tensor:
        """Return each point's distance from the nearest run, with the space as the unit cube."""
        if not len(runs):
            return torch.full_like(points[:, 0], torch.inf)
        space = (self.free or self).space
        points = space.to_unit(points)
        runs = space.to_unit(runs)
        return torch.cat([distance(part, runs).amin(-1) for part in points.split(4096)])

    def design(self, n: int, seed: int) -> Tensor:
        """Return up to n points that fill it."""
        return maxpro(n, self.space, seed).to(self.device)

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        """Return many of its points. Those that are `spent` may not be run again."""
        return self.space.sample(OPTIONS, rng, self.device)

    def at_level(self, points: Tensor, level: int) -> Tensor:
        """Return those of some points that may be run at a level of the fidelity, at that level."""
        return self.space.at_level(points, level)

    def level_options(self, level: int, rng: np.random.Generator) -> Tensor:
        """Return many of its points at a level of the fidelity."""
        return self.space.at_level(self.space.sample(OPTIONS, rng, self.device), level)

    @property
    def centre(self) -> Tensor:
        """Its middle, as `1 x d`, or `0 x d` if that may not be run."""
        middle = self.space.from_unit(torch.full_like(self.space.box(self.device)[:1], 0.5))
        return middle[self.space.keeps(middle)]

    @cached_property
    def nodes(self) -> Tensor:
        """Points whose mean stands for the mean over it."""
        return self.space.sample(NUM_NODES, 0, self.device)

    @property
    def whole(self) -> Space | None:
        """The space, if every point of it may be run."""
        return self.space

    @property
    def digest(self) -> str | None:
        """What a journal keeps, to know a pool again."""
        return None


@dataclass(frozen=True)
class Pool(Domain):
    """Those of some `n x d` candidates that keep the space's constraints."""

    candidates: Tensor

    @cached_property
    def points(self) -> Tensor:
        """The candidates that may be run, at the last level of any fidelity."""
        return self._kept[self.space.is_at_last_level(self._kept)]

    @cached_property
    def _kept(self) -> Tensor:
        points = self.candidates[self.space.keeps(self.candidates, are_rounded=True)]
        return points if self.free is None else points[self.space.holds(self.space.at_level(points))]

    def given(self, at: Any) -> Self:
        pool = super().given(at)
        if not len(pool.points):
            raise ValueError(f"No candidate has {at}. Pass values that some have.")
        return pool

    def _of_level(self, level: int) -> Tensor:
        """Candidates that are all of the last level may be run at any."""
        if len(self.points) == len(self._kept):
            return self.space.at_level(self.points, level)
        return self._kept[self._kept[:, self.space.fidelity_column] == level]

    def at_level(self, points: Tensor, level: int) -> Tensor:
        points = self.space.at_level(points, level)
        return points[self.gaps(points, self._of_level(level)) == 0]

    def level_options(self, level: int, rng: np.random.Generator) -> Tensor:
        points = self._of_level(level)
        return points[rng.permutation(len(points))[:OPTIONS].tolist()]

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.candidates.cpu().numpy().astype("<f8").tobytes()).hexdigest()

    def design(self, n: int, seed: int) -> Tensor:
        return self.points[twin(self.points, min(n, len(self.points)), seed)]

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        unused = self.points[self.gaps(self.points, spent) > 0]
        if not len(unused):
            raise SpaceUsedUp(
                f"All {len(self.points)} candidates are taken. Ask for fewer runs, or pass noisy=True to repeat them."
            )
        return unused

    @property
    def centre(self) -> Tensor:
        return self.points[:0]

    @cached_property
    def nodes(self) -> Tensor:
        return self.points if len(self.points) <= MAX_NODES else self.points[twin(self.points, MAX_NODES, 0)]

    @property
    def whole(self) -> None:
        return None


def domain_of(bounds: Array | None, candidates: Array | None, input_constraints: Sequence[str] | None) -> Domain:
    """Check a campaign's arguments of those names."""
    is_named = isinstance(bounds, Mapping | Space)
    if (bounds is None) == (candidates is None) and not is_named:
        raise ValueError("Pass either bounds, to search a box, or candidates, to choose from a pool.")
    if candidates is None:
        space = as_space(bounds).constrained(input_constraints)
        if not space.dimension:
            raise ValueError("Every input is held, or follows from the constraints. Leave one free to be chosen.")
        return Domain(space, space.box(bounds.device if isinstance(bounds, Tensor) else None).device)
    points = as_space(bounds).points(candidates, "candidates") if is_named else as_columns(candidates, "candidates")
    points = points.detach().clone()
    if points.dim() != 2 or not points.numel():
        raise ValueError(f"candidates has shape {tuple(points.shape)}. Pass an `n x d` array with at least one row.")
    space = as_space(bounds) if is_named else replace(as_space(input_box(points)), names=column_names(candidates))
    if is_named and not (is_inside := space.holds(space.at_level(points))).all():
        rows = listing((~is_inside).nonzero()[:, 0].tolist())
        raise ValueError(f"Row(s) {rows} of candidates lie outside the space. Widen it, or drop them.")
    pool = Pool(space.constrained(input_constraints), points.device, points)
    if not len(pool.points):
        raise ValueError(
            "None of the candidates keeps the input_constraints, at the last level of any fidelity. Check those, or "
            "add candidates."
        )
    return pool
