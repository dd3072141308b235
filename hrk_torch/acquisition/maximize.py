"""A seeded search for one point in a space, which leaves the global random state alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.designs.hypercubes import sobol
from hrk_torch.inputs.space import Space

RAW_SAMPLES, RESTARTS = 256, 4
CELLS = 8.0  # the search's unit of length is this fraction of the box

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
) -> Tensor:
    """Return the best `1 x d` point found, polishing the best few of some Sobol points.

    Args:
        acquisition: Scores `n x 1 x d` points.
        space: Where to search. Whole numbers and categories stay as they are in the starts.
        device: Where to make the points.
        rng: The source of the starting points.
        near: Points around which to scatter more starts, where a peak may be too narrow for the rest.
        allowed: Says which points may be returned. If it refuses every start, it is ignored.
        start: The best point of a criterion much like this one. With it, far fewer Sobol points are tried.
    """
    d = len(space.inputs)
    starts = sobol(RAW_SAMPLES * (1 + d // 3) // (1 if start is None else 8), d, rng, device)
    if start is not None:
        starts = torch.cat([space.to_unit(start), starts])
    elif near is not None:
        steps = rng.normal(size=(RAW_SAMPLES // 2, d)) * 10 ** rng.uniform(-3.5, -0.7, (RAW_SAMPLES // 2, 1))
        around = space.to_unit(near)[rng.integers(len(near), size=len(steps)).tolist()]
        starts = torch.cat([starts, (around + starts.new_tensor(steps)).clamp(0, 1)])

    def best(units: Tensor, count: int) -> Tensor:
        units = among_allowed(units, allowed and (lambda units: allowed(space.from_unit(units))))
        with torch.no_grad():
            scores = acquisition(space.from_unit(units)[:, None]).nan_to_num(-torch.inf)
        return units[scores.topk(min(count, len(units))).indices]

    starts = best(starts, RESTARTS if start is None else 1)
    objective, x = by_autograd(lambda x, _: -acquisition(space.from_unit(x / CELLS)[:, None])), CELLS * starts
    x = minimize(
        objective, x, torch.zeros_like(x), torch.full_like(x, CELLS), 1e-3, iterations=12 if start is None else 4
    )
    return space.from_unit(best(torch.cat([x / CELLS, starts]), 1))
