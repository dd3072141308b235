"""An output that is clipped at a floor or a ceiling: a smooth latent function, of which some runs give only a bound."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Fit
from hrk_torch.core.likelihoods.base import Normal, pseudo_sites
from hrk_torch.core.likelihoods.probit import Censored
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.paths import standard_normals
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Link, Warp
from hrk_torch.core.runs import Runs
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.emulator.choices import Choices, Fitted
from hrk_torch.emulator.choosing import selection
from hrk_torch.emulator.choosing.candidates import CANDIDATES
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.transforms import transformed_runs
from hrk_torch.emulator.choosing.trials import Tasks, Trial, log_crps
from hrk_torch.emulator.choosing.tuning import WEIGHTS
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Form, Task
from hrk_torch.emulator.kinds.base import Kind, Series, bounds_in_words
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.models.observations.base import ObservationModel
from hrk_torch.models.observations.clipped import ClippedObservations

LEAST_CLIPPED = 2  # runs
LEAST_FREE = 3
FEW_PER_INPUT = 3  # free sites, below which a fit that takes the clipped values as they are competes
MOST_RESCORED = 10  # candidates


def _posterior(form: Form, fit: Fit, task: Task, side: Tensor) -> Process:
    """Return the posterior of warped runs, given the side of its value on which each one's true value lies."""
    runs = task.runs
    plain = form.condition(fit, task)
    sites = plain.sites
    side = side[..., runs.groups.first].to(sites.y) * ~sites.is_missing
    spread = sites.y[..., ~sites.is_missing.reshape(-1, side.shape[-1])[0]].var(-1, keepdim=True)
    found = pseudo_sites(plain.prior, runs.X, Censored(Normal(sites.y, sites.variance), side, spread))
    return task.solver.condition(plain.prior, sites._replace(y=found.y, variance=found.variance))


@dataclass(frozen=True)
class Clipped(Kind):
    """Its bounds, of which one may be infinite, and the share of the runs that sit on them."""

    floor: Tensor
    ceiling: Tensor
    share: Tensor

    name = "clipped"

    @classmethod
    def suits(cls, series: Series) -> bool:
        clipped = int(series.is_on_bound.sum())
        is_small = series.runs.X.shape[-1] <= EMBEDDINGS.most_free_inputs
        has_room = LEAST_CLIPPED <= clipped <= series.runs.y.numel() - LEAST_FREE
        return is_small and has_room and not _fill_faces_alone(series)

    def _side(self, y: Tensor) -> Tensor:
        return (y >= self.ceiling).to(y) - (y <= self.floor).to(y)

    @classmethod
    def select(cls, series: Series, encoding: Encoding, setting: Setting, sites: Tensor | None) -> Choices:
        """Fit the candidates to the free runs, impute the others by the best, and fit them again to all."""
        y = series.runs.y
        floor, ceiling = y.new_tensor(series.bounds)[:, None, None]
        kind = cls(floor, ceiling, series.is_on_bound.to(y).mean()[None])
        runs = series.runs.at(selection.enough_sites(series.runs, encoding) if sites is None else sites)
        free = runs.keeping(kind._side(runs.y)[0] == 0)
        count = free.X.shape[-2]
        starts = [free] if count >= LEAST_FREE else []
        if count < FEW_PER_INPUT * (runs.X.shape[-1] + 1):
            starts.append(runs)
        first = [trial for known in starts for trial in kind._tried(known, runs, encoding, setting)[0].values()]
        imputed = kind._imputed(min(first, key=lambda trial: float(trial.score)), runs)
        trials, tasks = kind._tried(imputed, runs, encoding, setting)
        choices = selection.mixed(trials, tasks, WEIGHTS.most_candidates)
        return replace(choices, blocks=(replace(choices.block, kind=kind),))

    def _tried(self, known: Runs, runs: Runs, encoding: Encoding, setting: Setting) -> tuple[dict[str, Trial], Tasks]:
        """Fit the candidates to some values, and judge the best of them by the runs themselves."""
        trials, tasks = selection.tried(known, encoding, _with_room(candidate_warps(known.y), runs.y), setting)
        tasks = replace(tasks, runs=runs)
        best = sorted(trials, key=lambda name: float(trials[name].score))[:MOST_RESCORED]
        return {name: self._rescored(name, trials[name], runs, tasks) for name in best}, tasks

    def _imputed(self, trial: Trial, runs: Runs) -> Runs:
        """Give the clipped runs a draw from the posterior, as in stochastic EM. Its mean would be too smooth."""
        X = trial.process.sites.X
        latent = trial.process.sample(X, None, standard_normals(np.random.default_rng(0), X, 1, 1, X.shape[-2]))[0]
        values = trial.warp.inverse(latent)[:, runs.groups.of_run]
        return replace(runs, y=torch.where(self._side(runs.y) * (values - runs.y) > 0, values, runs.y))

    def _rescored(self, name: str, trial: Trial, runs: Runs, tasks: Tasks) -> Trial:
        """Judge a candidate by the free runs, and by any clipped ones that it puts on the wrong side."""
        structure = CANDIDATES[name].structure
        side = self._side(runs.y)
        own = transformed_runs(runs, tasks.encoding, trial.warp)
        process = _posterior(structure.form, trial.fit, Task(own, tasks.noise, units=tasks.encoding.common_units), side)
        left_out = process.left_out()
        sd = left_out.total(True).sqrt()[:, runs.groups.of_run]
        errors = own.y - left_out.mean[:, runs.groups.of_run]
        is_counted = ((side == 0) | (side * errors > 0)).to(errors)
        factor = ((is_counted * (errors / sd).square()).sum(-1) / is_counted.sum(-1)).clamp_min(1)
        sd = sd * factor.sqrt()[:, None]
        penalty = trial.score - log_crps(trial.errors, trial.sd, trial.slope, torch.ones_like(trial.errors))
        slope = trial.warp.forward(runs.y)[1]
        score = log_crps(errors, sd, slope, is_counted) + (is_counted.mean(-1) + TINY).log() + penalty
        fit = trial.fit.widened(factor, factor)
        score = score.nan_to_num(torch.inf, torch.inf)
        return trial._replace(fit=fit, process=process, errors=errors * is_counted, sd=sd, slope=slope, score=score)

    def condition(self, candidate: Fitted, warp: Warp, task: Task) -> Process:
        runs = task.runs
        warped = replace(task, runs=runs.rescaled(*warp.forward(runs.y)))
        return _posterior(candidate.form, candidate.fit, warped, self._side(runs.y))

    def link(self) -> Link:
        zero = torch.zeros_like(self.floor)
        return Link(self.floor, self.ceiling, zero.bool(), zero)

    def observations(self) -> ObservationModel:
        return ClippedObservations()

    def in_words(self) -> str:
        bounds = bounds_in_words(float(self.floor), float(self.ceiling))
        return f"Clipped, and {bounds}. The {float(self.share):.0%} of the runs that sit on a bound tell only that."


def _fill_faces_alone(series: Series) -> bool:
    """Say whether the runs on a bound are just whole faces of a grid. A smooth response is 0 at a load of 0."""
    X = series.runs.X[0]
    on_face = torch.cat([X.amin(0) == X, X.amax(0) == X], -1)
    is_free = ~series.is_on_bound
    on_face_by_run = on_face[series.runs.groups.of_run]
    is_filled = (on_face.sum(0) > 1) & ~on_face_by_run[is_free].any(0)
    return bool((is_free | on_face_by_run[:, is_filled].any(-1)).all())


def _with_room(warps: Warp, y: Tensor) -> Warp:
    """Keep no warp positive that must hold a run at zero."""
    return warps._replace(is_positive=warps.is_positive & (y > 0).all())
