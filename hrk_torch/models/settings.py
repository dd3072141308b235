"""The door: the options that every model shares, their checks, and the objects that they name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.exact import NoNoise
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.noise.unknown import UnknownNoise
from hrk_torch.core.noise.varying import VaryingNoise
from hrk_torch.core.numerics.linalg import MOST_EXACT
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.core.trends import Basis
from hrk_torch.inputs.checks import Array, as_tensor, check_choice, check_count, check_limit, check_number, expands_to
from hrk_torch.inputs.dataset import Dataset
from hrk_torch.modules.features import FeatureKernel
from hrk_torch.modules.kernels import named_kernel

MOST_NEIGHBORS = 2_000
MOST_EXACT_FEATURES = 1_500  # sites. A kernel on features is fitted by autograd, in a hundred or so evaluations
MAX_INPUTS = 1_000  # for a named kernel, which has a parameter for each
NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (UnknownNoise, NoNoise, ConstantNoise, VaryingNoise)}


class Options(TypedDict, total=False):
    """The keyword arguments of every model."""

    kernel: str | Kernel | None
    lengthscale: Array | None
    nugget: float | None
    noise: str | None
    trend: str | Basis
    noise_lengthscale: str
    neighbors: int | None
    gradients: Array | None


@dataclass(frozen=True)
class Settings:
    """The options once checked. A kernel or a trend of None is the user's own."""

    kernel: str | None
    lengthscale: Tensor | None
    nugget: float | None
    noise: Noise
    trend: str | None
    noise_lengthscale: str
    neighbors: int | None = None

    @property
    def noise_kernel(self) -> str:
        """The name of the kernel that smooths varying noise."""
        return "matern52" if self.kernel is None or self.kernel == "blend" else self.kernel

    def arguments(self) -> dict[str, Any]:
        """Return the options that give these settings."""
        return {**vars(self), "noise": self.noise.name if self.noise.name in NOISES else None}


def resolve(dataset: Dataset, model: str, offered: Sequence[str], options: Options) -> tuple[Dataset, Settings]:
    """Check a model's options, and turn their strings into objects. The first noise on offer is the default."""
    kernel = options["kernel"]
    lengthscale = options["lengthscale"]
    nugget = options["nugget"]
    trend = options["trend"]
    dataset, kind = _resolve_noise(dataset, model, offered, options["noise"], nugget is not None)
    check_choice(options["noise_lengthscale"], "noise_lengthscale", ("linked", "free"))
    if kernel is None:
        kernel = "blend" if kind.may_be_exact or dataset.gradients is not None else "matern52_product"
    if isinstance(kernel, str) and kernel not in CORRELATIONS:
        raise ValueError(f"kernel={kernel!r} is unknown. Pass one of {list(CORRELATIONS)}, or a GPyTorch kernel.")
    if isinstance(kernel, str):
        check_limit(dataset.X.shape[-1], MAX_INPUTS, "train_X has {} inputs", "Drop some, or use a FeatureKernel.")
    nugget = None if nugget is None else check_number(nugget, "nugget")
    settings = Settings(
        kernel=str(kernel) if isinstance(kernel, str) else None,
        lengthscale=None if lengthscale is None else as_tensor(lengthscale, "lengthscale", dataset.X.device).detach(),
        nugget=nugget,
        noise=kind(None if nugget is None else dataset.X.new_tensor(nugget)),
        trend=str(trend) if isinstance(trend, str) else None,
        noise_lengthscale=str(options["noise_lengthscale"]),
        neighbors=_resolve_neighbors(options["neighbors"], len(dataset.groups.first), kernel),
    )
    if isinstance(noise := settings.noise, VaryingNoise):
        correlation = CORRELATIONS[settings.noise_kernel]
        linked = settings.noise_lengthscale == "linked"
        settings = replace(settings, noise=replace(noise, correlation=correlation, linked=linked))
    return dataset, settings


def _resolve_neighbors(neighbors: int | None, n: int, kernel: str | Kernel) -> int | None:
    """Return the number of neighbours, or None for all the sites."""
    if neighbors is None:
        return None if n <= (MOST_EXACT_FEATURES if isinstance(kernel, FeatureKernel) else MOST_EXACT) else NEIGHBORS
    check_count(neighbors, "neighbors", 2)
    if MOST_NEIGHBORS < neighbors < n:
        raise ValueError(
            f"neighbors={neighbors} would take far too long. Pass {MOST_NEIGHBORS:,} or fewer, or leave it out."
        )
    return int(neighbors)


def _resolve_noise(
    dataset: Dataset, model: str, offered: Sequence[str], noise: str | None, has_nugget: bool
) -> tuple[Dataset, type[Noise]]:
    check_choice(offered[0] if noise is None else noise, "noise", offered)
    kind = NOISES[noise or offered[0]]
    has_zeros = dataset.Yvar is not None and not dataset.Yvar.any()
    if kind is UnknownNoise and (has_zeros or has_nugget):  # either says that the runs are exact
        kind = NoNoise
    if dataset.Yvar is None or (kind.is_exact and has_zeros):
        if kind.is_exact:
            dataset.check_deterministic("train_Y")
        return (replace(dataset, Yvar=None) if has_zeros else dataset), kind
    if all(NOISES[name].is_exact for name in offered):
        raise ValueError(f"{model} models exact runs. Drop train_Yvar, or use HRK or HomGP.")
    if has_nugget or not (kind.is_exact or kind is NOISES[offered[0]]):
        raise ValueError(
            "train_Yvar gives the noise, so noise and nugget cannot be set as well. Drop one or the other."
        )
    return dataset, KnownNoise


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
