"""The kriging family: ordinary, limit, and the three rational models."""

from dataclasses import replace
from typing import Any, Unpack

from botorch.utils.types import DEFAULT
from torch import nn

from hrk_torch.core.fitting.specification import Scale, Solver, Specification
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.scales.rational import FittedScale, RuledScale
from hrk_torch.core.scales.rules import regularized_weights
from hrk_torch.core.solvers.dense import Limit
from hrk_torch.core.solvers.local import LocalLimitProcess
from hrk_torch.core.solvers.vecchia import Vecchia
from hrk_torch.inputs.arrays.checks import Array, check_number
from hrk_torch.models.adapter.state import InputTransformOption, OutcomeTransformOption
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.settings import Options

BEND_LIMIT = 1.8  # at which the slope of a bent input changes nineteenfold over its range


class OrdinaryKriging(KrigingModel):
    """A stationary Gaussian process. With a trend it is universal kriging, and with `train_Yvar` stochastic kriging."""

    _takes_gradients = True


class LimitKriging(KrigingModel):
    """The predictor `r'R^-1 y / r'R^-1 1`, which tends to the nearest run and not to the mean (Joseph 2006).

    Its parameters are those of ordinary kriging, and its trend is constant.
    """

    def _solver(self) -> Solver:
        neighbors = self.settings.neighbors
        return Limit() if neighbors is None else Vecchia(neighbors, Limit(), LocalLimitProcess)

    def _build_modules(self, kernel: Any, trend: Any) -> None:
        if trend != "constant":
            raise ValueError(
                'LimitKriging has only trend="constant". Use OrdinaryKriging or RationalKriging for others.'
            )
        super()._build_modules(kernel, trend)


class RationalKriging(KrigingModel):
    """Kriging with the scale `nu / r(x)'c`, whose estimated mean stays within the data's range (Joseph 2025, 2.2)."""

    _is_rational = True

    def _scale(self) -> Scale:
        return RuledScale(regularized_weights)


class GeneralizedRationalKriging(KrigingModel):
    """Kriging with the scale `nu / (c0 + r(x)'c)`, where the weights are a Perron vector (Joseph 2025, 2.3)."""

    _is_rational = True

    def _scale(self) -> Scale:
        return RuledScale()


class HeteroskedasticRationalKriging(KrigingModel):
    """Rational kriging whose weights are fitted, so that the scale is large where the function varies.

    See Wang and Joseph (2025). It takes the arguments of every model, and these:

    Args:
        shrinkage: How strongly the scale is drawn towards a constant. Zero is the paper's maximum likelihood.
        bend: Whether the "blend" kernel may bend each input, as taking its logarithm would. This applies with
            three or more inputs, under a prior that keeps most bends near zero.

    Examples:
        >>> import torch
        >>> from hrk_torch import HRK
        >>> X = torch.linspace(0, 10, 12, dtype=torch.float64)[:, None]
        >>> model = HRK(X, X.sin()).fit()
        >>> round(model.predict([[4.0]]).mean.item(), 2)
        -0.76
    """

    _noises = ("auto", "unlikely", "none", "constant", "varying")
    _is_rational = True
    _takes_gradients = True
    _extra_options = ("shrinkage", "bend")

    def __init__(
        self,
        train_X: Array,
        train_Y: Array,
        train_Yvar: Array | None = None,
        input_transform: InputTransformOption = DEFAULT,
        outcome_transform: OutcomeTransformOption = DEFAULT,
        *,
        shrinkage: float = 1.0,
        bend: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(train_X, train_Y, train_Yvar, input_transform, outcome_transform, **options)
        self.shrinkage = check_number(shrinkage, "shrinkage")
        self.bend = bool(bend)

    def _scale(self) -> Scale:
        return FittedScale(shrinkage=self.shrinkage)

    def _with_rivals(self, specification: Specification) -> list[Specification]:
        """A network that has made its runs smooth has often done the scale's work. Weights that are held stay."""
        learns_more = any(p.requires_grad for p in (self.units.input_transform or nn.Identity()).parameters())
        if learns_more or not self.covar_module.scale.log_weights.requires_grad:
            return [specification]
        return [specification, replace(specification, scale=ConstantScale())]

    def _family(self) -> Family:
        family = super()._family()
        # With one or two inputs the scale already does what a bend would, and better.
        suits = self.settings.kernel == "blend" and family.tied_to is None and self.covar_module.anchors.shape[-1] > 2
        return replace(family, bend_limit=BEND_LIMIT if self.bend and suits else 0.0)


HRK = HeteroskedasticRationalKriging
