"""Improving one or several outputs under limits on others.

Each output is taken in the model's units, where it is nearest Gaussian, and as independent of the rest.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.base import MultiModelCriterion
from hrk_torch.acquisition.belief import Belief, belief_of
from hrk_torch.acquisition.hypervolume import HypervolumeImprovement, SignedOutput, log_difference
from hrk_torch.core.numerics.programme import Programme

Limits = tuple[float | None, float | None]
SAFETY_MARGIN = 2.0  # standard deviations, by which a guide keeps inside the limits
FARTHEST = 1e4  # standard deviations, beyond which the tail's logarithm has no accurate derivative


class Limited(NamedTuple):
    """An output, and the range that it must keep in the model's units."""

    belief: Belief
    low: float
    high: float

    @classmethod
    def of(cls, belief: Belief, limits: Limits) -> "Limited":
        """Carry limits to the model's units.

        One that the transform cannot reach is below all its values, as zero is for a positive output. As a lower limit
        it is met for sure. As an upper one it is set just below the runs, which leads them towards it. One
        that the output's own bound keeps is no limit.
        """
        floor, ceiling = belief.bounds
        least, most = limits
        low = -math.inf
        if least is not None and least > floor and belief.reaches(least):
            low = float(belief.latent_value(least))
        if most is None or most >= ceiling:
            return cls(belief, low, math.inf)
        if belief.reaches(most):
            return cls(belief, low, float(belief.latent_value(most)))
        y = belief.process.sites.y
        return cls(belief, low, float(y.min() - y.std(correction=0)))

    def margins(self, X: Tensor) -> Tensor:
        """Return the `n x k` distances of a pessimistic prediction inside each of the k finite ends."""
        mean, variance = self.belief.moments(X)
        return self._inside(mean) - SAFETY_MARGIN * variance.sqrt()[:, None]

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
    """Return the problem of the best upper confidence bound within the limits, for a weighted sum of the objectives.

    Where the models are accurate, the criterion's peak is a corner between cliffs, which no search along its own
    gradient reaches. The solution of this problem lies beside it.
    """

    def merit(X: Tensor) -> Tensor:
        upper_bounds = [mean + variance.sqrt() for mean, variance in (one.moments(X) for one in objectives)]
        return torch.stack(upper_bounds, -1) @ X.new_tensor(weights)

    return Programme(merit, [one.margins for one in limited])


class _Baseline(NamedTuple):
    """The outputs, and the `k x m` merits of the feasible runs."""

    objectives: list[SignedOutput]
    limited: list[Limited]
    merits: Tensor

    def given(self, pending: Tensor) -> "_Baseline":
        """Return the baseline once some runs have come out as predicted."""
        is_kept = torch.ones_like(pending[:, 0], dtype=torch.bool)
        for one in self.limited:
            mean = one.belief.moments(pending)[0]
            is_kept &= (one.low <= mean) & (mean <= one.high)
        predicted = torch.stack([one.moments(pending)[0] for one in self.objectives], -1)
        return _Baseline(
            [one._replace(belief=one.belief.given(pending)) for one in self.objectives],
            [one._replace(belief=one.belief.given(pending)) for one in self.limited],
            torch.cat([self.merits, predicted[is_kept]]),
        )

    def terms(self) -> list[Callable[[Tensor], Tensor]]:
        """Return the functions of `n x d` points whose sum is the criterion."""
        objectives, limited, merits = self
        terms: list[Callable[[Tensor], Tensor]] = [one.log_chance for one in limited]
        if len(merits) and len(objectives) > 1:
            terms.append(HypervolumeImprovement(objectives, merits))
        elif len(merits):
            terms.append(lambda X: objectives[0].log_improvements(X, merits.amax(0))[:, 0])
        elif not limited:  # every run lies outside the space, so any is an improvement
            terms += [lambda X, one=one: one.moments(X)[0] for one in objectives]
        return terms


class ConstrainedImprovement(MultiModelCriterion):
    """The logarithm of the expected improvement of a single run, times its chance of being feasible.

    Args:
        models: A model of each output, by name.
        signs: The outputs to improve, each with the sign that makes more better. For several, the improvement is in
            hypervolume.
        limits: The outputs that have limits.
        feasible: The `k x m` objectives of the feasible runs, in the units of Y. With none, only the chance counts.
        X_pending: Runs that count as having come out as predicted.
    """

    def __init__(
        self,
        models: Mapping[str, Model],
        signs: Mapping[str, int],
        limits: Mapping[str, Limits],
        feasible: Tensor,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(models[next(iter(signs))])
        beliefs = {name: belief_of(model) for name, model in models.items()}
        objectives = [SignedOutput(beliefs[name], sign) for name, sign in signs.items()]
        merits = torch.stack([one.merit(y) for one, y in zip(objectives, feasible.T, strict=True)], -1)
        self.before = _Baseline(objectives, [Limited.of(beliefs[name], own) for name, own in limits.items()], merits)
        self.X_pending = X_pending

    def _forget_pending(self) -> None:
        self._baseline = self.before
        self._terms = self._baseline.terms()

    def _believe(self, runs: Tensor) -> None:
        self._baseline = self._baseline.given(runs)
        self._terms = self._baseline.terms()

    def _score(self, X: Tensor) -> Tensor:
        return torch.stack([term(X[:, 0]) for term in self._terms]).sum(0)

    def _quantity(self, X: Tensor) -> Tensor:
        return self._score(X).exp()
