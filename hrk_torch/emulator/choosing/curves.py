"""Curves and fields: finding whether many outputs are better predicted through their principal components."""

from collections.abc import Iterator
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.batches import all_members, map_tensors
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.basis import OutputBasis
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import kriging_of
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing import selection
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.structures import SCOUT
from hrk_torch.emulator.choosing.transforms import choose_transforms, transformed_runs
from hrk_torch.emulator.choosing.tuning import BASIS, TRANSFORMS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.warps import LOGARITHM, SPAN, candidate_warps, no_warp
from hrk_torch.inputs.runs.curves import LEAST_POINTS

SCOUTED = 3
PROBES = 4
FOLDS = 10
LEAST_WEIGHT = 1e-9  # of an output. Its residual is divided by its weight, and so is the rounding in that


class _Sketch(NamedTuple):
    """A basis, and the `m x n` errors of left-out sites in the user's units that a quick fit through it has."""

    warp: Warp
    basis: OutputBasis
    errors: Tensor


def _scalings(y: Tensor) -> Iterator[tuple[Warp, Tensor]]:
    """Yield warps of `m x N` responses, with a weight for each output: in one unit, each in its own, and in ratios."""
    warps = candidate_warps(y)
    straight, logarithm = (map_tensors(itemgetter(i), warps) for i in (0, LOGARITHM))
    straight = straight._replace(is_positive=straight.is_positive & (y > 0).all())
    yield straight, y.std(-1, correction=0, keepdim=True)
    yield straight, torch.ones_like(y[:, :1])
    if (y > 0).all() and (straight.high / straight.low).median() > SPAN:
        yield logarithm, logarithm.spread


def _directions(y: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `m x r` principal directions of `m x n` responses, and the root mean square of each one's scores."""
    directions, sizes, _ = torch.linalg.svd(y, full_matrices=False)
    return directions, sizes / y.shape[-1] ** 0.5


def _held_out(y: Tensor, count: int) -> Tensor:
    """Return what some components leave out of each of `m x n` responses, when they are found from other sites."""
    residual = torch.empty_like(y)
    fold = all_members(y.T) % FOLDS
    for i in range(min(FOLDS, y.shape[-1])):
        centred = y - y[:, fold != i].mean(-1, keepdim=True)
        directions = _directions(centred[:, fold != i])[0][:, :count]
        own = centred[:, fold == i]
        residual[:, fold == i] = own - directions @ (directions.T @ own)
    return residual


def _on(runs: Runs, y: Tensor) -> Runs:
    """Return other responses of the same runs."""
    return Runs(runs.X[..., :1, :, :].expand(*runs.X.shape[:-3], y.shape[-2], -1, -1), runs.groups, y)


def _first(encoding: Encoding, count: int) -> Encoding:
    return map_tensors(lambda tensor: tensor[:1].expand(count, -1, -1), encoding)


def _errors_of_components(scores: Runs, encoding: Encoding, noise: Noise) -> Tensor:
    """Return the `k x n` errors of left-out sites, each under the best of the kernels that fit the first few."""
    few = _on(scores, scores.y[:SCOUTED])
    task = Task(_first(encoding, len(few.y)).runs(few), noise)
    own = kriging_of(SCOUT.condition(SCOUT.fit(task), task))
    y = scores.merge().y
    left_out, _ = Kriging(own.factor, own.denominator, own.basis, y[:, None]).leave_one_out()
    errors = (left_out - y[:, None]).nan_to_num(1e3)
    return errors[all_members(y), errors.square().mean(-1).argmin(-1)]


def _sketch(runs: Runs, encoding: Encoding, warp: Warp, weights: Tensor, setting: Setting) -> _Sketch:
    """Keep components until the rest hardly matter beside the errors in these, or cannot be predicted."""
    warped = replace(runs, y=warp.forward(runs.y)[0])
    y = warped.merge().y
    weights = (weights / weights.max().clamp_min(TINY)).clamp_min(LEAST_WEIGHT)
    m, n = y.shape
    directions, sizes = _directions(y * weights)
    most = int((sizes > 1e-7 * sizes[0]).sum().clamp(1, min(BASIS.most_components, m // 2, n // 3)))
    reading = directions[:, :most] * weights / sizes[:most].clamp_min(TINY)
    errors = _errors_of_components(_on(runs, reading.T @ warped.y), encoding, setting.scouting_noise)
    missed = errors.square().mean(-1).clamp_max(1)
    beyond = (sizes.square().sum() - sizes.square().cumsum(0))[:most]
    needed = 1 + (beyond > BASIS.left_out * (missed * sizes[:most].square()).cumsum(0)).sum()
    k = min(int(needed), most, 2 + int((all_members(missed) * (missed < BASIS.predictable)).max()))

    loadings = y @ (y.T @ reading[:, :k]) / n
    residual = _held_out(y * weights, k) / weights
    variance = residual.square().mean(-1)
    # Where runs are noisy, nearly all that is left out is noise, and the rest is the error in the loadings.
    is_noisy = setting.noise.is_certain(runs)
    share = (k + 1) / n if is_noisy else 1.0
    basis = OutputBasis(loadings, reading[:, :k], share * variance, (1 - share) * variance, y.new_zeros(k, 1))
    errors = loadings @ errors[:k] - residual
    warp = warp.reaching(errors.square().mean(-1, keepdim=True).sqrt())
    return _Sketch(warp, basis, warp.inverse(y + errors) - warp.inverse(y))


def _errors_alone(runs: Runs, encoding: Encoding, setting: Setting) -> Tensor:
    """Return the errors of left-out sites in the user's units, if each output has a quick fit and a warp of its own."""
    noise = setting.scouting_noise
    transforms = choose_transforms(runs, encoding, candidate_warps(runs.y), noise, setting.tick)
    warp = transforms.responses["likeliest"]
    scout = transforms.scouts["likelier"]
    task = Task(transformed_runs(runs, encoding, warp), noise)
    return warp.inverse(SCOUT.condition(scout, task).leave_one_out()[0]) - warp.inverse(task.runs.merge().y)


def _is_clearly_smaller(errors: Tensor, others: Tensor, spread: Tensor) -> bool:
    """Compare the outputs' errors by their geometric mean. Below a thousandth of the spread, they count as equal."""
    first, second = (one.square().mean(-1).sqrt() / spread + 1e-3 for one in (errors, others))
    return bool((second / first).log().nanmean().exp() > BASIS.margin)


def _varying(y: Tensor) -> Tensor:
    return (y.std(-1, correction=0) > 1e-13 * y.abs().amax(-1)).nonzero()[:, 0]


def _shared(runs: Runs, some: Runs, encoding: Encoding, setting: Setting, may_decline: bool) -> _Sketch | None:
    """Return the best basis of some outputs, chosen on `some` of the runs. None says that they do better apart."""
    spread = some.y.std(-1, correction=0)
    varying = _varying(some.y)
    if len(varying) < LEAST_POINTS:
        return None
    best, *rivals = (_sketch(some, encoding, *scaling, setting) for scaling in _scalings(runs.y))
    for rival in rivals:
        best = rival if _is_clearly_smaller(rival.errors[varying], best.errors[varying], spread[varying]) else best
    if may_decline:
        probes = varying[(all_members(spread[:PROBES]) * 2 + 1) * len(varying) // (2 * PROBES)]
        alone = _errors_alone(_on(some, some.y[probes]), _first(encoding, PROBES), setting)
        cost = (len(varying) / LEAST_POINTS) ** 0.1  # the more outputs, the longer fitting them apart takes
        if _is_clearly_smaller(cost * alone, best.errors[probes], spread[probes]):
            return None
    return best


def select(runs: Runs, encoding: Encoding, setting: Setting, sites: Tensor | None, may_decline: bool) -> Choices | None:
    """Make the choices for the points of one curve through a basis. None says that they do better apart."""
    values = _on(runs, runs.y)
    some = values.at(selection.enough_sites(runs, encoding) if sites is None else sites)
    if some.X.shape[-2] < TRANSFORMS.least_sites:
        return None
    if (shared := _shared(values, some, encoding, setting, may_decline)) is None:
        return None
    scores = shared.basis.scores(runs.rescaled(*shared.warp.forward(runs.y)))
    choices = selection.select(scores, _first(encoding, len(scores.y)), no_warp(scores.y), setting, sites)
    contradicted = None if choices.contradicted is None else choices.contradicted.any(0).expand(len(runs.y), -1)
    return Choices(encoding, shared.warp, (replace(choices.block, basis=shared.basis),), contradicted=contradicted)
