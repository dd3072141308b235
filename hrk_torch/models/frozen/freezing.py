"""From a model to its `Predictor`, or to a refusal that says what to do."""

from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AffineInputTransform
from torch import Tensor

from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.basis import BasisProcess
from hrk_torch.core.posterior.ensemble import Ensemble
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp, WarpMap
from hrk_torch.core.solvers.stack import Stack, stacks_of
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.frozen.predictor import FrozenBasis, FrozenDeparture, Predictor
from hrk_torch.models.units import Units

_INSTEAD = "Or hand over the file that model.save writes."


def _refusal(what: str, remedy: str) -> UnsupportedError:
    return UnsupportedError(f"A model {what} cannot be frozen or exported. {remedy} {_INSTEAD}")


@torch.inference_mode(False)
@torch.no_grad()
def frozen_predictor(model: ModelState) -> Predictor:
    """Return a copy of all that a model's prediction needs."""
    if not model.is_fitted:
        raise ValueError("The model has not been fitted, so its parameters are guesses. Call model.fit() first.")
    if model.batch_shape:
        raise _refusal("with a batch", "Fit the member that you need by itself.")
    if not model.is_solved_exactly:
        raise _refusal("with neighbours", "Fit a few thousand of the runs, as chosen by designs.twin.")
    process = model.process(merged=True)
    basis = None
    if isinstance(process, BasisProcess):
        loadings = process.basis.loadings.reshape(model.num_outputs, -1)
        basis = FrozenBasis(loadings, process.basis.residual.reshape(-1, 1) + TINY)
        process = process.components
    parts = [process]
    weights = torch.ones_like(process.sites.y[..., :1])
    rewarping = None
    departure = None
    if isinstance(process, Ensemble):
        parts = list(process.parts.processes)
        weights = process.weights
        rewarping = process.rewarping
        if process.departure is not None:
            departure = FrozenDeparture(_stacks([process.departure.process])[0], process.departure.coefficients)
    members = _stacks(parts), weights, rewarping, departure
    if weights.dim() == 1:
        members = map_tensors(lambda tensor: tensor[None], members)
    return snapshot(
        Predictor(
            model.dataset.X.shape[-1],
            _encoders(model),
            *members,
            basis,
            process.df,
            *_output_maps(model.units, model.dataset.X),
            map_tensors(torch.atleast_2d, model.units.levels),
            model.reader.space.conditions.rules,
        )
    )


def _stacks(parts: list[Process]) -> tuple[Stack, ...]:
    if (stacks := stacks_of(parts)) is None:
        raise _refusal(
            "with a kernel, a network or a trend of your own, or an SHP,", "Use Emulator, or HRK with a named kernel."
        )
    return stacks


def _encoders(model: ModelState) -> tuple[Encoder, ...]:
    transform = model.units.input_transform
    encoders = []
    if transform is not None:
        if not isinstance(transform, AffineInputTransform) or transform.reverse or not transform.transform_on_eval:
            raise _refusal(
                f"with a {type(transform).__name__} as its input_transform",
                "Use Emulator, which scales the inputs itself.",
            )
        low = torch.zeros_like(model.dataset.X[:1])
        span = torch.ones_like(model.dataset.X[:1])
        columns: Any = getattr(transform, "indices", slice(None))
        low[:, columns] = transform.offset.flatten()
        span[:, columns] = transform.coefficient.flatten()
        encoders.append(Encoder(low, span))
    return (*encoders, *model.own_encoders())


def _output_maps(units: Units, X: Tensor) -> tuple[Tensor, Tensor, WarpMap | None]:
    """Return the shift, the unit and the warp. Another's transform is recognised by its values."""
    zeros = X.new_zeros(units.num_outputs, 1)
    if isinstance(warp := getattr(units.outcome_transform, "warp", None), Warp):
        return zeros, zeros + 1, map_tensors(lambda tensor: tensor.reshape(-1, 1), warp).prepared()
    if units.is_linear:
        shift, unit = (part.reshape(units.num_outputs, -1) for part in units.affine(X))
        if (shift == shift[:, :1]).all() and (unit == unit[:, :1]).all():
            return shift[:, :1], unit[:, :1], None
    else:
        probes = X.new_tensor([-2.0, -1.0, 0.0, 1.0, 2.0]).expand(units.num_outputs, -1)
        logs = units.values(X[:1].expand(5, -1), units.to_members(probes.T)).log().T
        shift = logs[:, 2:3]
        unit = (logs[:, 4:] - logs[:, :1]) / 4
        if (unit > 0).all() and torch.allclose(logs, shift + unit * probes, rtol=1e-12, atol=1e-12):
            ones = zeros + 1
            return (
                shift,
                unit,
                Warp(ones, zeros, ones, zeros, 1e-300 * ones, 1e300 * ones, ones < 0, zeros, ones).prepared(),
            )
    raise _refusal(
        "whose outcome_transform is other than Standardize and Log", "Use Emulator, which scales the outputs itself."
    )
