"""The solver for many sites: a fit to a few of them, improved on patches of all, and the local posterior."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter

import torch
from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.patches import PatchSearch, patch_indices
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.fitting.search import Optimum, Start
from hrk_torch.core.fitting.specification import Fit, Solver, Specification, condition
from hrk_torch.core.fitting.sweeps import Holdout, LevelErrors, sweep_factor
from hrk_torch.core.numerics.batches import evenly, flatten, map_tensors
from hrk_torch.core.numerics.linalg import matvec
from hrk_torch.core.numerics.neighbors import coarse_to_fine
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.prior import Prior, RationalDenominator
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.core.solvers.local import TREND_SITES, LocalProcess

NEIGHBORS = 300  # by default. Smooth simulators go on gaining from more, at a cost that grows with the cube
ANCHORS = 500
CHECKED = 1_000
HELD_OUT = 64  # sites of a sweep, and of each of its levels, that are predicted
UNEVEN = 3.0  # the greatest scale over the least, above which the kernel of noisy runs is fitted again
EXPLAINED = 1e-10  # of the variance: smaller errors say that the trend explains the runs


@dataclass(frozen=True)
class Vecchia(Solver):
    """Predicts from the nearest sites. It is the `exact` solver if those are all, or up to `exact_to` sites."""

    neighbors: int
    exact: Solver = field(default_factory=Dense)
    local: type[LocalProcess] = LocalProcess
    exact_to: int = 0

    @property
    def is_kriging(self) -> bool:
        return self.exact.is_kriging

    def is_exact(self, n: int) -> bool:
        return n <= max(self.neighbors, self.exact_to)

    def _first(self, X: Tensor, count: int) -> Tensor | None:
        if X.shape[-2] <= count or self.is_exact(X.shape[-2]):
            return None
        return coarse_to_fine(X.detach().reshape(-1, *X.shape[-2:])[0])[:count].sort().values

    def anchors(self, X: Tensor) -> Tensor | None:
        return self._first(X, ANCHORS)

    def checked(self, X: Tensor) -> Tensor | None:
        return self._first(X, CHECKED)

    def condition(self, prior: Prior, sites: Sites) -> Process:
        if self.is_exact(sites.y.shape[-1]):
            return self.exact.condition(prior, sites)
        return self.local(prior, sites, self.neighbors)

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        if (anchors := self.anchors(runs.X)) is None:
            return super().fit(specification, runs, start)
        few = replace(specification, noise=specification.noise.at(runs, anchors))
        pilot = super().fit(few, runs.at(anchors), start)
        if specification.family is None or not pilot.variance.isfinite().all():
            return pilot
        members = [
            _improved(*map_tensors(lambda tensor, i=i: tensor[i, None], (specification, runs, pilot)), anchors)
            for i in range(len(runs.y))
        ]
        return map_tensors(lambda *tensors: torch.cat(tensors), *members)

    def calibrated(self, specification: Specification, fit: Fit, runs: Runs) -> Fit:
        if self.is_exact(runs.X.shape[-2]) or specification.variance is not None or not fit.variance.isfinite().all():
            return fit
        holdout = _LocalHoldout(replace(specification, solver=replace(self, exact_to=0)), fit, runs)
        if runs.variance is None:
            holdout = replace(holdout, fit=holdout.by_left_out_sites())
        if not specification.widen:
            return holdout.fit
        X = flatten(runs.layout.sweepable(runs.X), fit.variance.shape)
        return holdout.fit.widened(sweep_factor(X, holdout).view_as(fit.variance))


@dataclass(frozen=True)
class _LocalHoldout(Holdout):
    """Predicts some of the sites from their neighbours among the rest."""

    specification: Specification
    fit: Fit
    runs: Runs

    @cached_property
    def _process(self) -> Process:
        return condition(self.specification, self.fit, self.runs)

    def _missed(self, predicted: Marginals, among: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return the errors at some sites, and the variances of those."""
        sites = self._process.sites.at(among)
        noise = predicted.noise if self._process.prior.noise is None else sites.variance
        return sites.y - predicted.mean, predicted.variance + noise

    def _alone(self, among: Tensor | None) -> tuple[Tensor, Tensor]:
        return self._missed(self._process.left_out(among), among)

    def by_left_out_sites(self) -> Fit:
        """Take the variance that the errors at left-out sites show. A few patches may miss the liveliest region."""
        errors, variances = self._alone(self.specification.solver.checked(self.runs.X))
        factor = (errors.square() / variances).mean(-1)
        factor = torch.where(factor > EXPLAINED, factor, 1.0)
        # The more runs are replicates, the more they have told of the noise by themselves.
        return self.fit.widened(factor, factor ** (self.runs.X.shape[-2] / self.runs.y.shape[-1]))

    @cached_property
    def usual_error(self) -> Tensor:
        y = self._process.sites.y
        among = self.specification.solver.checked(self.runs.X)
        errors, _ = self._alone(None if among is None else evenly(among, HELD_OUT))
        return (errors.abs().median(-1).values / y.std(-1)).flatten()

    def without(self, member: int, level: Tensor) -> LevelErrors:
        some = evenly(level.sort().values, HELD_OUT)
        rest = self.runs.keeping(~torch.isin(self.runs.groups.of_run, level))
        predicted = condition(self.specification, self.fit, rest).marginals(self.runs.X[..., some, :])
        errors, variances = self._missed(predicted, some)
        found = LevelErrors(errors.square() / variances, variances / self._alone(some)[1])
        return map_tensors(itemgetter(member), flatten(found, self.fit.variance.shape))


def _improved(specification: Specification, runs: Runs, pilot: Fit, anchors: Tensor) -> Fit:
    """Fit one member's kernel to patches, its scale at the anchors, and then its ratio under that scale."""
    family = specification.family
    assert family is not None
    order = coarse_to_fine(runs.X[0])
    patches = order[patch_indices(pilot.kernel.scaled(runs.X)[0, order])]
    used = torch.cat([patches.flatten(), anchors]).unique()
    patches = torch.searchsorted(used, patches)
    anchors = torch.searchsorted(used, anchors)
    noise = specification.noise.at(runs, used)
    runs = runs.at(used)
    basis = specification.trend(runs.X)

    def search(fit: Fit, denominator: RationalDenominator | None = None) -> PatchSearch:
        y, diagonal = noise.observed(runs, fit)
        d = None
        if denominator is not None:
            d = denominator(runs.X, fit.kernel(runs.X, denominator.anchors))
        departure = y - matvec(basis, fit.coefficients)
        regression = Regression(runs.X, departure, trends.zero(runs.X), diagonal, denominator=d)
        return PatchSearch(regression, family, patches, TREND_SITES)

    first = search(pilot)
    if first.at(noise.restart(pilot)).deviance.is_explained:
        return pilot
    optimum = first.kernel_from(noise.restart(pilot))
    fit = noise.revised(replace(pilot, kernel=optimum.kernel), optimum.deviance)

    def scaled(fit: Fit, optimum: Optimum) -> tuple[Fit, Deviance]:
        y, diagonal = noise.observed(runs, fit)
        is_exact = diagonal.is_exact
        scale = specification.scale
        few = Regression(runs.X, y, basis, diagonal, scale.rule if is_exact else None).at(anchors[None])
        deviance = Deviance(few, fit.kernel(few.X, few.X), optimum.deviance.ratio.log())
        on_anchors = Optimum(fit.kernel, deviance, optimum.parameters)
        fit = replace(fit, coefficients=deviance.kriging.coefficients)
        fitted = scale.fit_exact(on_anchors).denominator if is_exact else scale.fit_noisy(on_anchors)
        assert fitted is not None
        options = scale.on_patches(fitted, search(fit).at(optimum.start))
        trials = [(replace(fit, denominator=one), search(fit, one).ratio_from(optimum.start)) for one in options]
        fit, deviance = min(trials, key=_loss)
        return noise.revised(fit, deviance), deviance

    if pilot.denominator is not None:
        fit, deviance = best = scaled(fit, optimum)
        # A stationary kernel has to be rough to fit a lively region beside a flat one. Under the scale it need not.
        if not deviance.regression.diagonal.is_exact and _spread(deviance) > UNEVEN:
            optimum = search(fit, fit.denominator).kernel_from(Start(fit.kernel, deviance.ratio))
            fit = min(best, scaled(replace(fit, kernel=optimum.kernel), optimum), key=_loss)[0]
    return fit if specification.variance is None else replace(fit, variance=specification.variance)


def _loss(trial: tuple[Fit, Deviance]) -> float:
    return float(trial[1].loss.nan_to_num(torch.inf))


def _spread(deviance: Deviance) -> Tensor:
    return deviance.kriging.denominator.max() / deviance.kriging.denominator.min()
