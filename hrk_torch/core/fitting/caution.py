"""A cautious fit for runs that may be noisy, and the choice between it and a flexible one.

The likelihood of a few runs can hardly tell noise from detail. A flexible kernel then passes through the noise, or
explains it with lengthscales of many ranges. So the cautious fit, which has noise and firm priors, stands until the
runs favour the flexible one.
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
from hrk_torch.core.tuning import CAUTION, FIRM


def cautious_family(family: Family, d: int) -> Family:
    """Return a family under firm priors, with no bends. A blend gets an additive part, which few runs can learn."""
    family = replace(family, prior=FIRM, bend_limit=0.0)
    if family.correlation is CORRELATIONS["blend"] and family.shape is None and 1 < d <= CAUTION.most_additive_inputs:
        return replace(family, correlation=WITH_ADDITIVE, repeats_inputs=True)
    return family


def _assumes_noise(cautious: Specification) -> bool:
    """An embedding's labels are taken as noisy even where noise is unlikely: no embedding tells all of its object."""
    return not cautious.noise.is_presumed_absent or cautious.family is None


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
        return self.error < CAUTION.ruled_out

    def loss_to_beat(self, cautious: Specification) -> Tensor:
        """Return the loss below which a cautious fit is kept. One with noise has the benefit of the doubt."""
        margin = CAUTION.margin * math.log(2 * self.inputs) * self.error.clamp_max(1)
        return self.loss + margin if _assumes_noise(cautious) else self.loss - margin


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
        (deviance.loss + CAUTION.price * parameters).nan_to_num(torch.inf), errors, int(varying_inputs(runs.X).max())
    )


@torch.no_grad()
def fit_with_caution(flexible: Specification, cautious: Specification, runs: Runs) -> Fit:
    """Fit a batch, and give each member the cautious fit unless its runs favour the flexible one.

    They are compared under the simplest noise of its kind, since one that varies would absorb a poor kernel's misfit.
    """
    batch = runs.y.shape[:-1]
    flexible, cautious, runs = flatten((flexible, cautious, runs), batch)
    simple = replace(flexible, noise=flexible.noise.simplest())
    result = fit(simple, runs)
    judgement = judge(simple, result, runs)
    members = (~judgement.rules_out_noise).nonzero()[:, 0]
    if len(members):
        rival_specification, some = select((replace(cautious, noise=simple.noise), runs), members)
        rival = _fit_cautious(rival_specification, some)
        loss = judge(rival_specification, rival, some).loss
        kept = (loss < judgement.loss_to_beat(cautious)[members]).nonzero()[:, 0]
        rival = select(rival, kept)
        members = members[kept]
    if type(simple.noise) is not type(flexible.noise):
        if len(members) == len(runs.y):
            return unflatten(fit(cautious, runs), batch)
        result = fit(flexible, runs)
        rival = fit(*select((cautious, runs), members)) if len(members) else result
    if len(members):
        result, rival = _in_one_form(result, rival, members)
        result = with_members(result, members, rival)
    return unflatten(result, batch)


@torch.no_grad()
def fit_cautiously(specification: Specification, runs: Runs) -> Fit:
    """Fit a batch that has no flexible rival."""
    batch = runs.y.shape[:-1]
    return unflatten(_fit_cautious(*flatten((specification, runs), batch)), batch)


def _fit_cautious(specification: Specification, runs: Runs) -> Fit:
    """Return a fit with noise. Where even that finds next to none, the runs may be exact after all."""
    if not _assumes_noise(specification):
        return fit(specification, runs)
    noise = specification.noise
    result = fit(replace(specification, noise=noise.assumed()), runs)
    if not noise.is_exact and not noise.is_certain(runs):
        is_slight = result.ratio * result.variance < CAUTION.ruled_out**2 * runs.y.var(-1)
        if len(members := is_slight.nonzero()[:, 0]):
            result = with_members(result, members, fit(*select((specification, runs, result), members)))
    return result


def _in_one_form(flexible: Fit, cautious: Fit, members: Tensor) -> tuple[Fit, Fit]:
    """Give each fit, in a form that changes nothing, the parts that only the other has."""
    some = select(flexible, members)
    kernel = as_stationary(cautious.kernel)
    bends = tuple(bend.straightened() for bend in as_stationary(some.kernel).bends)
    cautious = replace(cautious, kernel=replace(kernel, bends=bends))
    if some.denominator is not None and cautious.denominator is None:
        weights = pad(torch.full_like(some.denominator.weights[:, 1:], TINY), (1, 0), value=1.0)
        cautious = replace(cautious, denominator=replace(some.denominator, weights=weights))
    if kernel.correlation is WITH_ADDITIVE:
        flexible = replace(flexible, kernel=_with_no_additive_part(as_stationary(flexible.kernel)))
    return flexible, cautious


def _with_no_additive_part(blend: Stationary) -> Stationary:
    shape = pad(blend.shape, (0, 1), value=NO_ADDITIVE_PART)
    return with_repeated_inputs(replace(blend, correlation=WITH_ADDITIVE, shape=shape))
