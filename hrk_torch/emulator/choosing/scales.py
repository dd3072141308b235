"""Choosing the scale of the response, and whether to take the logarithms of the positive inputs."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit, Noise
from hrk_torch.core.numerics.batches import all_members, choose, map_tensors
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, diagonal
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.emulator.candidates import CANDIDATES, Task
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.warps import Warp

LEAST_SITES = 8  # below which the runs can tell no scale or structure from another
WARP_ROUNDS, WARP_COST = 4, 2.0  # the second is Akaike's price, in deviance, of leaving the response's own scale
OVERSHOOT = 0.25  # of the runs' mean absolute deviation: what a tail beyond them may add to the mean
SLIGHT_BEND = 0.3  # an input whose ends are within 35% of each other is much the same as its logarithm
SCOUT = replace(CANDIDATES["bent"], is_rational=False)

Tick = Callable[[], object]  # is called as each fit ends


class _Trial(NamedTuple):
    """A stationary fit under some scales, and its deviance in the user's units."""

    warp: Warp
    fit: Fit
    deviance: Tensor


def on_scales(runs: Runs, encoding: Encoding, warp: Warp) -> Runs:
    """Carry runs from the user's units to the model's."""
    y, slope = warp.forward(runs.y)
    return Runs(encoding(runs.X), runs.groups, y, None if runs.variance is None else runs.variance * slope.square())


def _deviances(warps: Warp, runs: Runs, process: KrigingProcess) -> Tensor:
    """Return the `W x batch` deviances of the runs under each warp, Jacobian included, at the process's correlations.

    A warp that overshoots has an infinite one.
    """
    y, slope = warps.forward(runs.y)
    sites, own = replace(runs, y=y).merge(), process.kriging
    squares = Kriging(own.factor, own.denominator, own.basis, sites.y).sum_of_squares
    noise = process.noise(process.sites.X) / process.prior.variance[:, None]
    squares = squares + torch.where(noise > 0, sites.scatter / noise, 0.0).sum(-1)
    is_counted = (noise[:, runs.groups.of_run] > 0) | (runs.groups.first[runs.groups.of_run] == all_members(runs.y[0]))
    degrees = is_counted.sum(-1) - 1
    deviance = degrees * (squares + TINY).log() - 2 * (is_counted * slope.log()).sum(-1)
    deviance[1:] += WARP_COST
    is_wild = _overshoots(warps, sites.y, own.precision(), squares / degrees)
    return deviance.nan_to_num(torch.inf).masked_fill(is_wild, torch.inf)


def _overshoots(warps: Warp, y: Tensor, precision: Tensor, variance: Tensor) -> Tensor:
    """Say which negative powers would bias the mean of left-out sites, by what they predict beyond the runs.

    Such a power reaches infinity at a finite warped value. The likelihood looks only at the runs themselves, so it
    cannot see a prediction's tail pass that value.
    """
    alone, Y = 1 / diagonal(precision).clamp_min(TINY), warps.inverse(y)
    mean, sd = y - torch.einsum("bij,wbj->wbi", precision, y) * alone, (variance[..., None] * alone).sqrt()
    end, slope = warps.forward(torch.where(warps.sign > 0, warps.high, warps.low))
    z = warps.sign * (mean - end) / sd
    beyond = sd / slope * (z * torch.special.ndtr(z) + (-z * z / 2).exp() / math.sqrt(2 * math.pi))
    spread = (Y - Y.mean(-1, keepdim=True)).abs().mean(-1)
    return (warps.power[..., 0] < 0) & (beyond.mean(-1) > OVERSHOOT * spread)


def _choose_warp(runs: Runs, encoding: Encoding, warps: Warp, bend: Tensor, noise: Noise, tick: Tick) -> _Trial:
    """Alternate between fitting a kernel and taking the warp that suits it. Keep the best pair.

    The scale is constant here. A rational one would do part of a warp's work, and hold on to the first that it met.
    """

    def attempt(index: Tensor) -> tuple[_Trial, Tensor]:
        warp = map_tensors(lambda tensor: tensor[index, members], warps)
        task = Task(on_scales(runs, encoding, warp), noise, encoding.continuous)
        result = SCOUT.fit(task, bend)
        tick()
        process = SCOUT.condition(result, task)
        assert isinstance(process, KrigingProcess)
        deviance = -2 * (process.log_likelihood(task.runs) + warp.forward(runs.y)[1].log().sum(-1))
        assert result.parameters is not None
        deviance = deviance + result.parameters + WARP_COST * (warp.power[:, 0] != 1)
        others = _deviances(warps, runs, process)
        deviance = deviance.nan_to_num(torch.inf).masked_fill(others[index, members].isinf(), torch.inf)
        return _Trial(warp, result, deviance), others.argmin(0)

    members = all_members(runs.y)
    best, wanted = attempt(index := torch.zeros_like(members))
    for _ in range(WARP_ROUNDS if runs.X.shape[-2] >= LEAST_SITES else 0):
        if not (is_new := wanted != index).any():
            break
        trial, wanted = attempt(index := wanted)
        best = map_tensors(partial(choose, is_new & (trial.deviance < best.deviance)), trial, best)
    return best


def choose_scales(runs: Runs, encoding: Encoding, warps: Warp, noise: Noise, tick: Tick) -> tuple[Warp, list[Fit]]:
    """Return the response's warp, and fits with and without the logarithms of the positive inputs, the better first."""
    logs = encoding.logarithms(encoding(runs.X).shape[-1])
    bends = [logs * logs.new_tensor([1, 1, 0, 1])[:, None], logs][: 1 + bool((logs[:, 2] > SLIGHT_BEND).any())]
    trials = [_choose_warp(runs, encoding, warps, bend, noise, tick) for bend in bends]
    is_swapped = (trials[-1].deviance < trials[0].deviance) & (logs[:, 2] > SLIGHT_BEND).any(-1)
    trials = [map_tensors(partial(choose, is_swapped), *pair) for pair in zip(trials[::-1], trials, strict=True)]
    return trials[0].warp, [trial.fit for trial in trials]
