"""From runs in the user's units to a weighted set of candidates, each under its own transforms."""

from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter

import torch
from torch import Tensor

from hrk_torch.core.fitting.intervals import parameter_factor
from hrk_torch.core.fitting.specification import Fit, Noise, Solver
from hrk_torch.core.kernels.blocks import BLEND_START
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.noise.constant import ConstantNoise
from hrk_torch.core.noise.unknown import UnknownNoise, found_noise, with_verdict
from hrk_torch.core.noise.varying import Latent
from hrk_torch.core.numerics.batches import choose, evenly, map_tensors
from hrk_torch.core.numerics.geometry import scattered_order
from hrk_torch.core.numerics.linalg import TINY, matvec
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.solvers.dense import Dense
from hrk_torch.emulator.choices import Block, Choices, Fitted
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.choosing.rare_levels import LeftOutRuns, departure_coefficients
from hrk_torch.emulator.choosing.structures import BASE, SCOUT, GradientStructure, kernel_of
from hrk_torch.emulator.choosing.transforms import Tick, choose_transforms, embedding_warps
from hrk_torch.emulator.choosing.trials import Tasks, Trial, Trials, in_users_units, judged
from hrk_torch.emulator.choosing.tuning import FIDELITIES, FITS, WEIGHTS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.warps import candidate_warps


@dataclass(frozen=True)
class Setting:
    """What every step of choosing needs, beside the runs.

    Attributes:
        noise: The noise under which the candidates are fitted and read.
        solver: What gives the posteriors of all the runs.
        tick: Is called as each fit ends.
    """

    noise: Noise
    solver: Solver
    tick: Tick

    @property
    def scouting_noise(self) -> Noise:
        """The noise under which transforms are compared. Given variances hold under one transform alone."""
        return UnknownNoise() if self.noise.is_known else self.noise


def unfitted(runs: Runs, encoding: Encoding, is_noisy: bool) -> Choices:
    """Return the choices of a model that has not been fitted: the base candidate, at a guess."""
    n, d = encoding(runs.X).shape[-2:]
    ones = torch.ones_like(runs.y[:, :1])
    kernel = Stationary(BASE.correlation, ones.expand(-1, d) * 0.3 * d**0.5, BLEND_START * ones)
    noise = ConstantNoise() if is_noisy and runs.variance is None else UnknownNoise()
    guess = Fit(kernel, ones[:, 0], noise.first_ratio(n) * ones[:, 0], 0 * ones)
    guess = with_verdict(guess, (is_noisy * ones[:, 0]).bool())
    y = torch.where(runs.y.isnan(), runs.y.nanmedian(-1, keepdim=True).values, runs.y)
    block = Block({"bent": Fitted(BASE.form, guess, ones[:, 0])})
    return Choices(encoding, map_tensors(itemgetter(0), candidate_warps(y)), (block,))


def enough_sites(runs: Runs, encoding: Encoding) -> Tensor | None:
    """Return the sites on which to make the choices, or None for all. The last level of a fidelity has half."""
    if runs.X.shape[-2] <= WEIGHTS.choose_on:
        return None
    order = scattered_order(runs.X[0])
    is_cheap = ~encoding.space.is_at_last_level(runs.X[0, order])
    last = evenly(order[~is_cheap], max(WEIGHTS.choose_on // 2, WEIGHTS.choose_on - int(is_cheap.sum())))
    return torch.cat([last, evenly(order[is_cheap], WEIGHTS.choose_on - len(last))])


def select(runs: Runs, encoding: Encoding, warps: Warp, setting: Setting, sites: Tensor | None = None) -> Choices:
    """Make every choice for a flat batch of runs in the user's units, from the given sites or from all."""
    if encoding.is_embedding:
        return _select_for_embedding(runs.at(sites), encoding, warps, setting)
    is_large = sites is None and runs.X.shape[-2] > WEIGHTS.choose_on
    some = runs.at(enough_sites(runs, encoding) if is_large else sites)
    trials, tasks = tried(some, encoding, warps, setting)
    choices = mixed(trials, tasks, WEIGHTS.most_refitted if is_large else WEIGHTS.most_candidates)
    if is_large and (refitted := _refitted(runs, choices, setting)) is not None:
        return mixed(*refitted, WEIGHTS.most_refitted)
    return choices


def tried(runs: Runs, encoding: Encoding, warps: Warp, setting: Setting) -> tuple[dict[str, Trial], Tasks]:
    """Choose the transforms of a flat batch in the user's units, and fit the candidates on them."""
    values = replace(runs, variance=None, gradients=None)
    transforms = choose_transforms(values, encoding, warps, setting.scouting_noise, setting.tick)
    tasks = Tasks(runs, encoding, setting.noise, found_noise(transforms.scouts["likelier"]), Dense())
    if runs.gradients is not None:
        task = tasks.on(transforms.responses["likeliest"])
        tasks = replace(tasks, contradicted=GradientStructure().contradicted(task, (transforms.inputs["likelier"],)))
    trials = Trials(tasks, transforms)
    for _ in trials:
        setting.tick()
    return trials.done, tasks


def _select_for_embedding(runs: Runs, encoding: Encoding, warps: Warp, setting: Setting) -> Choices:
    """Mix the few candidates whose cost is linear in the number of inputs."""
    tasks = Tasks(runs, encoding, setting.noise, torch.ones_like(runs.y[:, 0]).bool(), setting.solver)

    def attempt(name: str, warp: Warp) -> Trial:
        task = tasks.on(warp, assumes_noise=True)
        structure = CANDIDATES[name].structure
        trial = judged(structure, structure.fit(task), task, warp)
        setting.tick()
        return in_users_units(trial)

    trials = {"embedding_shared": attempt("embedding_shared", map_tensors(itemgetter(0), warps))}
    some = runs.at(enough_sites(runs, encoding))
    shared = trials["embedding_shared"]
    scout = replace(tasks, runs=some, solver=Dense()).on(shared.warp, assumes_noise=True)
    warps_by_name = embedding_warps(some, warps, CANDIDATES["embedding_shared"].structure.condition(shared.fit, scout))
    trials |= {
        name: attempt(name, warps_by_name[CANDIDATES[name].response]) for name in ("embedding", "embedding_second")
    }
    return mixed(trials, tasks, len(trials))


def refit(runs: Runs, earlier: Choices, setting: Setting) -> Choices | None:
    """Fit the candidates that were chosen before to other runs, under the same transforms.

    None says that those transforms cannot hold the runs, or that a cold fit beats every candidate.
    """
    if earlier.candidates.keys() - CANDIDATES.keys() or (refitted := _refitted(runs, earlier, setting)) is None:
        return None
    trials, tasks = refitted
    first = next(iter(trials.values()))
    task = tasks.on(first.warp)
    cold = judged(SCOUT, SCOUT.fit(task, kernel_of(first.fit).bends[:1]), task, first.warp)
    best = torch.stack([trial.score for trial in trials.values()]).amin(0)
    is_beaten = ~best.isfinite() | (cold.score < best - WEIGHTS.beaten_by)
    return None if is_beaten.any() else mixed(trials, tasks, len(trials))


def _refitted(runs: Runs, earlier: Choices, setting: Setting) -> tuple[dict[str, Trial], Tasks] | None:
    low, high = runs.y.aminmax(dim=-1, keepdim=True)
    warps = {name: (one.warp or earlier.warp)._replace(low=low, high=high) for name, one in earlier.candidates.items()}
    if any(
        (warp.is_positive & (low <= 0)).any() or not warp.forward(runs.y)[0].isfinite().all() for warp in warps.values()
    ):
        return None
    varies = torch.zeros_like(low[:, 0], dtype=torch.bool)
    for one in earlier.candidates.values():
        if (latent := Latent.within(one.fit.noise)) is not None:
            varies = varies | latent.delta.any(-1)
    tasks = Tasks(runs, earlier.encoding, setting.noise, varies, setting.solver, earlier.contradicted)
    trials = {}
    for name, one in earlier.candidates.items():
        candidate = CANDIDATES[name]
        task = tasks.on(warps[name], candidate.assumes_noise)
        trial = judged(candidate.structure, candidate.structure.refit(task, one.fit), task, warps[name])
        trials[name] = trial._replace(score=trial.score.masked_fill(one.weight == 0, torch.inf))
        setting.tick()
    return trials, tasks


def _weights(trials: dict[str, Trial], most: int) -> Tensor:
    """Return the `batch x K` weights of the best few candidates."""
    scores = torch.stack([trial.score for trial in trials.values()], -1)
    priors = scores.new_tensor([CANDIDATES[name].prior for name in trials])
    return heaviest((priors.log() - WEIGHTS.sharpness * scores).softmax(-1), most, WEIGHTS.least)


def heaviest(weights: Tensor, most: int, least: Tensor | float) -> Tensor:
    """Share out `batch x K` weights among the heaviest few that have at least some weight."""
    lightest = weights.topk(min(most, weights.shape[-1])).values[:, -1:].clamp_min(least)
    weights = weights * ~(weights < lightest)
    return weights / weights.sum(-1, keepdim=True)


def _disagreement(trials: list[Trial], weights: Tensor) -> Tensor:
    """Return the usual factor by which the spread between the candidates raises the variance of a left-out run."""
    errors = torch.stack([trial.errors / trial.slope for trial in trials], -1).nan_to_num(0.0, 0.0, 0.0)
    variances = torch.stack([(trial.sd / trial.slope).square() for trial in trials], -1).nan_to_num(0.0, 0.0)
    mean = matvec(errors, weights)[..., None]
    return 1 + (matvec((errors - mean).square(), weights) / (matvec(variances, weights) + TINY)).mean(-1)


def _usable(trial: Trial, inflation_power: float, disagreement: Tensor, tasks: Tasks) -> Fit:
    """Return a fit as it is to be mixed. In a member where it failed it has no weight, and gets harmless values.

    It was given only part of the factor for its fitted parameters. It now gets whatever of the rest the candidates'
    disagreement does not supply. The sites tell of the signal, and every run of the noise.
    """
    fit = trial.fit

    def rest(count: int) -> Tensor:
        assert fit.parameters is not None
        factor = parameter_factor(max(count - fit.coefficients.shape[-1], 1), fit.parameters)
        return (factor ** (inflation_power - FITS.inflation_power) / disagreement).clamp_min(1)

    fit = fit.widened(rest(tasks.runs.X.shape[-2]), rest(tasks.runs.y.shape[-1]))
    if not (failed := trial.score.isinf()).any():
        return fit
    harmless = replace(map_tensors(torch.ones_like, fit), kernel=fit.kernel, noise=fit.noise, gradients=fit.gradients)
    return map_tensors(partial(choose, failed), harmless, fit)


def _overshoot(trial: Trial, common: Warp, Y: Tensor) -> Tensor:
    """Return the most by which the delta method stretches a 95% interval about a run, under the common warp."""
    own, own_slope = trial.warp.forward(Y)
    centre, slope = common.forward(Y)
    carried = 2 * trial.sd * slope / own_slope
    lower, upper = (common.forward(trial.warp.inverse(own + side * 2 * trial.sd))[0] for side in (-1, 1))
    return (carried - torch.minimum(centre - lower, upper - centre)).nan_to_num(0.0).amax(-1)


def _without_overshooting(weights: Tensor, trials: list[Trial], common: Warp, tasks: Tasks) -> Tensor:
    """Drop the candidates that cannot be carried to the common warp, which is that of the heaviest.

    On a logarithm, a prediction of 1e-8 give or take 0.01 would span a million standard deviations.
    """
    Y = tasks.runs.at(tasks.solver.checked(tasks.encoding(tasks.runs.X))).y
    overshoots = torch.stack([_overshoot(trial, common, Y) for trial in trials], -1)
    is_dropped = (overshoots > WEIGHTS.most_overshoot) & (weights > 0) & (weights < weights.amax(-1, keepdim=True))
    kept = weights.masked_fill(is_dropped, 0.0)
    return torch.where(is_dropped.any(-1, keepdim=True), kept / kept.sum(-1, keepdim=True), weights)


def mixed(trials: dict[str, Trial], tasks: Tasks, most: int) -> Choices:
    """Weigh the candidates, and decide how far beyond the runs their transforms are trusted."""
    weights = _weights(trials, most)
    common = next(iter(trials.values())).warp
    for i, trial in enumerate(trials.values()):
        common = map_tensors(partial(choose, weights.argmax(-1) == i), trial.warp, common)
    weights = _without_overshooting(weights, list(trials.values()), common, tasks)
    disagreement = _disagreement(list(trials.values()), weights)
    squares = torch.stack([trial.errors.square().mean(-1) for trial in trials.values()], -1)
    error = (weights * squares.nan_to_num(0.0, 0.0)).sum(-1, keepdim=True).sqrt()

    left_out = _left_out_runs(list(trials.values()), weights, tasks)
    widening = _widening(left_out, disagreement, tasks.encoding)

    candidates = {}
    for (name, trial), weight in zip(trials.items(), weights.unbind(-1), strict=True):
        own = map_tensors(partial(choose, weight > 0), trial.warp, common)._replace(is_positive=common.is_positive)
        warp = None if all(map(torch.equal, own, common)) else own.reaching(error)
        structure = CANDIDATES[name].structure
        fit = _usable(trial, structure.inflation_power, disagreement, tasks)
        candidates[name] = Fitted(structure.form, fit.widened(widening), weight, warp)
    left_out = left_out._replace(variances=left_out.variances * widening[:, None])
    departure = departure_coefficients(tasks.encoding(tasks.runs.X), left_out, tasks.encoding)
    block = Block(candidates, departure).in_use()
    return Choices(tasks.encoding, common.reaching(error), (block,), contradicted=tasks.contradicted)


def _left_out_runs(trials: list[Trial], weights: Tensor, tasks: Tasks) -> LeftOutRuns:
    sites = tasks.encoding(tasks.runs.X)
    checked = replace(tasks.runs, X=sites, gradients=None).at(tasks.solver.checked(sites))
    errors = torch.stack([trial.errors for trial in trials], -1).nan_to_num(0.0, 0.0, 0.0)
    variances = torch.stack([trial.sd.square() for trial in trials], -1).nan_to_num(0.0, 0.0)
    return LeftOutRuns(checked.X[:, checked.groups.of_run], matvec(errors, weights), matvec(variances, weights))


def _widening(left_out: LeftOutRuns, disagreement: Tensor, encoding: Encoding) -> Tensor:
    """Return the factor by which the variance falls short at the last level of a fidelity, or 1."""
    if not encoding.layout.fidelity:
        return torch.ones_like(disagreement)
    is_last = encoding.layout.is_scored(left_out.X)
    squares = left_out.errors.square() / (left_out.variances * disagreement[:, None] + TINY)
    return ((FIDELITIES.trust + (is_last * squares).sum(-1)) / (FIDELITIES.trust + is_last.sum(-1))).clamp_min(1)
