"""The transforms of a response among which an `Emulator` chooses."""

import math

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.posterior.warp import Warp

GAPS = (3.0, 1.5, 0.7, 0.35, 0.15, 0.07, 0.03, 0.01)  # between the runs and a logarithm's pole, in their range
POWERS = (-2.0, -1.0, -0.5, -0.25, 0.0, 0.25, 0.5, 0.75, 1.5, 2.0)  # of a response that keeps its sign
LOGARITHM = 1 + 2 * len(GAPS) + POWERS.index(0)  # its place among the candidates
NAMED_POWERS = {0: "as its logarithm", 0.5: "as its square root", -1: "as its reciprocal"}
SPAN = 4.0  # a positive response whose greatest value is this many times its least is kept positive


def candidate_warps(y: Tensor) -> Warp:
    """Return `W x batch x 1` warps for `batch x N` responses. The first is straight, but may keep Y positive."""
    low, high = y.aminmax(dim=-1, keepdim=True)
    is_flat = high - low <= 1e-13 * y.abs().amax(-1, keepdim=True)
    ones = torch.ones_like(low)
    width = torch.where(is_flat, torch.where(low == 0, 1.0, low.abs()), high - low)
    straight = (ones, low - width, ones)
    keeps_sign = (low > 0) | (high < 0)
    rows = [straight, *((ones, low - gap * width, 0 * ones) for gap in GAPS)]
    rows += [(-ones, high + gap * width, 0 * ones) for gap in GAPS]
    for exponent in POWERS:
        own = low.sign(), 0 * ones, exponent * ones
        rows.append(tuple(torch.where(keeps_sign, a, b) for a, b in zip(own, straight, strict=True)))  # type: ignore[arg-type]
    sign, pole, power = (torch.stack(column) for column in zip(*rows, strict=True))
    sign, pole, power = (torch.where(is_flat, column[0], column) for column in (sign, pole, power))

    unit = (sign * (y - pole)).log().mean(-1, keepdim=True).exp()
    is_positive = (low > 0) & ((high > SPAN * low) | ((pole == 0) & (power != 1)))
    warps = Warp(sign, pole, unit, power, low, high, is_positive, 0 * ones, ones)
    warps = map_tensors(lambda tensor: tensor.expand_as(unit), warps)
    warped = warps.forward(y)[0]
    spread = torch.where(is_flat, 1.0, warped.std(-1, correction=0, keepdim=True))
    return warps._replace(centre=warped.mean(-1, keepdim=True), spread=spread)


def no_warp(y: Tensor) -> Warp:
    """Return `1 x batch x 1` warps that leave `batch x N` responses as they are."""
    low, high = y[None].aminmax(dim=-1, keepdim=True)
    ones = torch.ones_like(low)
    return Warp(ones, low - 1, ones, ones, low, high, ones < 0, -low, ones)


def in_words(warp: Warp, name: str) -> str:
    """Describe one member's warp."""
    sign = float(warp.sign)
    pole = float(warp.pole)
    power = float(warp.power)
    if power == 1:
        return "as it is"
    if pole == 0:
        return NAMED_POWERS.get(power, f"as its power {power:g}")
    digits = 3 + max(math.ceil(math.log10(abs(pole) / float(warp.high - warp.low))), 0)
    if sign < 0:
        return f"as log({pole:.{digits}g} - {name})"
    return f"as log({name} {'-' if pole > 0 else '+'} {abs(pole):.{digits}g})"
