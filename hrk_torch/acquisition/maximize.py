"""A seeded search for one point in a box, which leaves the global random state alone."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.designs.hypercubes import sobol, to_box

RAW_SAMPLES, RESTARTS = 256, 4
CELLS = 8.0  # the search's unit of length is this fraction of the box

Allowed = Callable[[Tensor], Tensor]  # from `n x d` points to whether each may be chosen


def maximize(
    acquisition: Callable[[Tensor], Tensor],
    box: Tensor,
    rng: np.random.Generator,
    near: Tensor | None = None,
    allowed: Allowed | None = None,
    start: Tensor | None = None,
) -> Tensor:
    """Return the best `1 x d` point found, polishing the best few of some Sobol points.

    Args:
        acquisition: Scores `n x 1 x d` points.
        box: The `2 x d` bounds.
        rng: The source of the starting points.
        near: Points around which to scatter more starts, where a peak may be too narrow for the rest.
        allowed: Says which points may be returned. If it refuses every start, it is ignored.
        start: The best point of a criterion much like this one. With it, far fewer Sobol points are tried.
    """
    d = box.shape[1]
    starts = sobol(RAW_SAMPLES * (1 + d // 3) // (1 if start is None else 8), box, rng)
    if start is not None:
        starts = torch.cat([start, starts])
    elif near is not None:
        steps = rng.normal(size=(RAW_SAMPLES // 2, d)) * 10 ** rng.uniform(-3.5, -0.7, (RAW_SAMPLES // 2, 1))
        around = near[rng.integers(len(near), size=len(steps)).tolist()]
        starts = torch.cat([starts, (around + box.new_tensor(steps) * (box[1] - box[0])).clamp(box[0], box[1])])

    def best(points: Tensor, count: int) -> Tensor:
        if allowed is not None and (mask := allowed(points)).any():
            points = points[mask]
        with torch.no_grad():
            return points[acquisition(points[:, None]).nan_to_num(-torch.inf).topk(min(count, len(points))).indices]

    starts = best(starts, RESTARTS if start is None else 1)
    x = CELLS * (starts - box[0]) / (box[1] - box[0])
    objective = by_autograd(lambda x, _: -acquisition((box[0] + x / CELLS * (box[1] - box[0]))[:, None]))
    x = minimize(
        objective, x, torch.zeros_like(x), torch.full_like(x, CELLS), 1e-3, iterations=12 if start is None else 4
    )
    return best(torch.cat([to_box(x / CELLS, box), starts]), 1)
