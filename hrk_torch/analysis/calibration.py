"""Calibration of a physics model to field data (Kennedy and O'Hagan 2001; Joseph 2025, section 4.2)."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from botorch.models.model import Model
from botorch.models.transforms import Normalize
from scipy.optimize import least_squares, lsq_linear
from torch import Tensor

from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import diagonal, whiten
from hrk_torch.core.solvers.dense import kriging_of
from hrk_torch.inputs.arrays.checks import Array, as_tensor, check_choice, check_finite, check_number
from hrk_torch.inputs.runs.dataset import as_dataset
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.kriging import OrdinaryKriging, RationalKriging
from hrk_torch.models.prediction import Prediction

Physics = Callable[[Tensor, Tensor], Tensor]
_USE_INFER = "For a simulator, fit an Emulator to its runs, and pass that to analysis.infer."
_DISCREPANCIES = {"rational": RationalKriging, "ordinary": OrdinaryKriging}


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` returns.

    Attributes:
        parameters: The estimates.
        covariance: Their covariance, from the physics model linearised at the estimates.
    """

    parameters: Tensor
    covariance: Tensor
    _predict: Callable[[Array], Prediction] = field(repr=False, compare=False)

    @property
    def standard_errors(self) -> Tensor:
        """The parameters' standard errors."""
        return diagonal(self.covariance).sqrt()

    def predict(self, X: Array) -> Prediction:
        """Predict the real response at `n x d` points: the physics plus the discrepancy, with both uncertainties."""
        return self._predict(X)


def calibrate(
    physics: Physics,
    X: Array,
    Y: Array,
    initial: Array,
    *,
    bounds: Array | None = None,
    discrepancy: str = "rational",
    kernel: str = "gaussian",
    lengthscale: Array | None = None,
    noise_variance: float | None = None,
) -> Calibration:
    """Fit `Y = physics(X, parameters) + discrepancy(X) + noise`.

    Least squares gives the start. Then the physics is linearised, its derivatives become the trend of a kriging
    model of the residuals, and that trend's coefficients are the next step. For an emulator, use `infer`.

    Args:
        physics: A differentiable torch function from `n x d` inputs and a vector of parameters to n responses.
        X: `n x d` field inputs.
        Y: The n field measurements.
        initial: The parameters from which to start.
        bounds: A lower row and an upper row that the parameters must keep, with infinity for an open end. The
            standard error of one that ends on a bound ignores that bound.
        discrepancy: "rational" or "ordinary". The rational one depends less on the kernel's lengthscale.
        kernel: The name of the discrepancy's kernel.
        lengthscale: Its lengthscales in the units of X, to hold fixed.
        noise_variance: The measurements' variance, if it is known.
    """
    check_choice(discrepancy, "discrepancy", _DISCREPANCIES)
    if isinstance(physics, Model) or isinstance(getattr(physics, "__self__", None), Model):
        raise TypeError(f"physics is a fitted model, and calibrate takes a formula. {_USE_INFER}")
    runs = as_dataset(X, Y, None, ("X", "Y", ""))
    X = runs.X.detach()
    y = runs.Y[..., 0].detach()
    parameters = as_tensor(initial, "initial", runs.X.device).detach().flatten()
    if runs.Y.shape[1:] != (1,) or not 0 < len(parameters) < len(runs.groups.first):
        raise ValueError("calibrate needs one output, no batch, and more distinct rows of X than there are parameters.")

    low, high = _checked_bounds(bounds, parameters)
    evaluate = partial(_evaluate, physics)
    jacobian = partial(_jacobian, physics)
    _check_physics(physics, X, parameters)
    unit = float(y.std()) or 1.0
    search = least_squares(
        lambda p: ((evaluate(X, X.new_tensor(p)) - y) / unit).detach().cpu().numpy(),
        parameters.cpu().numpy(),
        lambda p: (jacobian(X, X.new_tensor(p)) / unit).detach().cpu().numpy(),
        (low.tolist(), high.tolist()),
        x_scale="jac",
    )
    parameters = X.new_tensor(search.x)
    _check_identified(jacobian(X, parameters))

    normalize = Normalize(X.shape[-1], bounds=input_box(X)).eval()
    lengthscale = None if lengthscale is None else as_tensor(lengthscale, "lengthscale", X.device) / normalize.ranges[0]
    Yvar = (
        None if noise_variance is None else torch.full_like(y, check_number(noise_variance, "noise_variance") / unit**2)
    )

    def linearised(at: Tensor, earlier: KrigingModel | None) -> KrigingModel:
        return _DISCREPANCIES[discrepancy](
            X,
            (y - evaluate(X, at)) / unit,
            Yvar,
            normalize,
            None,
            kernel=kernel,
            lengthscale=lengthscale,
            noise="constant" if Yvar is None else None,
            trend=partial(_sensitivities, jacobian, normalize, at, unit),
        ).fit(earlier)

    earlier = None
    for made in range(30):
        at = parameters
        model = earlier = linearised(at, earlier)
        process = model.process()
        kriging = kriging_of(process)

        def misfit(trial: Tensor, kriging: Kriging = kriging, at: Tensor = at) -> Tensor:
            change = (evaluate(runs.sites, trial) - evaluate(runs.sites, at)) / unit
            white = whiten(kriging.factor, (kriging.denominator * (kriging.y - change))[:, None])
            return white.square().sum().nan_to_num(torch.inf)

        step = _bounded_step(kriging, low - at, high - at, 1 / (made + 2))
        parameters = min(((at + step / 2**halvings).clamp(low, high) for halvings in range(8)), key=misfit)
        if (
            step @ kriging.trend_factor
        ).square().sum() < 1e-3 * process.prior.variance:  # a thirtieth of a standard error
            break
    else:
        warnings.warn(
            "calibrate did not converge. Try other initial values, or fix the lengthscale.", OptimizationWarning, 2
        )

    model.hold(replace(model.dataset, input_names=runs.input_names), process)
    # The model's variance is the maximum-likelihood one, which has not paid for the parameters.
    correction = 1.0 if Yvar is not None else len(y) / (len(y) - len(parameters))
    return Calibration(
        parameters,
        correction * process.prior.variance * torch.cholesky_inverse(kriging.trend_factor),
        partial(_predict, physics, at, model, unit),
    )


def _checked_bounds(bounds: Array | None, initial: Tensor) -> tuple[Tensor, Tensor]:
    if bounds is None:
        return torch.full_like(initial, -torch.inf), torch.full_like(initial, torch.inf)
    ends = as_tensor(bounds, "bounds", initial.device)
    if ends.shape != (2, len(initial)) or not ((ends[0] <= initial) & (initial <= ends[1]) & (ends[0] < ends[1])).all():
        raise ValueError(
            f"bounds={ends.tolist()} is not allowed. Pass a lower row and an upper row of {len(initial)} number(s), "
            "with the initial values between them."
        )
    return ends[0], ends[1]


def _bounded_step(kriging: Kriging, low: Tensor, high: Tensor, share: float) -> Tensor:
    """Return the trend's coefficients by generalised least squares, or a share of the way to the best within bounds."""
    if ((low <= kriging.coefficients) & (kriging.coefficients <= high)).all():
        return kriging.coefficients
    root = kriging.trend_factor.T.cpu().numpy()
    scores = kriging.trend_scores[0].cpu().numpy()
    step = lsq_linear(root, scores, (low.tolist(), high.tolist()), method="bvls").x
    return low.new_tensor(share * step)  # the discrepancy takes up what a bound forbids, and whole steps would swing


def _check_physics(physics: Physics, X: Tensor, initial: Tensor) -> None:
    """Refuse a function that torch cannot differentiate, whether it fails to or gives zeros."""
    check_finite(_evaluate(physics, X, initial)[:, None], "physics(X, initial)")
    cause = "torch cannot differentiate physics in its parameters, as when it uses NumPy or an emulator's predict"
    try:
        is_flat = not _jacobian(physics, X, initial).any()
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"{cause}. Write it with torch's operations. {_USE_INFER}") from error
    if is_flat and not _evaluate(physics, X, initial * 1.01 + 1e-9).equal(_evaluate(physics, X, initial)):
        raise ValueError(f"{cause}. Write it with torch's operations. {_USE_INFER}")


def _evaluate(physics: Physics, X: Tensor, parameters: Tensor) -> Tensor:
    rows = X.reshape(-1, X.shape[-1])
    values = physics(rows, parameters)
    if not isinstance(values, Tensor):
        raise ValueError(
            f"physics must return a tensor, and not a {type(values).__name__}: torch cannot differentiate NumPy. Write "
            f"it with torch's operations. {_USE_INFER}"
        )
    if values.numel() != len(rows):
        raise ValueError(f"physics must return a tensor of {len(rows)} responses, one for each row of its inputs.")
    return values.reshape(X.shape[:-1])


def _jacobian(physics: Physics, X: Tensor, parameters: Tensor) -> Tensor:
    return torch.func.jacfwd(partial(_evaluate, physics, X))(parameters)


def _sensitivities(jacobian: Physics, normalize: Normalize, at: Tensor, unit: float, points: Tensor) -> Tensor:
    return jacobian(normalize.untransform(points), at) / unit


def _predict(physics: Physics, at: Tensor, discrepancy: KrigingModel, unit: float, X: Array) -> Prediction:
    X = discrepancy.reader(X, "X")
    return discrepancy.predict(X).affine(_evaluate(physics, X, at)[..., None], unit)


def _check_identified(jacobian: Tensor) -> None:
    columns = torch.nn.functional.normalize(jacobian, dim=0, eps=1e-300)
    if not columns.isfinite().all() or torch.linalg.svdvals(columns)[-1] < 1e-6:
        raise ModelFittingError(
            "The data cannot tell the parameters apart: one has no effect on the physics, or two have the same. "
            "Fix or combine them, and check that the physics is differentiable in each."
        )
