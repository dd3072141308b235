"""The posterior of a `SingleTaskGP`, as a process of the core."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.utils.transforms import is_ensemble
from gpytorch.kernels import Kernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor

from hrk_torch.core.kernels.correlations import Gaussian
from hrk_torch.core.kernels.kernel import with_lengthscale
from hrk_torch.core.noise.constant import NoiseVariance
from hrk_torch.core.noise.known import InterpolatedNoise
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Groups, Runs, group_runs
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.trends import zero
from hrk_torch.models.units import Units
from hrk_torch.modules.kernels import KernelFunction
from hrk_torch.modules.state import frozen


@dataclass(frozen=True)
class _Denominator:
    """One over a covariance function's standard deviation."""

    kernel: Kernel
    anchors: None = None

    def __call__(self, X: Tensor, correlation: Tensor | None = None) -> Tensor:
        return self.kernel(X, diag=True).rsqrt()


class _Correlation(KernelFunction):
    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        denominator = _Denominator(self.kernel)
        return denominator(first)[..., :, None] * super().__call__(first, second) * denominator(second)[..., None, :]


def _check_plain(model: SingleTaskGP) -> None:
    """Refuse the subclasses whose posterior is not that of their mean, kernel and noise alone."""
    overrides = any(getattr(type(model), name) is not getattr(SingleTaskGP, name) for name in ("forward", "posterior"))
    has_plain_noise = isinstance(model.likelihood, GaussianLikelihood | FixedNoiseGaussianLikelihood)
    if overrides or is_ensemble(model) or not has_plain_noise:
        raise UnsupportedError(
            f"This {type(model).__name__} is not one Gaussian process with plain Gaussian noise. Pass a model of "
            "hrk_torch or a plain SingleTaskGP, or use one of BoTorch's criteria."
        )


@torch.no_grad()
def read_stock_model(model: SingleTaskGP) -> tuple[Process, Units, Tensor, Groups]:
    """Return the posterior, the transforms, the sites in the user's units, and the site of each run."""
    _check_plain(model)
    kernel = frozen(model.covar_module).double()
    mean = frozen(model.mean_module).double()
    X = model.train_inputs[0].double()
    y = model.train_targets.double()
    groups = group_runs(X)
    variances = model.likelihood.noise.double().expand_as(y)
    sites = Runs(X[..., groups.first, :], groups, y).merge(variances)

    noise: PointFunction = NoiseVariance(variances[..., 0])
    if isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        noise = InterpolatedNoise(sites.X, sites.variance * groups.of_run.bincount())
    split = _Denominator(kernel)
    ones = torch.ones_like(y[..., 0])
    prior = Prior(
        _Correlation(kernel), zero, ones, ones * least_jitter(len(groups.first)), split, noise=noise, offset=mean
    )
    base: Any = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    if type(base) is RBFKernel and base.active_dims is None and kernel.active_dims is None:  # it has closed forms
        gaussian = with_lengthscale(Gaussian(), base.lengthscale[..., 0, :].expand_as(X[..., 0, :]))
        prior = replace(prior, kernel=gaussian, variance=split(sites.X)[..., 0].pow(-2), denominator=None)

    inputs, outcomes = (
        frozen(getattr(model, name)).double() if hasattr(model, name) else None
        for name in ("input_transform", "outcome_transform")
    )
    raw = X if inputs is None else model._original_train_inputs.double()  # noqa: SLF001
    return KrigingProcess(prior, sites), Units(inputs, outcomes, num_outputs=1), raw[..., groups.first, :], groups
