"""The scale of the stochastic heteroskedastic process, by maximum likelihood with common random numbers."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hrk_torch.core.fitting.search import Optimum
from hrk_torch.core.fitting.specification import Fit, Scale
from hrk_torch.core.kernels.family import Coordinates, Family
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan
from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.posterior.prior import Sampling
from hrk_torch.core.posterior.volatility import (
    Volatility,
    common_normals,
    latent_correlation,
    moment_variance,
    unconditional_correlation,
)

TAU_RANGE = (0.01, 4.0)
TOLERANCE = 0.02
LEAST_JITTER = 1e-10  # below this the runs confine alpha to a curved sheet that no normal proposal can follow
SCALE_COST = 1e-3  # of the squared scale at each site: a vast scale would turn the jitter into noise


@dataclass(frozen=True)
class VolatileScale(Scale):
    """`sigma * exp(tau * alpha(x) / 2)`, for a Gaussian process alpha.

    Attributes:
        family: The kernels to search again. With None, the stationary fit's kernel is kept.
        tau: A strength to hold.
        draws: The size of the importance sample.
        knots: The number of knots on which the search for the latent mode begins.
        seed: The seed of the common random numbers.
    """

    family: Family | None
    tau: float | None
    draws: int
    knots: int
    seed: int

    def fit_exact(self, optimum: Optimum) -> Fit:
        """Fit the kernel, tau and the volatility's lengthscale, starting from the stationary optimum.

        As in the paper's section 3.2, `sigma^2` is held at the sample variance and then set by eq. 16.
        """
        stationary = optimum.deviance
        regression = optimum.deviance.regression
        X = regression.X
        y = regression.y
        idle = stationary.is_explained
        n, d = X.shape[-2:]
        width = input_range(X)[1]
        members = all_members(y)
        ratio = stationary.ratio.clamp_min(LEAST_JITTER if regression.diagonal.held is None else 0.0)
        normals = common_normals(self.draws, n, self.seed, y)
        sample_variance = torch.where(idle, 1.0, y.var(-1, correction=min(1, n - 1)))

        usual = math.log(0.3 * math.sqrt(d))
        least, most = TAU_RANGE if self.tau is None else (max(self.tau, TINY),) * 2
        lower, start, upper = (
            y.new_tensor(row).expand(len(y), 2)
            for row in ([math.log(least), usual - 2], [0.0, usual], [math.log(most), usual + 2])
        )
        start = start.clamp(lower, upper)
        own = None
        if self.family is not None and isinstance(optimum.kernel, Stationary):
            own = Coordinates(self.family, X)
            pairs = (own.lower, lower), (own.encode(optimum.kernel), start), (own.upper, upper)
            lower, start, upper = (torch.cat(pair, -1) for pair in pairs)

        def correlations(x: Tensor, members: Tensor) -> Tensor:
            if own is None:
                return stationary.R[members]
            return own.linearize(X[members], own.decode(x[:, :-2], members)).matrix

        modes = torch.zeros_like(y)
        best = torch.full_like(ratio, math.inf)

        def loss(x: Tensor, members: Tensor) -> Tensor:
            part = regression.select(members)
            factor = cholesky_or_nan(add_diagonal(correlations(x, members), ratio[members, None]))
            tau = x[:, -2].exp()
            lengthscale = x[:, -1:].exp() * width[members]
            volatility = Volatility(factor, part.X, part.basis, part.y, sample_variance[members], tau, lengthscale)
            mode = volatility.mode(self.knots, None if best.isinf().all() else modes[members])
            draws = volatility.draw(mode, normals)
            at_mode = draws.kriging.denominator[:, 0].pow(-2).sum(-1)
            value = (x[:, -1] - usual).square() + SCALE_COST * at_mode - 2 * draws.log_likelihood
            if own is not None:
                value = value + own.penalty(x[:, :-2], members).value.sum(-1)
            better = value.detach() < best[members]
            modes[members[better]] = mode[better]
            best[members[better]] = value.detach()[better]
            return value

        lower = torch.where(idle[:, None], start, lower)
        upper = torch.where(idle[:, None], start, upper)
        x = minimize(by_autograd(loss), start, lower, upper, TOLERANCE)
        tau = x[:, -2].exp()
        lengthscale = x[:, -1:].exp() * width
        correlation = unconditional_correlation(correlations(x, members), latent_correlation(X, X, lengthscale), tau)
        return Fit(
            optimum.kernel if own is None else own.decode(x[:, :-2], members),
            moment_variance(y, correlation, tau),
            ratio,
            stationary.kriging.coefficients,
            volatility=Sampling(tau, lengthscale, self.draws, self.knots, self.seed),
        )
