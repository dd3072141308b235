"""Improving one or several outputs under limits on others.

Each output is taken on the scale on which it is modelled, where it is nearest Gaussian, and as independent of the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.acquisition.belief import Belief
from hrk_torch.acquisition.hypervolume import HypervolumeImprovement, Objective, log_difference

Limits = tuple[float | None, float | None]
FARTHEST = 1e4  # standard deviations, beyond which the tail's logarithm has no accurate derivative


class Limited(NamedTuple):
    """An output, and the range that it must keep on the model's scale."""

    belief: Belief
    low: float
    high: float

    @classmethod
    def of(cls, belief: Belief, limits: Limits) -> "Limited":
        """Carry limits to the model's scale.

        One that the scale cannot reach is below all its values, as zero is for a positive output. As a lower limit it
        is met for sure. As an upper one it is set just below the runs, which leads them towards it.
        """
        low, high = (None if end is None or not belief.reaches(end) else float(belief.level(end)) for end in limits)
        if high is None and limits[1] is not None:
            y = belief.process.sites.y
            high = float(y.min() - y.std(correction=0))
        return cls(belief, -math.inf if low is None else low, math.inf if high is None else high)

    def log_chance(self, X: Tensor) -> Tensor:
        """Return the log probability of being within the range, at each of `n x d` points."""
        mean, variance = self.belief.moments(X)
        margins = [sign * (end - mean) for sign, end in ((-1, self.low), (1, self.high)) if math.isfinite(end)]
        z = [FARTHEST * torch.asinh(margin / variance.sqrt() / FARTHEST) for margin in margins]
        if len(z) == 2:
            return log_difference(torch.special.log_ndtr(torch.minimum(*z)), torch.special.log_ndtr(-torch.maximum(*z)))
        return torch.special.log_ndtr(z[0]) if z else torch.zeros_like(mean)


def constrained_improvement(
    objectives: Sequence[Objective], limited: Sequence[Limited], feasible: Tensor, pending: Tensor
) -> Callable[[Tensor], Tensor]:
    """Return the logarithm of the expected improvement, times the chance of being feasible.

    Args:
        objectives: The m outputs to improve. For several, the improvement is in hypervolume.
        limited: The outputs that have limits.
        feasible: The `k x m` objectives of the feasible runs, in the units of Y. With none, only the chance counts.
        pending: Runs that count as having come out as predicted.
    """
    merits = torch.stack([one.merit(y) for one, y in zip(objectives, feasible.T, strict=True)], -1)
    if len(pending):
        with torch.no_grad():
            is_kept = torch.ones_like(pending[:, 0], dtype=torch.bool)
            for one in limited:
                mean = one.belief.moments(pending)[0]
                is_kept &= (one.low <= mean) & (mean <= one.high)
            predicted = torch.stack([one.moments(pending)[0] for one in objectives], -1)
        merits = torch.cat([merits, predicted[is_kept]])
        objectives = [one._replace(belief=one.belief.given(pending)) for one in objectives]
        limited = [one._replace(belief=one.belief.given(pending)) for one in limited]

    terms = [one.log_chance for one in limited]
    if len(merits) and len(objectives) > 1:
        terms.append(HypervolumeImprovement(objectives, merits))
    elif len(merits):
        terms.append(lambda X: objectives[0].log_improvements(X, merits.amax(0))[:, 0])
    elif not limited:  # every run lies outside the space, so any is an improvement
        terms += [lambda X, one=one: one.moments(X)[0] for one in objectives]
    return lambda X: torch.stack([term(X[:, 0]) for term in terms]).sum(0)
