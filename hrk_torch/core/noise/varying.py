"""A noise variance that changes with the inputs: a latent Gaussian process on its logarithm.

hetGP maximises a joint likelihood that has no maximum. Here the latent process is integrated out by
Laplace's method instead. Its mode is then the kriging smooth of a working response, which has the form of
eq. 8 of Binois and Gramacy (2021) and is found by the same estimator as any other kriging model.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import AbsoluteNoise, Regression
from hrk_torch.core.fitting.search import NewtonSearch, Optimum, Search
from hrk_torch.core.fitting.specification import Fit, NoiseState
from hrk_torch.core.kernels.correlations import CORRELATIONS, Correlation
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import Stationary, with_lengthscale
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import add_diagonal, cholesky_or_nan, least_jitter, log_determinant, whiten_rows
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.trends import constant
from hrk_torch.core.tuning import NOISE


class Latent(NamedTuple):
    """The parameters of varying noise: `log lambda(x)` is the smooth of `delta`, plus half that smooth's variance."""

    sites: Tensor  # `batch x n x d`
    delta: Tensor  # `batch x n`
    nugget: Tensor  # `batch x n`: the variance of delta about the smooth, relative to `variance`
    lengthscale: Tensor  # `batch x d`
    variance: Tensor  # `batch`; zero, with a delta of zero, is constant noise

    @classmethod
    def constant(cls, sites: Tensor) -> "Latent":
        """Return the parameters of a noise that is 1 everywhere."""
        zeros = sites.new_zeros(sites.shape[:-1])
        return cls(sites, zeros, zeros + 1, torch.full_like(sites[..., 0, :], 0.3), sites.new_zeros(sites.shape[:-2]))

    @classmethod
    def within(cls, state: NoiseState) -> "Latent | None":
        """Return the parameters that a noise's state holds, if any."""
        return cls(*(state[f"latent/{name}"] for name in cls._fields)) if "latent/delta" in state else None

    def as_state(self) -> NoiseState:
        """Undo `within`."""
        return {f"latent/{name}": value for name, value in self._asdict().items()}


class NoiseField:
    """The factored latent process. Calling it on `batch x q x d` points gives `log lambda` there."""

    def __init__(self, latent: Latent, correlation: Correlation) -> None:
        self.latent = latent
        self.kernel = with_lengthscale(correlation, latent.lengthscale)
        added = latent.nugget + least_jitter(latent.delta.shape[-1])
        factor = cholesky_or_nan(add_diagonal(self.kernel(latent.sites, latent.sites), added))
        self.kriging = Kriging(factor, torch.ones_like(latent.delta), constant(latent.sites), latent.delta)

    def __call__(self, X: Tensor) -> Tensor:
        return in_rows(lambda part: self._at(part)[..., None], X, self.latent.delta.shape[-1])[..., 0]

    def _at(self, X: Tensor) -> Tensor:
        explained = whiten_rows(self.kriging.factor, self.kernel(X, self.latent.sites))
        parts = self.kriging.predict(explained, torch.ones_like(explained[..., 0]), constant(X))
        return parts.trend + parts.signal + mean_shift(self.latent.variance, 1 - explained.square().sum(-1))


def mean_shift(variance: Tensor, share: Tensor) -> Tensor:
    """Return half the smooth's variance, which turns a lognormal's median into its mean, levelling off at 2.

    Runs that say little about the noise leave that variance vast, and its exponential would drown the signal.
    """
    return 2 * torch.tanh(variance[..., None] * share / 4)


@dataclass(frozen=True)
class VaryingNoise(ConstantNoise):
    """A run at x has the variance `g * nu^2 * lambda(x)`.

    Attributes:
        correlation: The latent process's correlation function.
        linked: Whether its lengthscales are one multiple of the signal's, or free.
    """

    correlation: Correlation = CORRELATIONS["matern52"]
    linked: bool = True

    name = "varying"

    def log_relative(self, fit: Fit) -> NoiseField:
        latent = Latent.within(fit.noise)
        assert latent is not None
        return NoiseField(latent, self.correlation)

    def simplest(self) -> ConstantNoise:
        return ConstantNoise(self.held)

    def first_state(self, runs: Runs) -> NoiseState:
        return Latent.constant(runs.X).as_state()

    def refine(self, optimum: Optimum, sites: Sites, search: Search) -> tuple[Optimum, NoiseState]:
        """Let the noise vary where that explains the runs better, starting from the residuals (their Algorithm 1)."""
        steady = optimum.deviance
        regression = optimum.deviance.regression
        X = regression.X
        family = Family(self.correlation)
        if self.linked and isinstance(optimum.kernel, Stationary):
            family = Family(self.correlation, optimum.kernel.lengthscale, (0.5, None))
        mode = log_noise = torch.zeros_like(regression.y)
        dispersion = torch.ones_like(mode[:, :1])
        signal = optimum
        start = None

        def under(log_noise: Tensor) -> Regression:
            return replace(regression, diagonal=self.diagonal(sites, log_noise.exp()))

        for step in range(NOISE.rounds):
            observed, degrees = _observed_noise(signal.deviance, sites, log_noise)
            if step == 0:
                delta, variance = _log_response(observed, degrees)
            else:  # a step of Fisher scoring for a gamma variate, kept from overshooting
                delta = mode + (observed / mode.exp()).clamp_max(30.0) - 1
                variance = 2 / degrees
            working = Regression(X, delta, constant(X), AbsoluteNoise(variance=dispersion * variance))
            smooth = NewtonSearch(family)(working, start)
            start = smooth.start
            latent = smooth.deviance
            residual = latent.added * latent.kriging.alpha
            freedom = latent.added * latent.kriging.precision_diagonal()
            mode = delta - residual
            log_noise = mode + mean_shift(latent.variance, (latent.added * (1 - freedom)).clamp(0, 1))
            used = dispersion
            dispersion = ((residual.square() / variance).sum(-1) / freedom.sum(-1)).clamp_min(1)[:, None]
            signal = search(under(log_noise), signal.start)

        gain = steady.loss - signal.deviance.loss - ((1 / sites.variance - 1) * log_noise).sum(-1)
        wiggle = latent.kriging.sum_of_squares - (residual * latent.kriging.alpha).sum(-1)
        complexity = wiggle / latent.variance + log_determinant(latent.kriging.factor) - latent.added.log().sum(-1)
        varies = (gain / used[:, 0] - complexity > NOISE.evidence) & ~steady.is_explained
        # Where most runs have one value, the noise would fall to zero there, and take the mean with it.
        varies &= (sites.y == sites.y.median(-1, keepdim=True).values).double().mean(-1) <= 0.5

        assert isinstance(smooth.kernel, Stationary)
        result = Latent(
            sites=X,
            delta=torch.where(varies[:, None], delta, 0.0),
            nugget=torch.where(varies[:, None], latent.added, 1.0),
            lengthscale=smooth.kernel.lengthscale,
            variance=torch.where(varies, latent.variance, 0.0),
        )
        # Start from the constant noise again: a rejected noise model must leave no trace.
        return search(under(NoiseField(result, self.correlation)(X)), optimum.start), result.as_state()


def _observed_noise(deviance: Deviance, sites: Sites, log_noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return each site's own estimate of the relative noise, and its degrees of freedom."""
    kriging = deviance.kriging
    added = deviance.added
    relative = log_noise.exp()
    squares = sites.scatter / (deviance.ratio[:, None] * relative) + added * kriging.alpha.square()
    degrees = (1 / sites.variance - 1 + added * kriging.precision_diagonal()).clamp_min(1e-6)
    return relative * squares / (deviance.variance[:, None] * degrees), degrees


def _log_response(observed: Tensor, degrees: Tensor) -> tuple[Tensor, Tensor]:
    """Return an unbiased estimate of the log noise and its variance, from the moments of a log chi-square."""
    half = degrees.clamp_min(1) / 2
    bias = torch.digamma(half) - half.log()
    variance = torch.polygamma(1, half)
    return observed.clamp_min(1e-5).log() - bias, variance * 2 * half / degrees
