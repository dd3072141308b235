"""Noise of one fitted variance, and the stages in which any noisy runs are fitted."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.intervals import at_sites, calibrated
from hrk_torch.core.fitting.regression import Diagonal, Regression, RelativeNoise
from hrk_torch.core.fitting.search import Optimum, RatioSearch, Search, Start
from hrk_torch.core.fitting.specification import Fit, Noise, NoiseState, Specification
from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.posterior.prior import PointFunction, Prior, RationalDenominator
from hrk_torch.core.runs import Runs, Sites


@dataclass(frozen=True)
class NoiseVariance:
    """The `batch` variance, times the exponential of `log_relative(x)` if that is given."""

    variance: Tensor
    log_relative: PointFunction | None = None

    def __call__(self, X: Tensor) -> Tensor:
        relative = torch.ones_like(X[..., 0]) if self.log_relative is None else self.log_relative(X).exp()
        return self.variance[..., None] * relative


@dataclass(frozen=True)
class ConstantNoise(Noise):
    """Every run has the variance `g * nu^2`, where g may be `held`."""

    name = "constant"

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        """Fit a constant scale first; then the scale under that noise, and the noise again under it."""
        sites = self.merge(runs)
        search = specification.search
        regression = Regression(sites.X, sites.y, specification.trend(sites.X), self.diagonal(sites))
        optimum, state = self.refine(search(regression, start), sites, search)
        denominator = specification.scale.fit_noisy(optimum)
        if denominator is not None:
            scaled = self.under_scale(sites, optimum, denominator)
            optimum, state = self.refine(scaled, sites, RatioSearch(optimum))
        return replace(self.finish(specification, optimum, denominator, runs.layout), noise=state)

    def under_scale(self, sites: Sites, optimum: Optimum, denominator: RationalDenominator | None) -> Optimum:
        """Fit the noise's variance again, holding the kernel and the scale."""
        regression = optimum.deviance.regression
        d = at_sites(denominator, optimum)
        return RatioSearch(optimum)(replace(regression, diagonal=self.diagonal(sites), rule=None, denominator=d), None)

    def finish(
        self, specification: Specification, optimum: Optimum, denominator: RationalDenominator | None, layout: Layout
    ) -> Fit:
        """Set the variances of the signal and the noise."""
        deviance = optimum.deviance
        diagonal = deviance.regression.diagonal
        variance = deviance.variance
        if not specification.widen and not diagonal.sets_variance:  # hetGP divides by all the runs, whatever the trend
            variance = deviance.squares / (deviance.regression.y.shape[-1] + diagonal.replicates)
        is_fitted = torch.full_like(variance, self.held is None and not diagonal.sets_variance, dtype=torch.bool)
        coefficients = deviance.kriging.coefficients
        fit = Fit(optimum.kernel, variance, deviance.ratio, coefficients, denominator, has_fitted_noise=is_fitted)
        return calibrated(fit, optimum, specification, layout)

    def merge(self, runs: Runs) -> Sites:
        """Merge the runs for fitting."""
        return runs.merge()

    def diagonal(self, sites: Sites, relative: Tensor | float = 1.0) -> Diagonal:
        """Return what the noise adds to R, given its relative variance at each site."""
        scatter = (sites.scatter / relative).sum(-1)
        replicates = sites.num_runs - sites.y.shape[-1]
        return RelativeNoise(held=self.held, variance=sites.variance * relative, scatter=scatter, replicates=replicates)

    def observed(self, runs: Runs, fit: Fit) -> tuple[Tensor, Diagonal]:
        sites = self.merge(runs)
        shape = self.log_relative(fit)
        return sites.y, self.diagonal(sites, 1.0 if shape is None else shape(runs.X).exp())

    def refine(self, optimum: Optimum, sites: Sites, search: Search) -> tuple[Optimum, NoiseState]:
        """Improve on an optimum that was found under `diagonal(sites)`."""
        return optimum, {}

    def log_relative(self, fit: Fit) -> PointFunction | None:
        """Return the logarithm of the relative variance, if that is not 1."""
        return None

    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        jitter = torch.full_like(fit.ratio, least_jitter(runs.X.shape[-2]))
        return replace(prior, jitter=jitter, noise=NoiseVariance(fit.ratio * fit.variance, self.log_relative(fit)))

    def first_ratio(self, n: int) -> float:
        return 0.05
