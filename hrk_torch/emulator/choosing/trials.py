"""Fitting the candidates in turn, each under its own transforms and from its own guide."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit, Noise, Solver
from hrk_torch.core.kernels.maps import bent
from hrk_torch.core.noise.levels import find_level_noise
from hrk_torch.core.noise.shaped import find_noise_shape
from hrk_torch.core.numerics.batches import choose
from hrk_torch.core.numerics.geometry import varying_inputs
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choosing.candidates import CANDIDATES, Candidate, Facts
from hrk_torch.emulator.choosing.structures import Bends, Structure, kernel_of
from hrk_torch.emulator.choosing.transforms import Transforms, transformed_runs
from hrk_torch.emulator.choosing.tuning import FIDELITIES, FITS, WEIGHTS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task


class Trial(NamedTuple):
    """A candidate's fit, and how well it predicts each left-out run.

    Attributes:
        fit: Its parameters.
        warp: Its transform of the response.
        process: Its posterior under that transform.
        errors: The `batch x N` errors under that transform.
        sd: Their standard deviations.
        slope: The transform's slope at each run.
        score: Lower is better. It is infinite in members where the fit failed or does not apply.
    """

    fit: Fit
    warp: Warp
    process: Process
    errors: Tensor
    sd: Tensor
    slope: Tensor
    score: Tensor


def log_crps(errors: Tensor, sd: Tensor, slope: Tensor, weights: Tensor) -> Tensor:
    """Return the logarithm of the weighted mean CRPS of normal errors, over the geometric mean of the slopes."""
    z = errors / sd
    density = (-z * z / 2).exp() / (2 * torch.pi) ** 0.5
    crps = sd * (z * (2 * torch.special.ndtr(z) - 1) + 2 * density - torch.pi**-0.5)
    weights = weights / weights.sum(-1, keepdim=True)
    return ((weights * crps).sum(-1) + TINY).log() - (weights * slope.log()).sum(-1)


def complexity_penalty(parameters: Tensor, n: int) -> Tensor:
    """Return a share of `atanh(p / n)`."""
    return FITS.penalty * (parameters / n).clamp_max(0.999).atanh()


def judged(structure: Structure, result: Fit, task: Task, warp: Warp) -> Trial:
    """Score a fit by the log CRPS of left-out runs, plus the complexity penalty `atanh(p / n)`.

    The CRPS is taken under the fit's warp, where no few runs decide it, and is divided by the geometric mean of that
    warp's slope, as in Box and Cox (1964). The penalty is `log sqrt((n + p) / (n - p))`, Akaike's final prediction
    error, and rules out a fit with a parameter for each run.

    With fidelities it is the runs of the last level that count. Few of those cannot rank the fits, so the fewer they
    are, the more the score leans on that of all the runs.
    """
    among = task.solver.checked(task.runs.X)
    n = task.runs.X.shape[-2]
    process = structure.condition(result, task)
    runs = task.runs.at(among)
    left_out = process.left_out(among)
    sd = left_out.total(True).sqrt()[..., runs.groups.of_run]
    errors = runs.y - left_out.mean[..., runs.groups.of_run]
    slope = warp.forward(warp.inverse(runs.y))[1]

    parameters = structure.parameters(result, task.runs.X) + FITS.warp_in_score * (warp.power[:, 0] != 1)
    penalty = complexity_penalty(parameters, n)
    score = log_crps(errors, sd, slope, torch.ones_like(errors)) + penalty
    if runs.layout.fidelity:
        is_last = runs.is_scored.to(errors)
        at_last = log_crps(errors, sd, slope, is_last) + penalty * is_last.mean(-1)
        count = is_last.sum(-1)
        score = torch.where(count > 0, score.lerp(at_last, count / (count + FIDELITIES.lean)), score)
    return Trial(result, warp, process, errors, sd, slope, score.nan_to_num(torch.inf, torch.inf))


def in_users_units(trial: Trial) -> Trial:
    """Score a fit by its CRPS in the units of Y. Labels at a floor flatter a logarithm under its own transform."""
    ones = torch.ones_like(trial.errors)
    own = log_crps(trial.errors, trial.sd, trial.slope, ones)
    users = log_crps(trial.errors / trial.slope, trial.sd / trial.slope, ones, ones)
    return trial._replace(score=(trial.score - own + users).nan_to_num(torch.inf, torch.inf))


@dataclass
class Tasks:
    """The same runs under any warp of the response. Where they are noisy, each warp has its own shape of the noise."""

    runs: Runs
    encoding: Encoding
    noise: Noise
    is_noisy: Tensor
    solver: Solver
    contradicted: Tensor | None = None  # the encoded inputs whose derivatives are set aside
    _made: list[tuple[Warp, Task]] = field(default_factory=list, init=False)

    def on(self, warp: Warp, assumes_noise: bool = False) -> Task:
        """Return the task of fitting under one transform."""
        task = next((task for known, task in self._made if all(map(torch.equal, known, warp))), None)
        if task is None:
            encoding = self.encoding
            runs = transformed_runs(self.runs, self.encoding, warp).without_derivatives(self.contradicted)
            noise = self.noise
            if not noise.is_known and not encoding.is_embedding:
                known = runs, self.is_noisy, noise.is_certain(runs), self.solver
                noise = find_level_noise(*known) or find_noise_shape(*known) or noise
            task = Task(runs, noise, self.solver, encoding.common_units)
            self._made.append((warp, task))
        return replace(task, noise=task.noise.assumed()) if assumes_noise else task


def _steepest(process: Process, bends: Bends, count: int) -> Tensor:
    """Return the `batch x d x count` directions, in the bent inputs, along which a posterior's mean changes most."""
    with torch.enable_grad():
        X = process.sites.X.clone().requires_grad_()
        (gradient,) = torch.autograd.grad(process.project(X).mean.sum(), X)
        (stretch,) = torch.autograd.grad(bent(X, bends).sum(), X)
    gradient = (gradient / stretch).nan_to_num()
    return torch.linalg.eigh(gradient.mT @ gradient).eigenvectors.flip(-1)[..., :count]


def _derivatives(runs: Runs) -> Tensor:
    """Return the number of inputs in which each member has derivatives."""
    if runs.gradients is None:
        return torch.zeros_like(runs.y[:, 0])
    return runs.gradients.isfinite().any(-2).sum(-1)


class Trials:
    """The candidates that have been fitted so far, by name. The first is the base."""

    def __init__(self, tasks: Tasks, transforms: Transforms) -> None:
        self.tasks = tasks
        self.transforms = transforms
        self.done: dict[str, Trial] = {}

    def __iter__(self) -> Iterator[str]:
        """Fit each candidate that applies, and yield its name."""
        self.done["bent"] = self._try(CANDIDATES["bent"])
        facts = self._facts()
        for name, candidate in list(CANDIDATES.items())[1:]:
            applies = self._may_win(candidate) & candidate.applies(facts)
            if applies.any() and facts.n >= candidate.least_sites:
                trial = self._try(candidate)
                self.done[name] = trial._replace(score=trial.score.masked_fill(~applies, torch.inf))
                yield name

    def _may_win(self, candidate: Candidate) -> Tensor:
        """Say in which members some candidate that this one builds on is near the best so far, or none was tried."""
        best = torch.stack([trial.score for trial in self.done.values()]).amin(0)
        scores = [self.done[name].score for name in candidate.builds_on if name in self.done]
        nearest = torch.stack([torch.full_like(best, torch.inf), *scores]).amin(0)
        return nearest.isinf() | (nearest <= best + WEIGHTS.behind)

    def _facts(self) -> Facts:
        base = self.done["bent"]
        transforms = self.transforms
        y = self.tasks.runs.y
        X = base.process.sites.X
        levels = self.tasks.encoding.indicators
        errors = base.errors.square().mean(-1).sqrt()
        return Facts(
            n=X.shape[-2],
            d=int(varying_inputs(X).max()),
            has_levels=bool(levels),
            has_fidelity_alone=bool(levels) and tuple(levels) == self.tasks.encoding.layout.fidelity,
            has_every_level=self.tasks.encoding.has_every_level(X),
            has_logarithms=transforms.has_logarithms,
            has_other_warps=transforms.has_others,
            keeps_sign=(y > 0).all(-1) | (y < 0).all(-1),
            is_untransformed=(base.warp.power[:, 0] == 1) & ~transforms.inputs["likelier"].strength.any(-1),
            is_on_logarithm=(base.warp.power[:, 0] == 0) & (base.warp.pole[:, 0] == 0),
            is_noisy=self.tasks.noise.is_certain(self.tasks.runs),
            may_be_noisy=(errors > FITS.noise_ruled_out) & (not self.tasks.noise.is_certain(self.tasks.runs)),
            derivatives=_derivatives(self.tasks.on(base.warp).runs),
        )

    def _try(self, candidate: Candidate) -> Trial:
        warp = self.transforms.responses[candidate.response]
        task = self.tasks.on(warp, candidate.assumes_noise)
        return judged(candidate.structure, self._fit(candidate, task), task, warp)

    def _fit(self, candidate: Candidate, task: Task) -> Fit:
        structure = candidate.structure
        if structure.starts_itself:
            return structure.fit(task, (self.transforms.inputs[candidate.inputs],))
        if structure.fits_bends and candidate.inputs in self.transforms.scouts:
            return structure.refit(task, self.transforms.scouts[candidate.inputs])
        base = self.done["bent"].fit
        bends = kernel_of(base).bends if candidate.inputs == "fitted" else (self.transforms.inputs[candidate.inputs],)
        if structure.rotated:
            directions = self._directions(candidate, bends, structure.rotated)
            first = replace(structure, is_rational=False).fit(task, bends, directions)
            return structure.fit(task, bends, _steepest(structure.condition(first, task), bends, structure.rotated))
        if structure.ridges:
            return structure.fit(
                task, bends, start=self._start(structure, self._directions(candidate, bends, structure.ridges))
            )
        if structure.correlation.takes_inputs_twice:
            each_input = torch.diag_embed(torch.ones_like(kernel_of(base).lengthscale))
            guide = next((self.done[name] for name in candidate.guides if name in self.done), None)
            rival = None if guide is None else task.noise.optimum_of(structure.as_searched(guide.fit)[2])
            return structure.fit(task, bends, each_input, rival=rival)
        return structure.fit(task, bends, start=None if structure.correlation.num_shape else self._start(structure))

    def _directions(self, candidate: Candidate, bends: Bends, count: int) -> Tensor:
        """Return the steepest directions of each member's guide."""
        guides = [self.done[name] for name in (*candidate.guides, "bent") if name in self.done]
        guides = guides[: 1 + next((i for i, guide in enumerate(guides) if guide.score.isfinite().all()), len(guides))]
        directions = _steepest(guides[-1].process, bends, count)
        for guide in guides[-2::-1]:
            directions = choose(guide.score.isfinite(), _steepest(guide.process, bends, count), directions)
        return directions

    def _start(self, structure: Structure, directions: Tensor | None = None) -> Fit:
        """Return the base's fit, in the form of another structure. Any ridges take over half of its `1 / l^2`."""
        base = self.done["bent"].fit
        kernel = kernel_of(base)
        kernel = replace(kernel, bends=(), shape=kernel.shape[:, : structure.correlation.num_shape])
        if directions is not None:
            steepness = (directions / kernel.lengthscale[..., None]).norm(dim=-2, keepdim=True)
            kernel = replace(kernel, lengthscale=1.4 * kernel.lengthscale, ridges=0.7 * directions * steepness)
        return replace(base, kernel=kernel)
