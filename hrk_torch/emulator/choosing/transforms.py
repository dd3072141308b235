"""Choosing the transform of the response, and whether to take the logarithms of the positive inputs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit, Noise
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.numerics.batches import all_members, choose, map_tensors
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, diagonal
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import kriging_of
from hrk_torch.emulator.choosing.structures import SCOUT
from hrk_torch.emulator.choosing.tuning import TRANSFORMS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.warps import LOGARITHM

Tick = Callable[[], object]  # is called as each fit ends


class Transforms(NamedTuple):
    """The transforms under which candidates may be fitted, by the names that `candidates` gives them.

    Attributes:
        responses: Warps of the response.
        inputs: Bends of the encoded inputs.
        scouts: Stationary fits on the "likelier" and the "other" of those.
        has_logarithms: In which members the logarithms differ from the plain inputs.
        has_others: Whether the response has more than one transform.
    """

    responses: dict[str, Warp]
    inputs: dict[str, Bend]
    scouts: dict[str, Fit]
    has_logarithms: Tensor
    has_others: bool


class _Scouted(NamedTuple):
    """A stationary fit under some transforms, its deviance in the user's units, and the warp to try beside its own."""

    warp: Warp
    fit: Fit
    deviance: Tensor
    second: Warp


def transformed_runs(runs: Runs, encoding: Encoding, warp: Warp) -> Runs:
    """Carry runs from the user's units to the model's."""
    return encoding.runs(runs).rescaled(*warp.forward(runs.y))


def _deviances(warps: Warp, runs: Runs, process: Process) -> Tensor:
    """Return the `W x batch` deviances of the runs under each warp, Jacobian included, at the process's correlations.

    A warp that overshoots has an infinite one.
    """
    y, slope = warps.forward(runs.y)
    sites = replace(runs, y=y).merge()
    own = kriging_of(process)
    squares = Kriging(own.factor, own.denominator, own.basis, sites.y).sum_of_squares
    noise = process.noise(process.sites.X) / process.prior.variance[:, None]
    squares = squares + torch.where(noise > 0, sites.scatter / noise, 0.0).sum(-1)
    is_counted = (noise[:, runs.groups.of_run] > 0) | (runs.groups.first[runs.groups.of_run] == all_members(runs.y[0]))
    degrees = is_counted.sum(-1) - 1
    deviance = degrees * (squares + TINY).log() - 2 * (is_counted * slope.log()).sum(-1)
    deviance[1:] += TRANSFORMS.price
    is_wild = _overshoots(warps, sites.y, own.precision(), squares / degrees)
    return deviance.nan_to_num(torch.inf).masked_fill(is_wild, torch.inf)


def _overshoots(warps: Warp, y: Tensor, precision: Tensor, variance: Tensor) -> Tensor:
    """Say which negative powers would bias the mean of left-out sites, by what they predict beyond the runs.

    Such a power reaches infinity at a finite warped value. The likelihood looks only at the runs themselves, so it
    cannot see a prediction's tail pass that value.
    """
    alone = 1 / diagonal(precision).clamp_min(TINY)
    Y = warps.inverse(y)
    mean = y - torch.einsum("bij,wbj->wbi", precision, y) * alone
    sd = (variance[..., None] * alone).sqrt()
    end, slope = warps.forward(torch.where(warps.sign > 0, warps.high, warps.low))
    z = warps.sign * (mean - end) / sd
    beyond = sd / slope * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / math.sqrt(2 * math.pi))
    spread = (Y - Y.mean(-1, keepdim=True)).abs().mean(-1)
    return (warps.power[..., 0] < 0) & (beyond.mean(-1) > TRANSFORMS.overshoot * spread)


def _second_choice(warps: Warp, deviances: Tensor, is_straight: Tensor) -> Tensor:
    """Return the index of the likeliest curved warp where the first choice is straight, and else the straight one's."""
    best_curved = deviances.masked_fill(warps.power[..., 0] == 1, torch.inf).argmin(0)
    return torch.where(is_straight, best_curved, 0)


def _choose_warp(runs: Runs, encoding: Encoding, warps: Warp, bend: Bend, noise: Noise, tick: Tick) -> _Scouted:
    """Alternate between fitting a kernel and taking the warp that suits it. Keep the best pair.

    The scale is constant here. A rational one would do part of a warp's work, and hold on to the first that it met.
    """

    def warp_at(index: Tensor) -> Warp:
        return map_tensors(lambda tensor: tensor[index, members], warps)

    def attempt(index: Tensor) -> tuple[_Scouted, Tensor]:
        warp = warp_at(index)
        task = Task(transformed_runs(runs, encoding, warp), noise)
        result = SCOUT.fit(task, (bend,))
        tick()
        process = SCOUT.condition(result, task)
        deviance = -2 * (process.log_likelihood(task.runs) + warp.forward(runs.y)[1].log().sum(-1))
        assert result.parameters is not None
        deviance = deviance + result.parameters + TRANSFORMS.price * (warp.power[:, 0] != 1)
        others = _deviances(warps, runs, process)
        deviance = deviance.nan_to_num(torch.inf).masked_fill(others[index, members].isinf(), torch.inf)
        second = warp_at(_second_choice(warps, others, warp.power[:, 0] == 1))
        return _Scouted(warp, result, deviance, second), others.argmin(0)

    members = all_members(runs.y)
    index = torch.zeros_like(members)
    best, wanted = attempt(index)
    for _ in range(TRANSFORMS.rounds if runs.X.shape[-2] >= TRANSFORMS.least_sites else 0):
        is_new = wanted != index
        if not is_new.any():
            break
        index = wanted
        trial, wanted = attempt(index)
        best = map_tensors(partial(choose, is_new & (trial.deviance < best.deviance)), trial, best)
    return best


def embedding_warps(runs: Runs, warps: Warp, process: Process) -> dict[str, Warp]:
    """Return the response's warps, given a stationary posterior under none. The inputs are too many to scout again."""
    members = all_members(runs.y)
    deviances = _deviances(warps, runs, process)
    likeliest = deviances.argmin(0)
    indices = {"own": 0 * likeliest, "likeliest": likeliest, "second": _second_choice(warps, deviances, likeliest == 0)}
    return {name: map_tensors(itemgetter((index, members)), warps) for name, index in indices.items()}


def choose_transforms(runs: Runs, encoding: Encoding, warps: Warp, noise: Noise, tick: Tick) -> Transforms:
    """Scout with and without the logarithms of the positive inputs, for the likeliest of `W x batch x 1` warps."""
    n, columns = encoding(runs.X).shape[-2:]
    logarithms = encoding.logarithms(columns, TRANSFORMS.pole_gaps / n)
    has_logarithms = (logarithms.strength > TRANSFORMS.slight_bend).any(-1)
    plain = logged = _choose_warp(runs, encoding, warps, logarithms.straightened(), noise, tick)
    if has_logarithms.any():
        logged = _choose_warp(runs, encoding, warps, logarithms, noise, tick)
    prefer_logarithms = partial(choose, (logged.deviance < plain.deviance) & has_logarithms)
    likelier = map_tensors(prefer_logarithms, logged, plain)
    other = map_tensors(prefer_logarithms, plain, logged)

    has_others = len(warps.power) > 1
    responses = {
        "likeliest": likelier.warp,
        "second": likelier.second,
        "own": map_tensors(itemgetter(0), warps),
        "logarithm": map_tensors(itemgetter(LOGARITHM if has_others else 0), warps),
    }
    inputs = {
        "likelier": map_tensors(prefer_logarithms, logarithms, logarithms.straightened()),
        "plain": logarithms.straightened(),
        "logarithms": encoding.logarithms(columns, 0.0),
    }
    return Transforms(responses, inputs, {"likelier": likelier.fit, "other": other.fit}, has_logarithms, has_others)
