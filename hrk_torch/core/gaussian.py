"""The posterior of kriging with a fixed scale, and its Student-t and limit variants."""

import math
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.kriging import Kriging
from hrk_torch.core.linalg import (
    ROUNDING,
    TINY,
    add_diagonal,
    cholesky_or_nan,
    concatenate,
    diagonal,
    extend_factor,
    inner,
    matvec,
    shift_factor,
    whiten_rows,
)
from hrk_torch.core.process import Data, Prior, Process, Projection


class KrigingProcess(Process):
    """The posterior on one cached Cholesky factor. `factored` gives that factor and the denominators, if known."""

    def __init__(self, prior: Prior, data: Data, factored: tuple[Tensor, Tensor] | None = None) -> None:
        super().__init__(prior, data)
        anchors = prior.anchors
        self._anchored_at_sites = anchors is None or (not data.X.requires_grad and torch.equal(anchors, data.X))
        if factored is None:
            R, d = self._locate(data.X)
            factored = cholesky_or_nan(add_diagonal(R, self._added(d, data.noise))), d
        y = data.y if prior.offset is None else data.y - prior.offset(data.X)
        self.kriging = Kriging(*factored, prior.basis(data.X), y)
        # `y' Sigma^-1 y` over all the runs, with the trend removed
        self.misfit = self.kriging.sum_of_squares / prior.variance + data.scatter
        if math.isfinite(self.df):
            self.inflation = (prior.df + self.misfit - 2) / (self.df - 2)
        self._variance = (prior.variance * self.inflation)[..., None]

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the correlations of X with the sites, and its denominators."""
        prior = self.prior
        r = prior.correlation(X, self.data.X)
        if prior.denominator is None:
            return r, torch.ones_like(r[..., 0])
        if prior.anchors is None or self._anchored_at_sites:
            return r, prior.denominator(X, r)
        return r, prior.denominator(X, prior.correlation(X, prior.anchors))

    def _added(self, d: Tensor, noise: Tensor) -> Tensor:
        """Return what the nugget and the noise add to the diagonal of R."""
        return self.prior.nugget[..., None] + noise * d.square() / self.prior.variance[..., None]

    def project(self, X: Tensor) -> Projection:
        r, d = self._locate(X)
        scale, explained = 1 / d, whiten_rows(self.kriging.factor, r)
        mean, uncertainty = self._mean(X, scale, explained)
        unexplained = (1 - torch.linalg.vecdot(explained, explained)).clamp_min(ROUNDING)
        variance = self._variance * (scale.square() * unexplained + uncertainty.square().sum(-1))
        return Projection(
            X, mean, variance, self.prior.variance[..., None] * scale.square(), (scale, explained, uncertainty)
        )

    def _mean(self, X: Tensor, scale: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean, and rows whose products are the covariance that it adds to simple kriging's."""
        parts = self.kriging.predict(explained, scale, self.prior.basis(X))
        trend = parts.trend if self.prior.offset is None else parts.trend + self.prior.offset(X)
        return trend + parts.signal, parts.white_basis - parts.seen_basis

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        (s1, V1, U1), (s2, V2, U2) = first.features, second.features
        unexplained = self.prior.correlation(first.X, second.X) - inner(V1, V2)
        return self._variance[..., None] * (s1[..., :, None] * s2[..., None, :] * unexplained + inner(U1, U2))

    def scale(self, X: Tensor) -> Tensor:
        return self.prior.variance.sqrt()[..., None] / self._locate(X)[1]

    def condition(self, X: Tensor, y: Tensor, noise: Tensor) -> Self:
        """Update the factor in O(n^2) a run. A noisy run at an existing site joins that site."""
        if self.prior.noise is None or X.requires_grad or not self._repeats(X):
            return self._extend(X, y, noise)
        process = self
        for x, y_run, noise_run in zip(X.split(1, -2), y.split(1, -1), noise.split(1, -1), strict=True):
            site = (x == process.data.X).movedim(-2, 0).flatten(1).all(-1).nonzero()
            if len(site):
                process = process._replicate(int(site[0]), y_run, noise_run)
            else:
                process = process._extend(x, y_run, noise_run)
        return process

    def _repeats(self, X: Tensor) -> bool:
        earlier = concatenate([self.data.X, X], -2)
        return bool(((X[..., :, None, :] == earlier[..., None, :, :]).all(-1).sum(-1) > 1).any())

    def _extend(self, X: Tensor, y: Tensor, noise: Tensor) -> Self:
        old, factor, (r, d) = self.data, self.kriging.factor, self._locate(X)
        corner = add_diagonal(self.prior.correlation(X, X), self._added(d, noise))
        data = Data(
            concatenate([old.X, X], -2),
            concatenate([old.y, y], -1),
            concatenate([old.noise, noise], -1),
            old.scatter,
            old.num_runs + X.shape[-2],
        )
        factor = extend_factor(factor, whiten_rows(factor, r), corner)
        return type(self)(self.prior, data, (factor, concatenate([self.kriging.denominator, d], -1)))

    def _replicate(self, site: int, y: Tensor, noise: Tensor) -> Self:
        old, d = self.data, self.kriging.denominator
        before, surprise = old.noise[..., site, None], y - old.y[..., site, None]
        total = (before + noise).clamp_min(TINY)
        here = torch.arange(d.shape[-1], device=d.device) == site
        change = -before * before / total
        data = Data(
            old.X,
            old.y + here * surprise * before / total,
            old.noise + here * change,
            old.scatter + (surprise.square() / total)[..., 0],
            old.num_runs + 1,
        )
        factor = shift_factor(self.kriging.factor, site, change[..., 0] * d[..., site].square() / self.prior.variance)
        return type(self)(self.prior, data, (factor, d))

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        mean, variance = self.kriging.leave_one_out(self._added(self.kriging.denominator, self.data.noise))
        return mean, self._variance * variance

    def log_likelihood(self) -> Tensor:
        prior, n, N = self.prior, self.data.y.shape[-1], self.data.num_runs
        volume = self.kriging.log_determinant(restricted=False) + n * prior.variance.log()
        if math.isinf(prior.df):
            return -(N * math.log(2 * math.pi) + volume + self.misfit) / 2
        constant = math.lgamma(self.df / 2) - math.lgamma(prior.df / 2) - N / 2 * math.log((prior.df - 2) * math.pi)
        return constant - (volume + self.df * torch.log1p(self.misfit / (prior.df - 2))) / 2


class LimitProcess(KrigingProcess):
    """Limit kriging, `r'R^-1 y / r'R^-1 1` (Joseph 2025, eq. 3), with its error under ordinary kriging's prior."""

    def _mean(self, X: Tensor, scale: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        parts = self.kriging.predict(explained, scale, self.prior.basis(X))
        total = _away_from_zero(parts.seen_basis / parts.white_basis)  # r'R^-1 1
        return parts.trend + parts.signal / total[..., 0], explained * (1 / total - 1)

    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        y, precision = self.data.y, torch.cholesky_inverse(self.kriging.factor)
        weights = add_diagonal(-precision / diagonal(precision)[..., None], 1.0)
        total = _away_from_zero(weights.sum(-1))
        unexplained = (1 / diagonal(precision) - self._added(torch.ones_like(y), self.data.noise)).clamp_min(ROUNDING)
        variance = unexplained + (1 - unexplained) * (1 / total - 1).square()
        return matvec(weights, y) / total, self._variance * variance


def _away_from_zero(values: Tensor) -> Tensor:
    return torch.where(values.abs() < TINY, TINY, values)
