"""The search for a kernel's parameters and the ratio g, by Newton steps on the deviance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.kernels.correlations import Linearization
from hrk_torch.core.kernels.family import Coordinates, Family
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import diagonal
from hrk_torch.core.numerics.newton import Evaluation, minimize
from hrk_torch.core.posterior.prior import Correlator

SCAN = (3.0, 9.0, 1.0)  # isotropic starts, in units of the design's spacing
SUBSET_FROM = 240  # with more sites than this, a fit to a third of them gives the start
RATIO_REACH = 3.0
# Bending is tried where its first step promises this much for each site, pursued where two steps gain the
# next amount, and kept where it gains the last. Smaller gains raised the prediction error as often as not.
BEND_PROMISE, BEND_GAINS = 0.25, (0.45, 0.7)


class Start(NamedTuple):
    """Where a search begins."""

    kernel: Correlator
    ratio: Tensor


class Optimum(NamedTuple):
    """Where a search ends. A member that failed has a NaN loss."""

    kernel: Correlator
    deviance: Deviance

    @property
    def start(self) -> Start:
        """Where a later search should begin."""
        return Start(self.kernel, self.deviance.ratio)


class Search(Protocol):
    """Finds the kernel and the ratio that suit a regression."""

    def __call__(self, regression: Regression, start: Start | None) -> Optimum: ...


class Objective:
    """The penalised deviance of vectors that hold a kernel's coordinates and then `log g`.

    It remembers its latest point, which is often asked for again.
    """

    def __init__(self, regression: Regression, family: Family) -> None:
        self.regression, self.members = regression, all_members(regression.y)
        self.coordinates = own = Coordinates(family, regression.X)
        least, self.first_ratio, most = regression.diagonal.log_range(regression.y)
        self.lower, self.upper = torch.cat([own.lower, least], -1), torch.cat([own.upper, most], -1)
        self.reach = torch.nn.functional.pad(own.reach, (0, 1), value=RATIO_REACH)
        self._latest: tuple[Tensor, Optimum, Evaluation] | None = None

    def isotropic(self, multiple: float, ratio: float | None = None) -> Tensor:
        """Return the start whose lengthscales are `multiple` times the spacing of the design."""
        log_ratio = self.first_ratio if ratio is None else torch.full_like(self.first_ratio, math.log(ratio))
        return torch.cat([self.coordinates.isotropic(multiple), log_ratio], -1).clamp(self.lower, self.upper)

    def encode(self, start: Start) -> Tensor:
        """Return the nearest vector within the bounds."""
        assert isinstance(start.kernel, Stationary)
        x = torch.cat([self.coordinates.encode(start.kernel), start.ratio.log()[:, None]], -1)
        return x.clamp(self.lower, self.upper)

    def evaluate(self, regression: Regression, x: Tensor, members: Tensor) -> tuple[Optimum, Evaluation]:
        """Evaluate the given members' vectors, on those members of a regression."""
        kernel, cost = self.coordinates.decode(x[:, :-1], members), regression.diagonal.cost
        linearization = self.coordinates.linearize(regression.X, kernel)
        deviance = Deviance(regression, linearization.matrix, x[:, -1])
        penalty = self.coordinates.penalty(x[:, :-1], members)
        known: list[tuple[Tensor, Tensor]] = []

        def derivatives() -> tuple[Tensor, Tensor]:
            if not known:
                gradient, hessian = deviance.derivatives(linearization)
                diagonal(hessian)[:, :-1].add_(penalty.curvature)
                known.append((gradient + torch.nn.functional.pad(penalty.slope, (0, 1), value=cost), hessian))
            return known[0]

        loss = deviance.loss + penalty.value.sum(-1) + cost * x[:, -1]
        return Optimum(kernel, deviance), Evaluation(loss, derivatives)

    def _at(self, x: Tensor, members: Tensor) -> tuple[Optimum, Evaluation]:
        is_whole = len(x) == len(self.members)
        if self._latest is not None and is_whole and torch.equal(x, self._latest[0]):
            return self._latest[1:]
        self._latest = None
        result = self.evaluate(self.regression.select(members), x, members)
        self._latest = (x, *result) if is_whole else None
        return result

    def __call__(self, x: Tensor, members: Tensor) -> Evaluation:
        return self._at(x, members)[1]

    def optimum(self, x: Tensor) -> Optimum:
        """Return the kernel and the deviance of the whole batch."""
        return self._at(x, self.members)[0]

    def descend(self, x: Tensor, moving: Tensor, tolerance: float, iterations: int = 60) -> Tensor:
        """Minimise from x, in the members that are `moving`."""
        lower, upper = (torch.where(moving[:, None], bound, x) for bound in (self.lower, self.upper))
        return minimize(self, x, lower, upper, tolerance, iterations, self.reach)


@dataclass(frozen=True)
class NewtonSearch:
    """Searches a family with derivatives written by hand. With `bend`, it then tries bending the inputs."""

    family: Family
    bend: bool = False

    @torch.inference_mode()  # it takes a third off the overhead of each small operation
    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        objective, n = Objective(regression, self.family), regression.y.shape[-1]
        if start is None and n > SUBSET_FROM:
            start = NewtonSearch(self.family)(_third(regression), None).start
        x = _scan(objective) if start is None else objective.encode(start)

        for _ in range(6):  # raise the ratio of any member that cannot be factored at its start
            failed = objective(x, objective.members).loss.isnan()
            if not failed.any():
                break
            x = torch.cat([x[:, :-1], x[:, -1:] + failed[:, None] * math.log(100)], -1).minimum(objective.upper)
        idle = objective.optimum(x).deviance.is_explained
        if idle.any():
            x = torch.where(idle[:, None], objective.isotropic(SCAN[0]), x)

        x = objective.descend(x, ~idle, max(regression.diagonal.tolerance(x.shape[-1]), 1e-3 * n))
        if not self.bend or self.family.tied_to is not None:
            return objective.optimum(x)
        start = Start(objective.coordinates.decode(x[:, :-1], objective.members), x[:, -1].exp())
        objective = Objective(regression, replace(self.family, bent=True))  # this frees the other's matrices
        return _bend(objective, start, idle)


def _scan(objective: Objective) -> Tensor:
    """Return each member's best isotropic start."""
    if objective.coordinates.family.multiples == (1, 1):
        return objective.isotropic(1.0)
    others = (objective.isotropic(SCAN[0], ratio) for ratio in objective.regression.diagonal.other_starts)
    starts = torch.stack([*map(objective.isotropic, SCAN), *others])
    repeated = objective.members.repeat(len(starts))
    regression = replace(objective.regression, rule=None).select(repeated)
    losses = objective.evaluate(regression, starts.flatten(0, 1), repeated)[1].loss
    return starts[losses.nan_to_num(math.inf).view(len(starts), -1).argmin(0), objective.members]


def _third(regression: Regression) -> Regression:
    """Keep a third of the sites, chosen without regard to their order or their units."""
    X = regression.X
    direction = torch.linspace(1, 2, X.shape[-1], dtype=X.dtype, device=X.device).sqrt()
    return regression.at(((X / input_range(X)[1][:, None]) @ direction).argsort(-1)[:, ::3])


def _bend(objective: Objective, start: Start, idle: Tensor) -> Optimum:
    """Free the bends of a converged fit, and keep them only where they gain a great deal."""
    members, n = objective.members, objective.regression.y.shape[-1]
    straight = objective.encode(start)
    loss, derivatives = objective(straight, members)
    gradient, hessian = derivatives()
    del derivatives
    assert hessian is not None
    gradient, hessian = gradient[:, :-1], hessian[:, :-1, :-1].clone()
    diagonal(hessian).add_(0.1)
    promise = torch.linalg.vecdot(gradient, torch.linalg.solve_ex(hessian, gradient).result) / 2
    x, hopeful = straight, ~idle & (promise > BEND_PROMISE * n)
    for iterations, gain in zip((2, 20), BEND_GAINS, strict=True):
        if hopeful.any():
            x = objective.descend(x, hopeful, 0.01 * n, iterations)
            hopeful = loss - objective(x, members).loss > gain * n
            x = torch.where(hopeful[:, None], x, straight)
    return objective.optimum(x)


class RatioSearch:
    """Searches for g alone, holding the correlations of an earlier optimum."""

    def __init__(self, held: Optimum) -> None:
        self.held = held

    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        def no_derivatives(M: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            return v[..., :0], M[..., :0]

        def objective(x: Tensor, members: Tensor) -> Evaluation:
            deviance = Deviance(regression.select(members), R[members], x[:, 0])
            return Evaluation(deviance.loss, lambda: deviance.derivatives(Linearization(deviance.R, no_derivatives)))

        R, (lower, _, upper) = self.held.deviance.R, regression.diagonal.log_range(regression.y)
        x = (start or self.held.start).ratio.log()[:, None].clamp(lower, upper)
        x = minimize(objective, x, lower, upper, regression.diagonal.tolerance(1))
        return Optimum(self.held.kernel, Deviance(regression, R, x[:, 0]))
