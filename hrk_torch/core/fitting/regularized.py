"""A regularised fit for runs that may be noisy, and the choice between it and a flexible one.

The likelihood of a few runs can hardly tell noise from detail. A flexible kernel then passes through the noise, or
explains it with lengthscales of many ranges. So the regularised fit, which has noise and informative priors, stands
until the runs favour the flexible one.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.fitting.specification import Fit, Specification, fit
from hrk_torch.core.kernels.additive import NO_ADDITIVE_PART, WITH_ADDITIVE
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import Stationary, as_stationary, with_repeated_inputs
from hrk_torch.core.numerics.batches import flatten, select, unflatten, with_members
from hrk_torch.core.numerics.geometry import varying_inputs
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.runs import Runs
from hrk_torch.core.tuning import INFORMATIVE, REGULARIZED


def regularized_family(family: Family, d: int) -> Family:
    """Return a family with informative priors and no bends. A blend gets an additive part, which few runs can learn."""
    family = replace(family, prior=INFORMATIVE, bend_limit=0.0)
    if (
        family.correlation is CORRELATIONS["blend"]
        and family.shape is None
        and 1 < d <= REGULARIZED.most_additive_inputs
    ):
        return replace(family, correlation=WITH_ADDITIVE, repeats_inputs=True)
    return family


def _assumes_noise(regularized: Specification) -> bool:
    """An embedding's labels are taken as noisy even where noise is unlikely: no embedding tells all of its object."""
    return not regularized.noise.is_presumed_absent or regularized.family is None


class Judgement(NamedTuple):
    """For each member of the flattened batch: its deviance with the price of its parameters, and its left-out error.

    The error is a share of the response's standard deviation.
    """

    loss: Tensor
    error: Tensor
    inputs: int

    @property
    def rules_out_noise(self) -> Tensor:
        """Whether the errors leave no room for noise that would matter."""
        return self.error < REGULARIZED.ruled_out

    def loss_to_beat(self, regularized: Specification) -> Tensor:
        """Return the loss below which a regularised fit is kept. One with noise has the benefit of the doubt."""
        margin = REGULARIZED.margin * math.log(2 * self.inputs) * self.error.clamp_max(1)
        return self.loss + margin if _assumes_noise(regularized) else self.loss - margin


def judge(specification: Specification, result: Fit, runs: Runs) -> Judgement:
    """Say how well a fit explains and predicts its runs."""
    batch = runs.y.shape[:-1]
    R = result.kernel(runs.X, runs.X)
    specification, result, runs, R = flatten((specification, result, runs, R), batch)
    y, diagonal = specification.noise.observed(runs, result)
    denominator = None if result.denominator is None else result.denominator(runs.X, R)
    regression = Regression(runs.X, y, specification.trend(runs.X), diagonal, denominator=denominator)
    deviance = Deviance(regression, R, specification.noise.optimum_of(result).ratio.log())
    parameters = result.parameters + specification.scale.parameters(result.denominator)  # type: ignore[operator]
    kriging = deviance.kriging
    errors = (y - kriging.leave_one_out()[0]).square().mean(-1).sqrt()
    errors = (errors / y.std(-1)).nan_to_num(1.0).masked_fill(deviance.is_explained, 0.0)
    return Judgement(
        (deviance.loss + REGULARIZED.price * parameters).nan_to_num(torch.inf),
        errors,
        int(varying_inputs(runs.X).max()),
    )


@torch.no_grad()
def fit_with_rival(flexible: Specification, regularized: Specification, runs: Runs) -> Fit:
    """Fit a batch, and give each member the regularised fit unless its runs favour the flexible one.

    They are compared under the simplest noise of its kind, since one that varies would absorb a poor kernel's misfit.
    """
    batch = runs.y.shape[:-1]
    flexible, regularized, runs = flatten((flexible, regularized, runs), batch)
    simple = replace(flexible, noise=flexible.noise.simplest())
    result = fit(simple, runs)
    judgement = judge(simple, result, runs)
    members = (~judgement.rules_out_noise).nonzero()[:, 0]
    if len(members):
        rival_specification, some = select((replace(regularized, noise=simple.noise), runs), members)
        rival = _fit_regularized(rival_specification, some)
        loss = judge(rival_specification, rival, some).loss
        kept = (loss < judgement.loss_to_beat(regularized)[members]).nonzero()[:, 0]
        rival = select(rival, kept)
        members = members[kept]
    if type(simple.noise) is not type(flexible.noise):
        if len(members) == len(runs.y):
            return unflatten(fit(regularized, runs), batch)
        result = fit(flexible, runs)
        rival = fit(*select((regularized, runs), members)) if len(members) else result
    if len(members):
        result, rival = _in_one_form(result, rival, members)
        result = with_members(result, members, rival)
    return unflatten(result, batch)


@torch.no_grad()
def fit_regularized(specification: Specification, runs: Runs) -> Fit:
    """Fit a batch that has no flexible rival."""
    batch = runs.y.shape[:-1]
    return unflatten(_fit_regularized(*flatten((specification, runs), batch)), batch)


def _fit_regularized(specification: Specification, runs: Runs) -> Fit:
    """Return a fit with noise. Where even that finds next to none, the runs may be exact after all."""
    if not _assumes_noise(specification):
        return fit(specification, runs)
    noise = specification.noise
    result = fit(replace(specification, noise=noise.assumed()), runs)
    if not noise.is_exact and not noise.is_certain(runs):
        is_slight = result.ratio * result.variance < REGULARIZED.ruled_out**2 * runs.y.var(-1)
        if len(members := is_slight.nonzero()[:, 0]):
            result = with_members(result, members, fit(*select((specification, runs, result), members)))
    return result


def _in_one_form(flexible: Fit, regularized: Fit, members: Tensor) -> tuple[Fit, Fit]:
    """Give each fit, in a form that changes nothing, the parts that only the other has."""
    some = select(flexible, members)
    kernel = as_stationary(regularized.kernel)
    bends = tuple(bend.straightened() for bend in as_stationary(some.kernel).bends)
    regularized = replace(regularized, kernel=replace(kernel, bends=bends))
    if some.denominator is not None and regularized.denominator is None:
        weights = pad(torch.full_like(some.denominator.weights[:, 1:], TINY), (1, 0), value=1.0)
        regularized = replace(regularized, denominator=replace(some.denominator, weights=weights))
    if kernel.correlation is WITH_ADDITIVE:
        flexible = replace(flexible, kernel=_with_no_additive_part(as_stationary(flexible.kernel)))
    return flexible, regularized


def _with_no_additive_part(blend: Stationary) -> Stationary:
    shape = pad(blend.shape, (0, 1), value=NO_ADDITIVE_PART)
    return with_repeated_inputs(replace(blend, correlation=WITH_ADDITIVE, shape=shape))
