"""The expected improvement in hypervolume of one run, in closed form over BoTorch's partition into boxes.

BoTorch's analytic criterion underflows, and takes Y itself for Gaussian. Its Monte Carlo ones first compile code.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.utils.multi_objective import is_non_dominated
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from torch import Tensor

from hrk_torch.acquisition.belief import Belief
from hrk_torch.core.numerics.student import log_improvement

MARGIN = 0.1  # of the merits' range: how far the reference point lies beyond the worst of them, as in BoTorch
KNOTS = 24  # between which a curved transform is taken as straight, beside the front's own values
NOTHING = -1e30  # the logarithm of no gain, with a finite derivative


def log_difference(larger: Tensor, smaller: Tensor) -> Tensor:
    """Return `log(exp(larger) - exp(smaller))`, or a bound on its rounding error."""
    return larger + (-torch.expm1((smaller - larger).clamp_max(-1e-15))).log()


class SignedOutput(NamedTuple):
    """An output whose *merit* is its value in the model's units, times the sign that makes more better."""

    belief: Belief
    sign: int

    def merit(self, y: Tensor) -> Tensor:
        """Return the merits of a vector in the units of Y."""
        return self.sign * self.belief.units.responses(self.belief.sites[:1], y[:, None], None)[0]

    def in_units(self, merit: Tensor) -> Tensor:
        """Return merits in the units of Y, still with the sign."""
        return self.sign * self.belief.units.values(self.belief.sites[:1], self.sign * merit)[:, 0]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the merit's mean and variance at `n x d` points."""
        mean, variance = self.belief.moments(X)
        return self.sign * mean, variance

    def log_improvements(self, X: Tensor, levels: Tensor) -> Tensor:
        """Return the `n x k` logarithms of the merit's expected excess over each of some levels."""
        mean, variance = self.moments(X)
        sd = variance.sqrt()[:, None]
        return sd.log() + log_improvement((mean[:, None] - levels) / sd, self.belief.process.df)


class _Sides:
    """The expected part of each box's side that one output covers, in the units of Y.

    The transform is taken as straight between knots, which include the ends of all the sides.
    """

    def __init__(self, objective: SignedOutput, lower: Tensor, upper: Tensor, best: Tensor) -> None:
        self.objective = objective
        farthest = best + 2 * (best - lower.min())
        even = torch.lerp(lower.min(), farthest, torch.linspace(0, 1, KNOTS, dtype=best.dtype, device=best.device))
        self.knots = torch.cat([lower, upper[upper.isfinite()], even]).unique()
        step = 1e-6 * (farthest - lower.min())
        following = torch.cat([self.knots[1:], farthest[None]]).maximum(self.knots + step)
        slopes = (objective.in_units(following) - objective.in_units(self.knots)) / (following - self.knots)
        self.log_slopes = slopes.clamp_min(1e-300).log()
        self.lower = torch.searchsorted(self.knots, lower.contiguous())
        self.upper = torch.searchsorted(self.knots, upper.contiguous())

    def __call__(self, X: Tensor) -> Tensor:
        """Return the `n x boxes` logarithms."""
        excess = self.objective.log_improvements(X, self.knots)
        between = log_difference(excess, _then_nothing(excess[:, 1:])) + self.log_slopes
        beyond = _then_nothing(between.flip(-1).logcumsumexp(-1).flip(-1))
        return log_difference(beyond[:, self.lower], beyond[:, self.upper])


def _then_nothing(logs: Tensor) -> Tensor:
    return torch.nn.functional.pad(logs, (0, 1), value=NOTHING)


def reference_point(objectives: Sequence[SignedOutput], merits: Tensor) -> Tensor:
    """Return the point from which hypervolume is measured. Merits with little range take the spread of all the runs."""
    worst, best = merits.aminmax(dim=0)
    spreads = torch.stack([one.belief.process.sites.y.std(correction=0) for one in objectives])
    return worst - MARGIN * (best - worst).maximum(spreads).clamp_min(1e-6)


class HypervolumeImprovement:
    """Scores `n x d` points by the logarithm of the volume that a run is expected to add (Yang and others 2019).

    Args:
        objectives: The m outputs.
        merits: Their `k x m` merits in some feasible runs. The volume is measured from just beyond the worst.
    """

    @torch.no_grad()
    def __init__(self, objectives: Sequence[SignedOutput], merits: Tensor) -> None:
        front = merits[is_non_dominated(merits)]
        self.reference = reference_point(objectives, merits)
        lower, upper = FastNondominatedPartitioning(self.reference, front).get_hypercell_bounds()
        is_box = (lower < upper).all(-1)
        self._sides = list(map(_Sides, objectives, lower[is_box].T, upper[is_box].T, front.amax(0)))

    def __call__(self, X: Tensor) -> Tensor:
        return torch.stack([side(X) for side in self._sides]).sum(0).logsumexp(-1)
