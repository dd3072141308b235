"""The search for a kernel's parameters and the ratio g, by Newton steps on the deviance."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.kernels.blocks import Penalty, beta_penalty
from hrk_torch.core.kernels.correlations import Linearization, Slopes
from hrk_torch.core.kernels.family import Coordinates, Family
from hrk_torch.core.kernels.kernel import as_stationary
from hrk_torch.core.numerics.batches import all_members, choose, select
from hrk_torch.core.numerics.geometry import scattered_order, varying_inputs
from hrk_torch.core.numerics.linalg import add_diagonal, diagonal
from hrk_torch.core.numerics.newton import Evaluation, minimize
from hrk_torch.core.posterior.prior import Correlator
from hrk_torch.core.tuning import INTERVALS, SEARCHING

RATIO_REACH = 3.0


class Start(NamedTuple):
    """Where a search begins."""

    kernel: Correlator
    ratio: Tensor


class Optimum(NamedTuple):
    """Where a search ends. A member that failed has a NaN loss."""

    kernel: Correlator
    deviance: Deviance
    parameters: Tensor  # how many the runs have in effect determined
    smoothest: Start | None = None  # the optimum at the least g, if that was sought as well

    @property
    def start(self) -> Start:
        """Where a later search should begin."""
        return Start(self.kernel, self.deviance.ratio)

    def select(self, members: Tensor) -> "Optimum":
        """Keep the members with the given sorted indices."""
        whole = self.deviance
        if len(members) == len(whole.loss):
            return self
        deviance = Deviance(whole.regression.select(members), whole.R[members], whole.ratio[members].log())
        kernel = select(self.kernel, members)
        return Optimum(kernel, deviance, select(self.parameters, members), select(self.smoothest, members))


class Search(Protocol):
    """Finds the kernel and the ratio that suit a regression."""

    def __call__(self, regression: Regression, start: Start | None) -> Optimum: ...


class Objective:
    """The penalised deviance of vectors that hold a kernel's coordinates and then `log g`.

    It remembers its latest point, which is often asked for again.
    """

    def __init__(self, regression: Regression, family: Family) -> None:
        if family.prior.variance_runs and not regression.diagonal.is_exact:
            regression = replace(regression, variance_runs=family.prior.variance_runs)
        self.regression = regression
        self.members = all_members(regression.y)
        self.coordinates = own = Coordinates(family, regression.X)
        least, self.first_ratio, most = regression.diagonal.log_range(regression.y)
        self.lower = torch.cat([own.lower, least], -1)
        self.upper = torch.cat([own.upper, most], -1)
        self.reach = torch.nn.functional.pad(own.reach, (0, 1), value=RATIO_REACH)
        self._latest: tuple[Tensor, Deviance, Evaluation] | None = None

    def isotropic(self, multiple: float, ratio: float | None = None) -> Tensor:
        """Return the start whose lengthscales are `multiple` times the spacing of the design."""
        log_ratio = self.first_ratio if ratio is None else torch.full_like(self.first_ratio, math.log(ratio))
        return torch.cat([self.coordinates.isotropic(multiple), log_ratio], -1).clamp(self.lower, self.upper)

    def encode(self, start: Start) -> Tensor:
        """Return the nearest vector within the bounds."""
        x = torch.cat([self.coordinates.encode(as_stationary(start.kernel)), start.ratio.log()[:, None]], -1)
        return x.clamp(self.lower, self.upper)

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        """Return the prior's part in the loss of the given members' vectors."""
        of_ratio = self.regression.diagonal.penalty(x[:, -1:])
        if (against := self.coordinates.family.prior.against_noise) and not self.regression.diagonal.sets_variance:
            of_ratio = Penalty(*map(torch.add, of_ratio, beta_penalty(x[:, -1:], 0.0, against)))
        parts = self.coordinates.penalty(x[:, :-1], members), of_ratio
        return Penalty(*(torch.cat(terms, -1) for terms in zip(*parts, strict=True)))

    def evaluate(self, regression: Regression, x: Tensor, members: Tensor) -> tuple[Deviance, Evaluation]:
        """Evaluate the given members' vectors, on those members of a regression."""
        linearization = self.coordinates.linearize(regression.X, self.coordinates.decode(x[:, :-1], members))
        deviance = Deviance(regression, linearization.matrix, x[:, -1])
        penalty = self.penalty(x, members)
        known: list[tuple[Tensor, Tensor]] = []

        def derivatives() -> tuple[Tensor, Tensor]:
            if not known:
                gradient, hessian = deviance.derivatives(linearization)
                diagonal(hessian).add_(penalty.curvature)
                known.append((gradient + penalty.slope, hessian))
            return known[0]

        return deviance, Evaluation(deviance.loss + penalty.value.sum(-1), derivatives)

    def _at(self, x: Tensor, members: Tensor) -> tuple[Deviance, Evaluation]:
        is_whole = len(x) == len(self.members)
        if self._latest is not None and is_whole and torch.equal(x, self._latest[0]):
            return self._latest[1:]
        self._latest = None
        result = self.evaluate(self.regression.select(members), x, members)
        self._latest = (x, *result) if is_whole else None
        return result

    def __call__(self, x: Tensor, members: Tensor) -> Evaluation:
        return self._at(x, members)[1]

    def deviance(self, x: Tensor) -> Deviance:
        """Return the deviance of the whole batch."""
        return self._at(x, self.members)[0]

    def start(self, x: Tensor) -> Start:
        """Undo `encode`."""
        return Start(self.coordinates.decode(x[:, :-1], self.members), x[:, -1].exp())

    def optimum(self, x: Tensor) -> Optimum:
        """Count the parameters as `trace(information / Hessian)`: one that its prior or a bound holds is no cost."""
        deviance, evaluation = self._at(x, self.members)
        hessian = evaluation.derivatives()[1]
        free = (x - self.lower).minimum(self.upper - x) > 1e-6
        assert hessian is not None
        hessian = add_diagonal(hessian * (free[:, :, None] & free[:, None, :]), INTERVALS.flat)
        prior = self.penalty(x, self.members).curvature * free + INTERVALS.flat
        shares = 1 - prior * diagonal(torch.linalg.inv_ex(hessian).inverse)
        return Optimum(self.start(x).kernel, deviance.finished(), shares.nan_to_num(1.0).clamp(0, 1).sum(-1))

    @cached_property
    def tolerance(self) -> float:
        """The least gain that is worth a step."""
        n = self.regression.X.shape[-2]
        d = int(varying_inputs(self.regression.X).max())
        added = self.regression.diagonal
        return max(added.tolerance(min(self.lower.shape[-1], d + 2)), added.site_tolerance * n)

    def descend(self, x: Tensor, free: Tensor, looseness: float = 1.0) -> Tensor:
        """Minimise from x, in the entries that are `free`, to a multiple of the tolerance."""
        lower, upper = (torch.where(free, bound, x) for bound in (self.lower, self.upper))
        return minimize(self, x, lower, upper, looseness * self.tolerance, reach=self.reach)

    def likelier(self, first: Tensor, second: Tensor) -> Tensor:
        """Return each member's vector with the lower loss. The first wins a tie."""
        first_loss = self(first, self.members).loss.nan_to_num(math.inf)
        second_loss = self(second, self.members).loss
        return choose(second_loss < first_loss, second, first)


@dataclass(frozen=True)
class NewtonSearch:
    """Searches a family with derivatives written by hand.

    Attributes:
        family: The kernels.
        earlier: An optimum for most of the same runs. It competes with a search that has no start, and never replaces
            it: the likelihood has several modes, and a chain of warm starts would stay in a poor one for good.
    """

    family: Family
    earlier: Start | None = None

    @torch.inference_mode()  # it takes a third off the overhead of each small operation
    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        earlier = self.earlier if start is None else None
        objective, x, busy = _descend(regression, self.family, start, earlier)
        if (evidence := regression.diagonal.evidence) is None:
            return objective.optimum(x)
        loss = objective(x, objective.members).loss
        is_kernel = all_members(x[0]) < x.shape[-1] - 1
        exact = torch.where(is_kernel, x, objective.lower)
        if start is not None:  # the search began by doubting that its runs are exact, and may have lost a good kernel
            exact = objective.likelier(exact, torch.where(is_kernel & busy, objective.encode(start), exact))
        cost = objective(exact, objective.members).loss - loss
        matters = (cost >= evidence) | (
            cost < -SEARCHING.loose * objective.tolerance
        )  # else the kernel suits the least g too
        exact = objective.descend(exact, busy & matters[:, None] & is_kernel)
        x = torch.where(~busy | (objective(exact, objective.members).loss < loss + evidence)[:, None], exact, x)
        return objective.optimum(x)._replace(smoothest=objective.start(exact))


def _descend(
    regression: Regression, family: Family, start: Start | None, rival: Start | None = None
) -> tuple[Objective, Tensor, Tensor]:
    """Return the objective, its optimum, and which members have anything to fit."""
    is_large = regression.y.shape[-1] > SEARCHING.subset_from
    if start is None and is_large:
        objective, x, _ = _descend(regression.at(scattered_order(regression.X)[:, ::3]), family, None)
        start = objective.start(x)
    # Bends are freed last: from a poor start they wander off, and stand in for the lengthscales.
    is_bent = start is not None and bool(getattr(start.kernel, "bends", ()))
    objective = Objective(regression, family if is_bent else replace(family, bend_limit=0.0))
    x = _scan(objective) if start is None else objective.encode(start)
    if rival is not None and is_large:  # a wrong mode loses in proportion to the sites, so it shows before any search
        x = objective.likelier(x, objective.encode(rival))
    x = _factorable(objective, x)
    busy = ~objective.deviance(x).is_explained[:, None]
    x = torch.where(busy, x, objective.isotropic(SEARCHING.scan[0]))
    if family.bend_limit and not is_bent:
        start = objective.start(objective.descend(x, busy, SEARCHING.loose))
        objective = Objective(regression, family)
        x = objective.encode(start)
    x = objective.descend(x, busy)
    if rival is not None and not is_large:
        other = _factorable(objective, torch.where(busy, objective.encode(rival), x))
        x = objective.likelier(x, objective.descend(other, busy))
    return objective, x, busy


def _factorable(objective: Objective, x: Tensor) -> Tensor:
    """Raise the ratio of any member that cannot be factored."""
    for _ in range(6):
        failed = objective.deviance(x).loss.isnan()
        if not failed.any():
            break
        x = torch.cat([x[:, :-1], x[:, -1:] + failed[:, None] * math.log(100)], -1).minimum(objective.upper)
    return x


def _scan(objective: Objective) -> Tensor:
    """Return each member's best isotropic start."""
    if objective.coordinates.family.multiples == (1, 1):
        return objective.isotropic(1.0)
    others = (objective.isotropic(SEARCHING.scan[0], ratio) for ratio in objective.regression.diagonal.other_starts)
    starts = torch.stack([*map(objective.isotropic, SEARCHING.scan), *others])
    repeated = objective.members.repeat(len(starts))
    regression = replace(objective.regression, rule=None).select(repeated)
    losses = objective.evaluate(regression, starts.flatten(0, 1), repeated)[1].loss
    return starts[losses.nan_to_num(math.inf).view(len(starts), -1).argmin(0), objective.members]


class RatioSearch:
    """Searches for g alone, holding the correlations of an earlier optimum."""

    def __init__(self, held: Optimum) -> None:
        self.held = held

    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        def no_derivatives(M: Tensor, v: Tensor) -> Slopes:
            return Slopes(v[..., :0], M[..., :0])

        def objective(x: Tensor, members: Tensor) -> Evaluation:
            deviance = Deviance(regression.select(members), R[members], x[:, 0])
            penalty = regression.diagonal.penalty(x)

            def derivatives() -> tuple[Tensor, Tensor]:
                gradient, hessian = deviance.derivatives(Linearization(deviance.R, no_derivatives))
                return gradient + penalty.slope, hessian + penalty.curvature[..., None]

            return Evaluation(deviance.loss + penalty.value[:, 0], derivatives)

        R = self.held.deviance.R
        lower, _, upper = regression.diagonal.log_range(regression.y)
        x = (start or self.held.start).ratio.log()[:, None].clamp(lower, upper)
        lower, upper = (torch.where(self.held.deviance.is_explained[:, None], x, bound) for bound in (lower, upper))
        x = minimize(objective, x, lower, upper, regression.diagonal.tolerance(1))
        return self.held._replace(deviance=Deviance(regression, R, x[:, 0]))
