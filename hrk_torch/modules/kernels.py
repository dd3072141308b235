"""Correlation kernels: the named ones, and any as the core takes it."""

from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from linear_operator import to_dense
from torch import Tensor, nn

from hrk_torch.core.kernels.additive import NO_ADDITIVE_PART, WITH_ADDITIVE
from hrk_torch.core.kernels.blocks import BLEND_START
from hrk_torch.core.kernels.correlations import CORRELATIONS, Correlation
from hrk_torch.core.kernels.kernel import Stationary, with_lengthscale, with_repeated_inputs
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.kernels.spectra import FourierFeatures, SpectralSampler
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.posterior.prior import Correlator
from hrk_torch.modules.features import FeatureKernel
from hrk_torch.modules.state import assign, frozen


class NamedKernel(Kernel):
    """One of the package's correlation functions, which the models fit by the hand-written route."""

    has_lengthscale = True

    def __init__(self, name: str, **kwargs: Any) -> None:
        kwargs.setdefault("lengthscale_constraint", Positive(transform=torch.exp, inv_transform=torch.log))
        super().__init__(**kwargs)
        self.name = name

    @property
    def correlation(self) -> Correlation:
        """The function that this kernel evaluates."""
        return CORRELATIONS[self.name]

    def values(self) -> Stationary:
        """Return the core's kernel, whose tensors are views of the parameters."""
        return with_lengthscale(self.correlation, self.lengthscale[..., 0, :])

    def set_values(self, values: Stationary) -> None:
        """Take the parameters of the core's kernel."""
        raw = self.raw_lengthscale_constraint.inverse_transform(values.lengthscale)
        assign(self.raw_lengthscale, raw.reshape(self.raw_lengthscale.shape))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if not diag:
            return self.values()(x1, x2)
        pairs = map_tensors(lambda tensor: tensor.unsqueeze(len(self.batch_shape)), self.values())
        return pairs(x1[..., None, :], x2[..., None, :])[..., 0, 0]


class BlendKernel(NamedKernel):
    """`(Gaussian + w * Matern 3/2) / (1 + w)` on shared lengthscales, with `log w` a parameter.

    It is as accurate as the Gaussian kernel on smooth functions, and keeps honest intervals on others.
    A fit to a few noisy runs may add a sum of one Gaussian for each input.
    It takes the arguments of any GPyTorch kernel, such as `ard_num_dims` and `batch_shape`.
    """

    bend: Tensor
    _joint_logit: Tensor  # of the blend's share, beside the additive part

    def __init__(self, **kwargs: Any) -> None:
        super().__init__("blend", **kwargs)
        self.log_weight = nn.Parameter(torch.full((*self.batch_shape, 1), BLEND_START))
        # The fields of a `Bend`, as rows. Only HRK's fit sets a strength.
        bend = torch.zeros(*self.batch_shape, 4, self.raw_lengthscale.shape[-1])
        bend[..., 1::2, :] = 1
        self.register_buffer("bend", bend)
        self.register_buffer("_joint_logit", torch.full((*self.batch_shape, 1), NO_ADDITIVE_PART))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (bend := state_dict.get(prefix + "bend")) is not None and bend.shape[-2] == 3:
            # Release 0.1.0 had no margin, and went straight from the ends of the range.
            state_dict[prefix + "bend"] = torch.nn.functional.pad(bend, (0, 0, 0, 1), value=1.0)
        if (weight := state_dict.get(prefix + "log_weight")) is not None:  # up to release 0.3.0 there was no such part
            state_dict.setdefault(prefix + "_joint_logit", torch.full_like(weight, NO_ADDITIVE_PART))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def values(self) -> Stationary:
        bend = Bend(*self.bend.unbind(-2))
        blend = replace(super().values(), shape=self.log_weight, bends=(bend,) if bend.strength.any() else ())
        if (self._joint_logit >= NO_ADDITIVE_PART).all():
            return blend
        shape = torch.cat([self.log_weight, self._joint_logit], -1)
        return with_repeated_inputs(replace(blend, correlation=WITH_ADDITIVE, shape=shape))

    def set_values(self, values: Stationary) -> None:
        super().set_values(values)
        shape = torch.nn.functional.pad(values.shape, (0, 1), value=NO_ADDITIVE_PART)
        assign(self.log_weight, shape[..., 0].reshape(self.log_weight.shape))
        assign(self._joint_logit, shape[..., 1].reshape(self.log_weight.shape))
        (bend,) = values.bends or [Bend(*self.bend.unbind(-2)).straightened()]
        assign(self.bend, torch.stack(list(bend), -2).reshape(self.bend.shape))


class TanimotoKernel(Kernel):
    """`a'b / (a'a + b'b - a'b)`, for bits, counts or embeddings (Ralaivola and others 2005). It has no parameters.

    On bits it is the share, of those that either point has, that both have. The origin matters, so do not centre them.
    """

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first = x1.square().sum(-1)
        second = x2.square().sum(-1)
        if diag:
            shared = (x1 * x2).sum(-1)
            either = first + second - shared
        else:
            shared = x1 @ x2.mT
            either = first[..., :, None] + second[..., None, :] - shared
        is_empty = either == 0  # two points with no bit are the same point
        return (shared + is_empty) / (either + is_empty)


class CorrelationKernel(Kernel):
    """Any kernel over the roots of its diagonal, so that a model can take a sum of kernels or a `LinearKernel`.

    Args:
        base_kernel: The kernel.
    """

    def __init__(self, base_kernel: Kernel) -> None:
        super().__init__()
        self.base_kernel = base_kernel

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        first, second = (self.base_kernel(x, diag=True).clamp_min(1e-30).sqrt() for x in (x1, x2))
        if diag:
            return self.base_kernel(x1, x2, diag=True) / (first * second)
        return dense(self.base_kernel, x1, x2) / (first[..., :, None] * second[..., None, :])


def named_kernel(name: str, **kwargs: Any) -> NamedKernel:
    """Return the kernel of the given name."""
    return BlendKernel(**kwargs) if name == "blend" else NamedKernel(name, **kwargs)


def dense(kernel: Kernel, first: Tensor, second: Tensor) -> Tensor:
    """Evaluate any kernel to a plain tensor."""
    matrix: Tensor = to_dense(kernel(first, second))
    return matrix


class KernelFunction:
    """A GPyTorch kernel, as the core takes one."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        return dense(self.kernel, first, second)

    def scaled(self, X: Tensor) -> Tensor:
        """Return the points' features over the lengthscales, as far as the kernel has either."""
        kernel = self.kernel
        X = X if kernel.active_dims is None else X[..., kernel.active_dims]
        if isinstance(kernel, FeatureKernel):
            return KernelFunction(kernel.base_kernel).scaled(kernel.features(X))
        if isinstance(kernel, NamedKernel):
            return kernel.values().scaled(X)
        return X / kernel.lengthscale if kernel.has_lengthscale else X

    def fourier_features(self, d: int, sampler: SpectralSampler) -> FourierFeatures:
        """Return random Fourier features in the d scaled inputs, if the kernel is one that we know."""
        kernel = self.kernel
        if isinstance(kernel, FeatureKernel):
            return KernelFunction(kernel.base_kernel).fourier_features(d, sampler)
        if isinstance(kernel, NamedKernel):
            return kernel.values().fourier_features(d, sampler)
        if type(kernel) not in (RBFKernel, MaternKernel):
            raise UnsupportedError(
                f"Paths cannot be drawn under a {type(kernel).__name__}. Use a named kernel, an RBFKernel or a "
                "MaternKernel, or sample model.posterior(X) at fixed points."
            )
        name = "gaussian" if type(kernel) is RBFKernel else f"matern{round(2 * kernel.nu)}2"
        return CORRELATIONS[name].fourier_features(d, kernel.lengthscale[..., :0], sampler)


def as_function(kernel: Kernel) -> Correlator:
    """Return the kernel at its present parameters, as a function that is differentiable in the points alone."""
    if isinstance(kernel, NamedKernel) and kernel.active_dims is None:
        return snapshot(kernel.values())
    return KernelFunction(frozen(kernel))
