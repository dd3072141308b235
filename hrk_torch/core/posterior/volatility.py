"""The latent volatility of the stochastic heteroskedastic process (Wang, Huang, Breidt and Davis 2008).

The scale is `sigma * exp(tau * alpha / 2)`, and `alpha = La u` for a standard normal u. Given alpha the model
is kriging with the denominator `exp(-tau * alpha / 2)`, so every draw of alpha shares one factor of R.
"""

import math
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import Gaussian
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import (
    add_diagonal,
    cholesky_or_nan,
    diagonal,
    log_determinant,
    matvec,
    whiten,
)

LATENT_JITTER = 1e-10


def latent_correlation(first: Tensor, second: Tensor, lengthscale: Tensor) -> Tensor:
    """Return the Gaussian correlations of alpha, for `batch x d` lengthscales."""
    return with_lengthscale(Gaussian(), lengthscale)(first, second)


def common_normals(draws: int, n: int, seed: int, like: Tensor) -> Tensor:
    """Return `draws x n` standard normals in antithetic pairs. More sites leave the earlier columns unchanged.

    The first draw is zero, the mode itself, so that a sample which collapses does so onto a good draw.
    """
    generator = torch.Generator().manual_seed(seed)
    half = [torch.randn(draws // 2, generator=generator, dtype=like.dtype, device="cpu") for _ in range(n)]
    normals = torch.stack(half, -1).to(like.device)
    return torch.cat([torch.zeros_like(normals[:1]), normals, -normals])[:draws]


def spread_knots(X: Tensor, count: int) -> Tensor:
    """Return the indices of `count` evenly spread sites, each the farthest from those before it."""
    gaps = distance(X, X.mean(-2, keepdim=True))[..., 0]
    chosen = []
    for step in range(min(count, X.shape[-2])):
        chosen.append(gaps.argmax(-1, keepdim=True))
        to_knot = distance(X, X.take_along_dim(chosen[-1][..., None], -2))[..., 0]
        gaps = gaps.minimum(to_knot) if step else to_knot
    return torch.cat(chosen, -1)


class Draws(NamedTuple):
    """An importance sample of the volatility, with the draws in the last batch dimension."""

    u: Tensor  # `batch x draws x n`
    kriging: Kriging
    log_weights: Tensor  # `batch x draws`; the mean of the weights is the restricted likelihood

    @property
    def log_likelihood(self) -> Tensor:
        """Eq. 13, with the trend integrated out."""
        return self.log_weights.logsumexp(-1) - math.log(self.log_weights.shape[-1])


class Volatility:
    """The joint density of the responses and u, for fixed parameters.

    Args:
        factor: `batch x n x n` Cholesky factor of the correlation matrix of Z.
        X: `batch x n x d` sites.
        basis: `batch x n x p` trend columns.
        y: `batch x n` responses.
        variance: `batch` values of `sigma^2`.
        tau: `batch` values of tau.
        lengthscale: `batch x d` lengthscales of alpha.
    """

    def __init__(
        self, factor: Tensor, X: Tensor, basis: Tensor, y: Tensor, variance: Tensor, tau: Tensor, lengthscale: Tensor
    ) -> None:
        self.factor = factor
        self.X = X
        self.basis = basis
        self.y = y
        self.variance = variance
        self.latent_factor = cholesky_or_nan(add_diagonal(latent_correlation(X, X, lengthscale), LATENT_JITTER))
        self.loading = -tau[..., None, None] / 2 * self.latent_factor  # log d = loading @ u

    def energy(self, u: Tensor) -> tuple[Tensor, Kriging]:
        """Return minus the log of eq. 8, up to a constant, at the best trend."""
        log_d = matvec(self.loading, u)
        kriging = Kriging(self.factor, log_d.exp(), self.basis, self.y)
        return (u.square().sum(-1) + kriging.sum_of_squares / self.variance) / 2 - log_d.sum(-1), kriging

    def derivatives(self, u: Tensor, kriging: Kriging) -> tuple[Tensor, Tensor, Tensor]:
        """Return the energy's gradient, its Hessian, and a positive definite part of that Hessian.

        With `e = d * (y - F beta)` and `a = R^-1 e`, the Hessian of `e'a / 2` in `log d` is
        `diag(e) R^-1 diag(e) + diag(e * a)`: eq. 11, whose c is this vector `e * a` and not the
        scalar that is printed. The trend's own response to u takes away a term of rank p.
        """
        e = kriging.denominator * kriging.departure
        a = kriging.alpha
        loading = self.loading
        variance = self.variance[..., None]
        white = whiten(self.factor, e[..., None] * loading)
        through_trend = kriging.trend_rows @ white
        moved_trend = through_trend + (kriging.trend_rows @ self.factor.mT * a[..., None, :]) @ loading
        gram = white.mT @ white
        hessian = gram + loading.mT @ ((e * a)[..., None] * loading) - moved_trend.mT @ moved_trend
        positive = gram - through_trend.mT @ through_trend + loading.mT @ ((e * a).relu()[..., None] * loading)
        hessian, positive = (add_diagonal(part / variance[..., None], 1.0) for part in (hessian, positive))
        return u + matvec(loading.mT, e * a / variance - 1), hessian, positive

    def _newton(self, u: Tensor, kriging: Kriging, span: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return the Newton step within a span, the gain that it promises, and the Hessian's factor."""
        gradient, hessian, positive = self.derivatives(u, kriging)
        if span is not None:
            gradient = matvec(span.mT, gradient)
            hessian = span.mT @ hessian @ span
            positive = span.mT @ positive @ span
        root, info = torch.linalg.cholesky_ex(hessian)
        if info.any():
            positive = add_diagonal(positive, 1e-13 * diagonal(positive).amax(-1, keepdim=True))
            root = cholesky_or_nan(torch.where((info > 0)[..., None, None], positive, hessian))
        step = torch.cholesky_solve(-gradient[..., None], root)[..., 0]
        return step if span is None else matvec(span, step), -(gradient * step).sum(-1) / 2, root

    def descend(self, u: Tensor, span: Tensor | None, tolerance: float) -> Tensor:
        """Take Newton steps from u, within a span, until they promise less than the tolerance."""
        energy, kriging = self.energy(u)
        for _ in range(100):
            step, promise, _ = self._newton(u, kriging, span)
            going = promise > tolerance
            if not going.any():
                break
            step = torch.where(going[..., None], step, 0.0)
            for _ in range(20):
                trial, kriging = self.energy(u + step)
                worse = going & ~(trial < energy)
                if not worse.any():
                    break
                step = torch.where(worse[..., None], step / 3, step)
            if (worse == going).all():
                break
            u = u + step
            energy = trial
        return u

    @torch.no_grad()
    def mode(self, knots: int, start: Tensor | None = None) -> Tensor:
        """Find the most probable u: without a start, first among the low-rank kriging fits of eq. 14.

        The search ends in the full space. Exact runs pin alpha down so sharply that a proposal centred on
        the low-rank mode would miss the posterior, and Newton's method is led there through falling jitters.
        """
        if start is None:
            rows = self.latent_factor.take_along_dim(spread_knots(self.X, knots)[..., None], -2)
            start = torch.zeros_like(self.y)
            matrix = self.factor @ self.factor.mT
            softened = copy(self)
            for jitter, span in ((1e-2, torch.linalg.qr(rows.mT).Q), (1e-4, None), (1e-6, None), (1e-8, None)):
                softened.factor = cholesky_or_nan(add_diagonal(matrix, jitter))
                start = softened.descend(start, span, 0.1)
        return self.descend(start, None, 1e-7)

    def draw(self, mode: Tensor, normals: Tensor) -> Draws:
        """Sample from the normal approximation at the mode (eq. 10), and weigh the draws (eq. 13)."""
        step, _, root = self._newton(mode, self.energy(mode)[1])
        if step.requires_grad:  # at the mode, the Newton step is zero and has the mode's own derivative
            mode = mode + (step - step.detach())
            root = self._newton(mode, self.energy(mode)[1])[2]
        u = mode[..., None, :] + torch.linalg.solve_triangular(root, normals, upper=False, left=False)
        d = (u @ self.loading.mT).exp()
        kriging = Kriging(self.factor[..., None, :, :], d, self.basis[..., None, :, :], self.y[..., None, :])
        degrees = self.y.shape[-1] - self.basis.shape[-1]
        variance = self.variance[..., None]
        deviance = (
            kriging.sum_of_squares / variance
            + degrees * (2 * math.pi * variance).log()
            + kriging.log_determinant(restricted=True)
        )
        proposal = normals.square().sum(-1) - log_determinant(root)[..., None]
        return Draws(u, kriging, (proposal - u.square().sum(-1) - deviance) / 2)


def unconditional_correlation(correlation: Tensor, latent: Tensor, tau: Tensor) -> Tensor:
    """Return the correlation of y (eq. 6), from those of Z and of alpha."""
    return correlation * (tau[..., None, None].square() * (latent - 1) / 4).exp()


def moment_variance(y: Tensor, correlation: Tensor, tau: Tensor) -> Tensor:
    """Return eq. 16's estimate of `sigma^2`, given the unconditional correlation matrix."""
    n = y.shape[-1]
    squares = n * n * y.var(-1, correction=0)
    return squares * (-tau.square() / 2).exp() / (n * diagonal(correlation).sum(-1) - correlation.sum((-2, -1)))
