"""BoTorch's constrained criteria, on the scales on which the outputs are modelled, where they are nearest Gaussian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement, LogProbabilityOfFeasibility
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.belief import Belief


class _Moments(NamedTuple):
    mean: Tensor
    variance: Tensor


class _OwnScales(Model):
    """Independent outputs, of which the analytic criteria read only the means and the variances."""

    def __init__(self, beliefs: Sequence[Belief]) -> None:
        super().__init__()
        self.beliefs = beliefs

    @property
    def num_outputs(self) -> int:
        return len(self.beliefs)

    def posterior(self, X: Tensor, *args: Any, **kwargs: Any) -> _Moments:
        moments = [belief.process.moments(belief.units.points(X)) for belief in self.beliefs]
        return _Moments(*(torch.stack(parts, -1) for parts in zip(*moments, strict=True)))


def _level(belief: Belief, limit: float) -> float:
    try:
        return float(belief.level(limit))
    except ValueError:  # a response that is modelled as positive is above it for sure
        return float(belief.process.sites.y.min()) - 100


def constrained_improvement(
    objective: Belief,
    constraints: Sequence[tuple[Belief, tuple[float | None, float | None]]],
    maximize: bool,
    best: float | None,
    pending: Tensor,
) -> AcquisitionFunction:
    """Return the log expected improvement on the best feasible value or, with none, the log chance of feasibility.

    Pending runs count as having come out as predicted.
    """
    beliefs = [objective, *(belief for belief, _ in constraints)]
    limits = {
        i: tuple(None if end is None else _level(belief, end) for end in ends)
        for i, (belief, ends) in enumerate(constraints, 1)
    }
    model = _OwnScales([belief.given(pending) for belief in beliefs] if len(pending) else beliefs)
    values = [] if best is None else [_level(objective, best)]
    with torch.no_grad():
        for row in model.posterior(pending).mean.tolist() if len(pending) else []:
            if all((a is None or a <= row[i]) and (b is None or row[i] <= b) for i, (a, b) in limits.items()):
                values.append(row[0])
    if not values:
        return LogProbabilityOfFeasibility(model, limits)
    incumbent = pending.new_tensor(max(values) if maximize else min(values))
    return LogConstrainedExpectedImprovement(model, incumbent, 0, limits, maximize=maximize)
