"""How a campaign picks its next runs: a first design, and then a model and a criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from hrk_torch.acquisition import ALM, IMSPE, ExpectedImprovement, MaxContourUncertainty
from hrk_torch.acquisition.base import Criterion
from hrk_torch.acquisition.lookahead import look_ahead
from hrk_torch.acquisition.maximize import maximize
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.designs import maxpro, twin
from hrk_torch.designs.hypercubes import sobol
from hrk_torch.emulator.model import EXACT_TO
from hrk_torch.inputs.space import Space
from hrk_torch.models.kriging import HRK
from hrk_torch.models.noisy import HetGP
from hrk_torch.models.surrogate import Surrogate

GOALS = ("emulate", "minimize", "maximize", "contour")
HORIZON = 2  # of the lookahead for noisy runs
BERTH = 1.5  # a new run must be this many times farther from every failure than from its nearest success
# IMSPE beats ALM for exact runs in a box, but alone it can neglect the faces, where the scale is least known.
ALM_EVERY = 3
MAX_NODES = 1024  # of a pool's points, over which IMSPE averages


def plain_model(noisy: bool, X: Tensor, Y: Tensor) -> Model:
    """Return the default model for plain bounds. It is fitted at every step, so it is exact only for fewer sites."""
    return (HetGP if noisy else HRK)(X, Y, neighbors=NEIGHBORS if len(X.unique(dim=0)) > EXACT_TO else None)


class History(NamedTuple):
    """The inputs of the finished, pending and failed runs, and the responses of the first."""

    X: Tensor
    Y: Tensor
    pending: Tensor
    failed: Tensor


@dataclass(frozen=True)
class Policy:
    """A campaign's settings, and the choices that follow from them and the history alone."""

    space: Space
    device: torch.device
    pool: Tensor | None
    goal: str
    threshold: float | None
    noisy: bool
    n_initial: int
    model: Callable[[Tensor, Tensor], Model] | None
    default_model: Callable[[Tensor, Tensor], Model]
    acquisition: Callable[[Model], AcquisitionFunction] | None
    seed: int

    def fit(self, X: Tensor, Y: Tensor, earlier: Model | None = None) -> Model:
        """Build and fit a model, unless the user's callable has fitted it."""
        model = (self.model or self.default_model)(X, Y)
        if model.training and isinstance(model, Surrogate):
            model.fit(earlier if model.can_start_from(earlier) else None)
        elif model.training:
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    def needs_model(self, history: History) -> bool:
        """Whether the first design is out, and enough of it is back to fit."""
        started = len(history.X) + len(history.pending) + len(history.failed)
        return started >= self.n_initial and len(history.X) >= max(min(self.n_initial, len(self.space.inputs) + 1), 2)

    def _gaps(self, points: Tensor, runs: Tensor) -> Tensor:
        """Return each point's distance from the nearest run, with the space as the unit cube."""
        if not len(runs):
            return torch.full_like(points[:, 0], torch.inf)
        points, runs = self.space.to_unit(points), self.space.to_unit(runs)
        return torch.cat([distance(part, runs).amin(-1) for part in points.split(4096)])

    def _allowed(self, history: History, points: Tensor) -> Tensor:
        """Say which points keep away from failures and, if runs are exact, repeat none."""
        to_success = self._gaps(points, history.X)
        allowed = self._gaps(points, history.failed) >= BERTH * to_success
        return allowed if self.noisy else allowed & (to_success.minimum(self._gaps(points, history.pending)) > 0)

    def _unused(self, history: History) -> Tensor:
        """Return the pool's points that may still be run."""
        assert self.pool is not None
        spent = history.failed if self.noisy else torch.cat([history.X, history.pending, history.failed])
        unused = self.pool[self._gaps(self.pool, spent) > 0]
        if not len(unused):
            raise ValueError(
                f"All {len(self.pool)} candidates are taken. Ask for fewer runs, or pass noisy=True to repeat them."
            )
        return unused

    @cached_property
    def _design(self) -> Tensor:
        if self.pool is None:
            return maxpro(self.n_initial, self.space, self.seed).to(self.device)
        return self.pool[twin(self.pool, min(self.n_initial, len(self.pool)), self.seed)]

    def fill_space(self, history: History, rng: np.random.Generator) -> Tensor:
        """Return the point farthest from all runs: of the first design while it lasts, and then of any."""
        started = torch.cat([history.X, history.pending, history.failed])
        options = self._design if len(started) < self.n_initial else started[:0]
        if not (self._gaps(options, started) > 0).any():
            options = (
                self._unused(history)
                if self.pool is not None
                else self.space.from_unit(sobol(1024, len(self.space.inputs), rng, self.device))
            )
        return options[self._gaps(options, started).argmax(), None]

    @cached_property
    def _nodes(self) -> Tensor | None:
        return (
            self.pool if self.pool is None or len(self.pool) <= MAX_NODES else self.pool[twin(self.pool, MAX_NODES, 0)]
        )

    def _criterion(self, model: Model, waiting: Tensor, step: int) -> AcquisitionFunction:
        is_local = isinstance(model, Surrogate) and not model.is_solved_exactly  # a run then helps only near itself
        if self.acquisition is not None:
            criterion = self.acquisition(model)
        elif self.goal == "emulate" and (is_local or (self.pool is None and not self.noisy and step % ALM_EVERY == 0)):
            criterion = ALM(model)
        elif self.goal == "emulate":
            criterion = IMSPE(model, self.space, points=self._nodes)
        elif self.threshold is not None:
            criterion = MaxContourUncertainty(model, self.threshold)
        else:
            criterion = ExpectedImprovement(model, maximize=self.goal == "maximize")
        if len(waiting):
            try:
                criterion.set_X_pending(waiting)
            except UnsupportedError:  # BoTorch's analytic criteria take no pending points: give them the believer
                believer = model.condition_on_observations(waiting, model.posterior(waiting).mean.detach())
                return self._criterion(believer, waiting[:0], step)
        return criterion

    def choose(self, model: Model, history: History, rng: np.random.Generator) -> Tensor:
        """Return the `1 x d` run that the criterion prefers. Failed runs count as pending for good."""
        waiting = torch.cat([history.failed, history.pending])
        criterion = self._criterion(model, waiting, len(history.X) + len(waiting))
        allowed = partial(self._allowed, history)
        if self.pool is not None:
            options = self._unused(history)
            options = options[mask] if (mask := allowed(options)).any() else options
            with torch.no_grad():
                scores = torch.cat([criterion(part[:, None]) for part in options.split(2048)])
            return options[scores.nan_to_num(-torch.inf).argmax(), None]
        near = None
        if self.goal in ("minimize", "maximize"):
            near = history.X[history.Y[:, 0].topk(min(3, len(history.Y)), largest=self.goal == "maximize").indices]
        if self.noisy and isinstance(criterion, Criterion) and len(history.X.unique(dim=0)) <= EXACT_TO:
            return look_ahead(criterion, self.space, HORIZON, rng, near, allowed).X
        return maximize(criterion, self.space, self.device, rng, near, allowed)
