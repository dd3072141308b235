"""A noise variance that changes with the inputs: a latent Gaussian process on its logarithm.

hetGP maximises a joint likelihood that has no maximum. Here the latent process is integrated out by
Laplace's method instead. Its mode is then the kriging smooth of a working response, which has the form of
eq. 8 of Binois and Gramacy (2021) and is found by the same estimator as any other kriging model.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.correlations import Correlation, distance
from hrk_torch.core.estimation import Estimator, Fit, estimate
from hrk_torch.core.kriging import Kriging
from hrk_torch.core.likelihood import Problem, least_nugget
from hrk_torch.core.linalg import TINY, add_diagonal, cholesky_or_nan, log_determinant, whiten_rows
from hrk_torch.core.replicates import Pooled
from hrk_torch.core.search import Search
from hrk_torch.core.trends import constant

ROUNDS = 5  # alternations between the noise and the signal
EVIDENCE = 2.0  # by how much varying noise must beat constant noise, in twice the log evidence


class Latent(NamedTuple):
    """The latent process: `log lambda(x)` is the smooth of `delta`, plus half that smooth's variance."""

    sites: Tensor  # `batch x n x d`
    delta: Tensor  # `batch x n`
    nugget: Tensor  # `batch x n`: the variance of delta about the smooth, relative to `variance`
    lengthscale: Tensor  # `batch x d`
    variance: Tensor  # `batch`; zero, with a delta of zero, is constant noise


class NoiseField:
    """The factored latent process. Calling it on `batch x q x d` points gives `log lambda` there."""

    def __init__(self, latent: Latent, correlation: Correlation) -> None:
        self.latent, self.correlation = latent, correlation
        nugget = latent.nugget + least_nugget(latent.delta.shape[-1])
        factor = cholesky_or_nan(add_diagonal(self._correlate(latent.sites), nugget))
        self.kriging = Kriging(factor, torch.ones_like(latent.delta), constant(latent.sites), latent.delta)

    def _correlate(self, X: Tensor) -> Tensor:
        lengthscale = self.latent.lengthscale[..., None, :]
        return self.correlation(X / lengthscale, self.latent.sites / lengthscale, lengthscale[..., 0, :0])

    def __call__(self, X: Tensor) -> Tensor:
        explained = whiten_rows(self.kriging.factor, self._correlate(X))
        parts = self.kriging.predict(explained, torch.ones_like(explained[..., 0]), constant(X))
        return parts.trend + parts.signal + _mean_shift(self.latent.variance, 1 - explained.square().sum(-1))


def _mean_shift(variance: Tensor, share: Tensor) -> Tensor:
    """Return half the smooth's variance, which turns a lognormal's median into its mean, levelling off at 2.

    Runs that say little about the noise leave that variance vast, and its exponential would drown the signal.
    """
    return 2 * torch.tanh(variance[..., None] * share / 4)


def interpolate_variances(X: Tensor, sites: Tensor, variances: Tensor) -> Tensor:
    """Carry known `batch x n` variances to the points X, by inverse distance weighting of their logarithms."""
    weights = (-(X.shape[-1] + 1) * distance(X, sites).clamp_min(TINY).log()).softmax(-1)
    return (weights * variances.clamp_min(TINY).log()[..., None, :]).sum(-1).exp()


def with_noise(problem: Problem, runs: Pooled, log_noise: Tensor) -> Problem:
    """Give the runs, pooled with equal variances, the relative noise `exp(log_noise)` at each site."""
    relative = log_noise.exp()
    return replace(problem, noise=runs.variance * relative, scatter=(runs.scatter / relative).sum(-1))


def estimate_noise(
    constant_fit: Fit, runs: Pooled, estimator: Estimator, correlation: Correlation, linked: bool
) -> tuple[Fit, Latent]:
    """Let the noise of a fit vary, in the members where that explains the runs better.

    Args:
        constant_fit: The fit with constant noise, whose residuals give the start (the paper's Algorithm 1).
        runs: The runs, pooled with equal variances.
        estimator: Refits the signal for a given noise.
        correlation: The latent process's correlation function.
        linked: Whether its lengthscales are one multiple of the signal's, or free.
    """
    problem, fit = constant_fit.likelihood.problem, constant_fit
    X, extra_runs = problem.X, 1 / runs.variance - 1
    search = Search(correlation)
    if linked and fit.parameters is not None:
        search = Search(correlation, proportional_to=fit.parameters.lengthscale, least_multiple=0.5)
    mode = log_noise = torch.zeros_like(problem.y)
    dispersion, start = torch.ones_like(mode[:, :1]), None

    for step in range(ROUNDS):
        observed, degrees = _observed_noise(fit, runs, log_noise)
        if step == 0:
            delta, variance = _log_response(observed, degrees)
        else:  # a step of Fisher scoring for a gamma variate, kept from overshooting
            delta, variance = mode + (observed / mode.exp()).clamp_max(30.0) - 1, 2 / degrees
        smooth = estimate(Problem(X, delta, constant(X), noise=dispersion * variance, known_noise=True), search, start)
        start, latent = smooth.start, smooth.likelihood
        residual, freedom = latent.added * latent.kriging.alpha, latent.added * latent.kriging.precision_diagonal()
        mode = delta - residual
        log_noise = mode + _mean_shift(latent.variance, (latent.added * (1 - freedom)).clamp(0, 1))
        used, dispersion = dispersion, ((residual.square() / variance).sum(-1) / freedom.sum(-1)).clamp_min(1)[:, None]
        fit = estimator(with_noise(problem, runs, log_noise), fit)

    gain = constant_fit.likelihood.loss - fit.likelihood.loss - (extra_runs * log_noise).sum(-1)
    roughness = latent.kriging.sum_of_squares - (residual * latent.kriging.alpha).sum(-1)
    complexity = roughness / latent.variance + log_determinant(latent.kriging.factor) - latent.added.log().sum(-1)
    varies = (gain / used[:, 0] - complexity > EVIDENCE) & ~constant_fit.likelihood.is_explained

    assert smooth.parameters is not None
    result = Latent(
        sites=X,
        delta=torch.where(varies[:, None], delta, 0.0),
        nugget=torch.where(varies[:, None], latent.added, 1.0),
        lengthscale=smooth.parameters.lengthscale,
        variance=torch.where(varies, latent.variance, 0.0),
    )
    final = with_noise(problem, runs, NoiseField(result, correlation)(X))
    return estimator(final, constant_fit), result  # a rejected noise model must leave no trace


def _observed_noise(fit: Fit, runs: Pooled, log_noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return each site's own estimate of the relative noise, and its degrees of freedom."""
    likelihood, relative = fit.likelihood, log_noise.exp()
    kriging, added = likelihood.kriging, likelihood.added
    squares = runs.scatter / (likelihood.ratio[:, None] * relative) + added * kriging.alpha.square()
    degrees = (1 / runs.variance - 1 + added * kriging.precision_diagonal()).clamp_min(1e-6)
    return relative * squares / (likelihood.variance[:, None] * degrees), degrees


def _log_response(observed: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return an unbiased estimate of the log noise and its variance, from the moments of a log chi-square."""
    half = degrees.clamp_min(1) / 2
    bias, variance = torch.digamma(half) - half.log(), torch.polygamma(1, half)
    return observed.clamp_min(1e-5).log() - bias, variance * 2 * half / degrees
