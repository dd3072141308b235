"""Gaussian process classification, by expectation propagation (Minka 2001).

That stands a noisy observation of the latent function in for each label. The usual search then fits the kernel.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from hrk_torch.core.fitting.regression import AbsoluteNoise, Regression
from hrk_torch.core.fitting.search import NewtonSearch, Start
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.numerics.batches import snapshot
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Sites
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.trends import constant

ROUNDS = 4
SWEEPS = 8
DAMPING = 0.5
VARIANCES = (0.01, 30.0, 1e3)  # the least, first and greatest of the latent function, whose noise has 1
CORRELATION = CORRELATIONS["matern52"]


class Probit:
    """The chance that a point has the label, learnt from `n x d` points of the unit cube, some with it and some not."""

    @torch.no_grad()
    def __init__(self, X: Tensor, has_label: Tensor) -> None:
        X = X[None]
        sign = 2 * has_label[None].to(X) - 1
        one = X.new_ones(1)
        kernel = with_lengthscale(CORRELATION, torch.full_like(X[:, 0], math.sqrt(X.shape[-1]) / 2))
        prior = Prior(kernel, constant, VARIANCES[1] * one, least_jitter(X.shape[-2]) * one)
        sites = _propagate(prior, Sites(X, 2 * sign, 10 * sign.abs(), 0 * sign, X.shape[-2]), sign)
        for _ in range(ROUNDS):
            regression = Regression(X, sites.y, constant(X), AbsoluteNoise(variance=sites.variance))
            found = NewtonSearch(Family(CORRELATION))(regression, Start(prior.kernel, 1 / prior.variance))
            variance = found.deviance.variance.clamp(VARIANCES[0], VARIANCES[2])
            prior = snapshot(replace(prior, kernel=found.kernel, variance=variance))
            sites = _propagate(prior, sites, sign)
        self.process = KrigingProcess(prior, sites)

    def score(self, X: Tensor) -> Tensor:
        """Return the normal quantile of the chance at each of `n x d` points."""
        mean, variance = self.process.moments(X[None])
        return (mean / (1 + variance).sqrt())[0]


def _propagate(prior: Prior, sites: Sites, sign: Tensor) -> Sites:
    """Give each stand-in the moments that its label gives the latent value, given all the other stand-ins."""
    for _ in range(SWEEPS):
        mean, variance = KrigingProcess(prior, sites).leave_one_out()
        spread = (1 + variance).sqrt()
        z = (sign * mean / spread).clamp(-30, 30)
        hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
        y = mean + sign * spread / (z + hazard)
        precision = (1 / (spread.square() / (hazard * (z + hazard)) - variance)).clamp(1e-8, 1.0)
        kept = (1 - DAMPING) / sites.variance
        taken = DAMPING * precision
        sites = sites._replace(y=(kept * sites.y + taken * y) / (kept + taken), variance=1 / (kept + taken))
    return sites
