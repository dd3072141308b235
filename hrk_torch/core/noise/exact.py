"""Runs without noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.intervals import calibrated
from hrk_torch.core.fitting.regression import Diagonal, Regression, Roughness
from hrk_torch.core.fitting.search import Optimum, Start
from hrk_torch.core.fitting.specification import Fit, Noise, Specification
from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Runs

ROUGH_FROM = 1e-8  # a ratio above any that rounding calls for


def search_exact(specification: Specification, runs: Runs, start: Start | None, diagonal: Roughness) -> Optimum:
    """Find the kernel. Copies of a run are one run."""
    regression = Regression(runs.X, runs.merge().y, specification.trend(runs.X), diagonal, specification.scale.rule)
    return specification.search(regression, start)


def complete_exact(specification: Specification, optimum: Optimum, layout: Layout) -> Fit:
    """Fit the scale and the variance of exact runs."""
    fit = specification.scale.fit_exact(optimum)
    fit = replace(fit, has_fitted_noise=torch.zeros_like(fit.ratio, dtype=torch.bool))
    return calibrated(fit, optimum, specification, layout)


@dataclass(frozen=True)
class NoNoise(Noise):
    """Equal inputs give equal outputs. Unless it is `held`, the ratio may rise for runs that no smooth surface fits."""

    name = "none"
    is_exact = True
    may_be_exact = True
    is_presumed_absent = True

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        optimum = search_exact(specification, runs, start, Roughness(held=self.held))
        return complete_exact(specification, optimum, runs.layout)

    def observed(self, runs: Runs, fit: Fit) -> tuple[Tensor, Diagonal]:
        return runs.merge().y, Roughness(held=self.held)

    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        is_rough = fit.ratio > ROUGH_FROM
        roughness = fit.ratio * is_rough if self.held is None and is_rough.any() else None
        return replace(prior, roughness=roughness, is_rough=True)

    def first_ratio(self, n: int) -> float:
        return least_jitter(n)
