"""Noise that nobody declared: the fit finds out whether the runs are exact."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.intervals import at_sites
from hrk_torch.core.fitting.regression import Diagonal, PenalizedRoughness
from hrk_torch.core.fitting.search import Optimum, Start
from hrk_torch.core.fitting.specification import Fit, Noise, NoiseState, Specification
from hrk_torch.core.layout import Layout
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.exact import ROUGH_FROM, NoNoise, complete_exact, search_exact
from hrk_torch.core.noise.varying import Latent, VaryingNoise
from hrk_torch.core.numerics.batches import choose, map_tensors, select, with_members
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.runs import Runs, Sites

SAME = 1e-10  # of the responses' range: copies of a run that differ by less have only been rounded


def found_noise(fit: Fit) -> Tensor:
    """Return which members were found to have noise. Where that was never in question, all do."""
    return fit.noise.get("found_noise", torch.ones_like(fit.ratio, dtype=torch.bool))


def with_verdict(fit: Fit, is_noisy: Tensor) -> Fit:
    """Undo `found_noise`."""
    return replace(fit, noise=fit.noise | {"found_noise": is_noisy})


def _replicates_differ(runs: Runs, sites: Sites) -> bool:
    span = runs.y.nan_to_num(-torch.inf).amax(-1) - runs.y.nan_to_num(torch.inf).amin(-1)
    return bool((sites.scatter.amax(-1).sqrt() > SAME * span).any())


def _without_copies(sites: Sites) -> Sites:
    return sites._replace(variance=torch.ones_like(sites.y), num_runs=sites.y.shape[-1])


@dataclass(frozen=True)
class UnknownNoise(Noise):
    """Each member has no noise or constant noise, whichever its runs favour. `found_noise` says which.

    One search serves both. In it the noise follows the scale, as roughness does, so that the rule and the convex
    problem of the weights still apply. Where noise is found, it is then fitted again as a constant.

    Attributes:
        is_declared: Whether the user has said that there is some noise.
    """

    is_declared: bool = False

    name = "auto"
    may_be_exact = True

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        sites = runs.merge()
        constant = ConstantNoise(self.held)
        if self.is_declared or _replicates_differ(runs, sites):
            fit = constant.fit(specification, runs, start)
            return with_verdict(fit, torch.ones_like(fit.ratio, dtype=torch.bool))

        optimum = search_exact(specification, runs, start, PenalizedRoughness(held=self.held))
        fit = complete_exact(specification, optimum, runs.layout)
        is_noisy = (fit.ratio > ROUGH_FROM) & (self.held is None)
        if not is_noisy.any():
            return with_verdict(fit, is_noisy)

        members = is_noisy.nonzero()[:, 0]
        doubted = select((specification, _without_copies(sites), fit), members)
        settled = self._settle(*doubted, optimum.select(members), runs.layout)
        return with_members(with_verdict(fit, is_noisy), members, settled)

    def _settle(self, specification: Specification, sites: Sites, fit: Fit, optimum: Optimum, layout: Layout) -> Fit:
        """Fit members that seem noisy with constant noise, and keep that unless an exact fit is about as likely."""
        constant = ConstantNoise()
        under_noise = constant.under_scale(sites, optimum, fit.denominator)
        noisy = constant.finish(specification, under_noise, fit.denominator, layout)
        if optimum.smoothest is None:
            return with_verdict(noisy, torch.ones_like(noisy.ratio, dtype=torch.bool))
        # A lively region can look like noise, until the scale has been fitted to it.
        exact, loss = self._exact_rival(specification, optimum, optimum.smoothest, layout)
        is_noisy = ~(loss < under_noise.deviance.loss + PenalizedRoughness.evidence)
        return with_verdict(map_tensors(partial(choose, is_noisy), noisy, exact), is_noisy)

    def _exact_rival(
        self, specification: Specification, optimum: Optimum, at: Start, layout: Layout
    ) -> tuple[Fit, Tensor]:
        """Return the whole exact fit at a kernel, and its deviance under its own scale."""
        regression = optimum.deviance.regression
        log_ratio = at.ratio.log()
        R = at.kernel(regression.X, regression.X)
        exact = Optimum(at.kernel, Deviance(regression, R, log_ratio), optimum.parameters)
        fit = complete_exact(specification, exact, layout)
        scaled = replace(regression, rule=None, denominator=at_sites(fit.denominator, exact))
        return fit, Deviance(scaled, R, log_ratio).loss

    def first_state(self, runs: Runs) -> NoiseState:
        return {"found_noise": torch.full_like(runs.y[..., 0], self.is_certain(runs), dtype=torch.bool)}

    def first_ratio(self, n: int) -> float:
        return NoNoise().first_ratio(n)

    def is_certain(self, runs: Runs) -> bool:
        if self.is_declared or runs.y.shape[-1] == runs.X.shape[-2]:
            return self.is_declared
        return _replicates_differ(runs, runs.merge())

    def assumed(self) -> Self:
        return replace(self, is_declared=True)

    def at(self, runs: Runs, sites: Tensor) -> Self:
        return replace(self, is_declared=self.is_certain(runs))

    def observed(self, runs: Runs, fit: Fit) -> tuple[Tensor, Diagonal]:
        sites = runs.merge()
        if not found_noise(fit).any():
            return sites.y, PenalizedRoughness(held=self.held)
        return sites.y, ConstantNoise(self.held).diagonal(sites if self.is_declared else _without_copies(sites))

    def reopened(self, fit: Fit) -> Fit:
        return with_verdict(fit, torch.full_like(found_noise(fit), self.is_declared))

    def revised(self, fit: Fit, deviance: Deviance) -> Fit:
        is_noisy = ((deviance.ratio > ROUGH_FROM) & (self.held is None)) | self.is_declared
        revised = replace(super().revised(fit, deviance), has_fitted_noise=is_noisy & (self.held is None))
        return with_verdict(revised, is_noisy)

    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        is_noisy = found_noise(fit)
        if not is_noisy.any():
            return NoNoise(self.held).add_to(prior, fit, runs)
        noise = ConstantNoise() if Latent.within(fit.noise) is None else VaryingNoise()
        noisy = noise.add_to(prior, replace(fit, ratio=fit.ratio * is_noisy), runs)
        jitter = torch.where(is_noisy, noisy.jitter, prior.jitter)
        return replace(noisy, jitter=jitter, is_rough=not self._is_random(runs))

    def _is_random(self, runs: Runs) -> bool:
        return self.is_certain(runs)

    def restart(self, guide: Fit) -> Start:
        """Doubt an earlier verdict that the runs are exact: noise shows only once the runs are dense enough."""
        return Start(guide.kernel, torch.where(guide.ratio > ROUGH_FROM, guide.ratio, PenalizedRoughness.first))


@dataclass(frozen=True)
class LikelyNoise(UnknownNoise):
    """The same where the user has chosen a model that expects noise. Any that it finds is random, and no roughness."""

    def _is_random(self, runs: Runs) -> bool:
        return True


@dataclass(frozen=True)
class UnlikelyNoise(UnknownNoise):
    """The same for runs that are presumed exact, so that no regularised fit is tried."""

    name = "unlikely"
    is_presumed_absent = True
