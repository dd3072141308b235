"""A small nonlinear programme, solved by SciPy's sequential quadratic programming with torch's derivatives."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor

PointFunction = Callable[[Tensor], Tensor]
ITERATIONS = 25
TOLERANCE = 1e-7


class Programme(NamedTuple):
    """Maximise a merit, keeping every margin at or above zero."""

    merit: PointFunction
    margins: list[PointFunction]

    def solve(self, start: Tensor, box: Tensor) -> Tensor:
        """Return where the search from a vector ends, within the `2 x k` box. It may break the margins."""
        merit = _Linearized(self.merit, start)
        margins = [_Linearized(margin, start) for margin in self.margins]
        margins = [margin for margin in margins if len(margin.values(merit.start))]
        result = optimize.minimize(
            lambda x: -merit.values(x)[0],
            merit.start,
            jac=lambda x: -merit.jacobian(x)[0],
            method="SLSQP",
            bounds=box.T.tolist(),
            constraints=[{"type": "ineq", "fun": one.values, "jac": one.jacobian} for one in margins],
            options={"maxiter": ITERATIONS, "ftol": TOLERANCE},
        )
        end = start.new_tensor(result.x)
        return end.clamp(*box) if end.isfinite().all() else start


class _Linearized:
    """A function of a tensor as SciPy needs it. Its values and its Jacobian at one point share one evaluation."""

    def __init__(self, function: PointFunction, start: Tensor) -> None:
        self.start = start.cpu().numpy()

        @lru_cache(maxsize=1)
        @torch.enable_grad()
        def evaluate(point: tuple[float, ...]) -> tuple[Tensor, Tensor]:
            x = start.new_tensor(point).requires_grad_()
            return x, function(x).reshape(-1)

        self._evaluate = evaluate

    def values(self, point: NDArray[Any]) -> NDArray[Any]:
        return self._evaluate(tuple(point))[1].detach().cpu().numpy()

    @torch.enable_grad()
    def jacobian(self, point: NDArray[Any]) -> NDArray[Any]:
        x, values = self._evaluate(tuple(point))
        rows = [torch.autograd.grad(value, x, retain_graph=True)[0] for value in values]
        return np.nan_to_num(torch.stack(rows).cpu().numpy())
