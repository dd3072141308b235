"""One view of any model, ours or BoTorch's, for the criteria to work on."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from hrk_torch.checks import Array, as_points, check_finite, check_number
from hrk_torch.core.correlations import CORRELATIONS
from hrk_torch.core.gaussian import KrigingProcess
from hrk_torch.core.likelihood import least_nugget
from hrk_torch.core.noise import interpolate_variances
from hrk_torch.core.process import Data, Prior, Process
from hrk_torch.core.replicates import find_sites, pool
from hrk_torch.core.trends import zero
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.units import Units
from hrk_torch.modules.kernels import dense
from hrk_torch.modules.state import frozen


@dataclass(frozen=True)
class Belief:
    """A posterior process in a model's own units, with the distinct sites in the user's, and their run counts."""

    process: Process
    units: Units
    sites: Tensor
    counts: Tensor

    @property
    def is_noisy(self) -> bool:
        """Whether repeating a run can teach anything."""
        return self.process.prior.noise is not None

    @property
    def scale(self) -> Tensor:
        """The `batch` size of the model's unit, in units of Y."""
        return self.units.affine(self.sites)[1][..., 0]

    def as_points(self, X: Array, name: str) -> Tensor:
        """Return checked points, still in the user's units."""
        return as_points(X, self.sites.shape[-1], name, self.sites.device)

    def level(self, threshold: float) -> Tensor:
        """Return a threshold on Y in the model's units, as a `batch x 1` tensor."""
        value = self.sites.new_full((1, 1), check_number(threshold, "threshold", least=-torch.inf))
        level = self.units.responses(self.sites[..., :1, :], value, None)[0]
        check_finite(level[..., None], "threshold, after the outcome_transform,")
        return level

    @torch.no_grad()
    def given(self, X: Tensor) -> "Belief":
        """Return the belief after runs at X that come out as predicted: the kriging believer."""
        points = self.units.points(X, training=True)
        process = self.process.condition(points, self.process.project(points).mean, self.process.noise(points))
        return replace(self, process=process)


def belief_of(model: Model) -> Belief:
    """Return the present posterior of a model with one output."""
    if isinstance(model, ModelListGP) and len(model.models) == 1:
        model = model.models[0]
    if not isinstance(model, KrigingModel | SingleTaskGP):
        raise UnsupportedError(
            f"A {type(model).__name__} is not supported. Pass a model of hrk_torch or a SingleTaskGP."
        )
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"The model has {model.num_outputs} outputs. Pass model.subset_output([i]) for one of them."
        )
    if isinstance(model, KrigingModel):
        return Belief(
            model._pooled_process(), model._units, model._runs.distinct_X, model._runs.sites.of_run.bincount()
        )
    return _stock_belief(model.eval())


@torch.no_grad()
def _stock_belief(model: SingleTaskGP) -> Belief:
    kernel, mean = frozen(model.covar_module).double(), frozen(model.mean_module).double()
    X = model.train_inputs[0].double()
    sites, y = find_sites(X), model.train_targets.double()
    noise = model.likelihood.noise.double().expand_as(y)
    X, pooled, counts = X[..., sites.first, :], pool(sites, y, noise), sites.of_run.bincount()

    def deviation(points: Tensor) -> Tensor:
        return kernel(points, diag=True).sqrt()

    def correlation(first: Tensor, second: Tensor) -> Tensor:
        return dense(kernel, first, second) / (deviation(first)[..., :, None] * deviation(second)[..., None, :])

    def noise_at(points: Tensor) -> Tensor:
        if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
            return interpolate_variances(points, X, pooled.variance * counts)
        return noise[..., :1] * torch.ones_like(points[..., 0])

    ones = torch.ones_like(y[..., 0])
    prior = Prior(correlation, zero, ones, ones * least_nugget(len(counts)), noise_at, offset=mean)
    base: Any = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    if type(base) is RBFKernel and base.active_dims is None and kernel.active_dims is None:
        named = CORRELATIONS["gaussian"], base.lengthscale[..., 0, :]
        prior = replace(prior, variance=deviation(X)[..., 0].square(), named=named)
    else:
        prior = replace(prior, denominator=lambda points, _: 1 / deviation(points))

    inputs, outcomes = (
        frozen(getattr(model, name)).double() if hasattr(model, name) else None
        for name in ("input_transform", "outcome_transform")
    )
    units = Units(inputs, outcomes, num_outputs=1)
    raw = model.train_inputs[0] if units.input_transform is None else model._original_train_inputs
    data = Data(X, pooled.mean, pooled.variance, pooled.scatter.sum(-1), y.shape[-1])
    return Belief(KrigingProcess(prior, data), units, raw.double()[..., sites.first, :], counts)
