"""The posteriors of the stochastic heteroskedastic process: a mixture over draws of the volatility, or linear."""

import math
from dataclasses import dataclass, replace

import torch
from scipy.stats import qmc
from torch import Tensor

from hrk_torch.core.fitting.specification import Solver
from hrk_torch.core.kernels.spectra import FourierFeatures, SpectralSampler
from hrk_torch.core.numerics.kriging import PredictionTerms
from hrk_torch.core.numerics.linalg import (
    ROUNDING,
    TINY,
    add_diagonal,
    cholesky_or_nan,
    colour,
    concatenate,
    covariance_root,
    diagonal,
    inner,
    whiten_rows,
)
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.prior import Correlator, Prior, Sampling
from hrk_torch.core.posterior.process import NO_PATHS, Process, Projection, pick
from hrk_torch.core.posterior.volatility import (
    Volatility,
    common_normals,
    latent_correlation,
    unconditional_correlation,
)
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.solvers.dense import KrigingProcess

QUANTILE_SAMPLES = 4096


class MixtureProcess(Process):
    """The empirical best predictor (eq. 22-26), with the trend's uncertainty and covariances added."""

    def __init__(self, prior: Prior, sites: Sites, start: Tensor | None = None) -> None:
        super().__init__(prior, sites)
        assert prior.volatility is not None
        self.sampling = sampling = prior.volatility
        X, y = sites[:2]
        self.factor = cholesky_or_nan(add_diagonal(prior.kernel(X, X), prior.jitter[..., None]))
        volatility = Volatility(self.factor, X, prior.trend(X), y, prior.variance, sampling.tau, sampling.lengthscale)
        self.latent_factor = volatility.latent_factor
        self.mode = volatility.mode(sampling.knots, start)
        self.draws = volatility.draw(self.mode, common_normals(sampling.draws, y.shape[-1], sampling.seed, y))
        self.weights = self.draws.log_weights.softmax(-1)
        self._half_tau = sampling.tau[..., None, None] / 2

    @property
    def effective_sample_size(self) -> Tensor:
        """How many equally weighted draws the importance sample is worth."""
        return 1 / self.weights.square().sum(-1)

    @property
    def width(self) -> int:
        return max(self.sites.y.shape[-1], self.sampling.draws * (1 + self.draws.kriging.basis.shape[-1]))

    def _latent(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the whitened correlations of alpha; and, given each draw, the log scale's mean and variance."""
        explained = whiten_rows(self.latent_factor, latent_correlation(X, self.sites.X, self.sampling.lengthscale))
        variance = self._half_tau.square() * (1 - explained.square().sum(-1)).clamp_min(ROUNDING)[..., None, :]
        return explained, self._half_tau * inner(explained, self.draws.u).mT, variance

    def _predict(self, X: Tensor, scale: Tensor) -> tuple[Tensor, PredictionTerms]:
        explained = whiten_rows(self.factor, self.prior.kernel(X, self.sites.X))
        parts = self.draws.kriging.predict(explained[..., None, :, :], scale, self.prior.trend(X)[..., None, :, :])
        return explained, parts

    def project(self, X: Tensor) -> Projection:
        latent, log_scale, spread = self._latent(X)
        scale = (log_scale + spread / 2).exp()  # eq. 23
        explained, parts = self._predict(X, scale)
        means = parts.trend + parts.signal
        sigma = self.prior.variance.sqrt()[..., None, None, None]
        mean = (self.weights[..., None] * means).sum(-2)
        root_weights = (self.draws.log_weights.log_softmax(-1) / 2).exp()[..., None, None]

        def rows(*columns: Tensor) -> Tensor:
            return (root_weights * concatenate(list(columns), -1)).movedim(-3, -2).flatten(-2)

        scales = rows(sigma * scale[..., None])
        scaled = rows(parts.signal[..., None], sigma * parts.seen_basis)  # what the uncertain scale multiplies
        steady = rows((means - mean[..., None, :])[..., None], sigma * (parts.white_basis - parts.seen_basis))
        unexplained = (1 - explained.square().sum(-1)).clamp_min(ROUNDING)
        spread = spread[..., 0, :]
        prior = spread.exp() * scales.square().sum(-1)
        variance = prior * unexplained + spread.expm1() * scaled.square().sum(-1) + steady.square().sum(-1)
        return Projection(X, mean, variance, prior, (explained, latent, scales, scaled, steady))

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        explained, latent, scales, scaled, steady = map(inner, first.features, second.features)
        spread = self._half_tau.square() * (latent_correlation(first.X, second.X, self.sampling.lengthscale) - latent)
        unexplained = self.prior.kernel(first.X, second.X) - explained
        return spread.exp() * scales * unexplained + spread.expm1() * scaled + steady

    def scale(self, X: Tensor) -> Tensor:
        _, log_scale, spread = self._latent(X)
        return self.prior.variance.sqrt()[..., None] * (self.weights[..., None] * (log_scale + spread / 2).exp()).sum(
            -2
        )

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "MixtureProcess":
        """Draw the volatility afresh: new runs change its posterior, so there is no O(n^2) update."""
        old = self.sites
        y = concatenate([self.sites.y, y], -1)
        sites = Sites(concatenate([old.X, X], -2), y, torch.zeros_like(y), torch.zeros_like(y), y.shape[-1])
        start = torch.nn.functional.pad(self.mode, (0, X.shape[-2])).expand_as(y)
        return MixtureProcess(self.prior, sites, start)

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Leave each response out of every draw's prediction, but not out of the volatility."""
        means, variances = self.draws.kriging.leave_one_out(self.prior.jitter[..., None, None])
        weights = self.weights[..., None]
        mean = (weights * means).sum(-2)
        spread = self.prior.variance[..., None, None] * variances + (means - mean[..., None, :]).square()
        return pick(among, mean, (weights * spread).sum(-2))

    def log_likelihood(self, runs: Runs) -> Tensor:
        """Return eq. 13, with the trend at its estimate under each draw, as for the other models."""
        trend = diagonal(self.draws.kriging.trend_factor) / (2 * math.pi * self.prior.variance[..., None, None]).sqrt()
        return (self.draws.log_weights + trend.log().sum(-1)).logsumexp(-1) - math.log(self.sampling.draws)

    def num_normals(self, q: int) -> int:
        return 1 + self.draws.kriging.basis.shape[-1] + 3 * q

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        """Pick a draw by its weight; then sample alpha, the trend, Z and any noise at the points, given that draw."""
        pick, trend_normals, triples = normals.tensor_split([1, self.num_normals(0)], -1)
        chosen = (self.weights.cumsum(-1)[..., :-1] < torch.special.ndtr(pick)).sum(-1)
        latent, log_scale, _ = self._latent(X)
        explained, parts = self._predict(X, torch.ones_like(log_scale))

        def take(values: Tensor) -> Tensor:
            # Index the draws and every batch dimension, so that the samples never meet all the draws at once.
            batch = values.shape[:-3]
            members = torch.arange(batch.numel(), device=X.device).view(batch)
            return values.reshape(batch.numel(), *values.shape[-3:])[members, chosen]

        def noise_of(correlation: Tensor, explained: Tensor, normals: Tensor) -> Tensor:
            rest = correlation - explained @ explained.mT
            return colour(covariance_root(add_diagonal(rest, (ROUNDING - diagonal(rest)).relu())), normals)

        sigma = self.prior.variance.sqrt()[..., None]
        alpha = noise_of(latent_correlation(X, X, self.sampling.lengthscale), latent, triples[..., 0::3])
        scale = (take(log_scale[..., None])[..., 0] + self._half_tau[..., 0] * alpha).exp()
        z = take(parts.signal[..., None])[..., 0] + sigma * noise_of(
            self.prior.kernel(X, X), explained, triples[..., 1::3]
        )
        uncertainty = take(parts.white_basis) - scale[..., None] * take(parts.seen_basis)
        values = (
            take(parts.trend[..., None])[..., 0]
            + scale * z
            + sigma * (uncertainty * trend_normals[..., None, :]).sum(-1)
        )
        return values if noise is None else values + noise.clamp_min(TINY).sqrt() * triples[..., 2::3]

    def marginals(self, X: Tensor, noise: Tensor | None = None) -> Marginals:
        return _SampledMarginals(**vars(super().marginals(X, noise)), process=self, X=X)


@dataclass(frozen=True, kw_only=True)
class _SampledMarginals(Marginals):
    """Reads quantiles off a fixed quasi-random sample at each point."""

    process: MixtureProcess
    X: Tensor

    def quantile(self, probability: float, with_noise: bool) -> Tensor:
        process = self.process
        uniform = qmc.Sobol(process.num_normals(1), rng=process.sampling.seed).random(QUANTILE_SAMPLES)
        normals = torch.special.ndtri(torch.as_tensor(uniform, device=self.X.device))

        def at(part: Tensor) -> Tensor:
            points = part.movedim(-2, 0)[..., None, :]
            draws = normals.view(-1, *[1] * (part.dim() - 1), normals.shape[-1])
            return process.sample(points[..., :-1], points[..., -1], draws).quantile(probability, dim=0).movedim(0, -2)

        noise = (with_noise * self.noise).detach().expand_as(self.mean)
        return process.in_chunks(at, concatenate([self.X, noise[..., None]], -1), QUANTILE_SAMPLES)[..., 0]


class ImportanceSampling(Solver):
    """Gives the empirical best predictor."""

    is_kriging = False

    def condition(self, prior: Prior, sites: Sites) -> MixtureProcess:
        return MixtureProcess(prior, sites)


@dataclass(frozen=True)
class _Unconditional:
    kernel: Correlator
    volatility: Sampling

    def scaled(self, X: Tensor) -> Tensor:
        return self.kernel.scaled(X)

    def fourier_features(self, d: int, sampler: SpectralSampler) -> FourierFeatures:
        raise NotImplementedError(NO_PATHS)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        latent = latent_correlation(first, second, self.volatility.lengthscale)
        return unconditional_correlation(self.kernel(first, second), latent, self.volatility.tau)


class LinearPredictor(Solver):
    """Gives the best linear predictor: kriging with the covariance of eq. 6, and not with the stationary prior's."""

    is_kriging = False

    def condition(self, prior: Prior, sites: Sites) -> Process:
        assert prior.volatility is not None
        variance = prior.variance * (prior.volatility.tau.square() / 2).exp()
        kernel = _Unconditional(prior.kernel, prior.volatility)
        return KrigingProcess(replace(prior, kernel=kernel, variance=variance), sites)
