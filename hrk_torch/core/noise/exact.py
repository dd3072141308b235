"""Runs without noise."""

from dataclasses import dataclass, replace

from hrk_torch.core.fitting.intervals import optimism, settled
from hrk_torch.core.fitting.regression import Regression, Roughness
from hrk_torch.core.fitting.search import Start
from hrk_torch.core.fitting.specification import Fit, Noise, Specification
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Runs

ROUGH_FROM = 1e-8  # a ratio above any that rounding calls for


@dataclass(frozen=True)
class NoNoise(Noise):
    """Equal inputs give equal outputs. Unless it is `held`, the ratio may rise for runs that no smooth surface fits."""

    name, is_exact = "none", True

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        X, scale = runs.X, specification.scale
        regression = Regression(X, runs.merge().y, specification.trend(X), Roughness(held=self.held), scale.rule)
        optimum = specification.search(regression, start)
        fit = scale.fit_exact(optimum)
        variance = fit.variance * optimism(*X.shape[-2:]) if specification.widen else fit.variance
        return replace(fit, variance=settled(variance, optimum.deviance, specification.variance))

    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        is_rough = fit.ratio > ROUGH_FROM
        return replace(prior, roughness=fit.ratio * is_rough) if self.held is None and is_rough.any() else prior

    def first_ratio(self, n: int) -> float:
        return least_jitter(n)
