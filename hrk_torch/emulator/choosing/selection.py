"""From runs in the user's units to the scales of the inputs and the response, and a weighted set of candidates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit, Noise, Solver
from hrk_torch.core.kernels.blocks import BLEND_START
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import bend_inputs
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.known import KnownNoise
from hrk_torch.core.noise.shaped import find_noise_shape
from hrk_torch.core.noise.unknown import UnknownNoise
from hrk_torch.core.numerics.batches import choose, map_tensors
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.basis import OutputBasis
from hrk_torch.core.posterior.ensemble import Ensemble
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.emulator.candidates import CANDIDATES, Task, kernel_of
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.scales import LEAST_SITES, Tick, choose_scales, on_scales
from hrk_torch.emulator.warps import Warp, candidate_warps

CHOOSE_ON, MOST_REFITTED = 500, 3  # with more sites, the choices are made on this many, and the best few fitted to all
SHARPNESS = 5.0  # of the weights. The likelihood's own would be n, and would pick one candidate
LEAST_WEIGHT = 0.02
BASE = CANDIDATES["bent"]


@dataclass(frozen=True)
class Choices:
    """What an `Emulator` has fitted. The weights are `batch x K`, in the order of the fits.

    With a basis, the fits and the weights are those of its components.
    """

    encoding: Encoding
    warp: Warp
    fits: dict[str, Fit]
    weights: Tensor
    basis: OutputBasis | None = None


def _score(name: str, result: Fit, task: Task, warp: Warp) -> Tensor:
    """Return the log CRPS of left-out runs in the user's units, plus what its parameters have flattered it by."""
    candidate, among, n = CANDIDATES[name], task.solver.checked(task.runs.X), task.runs.X.shape[-2]
    left_out, runs = candidate.condition(result, task).left_out(among), task.runs.at(among)
    levels = torch.linspace(0.025, 0.975, 20, dtype=runs.y.dtype, device=runs.y.device)[:, None, None]
    quantiles = warp.inverse(left_out.mean + left_out.total(True).sqrt() * torch.special.ndtri(levels))
    gaps = warp.inverse(runs.y) - quantiles[..., runs.groups.of_run]
    crps = torch.maximum(levels * gaps, (levels - 1) * gaps).mean((0, -1))
    assert result.parameters is not None
    # Directions are held by their prior or not fitted at all, and yet each has seen the runs through d numbers.
    directions = 0.75 * min(candidate.rotated, 3) + candidate.ridges
    parameters = result.parameters + result.coefficients.shape[-1] + directions * (runs.X.shape[-1] - 1)
    # This is log sqrt((n + p) / (n - p)), Akaike's final prediction error. It rules out a fit with a parameter a run.
    flattery = (parameters / n).clamp_max(0.999).atanh()
    return ((crps + TINY).log() + flattery).nan_to_num(torch.inf)


def _directions(name: str, result: Fit, task: Task, count: int) -> Tensor:
    """Return the `batch x d x count` directions, in the bent inputs, along which a fit's mean changes most."""
    process, bend = CANDIDATES[name].condition(result, task), kernel_of(result).bend
    assert bend is not None
    with torch.enable_grad():
        X = task.runs.X.clone().requires_grad_()
        gradient, stretch = (
            torch.autograd.grad(f.sum(), X)[0] for f in (process.project(X).mean, bend_inputs(X, bend))
        )
    gradient = (gradient / stretch).nan_to_num()
    return torch.linalg.eigh(gradient.mT @ gradient).eigenvectors.flip(-1)[..., :count]


def _fit_candidates(task: Task, base: Fit) -> Iterator[tuple[str, Fit]]:
    """Fit each structure that suits the size of the runs, on the base's bends."""
    (n, d), kernel = task.runs.X.shape[-2:], kernel_of(base)
    bend, plain, guide = kernel.bend, replace(kernel, bend=None), ("bent", base)
    if n < LEAST_SITES:
        return
    if d <= 2:
        yield "straight", CANDIDATES["straight"].fit(task)
    if n > 2 * d + 2:  # with many inputs, a linear trend finds their joint direction where lengthscales cannot
        yield (guide := ("linear", CANDIDATES["linear"].fit(task, bend)))
    for name in ("rough", "product") if d <= 2 else ("product",):
        yield (
            name,
            CANDIDATES[name].fit(task, bend, start=replace(base, kernel=replace(plain, shape=plain.shape[:, :0]))),
        )
    if d == 1:
        return
    yield "additive", CANDIDATES["additive"].fit(task, bend, torch.diag_embed(torch.ones_like(plain.lengthscale)))

    for name in ("rotated_4", "rotated_2")[d <= 4 :]:
        candidate = CANDIDATES[name]
        first = replace(candidate, is_rational=False).fit(task, bend, _directions(*guide, task, candidate.rotated))
        yield (rotated := (name, candidate.fit(task, bend, _directions(name, first, task, candidate.rotated))))
    for name, source in (
        ("ridge_1", ("bent", base)),
        ("ridge_2", ("bent", base)),
        ("ridge_3", rotated),
        ("rough_ridge", rotated),
    ):
        candidate = CANDIDATES[name]
        if candidate.ridges < d and n > 1.5 * d * min(1 + candidate.ridges, 3):
            directions = _directions(*source, task, candidate.ridges)
            ridges = 0.7 * directions * (directions / plain.lengthscale[..., None]).norm(dim=-2, keepdim=True)
            shape = plain.shape[:, : candidate.correlation.num_shape]
            start = replace(plain, lengthscale=1.4 * plain.lengthscale, shape=shape, ridges=ridges)
            yield name, candidate.fit(task, bend, start=replace(base, kernel=start))


def in_use(fits: dict[str, Fit], weights: Tensor) -> tuple[dict[str, Fit], Tensor]:
    """Drop the candidates that have no weight in any member."""
    is_used = weights.reshape(-1, len(fits)).any(0)
    return {name: fits[name] for name, used in zip(fits, is_used.tolist(), strict=True) if used}, weights[..., is_used]


def _weigh(fits: dict[str, Fit], task: Task, warp: Warp, most: int) -> tuple[dict[str, Fit], Tensor]:
    """Return the best few fits and their weights. In a member where a candidate failed, it gets a harmless fit."""
    scores = torch.stack([_score(name, result, task, warp) for name, result in fits.items()], -1)
    weights = (-SHARPNESS * scores).softmax(-1)
    weights = weights * (weights >= weights.topk(min(most, len(fits))).values[:, -1:].clamp_min(LEAST_WEIGHT))
    for name, failed in zip(list(fits), scores.isinf().unbind(-1), strict=True):
        if failed.any():
            harmless = replace(map_tensors(torch.ones_like, fits[name]), kernel=fits[name].kernel)
            fits = fits | {name: map_tensors(partial(choose, failed), harmless, fits[name])}
    return in_use(fits, weights / weights.sum(-1, keepdim=True))


def noise_kind(is_given: bool, is_declared: bool) -> Noise:
    """Return the noise under which the candidates are fitted and read."""
    return KnownNoise() if is_given else UnknownNoise(is_declared=is_declared)


def is_known(noise: Noise) -> bool:
    """Undo `noise_kind`."""
    return isinstance(noise, KnownNoise)


def _task(runs: Runs, encoding: Encoding, warp: Warp, noise: Noise, is_noisy: Tensor | None, solver: Solver) -> Task:
    """Put the runs on their scales, and find the shape of the noise in the members that have some."""
    runs = on_scales(runs, encoding, warp)
    if isinstance(noise, UnknownNoise) and is_noisy is not None:
        noise = find_noise_shape(runs, is_noisy, noise.is_declared, solver) or noise
    return Task(runs, noise, encoding.continuous, solver)


def unfitted(runs: Runs, encoding: Encoding, is_noisy: bool) -> Choices:
    """Return the choices of a model that has not been fitted: the base candidate, at a guess."""
    (n, d), ones = encoding(runs.X).shape[-2:], torch.ones_like(runs.y[:, :1])
    kernel = Stationary(BASE.correlation, ones.expand(-1, d) * 0.3 * d**0.5, BLEND_START * ones)
    noise = ConstantNoise() if is_noisy and runs.variance is None else UnknownNoise()
    guess = Fit(
        kernel, ones[:, 0], noise.first_ratio(n) * ones[:, 0], 0 * ones, is_noisy=(is_noisy * ones[:, 0]).bool()
    )
    return Choices(encoding, map_tensors(lambda tensor: tensor[0], candidate_warps(runs.y)), {"bent": guess}, ones)


def enough_sites(runs: Runs) -> Tensor | None:
    """Return the sites on which to make the choices, or None for all."""
    if (n := runs.X.shape[-2]) <= CHOOSE_ON:
        return None
    return scattered_order(runs.X[0])[torch.linspace(0, n - 1, CHOOSE_ON, device=runs.X.device).long()]


def select(
    runs: Runs, encoding: Encoding, warps: Warp, noise: Noise, solver: Solver, tick: Tick, sites: Tensor | None = None
) -> Choices:
    """Make every choice for a flat batch of runs in the user's units, from the given sites or from all."""
    is_large = sites is None and runs.X.shape[-2] > CHOOSE_ON
    some, doubted = runs.at(enough_sites(runs) if is_large else sites), UnknownNoise() if is_known(noise) else noise
    warp, scouts = choose_scales(replace(some, variance=None), encoding, warps, doubted, tick)
    task = _task(some, encoding, warp, noise, scouts[0].is_noisy, Dense())
    fits = {name: BASE.refit(task, scout) for name, scout in zip(("bent", "rival"), scouts, strict=False)}
    for name, result in _fit_candidates(task, fits["bent"]):
        fits[name] = result
        tick()
    choices = Choices(encoding, warp, *_weigh(fits, task, warp, MOST_REFITTED if is_large else len(fits)))
    return (refit(runs, choices, noise, solver, tick) if is_large else None) or _finish(choices, task)


def refit(runs: Runs, earlier: Choices, noise: Noise, solver: Solver, tick: Tick) -> Choices | None:
    """Fit the candidates that were chosen before to other runs, on the same scales. None says that those fail."""
    low, high = runs.y.aminmax(dim=-1, keepdim=True)
    warp, first, fits = earlier.warp._replace(low=low, high=high), next(iter(earlier.fits.values())), {}
    if (warp.is_positive & (low <= 0)).any() or not warp.forward(runs.y)[0].isfinite().all():
        return None
    task = _task(runs, earlier.encoding, warp, noise, None if first.latent is None else first.is_noisy, solver)
    for name, result in earlier.fits.items():
        fits[name] = CANDIDATES[name].refit(task, result)
        tick()
    return _finish(Choices(earlier.encoding, warp, *_weigh(fits, task, warp, len(fits))), task)


def posterior(choices: Choices, task: Task) -> Ensemble:
    """Return the mixture's posterior, given runs that are on its scales."""
    return Ensemble([CANDIDATES[name].condition(one, task) for name, one in choices.fits.items()], choices.weights)


def _finish(choices: Choices, task: Task) -> Choices:
    """Decide how far beyond the runs the response's scale is trusted."""
    among = task.solver.checked(task.runs.X)
    errors = task.runs.at(among).merge().y - posterior(choices, task).leave_one_out(among)[0]
    return replace(choices, warp=choices.warp.reaching(errors.square().mean(-1, keepdim=True).sqrt()))
