"""The options that every model shares, and their checks."""

import math
from dataclasses import dataclass
from typing import TypedDict

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from hrk_torch.checks import Array, expands_to
from hrk_torch.core.trends import Basis
from hrk_torch.modules.kernels import FeatureKernel, named_kernel


class Options(TypedDict, total=False):
    """The keyword arguments of every model."""

    kernel: str | Kernel | None
    lengthscale: Array | None
    nugget: float | None
    noise: str | None
    trend: str | Basis
    noise_lengthscale: str


@dataclass(frozen=True)
class Settings:
    """The options once resolved. A kernel or a trend of None is the user's own, and noise may be "known"."""

    kernel: str | None
    lengthscale: Tensor | None
    nugget: float | None
    noise: str
    trend: str | None
    noise_lengthscale: str


def lengthscale_owner(kernel: Kernel) -> Kernel:
    """Return the kernel that holds the lengthscales: itself, or the one on its features."""
    return kernel.base_kernel if isinstance(kernel, FeatureKernel) else kernel


def build_kernel(kernel: str | Kernel, lengthscale: Tensor | None, X: Tensor) -> Kernel:
    """Return the correlation kernel for the sites X, with any given lengthscales set and held."""
    if isinstance(kernel, str):
        kernel = named_kernel(kernel, ard_num_dims=X.shape[-1], batch_shape=X.shape[:-2]).to(X)
        kernel.raw_lengthscale.data.fill_(math.log(0.3 * math.sqrt(X.shape[-1])))
    elif not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a name or a GPyTorch kernel, not a {type(kernel).__name__}.")
    else:
        _check_unit_diagonal(kernel.to(X).eval(), X[..., :3, :])
    if lengthscale is not None:
        owner = lengthscale_owner(kernel)
        if not owner.has_lengthscale:
            raise ValueError(
                f"lengthscale was given, but a {type(owner).__name__} has none. Set it on the kernel's parts."
            )
        shape = owner.raw_lengthscale.shape
        value = lengthscale[..., None, :] if 1 < lengthscale.dim() < len(shape) else lengthscale
        if not expands_to(value.shape, shape):
            raise ValueError(
                f"lengthscale has shape {tuple(lengthscale.shape)}. Pass one number or {shape[-1]}, one for each input."
            )
        if not (value.isfinite() & (value > 0)).all():
            raise ValueError(f"lengthscale={lengthscale.tolist()} is not allowed. Pass finite positive numbers.")
        owner.lengthscale = value.expand(shape)
        owner.raw_lengthscale.requires_grad_(False)
    return kernel


@torch.no_grad()
def _check_unit_diagonal(kernel: Kernel, X: Tensor) -> None:
    if kernel.batch_shape not in (X.shape[:-2], torch.Size()):
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Give it none, to share it, or {tuple(X.shape[:-2])}: "
            "that of the data, and then the number of outputs if there are several."
        )
    if (kernel(X, diag=True) - 1).abs().max() > 1e-6:
        raise ValueError(
            "kernel must be a correlation, with a unit diagonal. Drop its ScaleKernel: the model fits the variance."
        )
