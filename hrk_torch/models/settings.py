"""The door: the options that every model shares, their checks, and the objects that they name."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor

from hrk_torch.core.fitting.embeddings import are_alike
from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.kernels.correlations import CORRELATIONS, Radial
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.exact import NoNoise
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.noise.unknown import LikelyNoise, UnknownNoise, UnlikelyNoise
from hrk_torch.core.noise.varying import VaryingNoise
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.numerics.linalg import MOST_EXACT
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.core.trends import Basis
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.inputs.arrays.checks import (
    Array,
    as_tensor,
    check_choice,
    check_count,
    check_limit,
    check_number,
    expands_to,
)
from hrk_torch.inputs.arrays.rows import RowForm
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.units import RangeScaling
from hrk_torch.modules.features import FeatureKernel, trains_first_layer
from hrk_torch.modules.kernels import TanimotoKernel, named_kernel

MOST_NEIGHBORS = 2_000
MOST_EXACT_FEATURES = 1_500  # sites. A kernel on features is fitted by autograd, in a hundred or so evaluations
MOST_FREE_INPUTS = 1_000  # whose lengthscales are searched with no shared one
TANIMOTO = "tanimoto"
OUR_SPELLINGS = {
    "covar_module": "Pass it as kernel=, without its ScaleKernel.",
    "likelihood": 'Pass noise="constant" or "varying", or train_Yvar for known noise.',
    "mean_module": 'Pass trend="zero", "constant", "linear", "quadratic", or a function that gives basis columns.',
}
NOISES: dict[str, type[Noise]] = {
    kind.name: kind for kind in (UnlikelyNoise, LikelyNoise, NoNoise, ConstantNoise, VaryingNoise)
}


class Options(TypedDict, total=False):
    """The keyword arguments of every model."""

    kernel: str | Kernel | None
    lengthscale: Array | None
    nugget: float | None
    noise: str | None
    trend: str | Basis
    noise_lengthscale: str
    neighbors: int | None
    ard: bool | None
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
    ard: bool | None = None

    @property
    def noise_kernel(self) -> str:
        """The name of the kernel that smooths varying noise."""
        return "matern52" if self.kernel in (None, "blend", TANIMOTO) else str(self.kernel)

    def arguments(self) -> dict[str, Any]:
        """Return the options that give these settings."""
        return {**vars(self), "noise": self.noise.name if self.noise.name in NOISES else None}


def resolve(dataset: Dataset, model: str, offered: Sequence[str], options: Options) -> tuple[Dataset, Settings]:
    """Check a model's options, and turn their strings into objects. The first noise on offer is the default."""
    kernel = options["kernel"]
    lengthscale = options["lengthscale"]
    nugget = options["nugget"]
    trend = options["trend"]
    ard = options["ard"]
    dataset, kind = _resolve_noise(dataset, model, offered, options["noise"], nugget is not None)
    check_choice(options["noise_lengthscale"], "noise_lengthscale", ("linked", "free"))
    if kernel is None:
        suits_blend = kind.may_be_exact or dataset.gradients is not None or is_embedding(dataset.X.shape[-1], ard)
        kernel = "blend" if suits_blend else "matern52_product"
    _check_kernel(kernel, ard, dataset.X.shape[-1])
    nugget = None if nugget is None else check_number(nugget, "nugget")
    settings = Settings(
        kernel=str(kernel) if isinstance(kernel, str) else None,
        lengthscale=None if lengthscale is None else as_tensor(lengthscale, "lengthscale", dataset.X.device).detach(),
        nugget=nugget,
        noise=kind(None if nugget is None else dataset.X.new_tensor(nugget)),
        trend=str(trend) if isinstance(trend, str) else None,
        noise_lengthscale=str(options["noise_lengthscale"]),
        neighbors=_resolve_neighbors(options["neighbors"], len(dataset.groups.first), kernel),
        ard=None if ard is None else bool(ard),
    )
    if isinstance(noise := settings.noise, VaryingNoise):
        correlation = CORRELATIONS[settings.noise_kernel]
        linked = settings.noise_lengthscale == "linked"
        settings = replace(settings, noise=replace(noise, correlation=correlation, linked=linked))
    return dataset, settings


def is_embedding(d: int, ard: bool | None) -> bool:
    """Say whether d inputs are so many that their lengthscales are sought from a shared one alone."""
    return d > EMBEDDINGS.most_free_inputs if ard is None else not ard and d >= EMBEDDINGS.least_inputs


def _check_kernel(kernel: str | Kernel, ard: bool | None, d: int) -> None:
    if ard not in (None, True, False):
        raise ValueError(f"ard={ard!r} is unknown. Pass True, False, or None to let the runs decide.")
    if not isinstance(kernel, str):
        if ard is not None:
            raise ValueError("ard applies to the named kernels. Give your own kernel its ard_num_dims instead.")
        return
    if kernel not in (names := [*CORRELATIONS, TANIMOTO]):
        raise ValueError(f"kernel={kernel!r} is unknown. Pass one of {names}, or a GPyTorch kernel.")
    if kernel == TANIMOTO and ard:
        raise ValueError('kernel="tanimoto" has no lengthscales. Leave out ard.')
    check_limit(d, EMBEDDINGS.most_inputs, "train_X has {} inputs", "Drop some, or use a FeatureKernel.")
    if kernel != TANIMOTO and not (is_embedding(d, ard) and isinstance(CORRELATIONS[kernel], Radial)):
        check_limit(d, MOST_FREE_INPUTS, "train_X has {} inputs", "Leave out ard=True, and any product kernel.")


def _resolve_neighbors(neighbors: int | None, n: int, kernel: str | Kernel) -> int | None:
    """Return the number of neighbours, or None for all the sites."""
    if neighbors is None:
        most = MOST_EXACT_FEATURES if isinstance(kernel, FeatureKernel) else MOST_EXACT
        return None if n <= most else NEIGHBORS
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
    if issubclass(kind, UnknownNoise) and (has_zeros or has_nugget):  # either says that the runs are exact
        kind = NoNoise
    if dataset.Yvar is None or (kind.is_exact and has_zeros):
        if kind.is_exact:
            dataset.check_deterministic("train_Y")
        return (replace(dataset, Yvar=None) if has_zeros else dataset), kind
    if all(NOISES[name].is_exact for name in offered):
        raise ValueError(f"{model} models exact runs. Drop train_Yvar, or use HRK or HomGP.")
    if has_nugget or not (kind.may_be_exact or kind is NOISES[offered[0]]):
        raise ValueError(
            "train_Yvar gives the noise, so noise and nugget cannot be set as well. Drop one or the other."
        )
    return dataset, KnownNoise


def lengthscale_owner(kernel: Kernel) -> Kernel:
    """Return the kernel that holds the lengthscales: itself, or the one on its features."""
    return kernel.base_kernel if isinstance(kernel, FeatureKernel) else kernel


def build_kernel(kernel: str | Kernel, lengthscale: Tensor | None, X: Tensor) -> Kernel:
    """Return the correlation kernel for the sites X, with any given lengthscales set and held."""
    if kernel == TANIMOTO:
        kernel = TanimotoKernel()
    elif isinstance(kernel, str):
        kernel = named_kernel(kernel, ard_num_dims=X.shape[-1], batch_shape=X.shape[:-2]).to(X)
        kernel.raw_lengthscale.data.fill_(math.log(0.3 * math.sqrt(X.shape[-1])))
    elif not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a name or a GPyTorch kernel, not a {type(kernel).__name__}.")
    else:
        _check_batch_shape(kernel.to(X).eval(), X)
        _check_unit_diagonal(kernel, X[..., :3, :])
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


def _check_batch_shape(kernel: Kernel, X: Tensor) -> None:
    if kernel.batch_shape not in (X.shape[:-2], torch.Size()):
        raise ValueError(
            f"kernel has batch shape {tuple(kernel.batch_shape)}. Give it none, to share it, or {tuple(X.shape[:-2])}: "
            "that of the data, and then the number of outputs if there are several."
        )


@torch.no_grad()
def _check_unit_diagonal(kernel: Kernel, X: Tensor) -> None:
    if (kernel(X, diag=True) - 1).abs().max() <= 1e-6:
        return
    if isinstance(lengthscale_owner(kernel), ScaleKernel):
        remedy = "Drop its ScaleKernel: the model fits the variance."
    else:
        remedy = (
            "Pass hrk_torch.modules.CorrelationKernel(kernel), which divides it by its diagonal. For a term that is "
            'linear in the inputs, pass trend="linear" in the place of a LinearKernel.'
        )
    raise ValueError(f"kernel must be a correlation, with a unit diagonal. {remedy}")


def default_input_transform(X: Tensor, kernel: object, ard: bool | None, form: RowForm) -> RangeScaling | None:
    """Return the map to the unit cube, unless a network, or a kernel on bits, needs the user's own numbers."""
    if not form.is_plain:
        return None
    low, high = input_box(X).unbind(-2)
    if _takes_own_numbers(kernel, X):
        low, high = torch.zeros_like(low), torch.ones_like(high)
    elif ard is False:
        high = torch.where(are_alike(X)[..., None], low + (high - low).amax(-1, keepdim=True), high)
    return RangeScaling(torch.stack([low, high], -2))


def _takes_own_numbers(kernel: object, X: Tensor) -> bool:
    if not isinstance(kernel, Kernel):
        return kernel == TANIMOTO
    parts = list(kernel.modules())
    is_pretrained = any(isinstance(part, FeatureKernel) and not trains_first_layer(part) for part in parts)
    is_on_bits = bool(((X == 0) | (X == 1)).all())
    return is_pretrained or is_on_bits or not any(map(_has_scales, parts))


def _has_scales(part: object) -> bool:
    return isinstance(part, FeatureKernel) or (isinstance(part, Kernel) and part.has_lengthscale)


def refuse_unknown_options(model: str, options: Mapping[str, object]) -> None:
    """Name our spelling of an argument that `SingleTaskGP` takes."""
    for name in options:
        hint = OUR_SPELLINGS.get(name, "")
        raise TypeError(f"{model}() got an unexpected keyword argument {name!r}. {hint}".rstrip())
