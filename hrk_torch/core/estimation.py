"""Estimation of a correlation function's parameters and the ratio g, by Newton steps on the likelihood."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.correlations import Linearization
from hrk_torch.core.likelihood import Likelihood, Problem
from hrk_torch.core.linalg import diagonal
from hrk_torch.core.newton import Evaluation, minimize
from hrk_torch.core.search import Parameters, Search, Space, nugget_cost, ratio_range

TOLERANCE = 0.05  # of minus twice the log-likelihood: far below what the data can tell apart
EXACT_TOLERANCE = 0.1  # the same, for each parameter: without noise, going further predicts no better
SCAN = (3.0, 9.0, 1.0)  # isotropic starts, in units of the design's spacing
SUBSET_FROM = 240  # with more sites than this, a fit to a third of them gives the start
# Bending is tried where its first step promises this much for each site, pursued where two steps gain the
# next amount, and kept where it gains the last. Smaller gains raised the prediction error as often as not.
BEND_PROMISE, BEND_GAINS = 0.25, (0.45, 0.7)


class Start(NamedTuple):
    """Where a search begins."""

    parameters: Parameters
    ratio: Tensor


class Fit(NamedTuple):
    """The outcome of a search: R, the likelihood there, and the parameters if the kernel is a named one."""

    R: Tensor
    likelihood: Likelihood
    parameters: Parameters | None = None

    @property
    def start(self) -> Start | None:
        """Where a later search should begin."""
        return None if self.parameters is None else Start(self.parameters, self.likelihood.ratio)


Estimator = Callable[[Problem, Fit | None], Fit]  # takes the data, and an earlier fit to continue from


def all_members(problem: Problem) -> Tensor:
    """Return the indices of the whole batch."""
    return torch.arange(len(problem.y), device=problem.y.device)


class _Objective:
    """The penalised likelihood on a space. It remembers its latest point, which is often asked for again."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.latest: tuple[Tensor, Fit, Evaluation] | None = None

    def at(self, x: Tensor, members: Tensor) -> tuple[Fit, Evaluation]:
        if self.latest is not None and len(x) == len(self.space.lower) and torch.equal(x, self.latest[0]):
            return self.latest[1:]
        self.latest = None
        problem, parameters = self.space.problem.select(members), self.space.unpack(x, members)
        linearization = self.space.linearize(problem.X, parameters)
        likelihood = Likelihood(problem, linearization.matrix, x[:, -1])
        penalty, penalty_gradient, curvature = self.space.penalty(x, members)
        known: list[tuple[Tensor, Tensor]] = []

        def derivatives() -> tuple[Tensor, Tensor]:
            if not known:
                gradient, hessian = likelihood.derivatives(linearization)
                diagonal(hessian).add_(curvature)
                known.append((gradient + penalty_gradient, hessian))
            return known[0]

        result = Fit(linearization.matrix, likelihood, parameters), Evaluation(likelihood.loss + penalty, derivatives)
        self.latest = (x, *result) if len(x) == len(self.space.lower) else None
        return result

    def __call__(self, x: Tensor, members: Tensor) -> Evaluation:
        return self.at(x, members)[1]


@torch.inference_mode()  # it takes a third off the overhead of each small operation
def estimate(problem: Problem, search: Search, start: Start | None = None) -> Fit:
    """Return the parameters of largest penalised likelihood. A member that failed has a NaN loss."""
    space, members = Space(problem, search), all_members(problem)
    objective = _Objective(space)
    if start is None and problem.y.shape[-1] > SUBSET_FROM:
        start = estimate(_subset(problem, space), replace(search, bend=False)).start
    x = _scan(space) if start is None else space.pack(*start)

    for _ in range(6):  # raise the nugget of any member that cannot be factored at its start
        failed = objective(x, members).loss.isnan()
        if not failed.any():
            break
        x = torch.cat([x[:, :-1], x[:, -1:] + failed[:, None] * math.log(100)], -1).minimum(space.upper)
    idle = objective.at(x, members)[0].likelihood.is_explained[:, None]
    lower, upper = space.lower, space.upper
    if idle.any():
        x = torch.where(idle, space.isotropic(SCAN[0]), x)
        lower, upper = torch.where(idle, x, lower), torch.where(idle, x, upper)

    tolerance = EXACT_TOLERANCE * x.shape[-1] if problem.noise is None else TOLERANCE
    x = minimize(objective, x, lower, upper, max(tolerance, 1e-3 * problem.y.shape[-1]), reach=space.reach)
    if search.bend and space.tied is None:
        start = Start(space.unpack(x, members), x[:, -1].exp())
        objective.latest = None
        return _bend(Space(problem, search, bent=True), start, idle)
    return objective.at(x, members)[0]


def _scan(space: Space) -> Tensor:
    """Return each member's best isotropic start."""
    if space.search.lengthscale is not None:
        return space.isotropic(1.0)
    members, starts = all_members(space.problem), torch.stack([space.isotropic(multiple) for multiple in SCAN])
    if space.problem.noise is None:  # one more, for runs that no smooth surface can pass through
        smoothing = torch.cat([starts[0, :, :-1], torch.full_like(starts[0, :, -1:], math.log(1e-3))], -1)
        starts = torch.cat([starts, smoothing.clamp(space.lower, space.upper)[None]])
    repeated, x = members.repeat(len(starts)), starts.flatten(0, 1)
    problem = replace(space.problem, rule=None).select(repeated)
    R = space.linearize(problem.X, space.unpack(x, repeated)).matrix
    losses = Likelihood(problem, R, x[:, -1]).loss + space.penalty(x, repeated)[0]
    return starts[losses.nan_to_num(math.inf).view(len(starts), -1).argmin(0), members]


def _subset(problem: Problem, space: Space) -> Problem:
    """Keep a third of the sites, chosen without regard to their order or their units."""
    direction = torch.linspace(1, 2, problem.X.shape[-1], dtype=problem.X.dtype, device=problem.X.device).sqrt()
    keep = ((problem.X / space.width[:, None]) @ direction).argsort(-1)[:, ::3]
    members, share = all_members(problem)[:, None], keep.shape[-1] / problem.y.shape[-1]
    return replace(
        problem,
        X=problem.X[members, keep],
        y=problem.y[members, keep],
        basis=problem.basis[members, keep],
        denominator=None if problem.denominator is None else problem.denominator[members, keep],
        noise=None if problem.noise is None else problem.noise[members, keep],
        scatter=None if problem.scatter is None else problem.scatter * share,
        replicates=problem.replicates * share,
    )


def _bend(space: Space, start: Start, idle: Tensor) -> Fit:
    """Free the bends of a converged fit, and keep them only where they gain a great deal."""
    objective, members, n = _Objective(space), all_members(space.problem), space.problem.y.shape[-1]
    straight = space.pack(*start)
    loss, derivatives = objective(straight, members)
    gradient, hessian = derivatives()
    del derivatives
    assert hessian is not None
    gradient, hessian = gradient[:, :-1], hessian[:, :-1, :-1].clone()
    diagonal(hessian).add_(0.1)
    promise = torch.linalg.vecdot(gradient, torch.linalg.solve_ex(hessian, gradient).result) / 2
    x, hopeful = straight, ~idle & (promise > BEND_PROMISE * n)[:, None]
    for iterations, gain in zip((2, 20), BEND_GAINS, strict=True):
        if hopeful.any():
            lower, upper = torch.where(hopeful, space.lower, x), torch.where(hopeful, space.upper, x)
            x = minimize(objective, x, lower, upper, 0.01 * n, iterations, space.reach)
            hopeful = (loss - objective(x, members).loss > gain * n)[:, None]
            x = torch.where(hopeful, x, straight)
    return objective.at(x, members)[0]


def estimate_ratio(problem: Problem, fit: Fit, fixed: float | None) -> Fit:
    """Estimate g alone, holding the correlations of an earlier fit."""

    def no_derivatives(M: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        return v[..., :0], M[..., :0]

    def objective(x: Tensor, members: Tensor) -> Evaluation:
        R, cost = fit.R[members], nugget_cost(problem)
        likelihood = Likelihood(problem.select(members), R, x[:, 0])

        def derivatives() -> tuple[Tensor, Tensor]:
            gradient, hessian = likelihood.derivatives(Linearization(R, no_derivatives))
            return gradient + cost, hessian

        return Evaluation(likelihood.loss + cost * x[:, 0], derivatives)

    lower, _, upper = ratio_range(problem, fixed)
    x = minimize(objective, fit.likelihood.ratio.log()[:, None].clamp(lower, upper), lower, upper, TOLERANCE)
    return fit._replace(likelihood=Likelihood(problem, fit.R, x[:, 0]))
