"""From a model to its `Predictor`, or to a refusal that says what to do."""

from itertools import accumulate
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.transforms.input import AffineInputTransform
from torch import Tensor

from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.noise.constant import NoiseVariance
from hrk_torch.core.noise.known import InterpolatedNoise
from hrk_torch.core.noise.varying import NoiseField
from hrk_torch.core.numerics.batches import map_tensors, snapshot
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.basis import BasisProcess
from hrk_torch.core.posterior.ensemble import Ensemble
from hrk_torch.core.posterior.joined import JoinedProcess
from hrk_torch.core.posterior.prior import Prior
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp, WarpMap
from hrk_torch.core.runs import Sites
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.solvers.stack import Stack, stacks_of
from hrk_torch.core.trends import constant
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.frozen.predictor import (
    FrozenBasis,
    FrozenBlock,
    FrozenDeparture,
    FrozenNoise,
    FrozenRuns,
    Predictor,
)
from hrk_torch.models.observations.random_runs import BernoulliRuns, RandomRuns, TabulatedRuns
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
    blocks = [process]
    places = list(range(model.num_outputs))
    order = None
    if isinstance(process, JoinedProcess):
        blocks = list(process.blocks)
        places = list(process.partition.order)
        order = torch.tensor(places, device=model.dataset.X.device)
    units = model.units
    runs = {places[output]: _runs(output, own) for output, own in units.observations.random_outputs().items()}
    firsts = accumulate((block.sites.y.shape[:-1].numel() for block in blocks[:-1]), initial=0)
    predictor = Predictor(
        model.dataset.X.shape[-1],
        _encoders(model),
        tuple(_block(block, runs.get(first)) for block, first in zip(blocks, firsts, strict=True)),
        order,
        process.df,
        process.prior.is_rough and units.counts_roughness,
        *_output_maps(units, model.dataset.X),
        map_tensors(lambda tensor: tensor.reshape(-1, 1), getattr(units.outcome_transform, "link", None)),
        map_tensors(torch.atleast_2d, units.levels),
        model.reader.space.conditions.rules,
    )
    return snapshot(predictor)


def _runs(output: int, runs: RandomRuns) -> FrozenRuns:
    if isinstance(runs, BernoulliRuns):
        return FrozenRuns(output, None, None)
    if not isinstance(runs, TabulatedRuns):
        raise _refusal(f"whose runs are {type(runs).__name__}", "Keep its other outputs with subset_output.")
    table = runs.table
    field = None if runs.field is None else _with_field(torch.ones_like(table.floor)[:, None], runs.field)
    return FrozenRuns(output, table, field)


def _block(process: Process, runs: FrozenRuns | None) -> FrozenBlock:
    basis = None
    if isinstance(process, BasisProcess):
        residual = process.basis.residual.reshape(-1, 1) + TINY
        noise = process.basis.noise.reshape(-1, 1)
        basis = FrozenBasis(process.basis.loadings.reshape(len(residual), -1), residual, noise)
        process = process.components
    parts = [process]
    weights = torch.ones_like(process.sites.y[..., :1])
    roughness = process.prior.roughness
    rewarping = None
    departure = None
    if isinstance(process, Ensemble):
        parts = list(process.parts.processes)
        weights = process.weights
        roughness = None
        rewarping = process.rewarping
        if process.departure is not None:
            departure = FrozenDeparture(_stacks([process.departure.process])[0], process.departure.coefficients)
    has_noise = runs is None and (process.prior.noise is not None or roughness is not None)
    noises = tuple(_noise(part, roughness) for part in parts) if has_noise else ()
    members = _stacks(parts), weights, noises, rewarping, departure
    if weights.dim() == 1:
        members = map_tensors(lambda tensor: tensor[None], members)
    return FrozenBlock(*members, basis, runs)


def _noise(process: Process, roughness: Tensor | None) -> FrozenNoise:
    zeros = torch.zeros_like(process.sites.y[..., :1])
    noise = process.prior.noise
    if noise is None:
        return FrozenNoise(zeros, zeros if roughness is None else roughness[..., None])
    if isinstance(noise, InterpolatedNoise):
        return FrozenNoise(zeros + 1, zeros, points=noise.X.expand(*zeros.shape[:-1], -1, -1), given=noise.variance)
    assert isinstance(noise, NoiseVariance)
    field = noise.log_relative
    if not isinstance(field, NoiseField) or not field.latent.delta.any():
        return FrozenNoise(noise.variance[..., None], zeros)
    return _with_field(noise.variance[..., None], field)


def _with_field(variance: Tensor, field: NoiseField) -> FrozenNoise:
    latent = field.latent
    prior = Prior(field.kernel, constant, torch.ones_like(latent.variance), torch.zeros_like(latent.variance))
    sites = Sites(latent.sites, latent.delta, latent.nugget, torch.zeros_like(latent.delta), latent.delta.shape[-1])
    smooth = KrigingProcess(prior, sites, (field.kriging.factor, field.kriging.denominator))
    return FrozenNoise(variance, torch.zeros_like(variance), _stacks([smooth])[0], latent.variance)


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
