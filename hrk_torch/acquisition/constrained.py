"""Improving one or several outputs under limits on others.

Each output is taken on the scale on which it is modelled, where it is nearest Gaussian, and as independent of the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.acquisition.belief import Belief
from hrk_torch.acquisition.hypervolume import HypervolumeImprovement, SignedOutput, log_difference
from hrk_torch.core.numerics.programme import Programme

Limits = tuple[float | None, float | None]
CAUTION = 2.0  # standard deviations, by which a guide keeps inside the limits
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

    def margins(self, X: Tensor) -> Tensor:
        """Return the `n x k` distances of a cautious prediction inside each of the k finite ends."""
        mean, variance = self.belief.moments(X)
        return self._inside(mean) - CAUTION * variance.sqrt()[:, None]

    def _inside(self, mean: Tensor) -> Tensor:
        is_finite = [math.isfinite(self.low), math.isfinite(self.high)]
        return torch.stack([mean - self.low, self.high - mean], -1)[:, is_finite]

    def log_chance(self, X: Tensor) -> Tensor:
        """Return the log probability of being within the range, at each of `n x d` points."""
        mean, variance = self.belief.moments(X)
        z = [FARTHEST * torch.asinh(inside / variance.sqrt() / FARTHEST) for inside in self._inside(mean).T]
        if len(z) == 2:
            return log_difference(torch.special.log_ndtr(torch.minimum(*z)), torch.special.log_ndtr(-torch.maximum(*z)))
        return torch.special.log_ndtr(z[0]) if z else torch.zeros_like(mean)


def guide(objectives: Sequence[SignedOutput], limited: Sequence[Limited], weights: Sequence[float]) -> Programme:
    """Return the problem of the best hopeful prediction within the limits, for a weighted sum of the objectives.

    Where the models are accurate, the criterion's peak is a corner between cliffs, which no search along its own
    gradient reaches. The solution of this problem lies beside it.
    """

    def merit(X: Tensor) -> Tensor:
        hopes = [mean + variance.sqrt() for mean, variance in (one.moments(X) for one in objectives)]
        return torch.stack(hopes, -1) @ X.new_tensor(weights)

    return Programme(merit, [one.margins for one in limited])


def constrained_improvement(
    objectives: Sequence[SignedOutput], limited: Sequence[Limited], feasible: Tensor, pending: Tensor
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
