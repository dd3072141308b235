"""The stages of a fit, for any scale and any noise: the kernel, then the weights, then the variance."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.correlations import Correlation
from hrk_torch.core.estimation import TOLERANCE, Estimator, Fit, estimate_ratio
from hrk_torch.core.kriging import Kriging
from hrk_torch.core.likelihood import Likelihood, Problem
from hrk_torch.core.newton import by_autograd, minimize
from hrk_torch.core.noise import Latent, estimate_noise, with_noise
from hrk_torch.core.optimal_weights import optimal_weights
from hrk_torch.core.replicates import Pooled
from hrk_torch.core.search import ratio_range
from hrk_torch.core.weights import Rule, normalize_weights, rational_denominator

WEIGHT_COST = 0.1  # with noise: of the squared weights, relative to the intercept, at a shrinkage of 1


@dataclass(frozen=True)
class Plan:
    """What distinguishes one model's fit from another's.

    Attributes:
        estimator: Fits the kernel and the ratio g.
        noise: "none", "constant", "varying" or "known".
        ratio: A ratio g to hold fixed.
        rule: Gives the rational scale's weights, if the scale is not constant.
        shrinkage: If given, the rule's weights are only a start, and they are then fitted with this penalty.
        noise_correlation: The correlation function of varying noise.
        linked: Whether the lengthscales of varying noise follow the signal's.
        widen: Whether to raise the signal's variance for what fitting the kernel has hidden.
    """

    estimator: Estimator
    noise: str
    ratio: float | None
    rule: Rule | None
    shrinkage: float | None
    noise_correlation: Correlation
    linked: bool
    widen: bool


class Solution(NamedTuple):
    """A fitted batch. `variance` is `nu^2`, and `kriging` holds the trend under the final weights."""

    fit: Fit
    kriging: Kriging
    variance: Tensor
    weights: Tensor | None = None
    latent: Latent | None = None


def solve(plan: Plan, X: Tensor, basis: Tensor, runs: Pooled) -> Solution:
    """Fit a batch of pooled runs at the `batch x n x d` sites X."""
    problem = Problem(X, runs.mean, basis)
    if plan.noise == "none":
        solution = _solve_exact(plan, problem)
    elif plan.noise == "known":
        solution = _solve_noisy(plan, replace(problem, noise=runs.variance, known_noise=True), runs)
    else:
        replicates = round(float((1 / runs.variance[0] - 1).sum()))
        problem = with_noise(replace(problem, replicates=replicates), runs, torch.zeros_like(runs.mean))
        solution = _solve_noisy(plan, problem, runs)
    return solution._replace(variance=solution.variance.masked_fill(solution.fit.likelihood.is_explained, 1.0))


def _solve_exact(plan: Plan, problem: Problem) -> Solution:
    """Algorithm 1 of Wang and Joseph (2025). Refitting the kernel after the weights predicts worse."""
    fit = plan.estimator(replace(problem, rule=plan.rule), None)
    likelihood, weights = fit.likelihood, None
    kriging = likelihood.kriging
    if likelihood.rule is not None:
        weights, likelihood.rule = likelihood.rule.weights, None  # the rule holds an n x n matrix
        if plan.shrinkage is not None:
            fitted = optimal_weights(fit.R, kriging.factor, kriging.departure, plan.shrinkage)
            weights = torch.where(likelihood.is_explained[:, None], weights, fitted)
        weights = normalize_weights(fit.R, weights)
        kriging = Kriging(kriging.factor, rational_denominator(fit.R, weights), problem.basis, problem.y)
    variance = kriging.sum_of_squares / likelihood.degrees
    return Solution(fit, kriging, variance * _optimism(*problem.X.shape[-2:]) if plan.widen else variance, weights)


def _optimism(n: int, d: int) -> float:
    """Return the factor by which a variance fitted along with a kernel understates the error at new points.

    Akaike's final prediction error gives `(n + k) / (n - k)` for k parameters. The kernel has about d + 2, and
    counting each twice brought 95% intervals near their level on two dozen test functions.
    """
    k = min(2 * (d + 2), n / 2)
    return (n + k) / (n - k)


def _solve_noisy(plan: Plan, problem: Problem, runs: Pooled) -> Solution:
    """Fit a constant scale first; then the weights under that noise, and the noise again under them."""

    def fit_noise(fit: Fit, estimator: Estimator) -> tuple[Fit, Latent | None]:
        if plan.noise != "varying":
            return fit, None
        return estimate_noise(fit, runs, estimator, plan.noise_correlation, plan.linked)

    fit, latent = fit_noise(plan.estimator(problem, None), plan.estimator)
    weights = None
    if plan.rule is not None:
        weights = plan.rule(fit.R, fit.likelihood.kriging.factor).weights
        if plan.shrinkage is not None:
            weights = _noisy_weights(fit, weights, plan.shrinkage, plan.ratio)
        weights, held = normalize_weights(fit.R, weights), fit

        def ratio_only(problem: Problem, start: Fit | None) -> Fit:
            return estimate_ratio(problem, start or held, plan.ratio)

        scaled = replace(problem, denominator=rational_denominator(fit.R, weights))
        fit, latent = fit_noise(ratio_only(scaled, None), ratio_only)

    likelihood = fit.likelihood
    runs_in_all = problem.y.shape[-1] + problem.replicates  # hetGP's divisor, whatever the trend
    variance = likelihood.variance if problem.known_noise else likelihood.squares / runs_in_all
    if plan.widen and plan.ratio is None:
        fit, variance = _widen(fit, variance)
    return Solution(fit, fit.likelihood.kriging, variance, weights, latent)


def _widen(fit: Fit, variance: Tensor) -> tuple[Fit, Tensor]:
    """Double the signal's variance, at the same noise, for as long as left-out sites are then predicted better.

    Where the kernel is too smooth for the signal, the likelihood settles on intervals that are too narrow.
    """
    problem, log_ratio = fit.likelihood.problem, fit.likelihood.ratio.log()

    def deviance(kriging: Kriging, variance: Tensor) -> Tensor:
        mean, spread = kriging.leave_one_out()
        spread = spread * variance[:, None]
        return ((problem.y - mean).square() / spread + spread.log()).sum(-1)

    best, going = deviance(fit.likelihood.kriging, variance), ~fit.likelihood.is_explained
    for _ in range(4):
        trial = deviance(Likelihood(problem, fit.R, log_ratio - math.log(2)).kriging, 2 * variance)
        going = going & (trial < best - 0.25)
        if not going.any():
            break
        best, variance = trial, torch.where(going, 2 * variance, variance)
        log_ratio = torch.where(going, log_ratio - math.log(2), log_ratio)
    return fit._replace(likelihood=Likelihood(problem, fit.R, log_ratio)), variance


def _noisy_weights(fit: Fit, start: Tensor, shrinkage: float, ratio: float | None) -> Tensor:
    """Fit the log weights and g together. With noise the problem is not convex, since K depends on the scale."""
    problem, first = fit.likelihood.problem, fit.likelihood.ratio.log()[:, None]
    prior = (start[:, 1:] / start[:, :1]).clamp_min(1e-12).log()

    def unpack(x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x[:, :-1], (1, 0)).exp()

    def loss(x: Tensor, members: Tensor) -> Tensor:
        R = fit.R[members]
        d = rational_denominator(R, normalize_weights(R, unpack(x)))
        penalty = shrinkage * WEIGHT_COST * x[:, :-1].exp().square().sum(-1)
        return Likelihood(replace(problem.select(members), denominator=d), R, x[:, -1]).loss + penalty

    lower, _, upper = ratio_range(problem, ratio)
    reach = (12.0 * ~fit.likelihood.is_explained)[:, None].to(prior)
    bounds = torch.cat([prior - reach, lower], -1), torch.cat([prior + reach, upper], -1)
    return unpack(minimize(by_autograd(loss), torch.cat([prior, first], -1), *bounds, TOLERANCE / 10))
