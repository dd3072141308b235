"""The exact solver: one Cholesky factor of the whole matrix. It serves t processes and limit kriging too."""

import math
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Solver
from hrk_torch.core.kernels.derivatives import Tangents
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.kriging import Features, Kriging, away_from_zero
from hrk_torch.core.numerics.linalg import (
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
    solve_rows,
    whiten_rows,
)
from hrk_torch.core.posterior.paths import Paths, matheron
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process, Projection, pick
from hrk_torch.core.runs import Runs, Sites, group_runs


class KrigingProcess(Process):
    """The posterior on one cached Cholesky factor. `factored` gives that factor and the denominators, if known."""

    is_limit = False
    tangents: Tangents | None = None  # the derivatives that it observes

    def __init__(self, prior: Prior, sites: Sites, factored: tuple[Tensor, Tensor] | None = None) -> None:
        super().__init__(prior, sites)
        anchors = None if prior.denominator is None else prior.denominator.anchors
        self._anchored_at_sites = anchors is None or (not sites.X.requires_grad and torch.equal(anchors, sites.X))
        self.kriging = Kriging(*(factored or self._factored()), *self._regression())
        # `y' Sigma^-1 y` over all the runs, with the trend removed
        self.misfit = self.kriging.sum_of_squares / prior.variance + sites.scatter.sum(-1)
        if math.isfinite(self.df):
            self.inflation = (prior.df + self.misfit - 2) / (self.df - 2)
        self._variance = (prior.variance * self.inflation)[..., None]

    def _factored(self) -> tuple[Tensor, Tensor]:
        """Return the Cholesky factor of K, and the denominator of each row."""
        R, d = self._locate(self.sites.X)
        return cholesky_or_nan(add_diagonal(R, self.prior.added(d, self.sites.variance))), d

    def _regression(self) -> tuple[Tensor, Tensor]:
        """Return the trend's columns and the response of each row."""
        prior = self.prior
        sites = self.sites
        return prior.trend(sites.X), sites.y if prior.offset is None else sites.y - prior.offset(sites.X)

    def _updated(self, sites: Sites, factored: tuple[Tensor, Tensor]) -> Self:
        return type(self)(self.prior, sites, factored)

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the correlations of X with the sites, and its denominators."""
        prior = self.prior
        r = prior.kernel(X, self.sites.X)
        if prior.denominator is None:
            return r, torch.ones_like(r[..., 0])
        anchors = None if self._anchored_at_sites else prior.denominator.anchors
        return r, prior.denominator(X, r if anchors is None else prior.kernel(X, anchors))

    def project(self, X: Tensor) -> Projection:
        r, d = self._locate(X)
        scale = 1 / d
        explained = whiten_rows(self.kriging.factor, r)
        mean, uncertainty = self._mean(X, scale, explained)
        features = Features(scale, explained, uncertainty)
        prior_variance = self.prior.variance[..., None] * scale.square()
        return Projection(X, mean, self._variance * features.variance(), prior_variance, features)

    def _mean(self, X: Tensor, scale: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean, and rows whose products are the covariance that it adds to simple kriging's."""
        mean, uncertainty = self.kriging.predict(explained, scale, self.prior.trend(X)).universal()
        return mean if self.prior.offset is None else mean + self.prior.offset(X), uncertainty

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        own = Features._make(first.features).covariance(
            Features._make(second.features), self.prior.kernel(first.X, second.X)
        )
        return self._variance[..., None] * own

    def scale(self, X: Tensor) -> Tensor:
        return self.prior.variance.sqrt()[..., None] / self._locate(X)[1]

    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> Self:
        """Update the factor in O(n^2) a run. A noisy run at an existing site joins that site."""
        noise = self.noise(X) if noise is None else noise
        if self.prior.noise is None or X.requires_grad or not self._repeats(X):
            return self.extend(X, y, noise)
        process = self
        for x, y_run, noise_run in zip(X.split(1, -2), y.split(1, -1), noise.split(1, -1), strict=True):
            is_same = (x == process.sites.X) & ~process.sites.is_missing[..., None]
            site = is_same.movedim(-2, 0).flatten(1).all(-1).nonzero()
            if len(site):
                process = process.replicate(int(site[0]), y_run, noise_run)
            else:
                process = process.extend(x, y_run, noise_run)
        return process

    def _repeats(self, X: Tensor) -> bool:
        earlier = concatenate([self.sites.X, X], -2)
        return bool(((X[..., :, None, :] == earlier[..., None, :, :]).all(-1).sum(-1) > 1).any())

    def extend(self, X: Tensor, y: Tensor, noise: Tensor) -> Self:
        """Condition on runs, each at a site of its own."""
        factor = self.kriging.factor
        r, d = self._locate(X)
        corner = add_diagonal(self.prior.kernel(X, X), self.prior.added(d, noise))
        sites = self.sites.followed_by(X, y, noise)
        factor = extend_factor(factor, whiten_rows(factor, r), corner)
        return self._updated(sites, (factor, concatenate([self.kriging.denominator, d], -1)))

    def replicate(self, site: int, y: Tensor, noise: Tensor) -> Self:
        """Condition on one more run at an existing site."""
        old = self.sites
        d = self.kriging.denominator
        before = old.variance[..., site, None]
        surprise = y - old.y[..., site, None]
        total = (before + noise).clamp_min(TINY)
        here = torch.arange(d.shape[-1], device=d.device) == site
        change = -before * before / total
        sites = Sites(
            old.X,
            old.y + here * surprise * before / total,
            old.variance + here * change,
            old.scatter + here * surprise.square() / total,
            old.num_runs + 1,
        )
        factor = shift_factor(self.kriging.factor, site, change[..., 0] * d[..., site].square() / self.prior.variance)
        return self._updated(sites, (factor, d))

    @cached_property
    def _alpha(self) -> Tensor:
        return solve_rows(self.kriging.factor, self.kriging.residual[..., None, :])[..., 0, :]

    def mean(self, X: Tensor) -> Tensor:
        """Return the mean alone, in O(n) a point."""
        return self._interpolant(self.kriging.coefficients, self._alpha, X)

    def _interpolant(self, coefficients: Tensor, alpha: Tensor, X: Tensor) -> Tensor:
        r, d = self._locate(X)
        trend = inner(self.prior.trend(X), coefficients[..., None, :])[..., 0]
        mean = trend + inner(r, alpha[..., None, :])[..., 0] / d
        return mean if self.prior.offset is None else mean + self.prior.offset(X)

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        def predictor(y: Tensor) -> PointFunction:
            return self._updated(self.sites._replace(y=y), (self.kriging.factor, self.kriging.denominator)).mean

        return matheron(self, predictor, count, rng)

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """A site leaves with its gradient, and with the runs of other fidelities at the same point."""
        sites = self.sites
        d = self.kriging.denominator[..., -sites.y.shape[-1] :]
        added = self.prior.added(d, sites.variance)
        if self.tangents is None and not self.prior.layout.fidelity:
            mean, variance = self.kriging.leave_one_out(added)
        else:
            errors, variances = self.kriging.leave_blocks_out(self._blocks())
            mean = sites.y - errors / d
            variance = (variances - added).clamp_min(ROUNDING) / d.square()
        return pick(among, mean, self._variance * variance)

    @property
    def _site_of_row(self) -> Tensor:
        return all_members(self.sites.y.movedim(-1, 0))

    def _blocks(self) -> Tensor:
        """Return, for each site, the rows that leave with it, padded with -1, and then the row of its value."""
        X = self.sites.X
        site_of_row = self._site_of_row
        point = group_runs(self.prior.layout.without_fidelity(X)).of_run
        ordered, rows = point[site_of_row].sort(stable=True)
        place = all_members(rows) - torch.searchsorted(ordered, ordered)
        of_point = rows.new_full((len(point), int(place.max()) + 1), -1)
        of_point[ordered, place] = rows
        own = all_members(rows)[-len(point) :, None]
        others = of_point[point]
        return torch.cat([others.masked_fill(others == own, -1), own], -1)

    def log_likelihood(self, runs: Runs) -> Tensor:
        return self._log_density(runs, self.misfit, self.kriging.log_determinant(restricted=False))

    @property
    def coefficients(self) -> Tensor:
        return self.kriging.coefficients


class LimitProcess(KrigingProcess):
    """Limit kriging, with its error under ordinary kriging's prior."""

    is_limit = True

    def _mean(self, X: Tensor, scale: Tensor, explained: Tensor) -> tuple[Tensor, Tensor]:
        return self.kriging.predict(explained, scale, self.prior.trend(X)).limit(explained)

    def mean(self, X: Tensor) -> Tensor:
        r, d = self._locate(X)
        return self._mean(X, 1 / d, whiten_rows(self.kriging.factor, r))[0]

    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        y = self.sites.y
        precision = torch.cholesky_inverse(self.kriging.factor)
        weights = add_diagonal(-precision / diagonal(precision)[..., None], 1.0)
        total = away_from_zero(weights.sum(-1))
        unexplained = (1 / diagonal(precision) - self.prior.added(torch.ones_like(y), self.sites.variance)).clamp_min(
            ROUNDING
        )
        variance = unexplained + (1 - unexplained) * (1 / total - 1).square()
        return pick(among, matvec(weights, y) / total, self._variance * variance)


class Dense(Solver):
    """Solves exactly, in O(n^3)."""

    def condition(self, prior: Prior, sites: Sites) -> Process:
        return KrigingProcess(prior, sites)


class Limit(Solver):
    """Predicts by limit kriging."""

    is_kriging = False

    def condition(self, prior: Prior, sites: Sites) -> Process:
        return LimitProcess(prior, sites)


def kriging_of(process: Process) -> Kriging:
    """Return the factorisation of a posterior that is known to be exact."""
    assert isinstance(process, KrigingProcess)
    return process.kriging
