"""Inputs whose derivatives seem to contradict the values, as with a wrong sign, unit or column.

Where the runs are many, a fit to the values alone knows the gradients well enough to tell. Where they are few, the
trapezoid rule still does: for a quadratic, `y(b) - y(a) = sum_j (g_j(a) + g_j(b)) (b_j - a_j) / 2` exactly. A response
that changes faster than the runs can follow fails both, so a suspect still needs a trial.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from hrk_torch.core.numerics.batches import evenly
from hrk_torch.core.numerics.geometry import distance, input_range
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Sites
from hrk_torch.core.tuning import GRADIENTS

NEIGHBOURS = 4
LEAST_SITES = 4
PAIRED = 8  # inputs, the most suspect, among which pairs are tried. Of two swapped columns neither helps alone
MOST_SITES = 40  # at which a fit is differenced
STEP = 0.01  # of those differences, as a share of the range
MOST_TRIALS = 5
SOUND = 0.2  # the least multiple that right derivatives get from a response that changes fast
# n times the squared cosine of n given and fitted derivatives is about 1 for noise, and above n / 2 for right ones.
LIKE_NOISE = 3.0
SITES_FOR_NOISE = 20
NEGLIGIBLE = 1e-3  # of the gradients' mean square
ROUNDING = 1e-8  # of the differences' sum of squares


class Trapezoids:
    """The differences between the neighbouring sites of one member that have gradients, and each input's terms."""

    def __init__(self, sites: Sites) -> None:
        assert sites.gradients is not None
        has_any = sites.gradients[0].isfinite().any(-1)
        X = sites.X[0, has_any]
        y = sites.y[0, has_any]
        gradients = sites.gradients[0, has_any]
        self.n = len(X)
        self.is_known = gradients.isfinite().any(0)
        gradients = torch.where(gradients.isfinite(), gradients, gradients.nanmean(0)).nan_to_num()
        unit = X / input_range(X)[1]
        nearest = distance(unit, unit).topk(min(NEIGHBOURS + 1, self.n), largest=False).indices
        a = nearest[:, :1].expand(-1, nearest.shape[1] - 1).flatten()
        b = nearest[:, 1:].flatten()
        self.differences = y[b] - y[a]
        self.steps = unit[b] - unit[a]
        self.terms = (gradients[a] + gradients[b]) / 2 * (X[b] - X[a])

    def _unexplained(self, columns: Tensor, freed: list[int]) -> Tensor:
        """Return what is left of some columns, once each freed input has a multiple of its terms and a slope."""
        free = torch.cat([self.terms[:, freed], self.steps[:, freed], self.steps[:, ~self.is_known]], -1)
        free = free / (free.norm(dim=0) + TINY)
        return columns - free @ (torch.linalg.pinv(free, rtol=1e-10) @ columns)

    def _total(self, freed: list[int]) -> Tensor:
        return self.terms.index_fill(1, self.terms.new_tensor(freed).long(), 0.0).sum(-1)

    def _misfit(self, freed: list[int]) -> float:
        errors = self._unexplained(self.differences - self._total(freed), freed)
        return float(errors.square().sum() + ROUNDING * self.differences.square().sum()) + TINY

    def _chance(self, freed: list[int], more: list[int]) -> float:
        """Return the chance that some such inputs would gain as much by luck: an F test with Bonferroni's factor."""
        gain = self._misfit(freed) / self._misfit(freed + more)
        degrees = self.n - 1 - 2 * len(freed + more) - int((~self.is_known).sum())
        if degrees < 1 or gain < GRADIENTS.trapezoid_gain:
            return 1.0
        statistic = (gain - 1) * degrees / (2 * len(more))
        return float(stats.f.sf(statistic, 2 * len(more), degrees)) * int(self.is_known.sum()) ** len(more)

    def _worst(self, freed: list[int]) -> list[int]:
        """Return the next input, or pair of inputs, that is at fault. None may be."""
        others = [j for j in self.is_known.nonzero()[:, 0].tolist() if j not in freed]
        others.sort(key=lambda j: self._misfit([*freed, j]))
        options = [others[:1], *map(list, combinations(others[:PAIRED], 2))] if others else []
        scored = [(self._chance(freed, more), more) for more in options]
        chance, best = min(scored, default=(1.0, []))
        return best if chance < GRADIENTS.significance else []

    def multiple(self, freed: list[int]) -> Tensor:
        """Return the factor by which all the other inputs' derivatives together would best explain the differences."""
        columns = torch.stack([self._total(freed), self.differences], -1)
        total, differences = self._unexplained(columns, freed).T
        return total @ differences / (total @ total + TINY)

    def suspects(self) -> Iterator[Tensor]:
        """Yield growing masks of inputs to try without, and last all of them if they fail together."""
        if self.n < LEAST_SITES or not self.differences.any():
            return
        freed: list[int] = []
        while more := self._worst(freed):
            freed += more
            yield torch.zeros_like(self.is_known).index_fill(0, self.terms.new_tensor(freed).long(), True)
        if not _is_plausible(self.multiple([])):
            yield self.is_known


class Changes(NamedTuple):
    """The `sites x d` changes over small steps: by the gradients, by a fit to the values, and its variances."""

    given: Tensor
    expected: Tensor
    variance: Tensor


def small_changes(sites: Sites, of_values: Process) -> Changes:
    """Difference a fit to the values at some of the sites that have gradients."""
    assert sites.gradients is not None
    some = evenly(sites.gradients[0].isfinite().any(-1).nonzero()[:, 0], MOST_SITES)
    steps = STEP * input_range(sites.X[0])[1]
    pairs = sites.X[0, some, None, None] + torch.stack([-steps.diag(), steps.diag()], 1) / 2
    projection = of_values.project(pairs[:, :, None])
    covariance = of_values.joint_covariance(projection)[:, :, 0]
    variance = covariance[..., 0, 0] + covariance[..., 1, 1] - 2 * covariance[..., 0, 1]
    expected = projection.mean.diff()[..., 0, 0]
    given = sites.gradients[0, some] * steps
    return Changes(given, expected.masked_fill(given.isnan(), torch.nan), variance)


def seem_unrelated(changes: Changes) -> bool:
    """Say whether a fit to the values knows the gradients, and the given ones follow it no better than noise would."""
    given, expected, variance = changes
    size = expected.square().nansum(0)
    is_clear = size.sum() > variance.masked_fill(given.isnan(), 0.0).sum()
    squared_cosines = (given * expected).nansum(0).square() / (size * given.square().nansum(0) + TINY)
    over_chance = squared_cosines * given.isfinite().sum(0)
    return bool(len(given) >= SITES_FOR_NOISE and is_clear and size @ over_chance < LIKE_NOISE * size.sum())


def _against_fit(changes: Changes) -> Iterator[Tensor]:
    """Yield growing masks of the inputs whose derivatives a fit to the values contradicts, the worst first.

    The fit's own derivatives are the expectations of the true ones. So regressed on them, those have a slope near 1.
    """
    given, expected, variance = changes
    size = expected.square().nanmean(0) + TINY
    clarity = (size / variance.clamp_min(TINY).mean(0)).sqrt()
    multiple = (given * expected).nanmean(0) / size
    is_suspect = (clarity > GRADIENTS.least_clarity) & ~_is_plausible(multiple)
    is_suspect &= size + given.square().nanmean(0) > NEGLIGIBLE * size.nansum()
    ranks = (is_suspect * clarity.nan_to_num() * (multiple - 1).abs().nan_to_num()).argsort(descending=True).argsort()
    for count in range(int(is_suspect.sum())):
        yield ranks <= count


def _is_plausible(multiple: Tensor) -> Tensor:
    return (multiple > 1 / GRADIENTS.wrong_by) & (multiple < GRADIENTS.wrong_by)


def suspect_inputs(sites: Sites, changes: Changes) -> list[Tensor]:
    """Return a few masks of inputs to try one member without, the smallest first."""
    trapezoids = Trapezoids(sites)
    masks = [*trapezoids.suspects(), *_against_fit(changes)]
    if any(mask.equal(trapezoids.is_known) for mask in masks):  # then a part will do only if what it leaves is sound
        parts = [mask for mask in masks if trapezoids.multiple(mask.nonzero()[:, 0].tolist()) > SOUND]
        masks = [*parts, trapezoids.is_known]
    distinct = sorted({tuple(mask.tolist()): mask for mask in masks}.values(), key=lambda mask: int(mask.sum()))
    return distinct if len(distinct) <= MOST_TRIALS else [*distinct[: MOST_TRIALS - 1], distinct[-1]]
