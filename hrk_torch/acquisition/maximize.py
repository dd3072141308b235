"""A seeded search for one point in a space, which leaves the global random state alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.numerics.programme import PointFunction, Programme
from hrk_torch.inputs.spaces.space import Space

RAW_SAMPLES = 256
RESTARTS = 4
ITERATIONS = 12
CELLS = 8.0  # the search's unit of length is this fraction of the box
CONSTRAINED_RESTARTS = 2  # SciPy takes them one at a time
MARGIN = 1e-9  # by which it aims inside the constraints, since it ends a little outside what it aims at
MOST_MOVES = 20  # of the discrete inputs, one at a time

Allowed = Callable[[Tensor], Tensor]  # from `n x d` points to whether each may be chosen


def among_allowed(points: Tensor, allowed: Allowed | None) -> Tensor:
    """Return the points that are allowed or, if none is, all."""
    is_allowed = None if allowed is None else allowed(points)
    return points[is_allowed] if is_allowed is not None and is_allowed.any() else points


def maximize(
    acquisition: Callable[[Tensor], Tensor],
    space: Space,
    device: torch.device,
    rng: np.random.Generator,
    near: Tensor | None = None,
    allowed: Allowed | None = None,
    start: Tensor | None = None,
    within: Tensor | None = None,
    guide: Programme | None = None,
) -> Tensor:
    """Return the best `1 x d` point found, which keeps the space's constraints.

    The best few of many points are improved: real inputs by gradients, and discrete ones by moving one at a time.

    Args:
        acquisition: Scores `n x 1 x d` points.
        space: Where to search.
        device: Where to make the points.
        rng: The source of the starting points.
        near: Points around which to scatter more starts, where a peak may be too narrow for the rest.
        allowed: Says which points may be returned. If it refuses every start, it is ignored.
        start: The best point of a criterion much like this one. With it, far fewer points are tried.
        within: A `2 x d` part of the space's unit cube. If no start there keeps the constraints, it is ignored.
        guide: A smooth problem whose solution, from the first of `near`, is a further start.
    """
    d = len(space.inputs)
    everywhere = space.sample_unit(RAW_SAMPLES * (1 + d // 3) // (1 if start is None else 8), rng, device)
    cube = torch.stack([torch.zeros_like(everywhere[0]), torch.ones_like(everywhere[0])])
    box = cube if within is None else within
    starts = box[0] + everywhere * (box[1] - box[0])
    if start is not None:
        starts = torch.cat([space.to_unit(start), starts])
    elif near is not None:
        starts = torch.cat([starts, _scattered_about(space.to_unit(near), box, rng)])
    starts = starts[space.keeps(space.from_unit(starts))] if space.constraints else starts
    if not len(starts):
        starts = everywhere
        box = cube

    climb = _Climb(acquisition, space, allowed, box)
    starts = climb.moved(climb.best(starts, RESTARTS if start is None else 1))
    if guide is not None and near is not None:
        guided = climb.solved(guide, space.to_unit(near[0]).clamp(*box))[None]
        starts = climb.best(torch.cat([guided, starts]), RESTARTS + 1)
    iterations = ITERATIONS if start is None else ITERATIONS // 3
    polished = climb.polished(starts, iterations)
    moved = climb.moved(polished)
    if not torch.equal(moved, polished):
        polished = torch.cat([moved, climb.polished(moved, iterations)])
    return space.from_unit(climb.best(torch.cat([polished, starts]), 1))


def _scattered_about(centres: Tensor, box: Tensor, rng: np.random.Generator) -> Tensor:
    count = RAW_SAMPLES // 2
    steps = rng.normal(size=(count, centres.shape[-1])) * 10 ** rng.uniform(-3.5, -0.7, (count, 1))
    return (centres[rng.integers(len(centres), size=count).tolist()] + centres.new_tensor(steps)).clamp(*box)


@dataclass(frozen=True)
class _Climb:
    """Improves `n x d` points of a space's unit cube, within a box. They keep its constraints throughout."""

    acquisition: Callable[[Tensor], Tensor]
    space: Space
    allowed: Allowed | None
    box: Tensor

    def _score(self, U: Tensor) -> Tensor:
        return self.acquisition(self.space.from_unit(U)[:, None])

    def _is_allowed(self, U: Tensor) -> Tensor:
        X = self.space.from_unit(U)
        return self.space.keeps(X) if self.allowed is None else self.space.keeps(X) & self.allowed(X)

    @torch.no_grad()
    def best(self, U: Tensor, count: int) -> Tensor:
        U = among_allowed(U, self._is_allowed)
        return U[self._score(U).nan_to_num(-torch.inf).topk(min(count, len(U))).indices]

    def _free(self, is_discrete: bool) -> list[int]:
        dependents = self.space.rules.dependents if self.space.constraints else []
        return [i for i, one in enumerate(self.space.inputs) if one.is_discrete == is_discrete and i not in dependents]

    def _neighbours(self, u: Tensor) -> Tensor:
        """Return the points that differ from one in a single discrete input."""
        x = self.space.from_unit(u).tolist()
        parts = []
        for i in self._free(is_discrete=True):
            one = self.space.inputs[i]
            values = one.to_unit(u.new_tensor(one.alternatives(x[i]))).clamp(0, 1)
            values = values[(self.box[0, i] <= values) & (values <= self.box[1, i])]
            parts.append(u.repeat(len(values), 1))
            parts[-1][:, i] = values
        return torch.cat(parts)

    @torch.no_grad()
    def moved(self, U: Tensor) -> Tensor:
        """Move each point to its best neighbour, until none is better."""
        U = U.clone()
        moving = list(range(len(U))) if self._free(is_discrete=True) else []
        for _ in range(MOST_MOVES):
            if not moving:
                break
            groups = [torch.cat([U[k, None], self._neighbours(U[k])]) for k in moving]
            options = torch.cat(groups)
            scores = self._score(options).nan_to_num(-torch.inf).masked_fill(~self._is_allowed(options), -torch.inf)
            picks = [int(own.argmax()) for own in scores.split([len(group) for group in groups])]
            U[moving] = torch.stack([group[pick] for group, pick in zip(groups, picks, strict=True)])
            moving = [k for k, pick in zip(moving, picks, strict=True) if pick]
        return U

    def polished(self, U: Tensor, iterations: int) -> Tensor:
        """Follow the gradient in the real inputs."""
        if not self._free(is_discrete=False):
            return U
        if self.space.constraints:
            problem = Programme(lambda X: self.acquisition(X[:, None]), [])
            return torch.stack([self.solved(problem, u) for u in U[:CONSTRAINED_RESTARTS]])
        low, high = (CELLS * end.expand_as(U) for end in self.box)
        objective = by_autograd(lambda x, _: -self._score(x / CELLS))
        return minimize(objective, CELLS * U, low, high, 1e-3, iterations) / CELLS

    def solved(self, problem: Programme, u: Tensor) -> Tensor:
        """Solve a problem in the real inputs, and go back towards the start as far as the space's constraints need."""
        free = torch.tensor(self._free(is_discrete=False), dtype=torch.long, device=u.device)
        if not len(free):
            return u

        def in_cells(function: PointFunction) -> PointFunction:
            return lambda x: function(self.space.from_unit(u.index_put((free,), x / CELLS))[None])[0]

        margins = list(problem.margins)
        if self.space.constraints:
            margins.append(lambda X: self.space.rules.margins(X) - MARGIN)
        own = Programme(in_cells(problem.merit), list(map(in_cells, margins)))
        x = own.solve(CELLS * u[free], CELLS * self.box[:, free])
        end = u.index_put((free,), x / CELLS)
        shares = u.new_tensor([0.0, *np.geomspace(1e-9, 0.5, 30)])[:, None]
        path = torch.cat([torch.lerp(end, u, shares), u[None]])
        return path[self.space.keeps(self.space.from_unit(path)).int().argmax()]
