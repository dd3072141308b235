"""A trust-region search without derivatives, for a few smooth functions that are cheap only in batches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY

Functions = Callable[[Tensor], Tensor]  # from `k x d` points of the unit cube to a cost and c margins at each

FIRST_RADIUS = 0.08
LARGEST_RADIUS = 0.25
PENALTY = 10.0  # of the distance to a margin's zero, against a distance down the cost's slope
TOLERATED = 5e-4  # the distance outside the margins that counts as none
STRIDES = (1.0, 0.6, 0.3)  # of a step, which are all tried


class Solution(NamedTuple):
    """Where a search ends.

    Attributes:
        point: In the unit cube.
        values: The cost and the margins there.
        slopes: How fast each of those changes nearby.
    """

    point: Tensor
    values: Tensor
    slopes: Tensor

    @property
    def violation(self) -> float:
        """About how far it lies outside the margins."""
        distance = float((-self.values[1:] / self.slopes[1:]).clamp_min(0).sum())
        return distance if distance > TOLERATED else 0.0

    @property
    def rank(self) -> tuple[float, float]:
        """What orders solutions, from the best."""
        return self.violation, float(self.values[0])


def _step(values: Tensor, gradients: Tensor, curvatures: Tensor, box: Tensor) -> Tensor:
    """Minimise the penalised cost of separable quadratics within a box about zero. Each margin has a slack."""
    f, G, H = (part.cpu().numpy() for part in (values, gradients.T, curvatures.T))
    d = G.shape[1]
    c = len(f) - 1

    def cost(x: NDArray[Any]) -> tuple[float, NDArray[Any]]:
        step = x[:d]
        return (G[0] + H[0] * step / 2) @ step + PENALTY * x[d:].sum(), np.r_[G[0] + H[0] * step, np.full(c, PENALTY)]

    margins = {
        "type": "ineq",
        "fun": lambda x: f[1:] + (G[1:] + H[1:] * x[:d] / 2) @ x[:d] + x[d:],
        "jac": lambda x: np.c_[G[1:] + H[1:] * x[:d], np.eye(c)],
    }
    start = np.r_[np.zeros(d), np.maximum(-f[1:], 0)]
    bounds = [*box.T.tolist(), *[(0, None)] * c]
    found = optimize.minimize(cost, start, jac=True, method="SLSQP", bounds=bounds, constraints=[margins] if c else [])
    return values.new_tensor(found.x[:d]).nan_to_num().clamp(*box)


def descend(functions: Functions, start: Tensor, cells: Tensor, precision: float, iterations: int) -> Solution:
    """Minimise the cost, keeping the margins at or above zero.

    Each step fits quadratics through probes at the edge of the region, which smooths over small kinks and steps. No
    input is probed closer than its entry in `cells`, and one whose entry is infinite is held.
    """
    free = cells.isfinite().nonzero()[:, 0]
    axes = torch.eye(len(start), dtype=start.dtype, device=start.device)[free]
    point = start
    values = functions(point[None])[0]
    slopes = torch.ones_like(values)
    radius = FIRST_RADIUS
    for _ in range(iterations if len(free) else 0):
        reach = cells[free].clamp(radius, 0.5)
        x = point[free]
        first = torch.where(x - reach < 0, 2 * reach, -reach).minimum(1 - x)
        second = torch.where(x + reach > 1, -2 * reach, reach).maximum(-x)
        first = torch.where(first == second, -x, first)
        probes = point + torch.cat([first[:, None] * axes, second[:, None] * axes])
        probed = functions(probes)
        near, far = ((own - values) / gap[:, None] for own, gap in zip(probed.chunk(2), (first, second), strict=True))
        curvatures = (2 * (far - near) / (second - first)[:, None]).nan_to_num(0.0, 0.0, 0.0)
        gradients = (near - curvatures * first[:, None] / 2).nan_to_num(0.0, 0.0, 0.0)
        slopes = gradients.norm(dim=0) + radius * curvatures.norm(dim=0) / 2 + 1e-9 * values.abs() + TINY

        box = torch.stack([(-reach).maximum(-x), reach.minimum(1 - x)]) / radius
        step = radius * _step(values / slopes / radius, gradients / slopes, radius * curvatures / slopes, box)
        trials = point + point.new_tensor(STRIDES)[:, None] * (step @ axes)
        points = torch.cat([point[None], trials, probes])
        found = torch.cat([values[None], functions(trials), probed])
        scaled = (found - values * (torch.arange(len(values), device=x.device) == 0)) / slopes
        best = int((scaled[:, 0] + PENALTY * (-scaled[:, 1:]).clamp_min(0).sum(-1)).nan_to_num(torch.inf).argmin())

        moved = float((points[best] - point).abs().max())
        point = points[best]
        values = found[best]
        radius = min(1.5 * radius, LARGEST_RADIUS) if moved > 0.9 * radius else max(moved, radius / 4)
        if radius < precision:
            break
    return Solution(point, values, slopes)
