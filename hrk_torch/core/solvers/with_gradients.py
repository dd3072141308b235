"""Fitting runs with gradients: first to their values alone, and then to both."""

from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor
from torch.nn.functional import pad

from hrk_torch.core import trends
from hrk_torch.core.fitting.gradients import GradientSearch, directions_of
from hrk_torch.core.fitting.intervals import parameter_factor
from hrk_torch.core.fitting.search import NewtonSearch, Start
from hrk_torch.core.fitting.specification import Fit, Solver, Specification, condition
from hrk_torch.core.fitting.suspect_gradients import seem_unrelated, small_changes, suspect_inputs
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import as_stationary
from hrk_torch.core.numerics.batches import evenly, flatten, map_tensors, snapshot
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.prior import GradientModel, Prior, RationalDenominator
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.solvers.dense import kriging_of
from hrk_torch.core.solvers.gradients import GradientProcess
from hrk_torch.core.tuning import GRADIENTS

PARAMETERS = 1.0  # that the values determine, in effect. The derivatives determine the rest


@dataclass(frozen=True)
class WithGradients(Solver):
    """Solves exactly. The kernel is named, radial and differentiable, and its ridges follow the gradients."""

    def condition(self, prior: Prior, sites: Sites) -> Process:
        return GradientProcess.of(prior, sites)

    def fit(self, specification: Specification, runs: Runs, start: Start | None) -> Fit:
        members = [_fit_member(*_member((specification, runs), i)) for i in range(len(runs.y))]
        return map_tensors(lambda *tensors: torch.cat(tensors), *members)


def _member(pair: tuple[Specification, Runs], i: int) -> tuple[Specification, Runs]:
    return map_tensors(itemgetter(slice(i, i + 1)), pair)


def _family(specification: Specification) -> Family:
    assert specification.family is not None
    return specification.family


def _fit_values(specification: Specification, runs: Runs) -> Fit:
    """Fit without the gradients, under the same trend if the values alone can determine it."""
    n, d = runs.X.shape[-2:]
    family = _family(specification)
    columns = specification.trend(runs.X).shape[-1]
    trend = specification.trend if columns < n else trends.constant
    plain = replace(specification, search=NewtonSearch(replace(family, ridges=0)), trend=trend)
    result = snapshot(specification.noise.fit(plain, runs, None))
    kernel = as_stationary(result.kernel)
    return replace(
        result,
        kernel=replace(kernel, ridges=runs.X.new_zeros(1, d, family.ridges) if family.ridges else None),
        coefficients=runs.X.new_zeros(1, columns) if columns >= n else result.coefficients,
        gradients=GradientModel.unused(runs.X[:, 0]),
    )


def _fit_member(specification: Specification, runs: Runs) -> Fit:
    """Keep the fit to the values alone if they are enough to judge by, and it predicts them far better."""
    of_values = _fit_values(specification, runs)
    result = _fit_both(specification, runs, of_values)
    n, d = runs.X.shape[-2:]
    if result is of_values or n <= GRADIENTS.sites_to_judge * (d + 1):
        return result
    is_harmed = GRADIENTS.harm * _error(specification, runs, of_values) < _error(specification, runs, result)
    return of_values if is_harmed else result


def _fit_both(specification: Specification, runs: Runs, of_values: Fit) -> Fit:
    gradients = runs.merge().gradients
    if gradients is None or not gradients.nan_to_num().any() or not of_values.variance.isfinite():
        return of_values
    result = _with_scale(specification, runs, _searched(specification, runs, of_values))
    return _calibrated(specification, runs, result)


def _error(specification: Specification, runs: Runs, result: Fit) -> float:
    """Return the mean absolute left-out error."""
    return float(_left_out(condition(specification, result, runs))[0].abs().mean().nan_to_num(torch.inf))


def _searched(specification: Specification, runs: Runs, of_values: Fit) -> Fit:
    """Find the kernel and the errors, from as many sites as there is time for. Those with gradients come first."""
    every = runs.merge()
    assert every.gradients is not None
    order = scattered_order(runs.X)[0]
    has_gradient = every.gradients[0, order].isfinite().any(-1)
    first = evenly(order[has_gradient], GRADIENTS.searched_sites)
    kept = torch.cat([first, evenly(order[~has_gradient], GRADIENTS.searched_sites - len(first))]).sort().values

    noise = specification.noise.at(runs, kept)
    some = runs.at(kept)
    y, diagonal = noise.observed(some, noise.reopened(of_values))
    family = _family(specification)
    guess = as_stationary(of_values.kernel).lengthscale
    search = GradientSearch(
        every.at(kept)._replace(y=y), specification.trend, diagonal, family, guess, directions_of(every)
    )
    observations, deviance = search.optimum()
    result = replace(of_values, kernel=observations.kernel, gradients=observations.model)
    return noise.revised(result, deviance)


def _with_scale(specification: Specification, runs: Runs, result: Fit) -> Fit:
    """Fit any rational scale. It stays flat where there is noise, whose share of K would change with the weights."""
    if result.denominator is None:
        return result
    stationary = replace(result, denominator=None)
    process = condition(specification, stationary, runs)
    assert isinstance(process, GradientProcess)
    scale = specification.scale
    if process.prior.noise is not None and not scale.is_held:
        weights = pad(torch.full_like(process.sites.y, TINY), (1, 0), value=1.0)
        return replace(result, denominator=RationalDenominator(runs.X, weights))
    result = replace(result, denominator=scale.fit_with_derivatives(process.observations, process.kriging))
    if process.prior.noise is not None:
        return result
    squares = kriging_of(condition(specification, result, runs)).sum_of_squares
    return replace(result, variance=result.variance * squares / process.kriging.sum_of_squares)


def _left_out(process: Process) -> tuple[Tensor, Tensor]:
    """Return the error of each site's mean response, and its variance."""
    left_out = process.left_out()
    noise = left_out.noise if process.prior.noise is None else process.sites.variance
    return process.sites.y - left_out.mean, left_out.variance + noise


def _calibrated(specification: Specification, runs: Runs, result: Fit) -> Fit:
    """Raise the variance to what left-out values show. The likelihood's own is mostly that of the derivatives."""
    process = condition(specification, result, runs)
    n = runs.X.shape[-2]
    assert process.coefficients is not None
    parameters = torch.full_like(result.variance, PARAMETERS)
    if specification.variance is not None:
        result = replace(result.widened(specification.variance / result.variance), variance=specification.variance)
    elif specification.widen:
        errors, variances = _left_out(process)
        # The mean absolute error is less swayed by one run than the mean square is.
        shown = (torch.pi / 2 * (errors.abs() / variances.sqrt()).mean(-1).square()).nan_to_num(1.0, 1.0).clamp_min(1)
        result = result.widened(shown * parameter_factor(n, parameters) ** specification.inflation_power)
    return replace(result, coefficients=process.coefficients, parameters=parameters)


@torch.no_grad()
def contradicted_inputs(specification: Specification, runs: Runs) -> Tensor:
    """Return the `batch x d` mask of the inputs whose derivatives contradict the values."""
    batch = runs.y.shape[:-1]
    family = replace(_family(specification), ridges=0)
    plain = replace(specification, search=NewtonSearch(family), scale=ConstantScale(), trend=trends.constant)
    flat = flatten((plain, runs), batch)
    return torch.stack([_contradicted(*_member(flat, i)) for i in range(batch.numel())]).view(*batch, -1)


def _contradicted(specification: Specification, runs: Runs) -> Tensor:
    """Try the model without each set of suspects, and drop those without which it predicts clearly better.

    Derivatives that look like noise are dropped unless it predicts clearly better with them.
    """
    sites = runs.merge()
    assert sites.gradients is not None
    dropped = torch.zeros_like(sites.gradients[0, 0], dtype=torch.bool)
    if not sites.gradients.isfinite().any():
        return dropped
    of_values = _fit_values(specification, runs)
    changes = small_changes(sites, condition(specification, of_values, runs))
    suspects = suspect_inputs(sites, changes)
    is_like_noise = seem_unrelated(changes)
    if not suspects and not is_like_noise:
        return dropped

    def error_without(inputs: Tensor) -> float:
        own = runs.without_derivatives(inputs[None])
        result = _fit_both(specification, own, of_values)
        assert result.gradients is not None
        is_mostly_error = result.gradients.white + result.gradients.smooth > 1
        return torch.inf if is_mostly_error else _error(specification, own, result)

    least = error_without(dropped)
    if is_like_noise and GRADIENTS.confirmed_by * least > _error(specification, runs, of_values):
        return sites.gradients[0].isfinite().any(0)
    for inputs in suspects:
        error = error_without(inputs)
        if GRADIENTS.confirmed_by * error < least:
            dropped = inputs
            least = error
    return dropped
