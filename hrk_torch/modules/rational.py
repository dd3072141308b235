"""The rational scale, the kernel that it rescales, and the trend that goes with them."""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.priors import Prior
from linear_operator import to_linear_operator
from torch import Tensor, nn
from torch.distributions import Exponential

from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import add_diagonal, covariance_root, matvec
from hrk_torch.core.posterior.prior import rational_denominator
from hrk_torch.core.scales.rules import reference_weights
from hrk_torch.core.trends import Basis, trend_basis
from hrk_torch.inputs.arrays.checks import check_number
from hrk_torch.modules.kernels import dense
from hrk_torch.modules.state import SizedByData, assign


def _unchanged(X: Tensor) -> Tensor:
    return X


class RationalScale(SizedByData):
    """`1 / (c0 + r(x)'c)`, the signal's relative scale (Wang and Joseph 2025, eq. 6).

    The weights are kept positive, and start where the scale is nearly constant.

    Args:
        num_anchors: The length of c. With none, the scale is constant.
        batch_shape: The shape of the batch.
        device: Where to put the weights.
    """

    def __init__(
        self, num_anchors: int, batch_shape: torch.Size = torch.Size(), device: torch.device | str | None = None
    ) -> None:
        super().__init__()
        self.log_weights = nn.Parameter(reference_weights(torch.empty(*batch_shape, num_anchors, device=device)).log())

    @property
    def weights(self) -> Tensor:
        """The `batch x (n + 1)` weights, the intercept c0 first."""
        return self.log_weights.exp()

    @weights.setter
    def weights(self, weights: Tensor) -> None:
        assign(self.log_weights, weights.to(self.log_weights).clamp_min(1e-200).log())

    def forward(self, correlation: Tensor) -> Tensor:
        """Return the `batch x q` scales, from the `batch x q x n` correlations of the points with the anchors."""
        return 1 / rational_denominator(correlation, self.weights)


SPREAD_COST = 3.0  # tuned on five test functions, for Adam's training to do no harm
MASS_COST = 0.5  # likewise


class ShrinkagePrior(Prior, Exponential):
    """An exponential prior on a kernel's `unevenness`. It has no state, so it adds nothing to a `state_dict`."""

    def __init__(self, rate: float) -> None:
        nn.Module.__init__(self)
        Exponential.__init__(self, rate, validate_args=False)
        self._transform = None


def _unevenness(kernel: "RationalKernel") -> Tensor:
    return kernel.unevenness()


def _restart_weights(kernel: "RationalKernel", unevenness: Tensor) -> None:
    """Give the anchors equal weights, as BoTorch asks when it starts a failed fit again from the priors."""
    weights = reference_weights(kernel.scale.weights[..., 1:])
    weights[..., 1:] *= unevenness.to(weights)[..., None]
    kernel.scale.weights = weights


class RationalKernel(SizedByData, Kernel):
    """`outputscale * s(x) * base_kernel(x, x') * s(x')`, where s is a `RationalScale` on the same correlations.

    Args:
        base_kernel: A GPyTorch kernel with a unit diagonal.
        anchors: `batch x n x d` points, usually the training inputs as the kernel will see them, that is,
            after any input transform. They stay where they are when the model gets new data.
        shrinkage: The strength of a prior that draws the scale towards a constant, which GPyTorch's marginal
            likelihoods include. Without it, the n weights overfit the n runs. Zero leaves it out.

    Attributes:
        rescale: Carries points to the units of the anchors and the base kernel. Our models normalise with it.
    """

    anchors: Tensor

    def __init__(self, base_kernel: Kernel, anchors: Tensor, shrinkage: float = 1.0) -> None:
        anchors = anchors[:, None] if anchors.dim() == 1 else anchors
        batch_shape = torch.broadcast_shapes(base_kernel.batch_shape, anchors.shape[:-2])
        super().__init__(batch_shape=batch_shape)
        self.base_kernel = base_kernel
        self.register_buffer("anchors", anchors.detach().clone())
        self.scale = RationalScale(anchors.shape[-2], batch_shape, anchors.device).to(anchors)
        self.log_outputscale = nn.Parameter(anchors.new_zeros(batch_shape))
        self.rescale: Callable[[Tensor], Tensor] = _unchanged
        if check_number(shrinkage, "shrinkage") and anchors.numel():
            Kernel.register_prior(
                self, "shrinkage_prior", ShrinkagePrior(float(shrinkage)), _unevenness, _restart_weights
            )

    def unevenness(self) -> Tensor:
        """Return `3 var(log s) + sum(c) / (2 c0)`, with the variance taken over the anchors, for each member."""
        weights = self.scale.weights
        spread = self.scale(dense(self.base_kernel, self.anchors, self.anchors)).log().var(-1, correction=0)
        mass = weights[..., 1:].sum(-1) / weights[..., 0]
        unevenness: Tensor = SPREAD_COST * spread + MASS_COST * mass
        return unevenness

    @property
    def outputscale(self) -> Tensor:
        """The variance `nu^2` of the signal where the scale is 1."""
        return self.log_outputscale.exp()

    def relative_scale(self, X: Tensor) -> Tensor:
        """Return the `batch x q` values of s."""
        X = self.rescale(X)
        scale: Tensor = self.scale(dense(self.base_kernel, X, self.anchors) if self.anchors.numel() else X[..., :0])
        return scale

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        right = self.relative_scale(x2)
        left = self.outputscale[..., None] * (right if x1 is x2 else self.relative_scale(x1))
        x1 = self.rescale(x1)
        x2 = self.rescale(x2)
        if diag:
            variances: Tensor = left * self.base_kernel(x1, x2, diag=True) * right
            return variances
        return left[..., :, None] * dense(self.base_kernel, x1, x2) * right[..., None, :]

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        result = super().__call__(x1, x2, diag=diag, **params)
        # A lazy batch would be indexed by copying the kernel, which misses the scale's weights.
        return to_linear_operator(result.to_dense()) if self.batch_shape and not diag else result


class RationalMean(Mean):
    """The trend `basis(x)'beta` of a rational model.

    Train its coefficients with the other parameters, or set them in closed form with `estimate`.

    Args:
        trend: "zero", "constant", "linear", "quadratic", or a function returning basis columns.
        input_size: The number of inputs d.
        batch_shape: The shape of the batch.
        device: Where to put the coefficients, and the point with which the trend's columns are counted.
    """

    def __init__(
        self,
        trend: str | Basis = "constant",
        input_size: int = 1,
        batch_shape: torch.Size = torch.Size(),
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self.basis = trend_basis(trend)
        columns = self.basis(torch.full((1, input_size), 0.5, dtype=torch.float64, device=device))
        if not isinstance(columns, Tensor) or columns.dim() != 2:
            raise ValueError("trend must turn a `batch x n x d` tensor into a `batch x n x p` tensor of columns.")
        self.coefficients = nn.Parameter(torch.zeros(*batch_shape, columns.shape[-1], device=device))
        self.rescale: Callable[[Tensor], Tensor] = _unchanged

    def forward(self, x: Tensor) -> Tensor:
        return matvec(self.basis(self.rescale(x)), self.coefficients.to(x))

    @torch.no_grad()
    def estimate(self, kernel: RationalKernel, X: Tensor, y: Tensor, nugget: float = 1e-6) -> None:
        """Set the coefficients to their generalised least-squares estimate (Wang and Joseph 2025, eq. 13).

        Args:
            kernel: The model's kernel.
            X: `batch x n x d` training inputs.
            y: `batch x n` training targets.
            nugget: What to add to the diagonal of the correlation matrix.
        """
        points = kernel.rescale(X)
        basis = self.basis(self.rescale(X))
        factor = covariance_root(add_diagonal(dense(kernel.base_kernel, points, points), nugget))
        self.coefficients.copy_(Kriging(factor, 1 / kernel.relative_scale(X), basis, y).coefficients)
