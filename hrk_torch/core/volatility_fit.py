"""Maximum likelihood for the stochastic heteroskedastic process, with common random numbers."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.estimation import Fit, all_members
from hrk_torch.core.linalg import TINY, add_diagonal, cholesky_or_nan
from hrk_torch.core.mixture import Sampling
from hrk_torch.core.newton import by_autograd, minimize
from hrk_torch.core.search import Parameters, Search, Space, input_range
from hrk_torch.core.volatility import (
    Volatility,
    common_normals,
    latent_correlation,
    moment_variance,
    unconditional_correlation,
)

TAU_RANGE = (0.01, 4.0)
TOLERANCE = 0.02
LEAST_NUGGET = 1e-10  # below this the runs confine alpha to a curved sheet that no normal proposal can follow
SCALE_COST = 1e-3  # of the squared scale at each site: a vast scale would turn the nugget into noise


class VolatilityFit(NamedTuple):
    """The estimates. `parameters` is None where the kernel is a user's, which keeps its stationary fit."""

    parameters: Parameters | None
    variance: Tensor
    sampling: Sampling


def estimate_volatility(
    stationary: Fit, search: Search | None, sampling: Sampling, fixed_tau: float | None, ratio: Tensor
) -> VolatilityFit:
    """Fit the kernel, tau and the volatility's lengthscale, starting from a stationary fit, at the nugget `ratio`.

    As in the paper's section 3.2, `sigma^2` is held at the sample variance and then set by eq. 16.
    """
    problem = stationary.likelihood.problem
    X, y, idle = problem.X, problem.y, stationary.likelihood.is_explained
    n, d = X.shape[-2:]
    width, members = input_range(X)[1], all_members(problem)
    normals = common_normals(sampling.draws, n, sampling.seed, y)
    sample_variance = torch.where(idle, 1.0, y.var(-1, correction=min(1, n - 1)))

    usual = math.log(0.3 * math.sqrt(d))
    least, most = TAU_RANGE if fixed_tau is None else (max(fixed_tau, TINY),) * 2
    lower, start, upper = (
        y.new_tensor(row).expand(len(y), 2)
        for row in ([math.log(least), usual - 2], [0.0, usual], [math.log(most), usual + 2])
    )
    start, space = start.clamp(lower, upper), None
    if search is not None and stationary.start is not None:
        space = Space(problem, search)
        own = space.pack(*stationary.start)
        start = torch.cat([own, start], -1)
        lower = torch.cat([space.lower[:, :-1], own[:, -1:], lower], -1)  # the nugget stays as it is
        upper = torch.cat([space.upper[:, :-1], own[:, -1:], upper], -1)

    def correlations(x: Tensor, members: Tensor) -> Tensor:
        if space is None:
            return stationary.R[members]
        return space.linearize(X[members], space.unpack(x[:, :-2], members)).matrix

    modes, best = torch.zeros_like(y), torch.full_like(ratio, math.inf)

    def loss(x: Tensor, members: Tensor) -> Tensor:
        part = problem.select(members)
        factor = cholesky_or_nan(add_diagonal(correlations(x, members), ratio[members, None]))
        tau, lengthscale = x[:, -2].exp(), x[:, -1:].exp() * width[members]
        volatility = Volatility(factor, part.X, part.basis, part.y, sample_variance[members], tau, lengthscale)
        mode = volatility.mode(sampling.knots, None if best.isinf().all() else modes[members])
        draws = volatility.draw(mode, normals)
        at_mode = draws.kriging.denominator[:, 0].pow(-2).sum(-1)
        value = (x[:, -1] - usual).square() + SCALE_COST * at_mode - 2 * draws.log_likelihood
        if space is not None:
            value = value + space.penalty(x[:, :-2], members)[0]
        better = value.detach() < best[members]
        modes[members[better]], best[members[better]] = mode[better], value.detach()[better]
        return value

    lower, upper = torch.where(idle[:, None], start, lower), torch.where(idle[:, None], start, upper)
    x = minimize(by_autograd(loss), start, lower, upper, TOLERANCE)
    tau, lengthscale = x[:, -2].exp(), x[:, -1:].exp() * width
    correlation = unconditional_correlation(correlations(x, members), latent_correlation(X, X, lengthscale), tau)
    return VolatilityFit(
        None if space is None else space.unpack(x[:, :-2], members),
        torch.where(idle, 1.0, moment_variance(y, correlation, tau)),
        replace(sampling, tau=tau, lengthscale=lengthscale),
    )
