"""From a model's modules to the core's fit, and back."""

from functools import partial

import torch
from botorch.exceptions import ModelFittingError
from torch import Tensor

from hrk_torch.checks import listing
from hrk_torch.core.correlations import CORRELATIONS
from hrk_torch.core.estimation import Estimator, Fit, Start, estimate
from hrk_torch.core.fitting import Plan, Solution, solve
from hrk_torch.core.likelihood import Problem
from hrk_torch.core.replicates import Pooled, pool
from hrk_torch.core.search import BLEND_START, Parameters, Search
from hrk_torch.models.autograd import AutogradEstimator
from hrk_torch.models.networks import held_out_variance, trained_networks
from hrk_torch.models.state import ModelState
from hrk_torch.modules.state import assign


def check_fitted(values: Tensor) -> None:
    """Name the members of a batch whose values are not finite."""
    failed = ~values.detach().isfinite()
    if failed.any():
        where = f" for batch member(s) {listing(map(tuple, failed.nonzero().tolist()))}" if values.dim() else ""
        raise ModelFittingError(
            f"The correlation matrix could not be factored{where}. Pass a larger nugget or leave it out, and "
            "check that the kernel, the trend and the transforms give finite values."
        )


def flatten(values: Tensor, model: ModelState, dims: int) -> Tensor:
    """Give a tensor with `dims` dimensions of its own one leading dimension, over the model's members."""
    own = values.shape[values.dim() - dims :]
    return values.expand((*model.log_nugget.shape, *own)).reshape(model.log_nugget.numel(), *own)


def named_search(model: ModelState, bend: bool = False, isotropic: bool = False) -> Search | None:
    """Return what the core must estimate, or None if the kernel is the user's."""
    settings = model._settings
    if settings.kernel is None:
        return None
    present = flatten(model.covar_module.base_kernel.values().lengthscale, model, 1)
    return Search(
        CORRELATIONS[settings.kernel],
        lengthscale=None if settings.lengthscale is None else present,
        proportional_to=torch.ones_like(present) if isotropic else None,
        ratio=settings.nugget,
        bend=bend,
    )


def fit_kriging(
    model: ModelState, warm_start: ModelState | None, search: Search | None = None, shrinkage: float | None = None
) -> Solution:
    """Fit a model's kernel, weights, variance, trend and noise, and write them into its modules."""
    settings, batch_shape = model._settings, model.log_nugget.shape
    if model._aug_batch_shape != batch_shape:
        raise ValueError(
            "A batch of fantasies shares one set of parameters and cannot be fitted. Build a model of the runs."
        )
    search = search or named_search(model)
    estimator: Estimator
    if search is None or any(
        p.requires_grad for p in getattr(model, "input_transform", torch.nn.Identity()).parameters()
    ):
        estimator = AutogradEstimator(model)
    else:
        estimator = partial(_named_estimator, search, _warm_start(model, warm_start))
    plan = Plan(
        estimator,
        settings.noise,
        settings.nugget,
        type(model)._rule,
        shrinkage,
        CORRELATIONS[model._noise_kernel],
        settings.noise_lengthscale == "linked",
        widen=settings.lengthscale is None,
    )
    X = flatten(model._sites(), model, 2)
    solution = solve(plan, X, model.mean_module.basis(X), _pooled_runs(model))
    check_fitted((solution.fit.likelihood.loss + solution.variance).reshape(batch_shape))

    variance, kernel = solution.variance, model.covar_module
    if settings.noise == "none" and trained_networks(kernel.base_kernel):
        variance = variance.maximum(held_out_variance(solution.kriging, solution.fit.likelihood.ratio))
    if solution.fit.parameters is not None:
        kernel.base_kernel.set_values(solution.fit.parameters)
    if solution.latent is not None:
        model.noise_module.set_values(solution.latent)
    if settings.noise != "known":
        assign(model.log_nugget, solution.fit.likelihood.ratio.log().reshape(batch_shape))
    weights = torch.ones_like(variance)[:, None] if solution.weights is None else solution.weights
    kernel.scale.weights = weights.reshape(*batch_shape, -1)
    assign(kernel.anchors, model._anchors(model._sites()))
    assign(kernel.log_outputscale, variance.log().reshape(batch_shape))
    assign(model.mean_module.coefficients, solution.kriging.coefficients.reshape(model.mean_module.coefficients.shape))
    return solution


def _named_estimator(search: Search, first: Start | None, problem: Problem, earlier: Fit | None) -> Fit:
    return estimate(problem, search, first if earlier is None else earlier.start)


def _warm_start(model: ModelState, other: ModelState | None) -> Start | None:
    if other is None:
        return None
    if not model._can_start_from(other):
        raise ValueError("warm_start must be a model with the same kernel, noise, inputs, outputs and batch shape.")
    values = other.covar_module.base_kernel.values()
    ratio = 1 / other.covar_module.outputscale if model._settings.noise == "known" else other.nugget
    if (values.shape > BLEND_START).any() or (other.nugget > 1).any():
        return None  # a rough blend, or all noise, is a local optimum that outlasts the data that favoured it
    parameters = Parameters(flatten(values.lengthscale, model, 1), flatten(values.shape, model, 1))
    return Start(parameters, flatten(ratio, model, 0))


def _pooled_runs(model: ModelState) -> Pooled:
    runs = model._runs
    y = model._units.responses(runs.X, runs.Y, None)[0]
    variance = model._pool(model._known_noise())[1] if model._settings.noise == "known" else torch.ones_like(y)
    return pool(runs.sites, flatten(y, model, 1), flatten(variance, model, 1))
