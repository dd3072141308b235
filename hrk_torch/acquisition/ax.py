"""What Ax needs to build the criteria, and to store them and the models. Importing it registers the first."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition import contours
from hrk_torch.acquisition.emulation import ALM, IMSPE
from hrk_torch.acquisition.improvement import ExpectedImprovement
from hrk_torch.loading import MODELS

Bounds = list[tuple[float, float]]
_POINTWISE = contours.ContourSUR, contours.MaxContourUncertainty, contours.MaxEmpiricalError, contours.TargetedMSE


def _box(bounds: Bounds) -> Tensor:
    return torch.tensor(bounds, dtype=torch.float64).T


@acqf_input_constructor(ALM)
def _alm(model: Model, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "X_pending": X_pending}


@acqf_input_constructor(IMSPE)
def _imspe(model: Model, bounds: Bounds, horizon: int = 0, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "bounds": _box(bounds), "horizon": horizon, "X_pending": X_pending}


@acqf_input_constructor(ExpectedImprovement)
def _improvement(
    model: Model,
    posterior_transform: PosteriorTransform | None = None,
    maximize: bool = True,
    constraints: object = None,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    """Ax asks for a minimum through a posterior transform with a negative weight."""
    if constraints or not isinstance(posterior_transform, ScalarizedPosteriorTransform | None):
        raise UnsupportedError(
            "ExpectedImprovement takes one objective and no outcome constraints. Use qLogNoisyExpectedImprovement."
        )
    flipped = posterior_transform is not None and bool(posterior_transform.weights.sum() < 0)
    return {"model": model, "maximize": maximize != flipped, "X_pending": X_pending}


@acqf_input_constructor(*_POINTWISE)
def _contour(model: Model, threshold: float, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "threshold": threshold, "X_pending": X_pending}


@acqf_input_constructor(contours.IntegratedContourUncertainty)
def _integrated(model: Model, threshold: float, bounds: Bounds, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "threshold": threshold, "bounds": _box(bounds), "X_pending": X_pending}


def register_for_storage(registry: Any) -> None:
    """Enter the models and the criteria in Ax's registry."""
    for model in MODELS.values():
        registry.register_model(model)
    for criterion in (ALM, IMSPE, ExpectedImprovement, contours.IntegratedContourUncertainty, *_POINTWISE):
        registry.register_acquisition_function(criterion)
