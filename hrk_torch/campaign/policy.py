"""How a campaign picks its next runs: a first design, and then a model and a criterion."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition import ALM, IMSPE, ExpectedImprovement, MaxContourUncertainty
from hrk_torch.acquisition.base import Criterion
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.constrained import constrained_improvement
from hrk_torch.acquisition.integration import NUM_NODES
from hrk_torch.acquisition.lookahead import look_ahead
from hrk_torch.acquisition.maximize import Allowed, maximize
from hrk_torch.campaign.aim import Aim
from hrk_torch.campaign.ledger import History
from hrk_torch.campaign.modeller import Modeller, seeded
from hrk_torch.campaign.region import region_about
from hrk_torch.campaign.risk import Risk
from hrk_torch.core.numerics.geometry import distance
from hrk_torch.designs import maxpro, twin
from hrk_torch.designs.hypercubes import Seed, sobol
from hrk_torch.emulator.model import EXACT_TO, Emulator
from hrk_torch.inputs.space import Space
from hrk_torch.models.surrogate import Surrogate

HORIZON = 2  # of the lookahead for noisy runs
# IMSPE beats ALM for exact runs in a box, but alone it can neglect the faces, where the scale is least known.
# With more inputs than this, ALM goes to corners, which hold next to none of the volume.
ALM_EVERY, ALM_INPUTS = 3, 2
MAX_NODES = 1024  # of a pool's points, over which IMSPE averages
# A fit to very noisy runs may be flat, or a mere slope, and then has no use for a new site. So space is filled: at
# every step while its means span less than the first of these noise sd, and at some while less than the second.
UNSEEN, FAINT, FILL_EVERY = 0.5, 5.0, 3
LOCAL_EVERY = 2  # steps towards an optimum, of which one stays near the best run. A poor fit is drawn to far corners


class SpaceUsedUp(ValueError):
    """Every point of a space of whole numbers and categories has been run, and a repeat would tell nothing."""


@dataclass(frozen=True)
class Policy:
    """A campaign's settings, and the choices that follow from them and the history alone."""

    space: Space
    device: torch.device
    pool: Tensor | None
    aim: Aim
    noisy: bool
    n_initial: int
    modeller: Modeller
    acquisition: Callable[[Model], AcquisitionFunction] | None

    def propose(self, history: History, step: int) -> Tensor:
        """Return the `1 x d` next run."""
        has_own_parts = self.modeller.is_own or self.acquisition is not None
        with seeded(self.modeller.ledger.seed, step, has_own_parts) as rng:
            x = self._preferred(history, step, rng)
            if self._is_wasted(x, history):  # a search that is allowed no point takes any
                x = self._fill_space(history, rng)
        if self._is_wasted(x, history):
            raise SpaceUsedUp(
                "Every point of the space has been tried or proposed. Ask for fewer runs, widen the space, or pass "
                "noisy=True to repeat runs."
            )
        return x

    def _preferred(self, history: History, step: int, rng: np.random.Generator) -> Tensor:
        if not len(history.X):
            return self._fill_space(history, rng)
        names = self.aim.needed(list(history.outputs), step)
        useful, least = history.needing(names), max(min(self.n_initial, len(self.space.inputs) + 1), 2)
        if len(history.started) < self.n_initial or len(useful.X) < least:
            return self._fill_space(history, rng)
        return self._choose({name: self.modeller.for_proposal(history, name) for name in names}, useful, rng)

    def _is_wasted(self, x: Tensor, history: History) -> bool:
        return not self.noisy and bool((x == history.started).all(-1).any())

    def best(self, history: History, model_of: Callable[[str], Model]) -> tuple[Tensor, float] | None:
        """Return the best feasible run and its response. With noise, the models' medians stand for the outputs."""
        names = self.aim.needed(list(history.outputs), 0)
        history = history.needing(names)
        if not len(history.X):
            return None
        values = {name: _fitted(model_of(name), history.X) for name in names} if self.noisy else history.outputs
        index = self.aim.best_index(values, names[0])
        return None if index is None else (history.X[index], float(values[names[0]][index]))

    def _gaps(self, points: Tensor, runs: Tensor) -> Tensor:
        """Return each point's distance from the nearest run, with the space as the unit cube."""
        if not len(runs):
            return torch.full_like(points[:, 0], torch.inf)
        points, runs = self.space.to_unit(points), self.space.to_unit(runs)
        return torch.cat([distance(part, runs).amin(-1) for part in points.split(4096)])

    def _allowed(self, history: History, risk: Risk | None, points: Tensor) -> Tensor:
        """Say which points are unlikely to fail and, if runs are exact, repeat none."""
        allowed = self._gaps(points, history.failed if self.noisy else history.started) > 0
        return allowed if risk is None else allowed & risk.tolerates(points)

    def _unused(self, history: History) -> Tensor:
        """Return the pool's points that may still be run."""
        assert self.pool is not None
        spent = history.failed if self.noisy else history.started
        unused = self.pool[self._gaps(self.pool, spent) > 0]
        if not len(unused):
            raise ValueError(
                f"All {len(self.pool)} candidates are taken. Ask for fewer runs, or pass noisy=True to repeat them."
            )
        return unused

    @cached_property
    def _design(self) -> Tensor:
        if self.pool is None:
            return maxpro(self.n_initial, self.space, self.modeller.ledger.seed).to(self.device)
        return self.pool[twin(self.pool, min(self.n_initial, len(self.pool)), self.modeller.ledger.seed)]

    def _fill_space(self, history: History, rng: np.random.Generator, allowed: Allowed | None = None) -> Tensor:
        """Return the point farthest from all runs: of the first design while it lasts, and then of any."""
        started = history.started
        options = self._design if len(started) < self.n_initial else started[:0]
        if not (self._gaps(options, started) > 0).any():
            options = self._unused(history) if self.pool is not None else self._scattered(1024, rng)
        options = options[mask] if allowed is not None and (mask := allowed(options)).any() else options
        return options[self._gaps(options, started).argmax(), None]

    def _scattered(self, count: int, seed: Seed) -> Tensor:
        return self.space.from_unit(sobol(count, len(self.space.inputs), seed, self.device))

    @cached_property
    def _nodes(self) -> Tensor | None:
        return (
            self.pool if self.pool is None or len(self.pool) <= MAX_NODES else self.pool[twin(self.pool, MAX_NODES, 0)]
        )

    def _visits_faces(self, step: int) -> bool:
        is_due = step % ALM_EVERY == 0 and len(self.space.inputs) <= ALM_INPUTS
        return is_due and self.pool is None and not self.noisy

    def _criterion(self, model: Model, waiting: Tensor, step: int, risk: Risk | None) -> AcquisitionFunction:
        is_local = isinstance(model, Surrogate) and not model.is_solved_exactly  # a run then helps only near itself
        if self.acquisition is not None:
            criterion = self.acquisition(model)
        elif self.aim.optimizes:
            criterion = ExpectedImprovement(model, maximize=self.aim.sign > 0)
        elif self.aim.threshold is not None:
            criterion = MaxContourUncertainty(model, self.aim.threshold)
        elif is_local or self._visits_faces(step):
            criterion = ALM(model)
        elif risk is None:
            criterion = IMSPE(model, self.space, points=self._nodes)
        else:  # no accuracy is needed where there is no response
            nodes = self._scattered(NUM_NODES, 0) if self._nodes is None else self._nodes
            criterion = IMSPE(model, points=nodes, weights=risk.log_success(nodes).exp().square())
        if len(waiting):
            try:
                criterion.set_X_pending(waiting)
            except UnsupportedError:  # BoTorch's analytic criteria take no pending points: give them the believer
                believer = model.condition_on_observations(waiting, model.posterior(waiting).mean.detach())
                return self._criterion(believer, waiting[:0], step, risk)
        return criterion

    def _constrained(self, models: dict[str, Model], history: History) -> tuple[AcquisitionFunction, Tensor | None]:
        """Return the criterion, and the best feasible run if there is one."""
        beliefs = {name: belief_of(model) for name, model in models.items()}
        best = self.best(history, models.__getitem__)
        limits = [(beliefs[name], ends) for name, ends in self.aim.constraints.items()]
        objective, value = next(iter(beliefs.values())), None if best is None else best[1]
        criterion = constrained_improvement(objective, limits, self.aim.sign > 0, value, history.pending)
        return criterion, None if best is None else best[0]

    def _is_blind(self, model: Model, history: History) -> bool:
        """Say whether this step should fill space, because the noise hides the response."""
        if not self.noisy or self.acquisition is not None or not isinstance(model, Surrogate):
            return False
        prediction = model.predict(history.X[-MAX_NODES:])
        span = (prediction.mean.max() - prediction.mean.min()) / prediction.noise_variance.mean().sqrt()
        return bool(span < (FAINT if self.aim.goal != "emulate" and len(history.started) % FILL_EVERY == 0 else UNSEEN))

    def _choose(self, models: dict[str, Model], history: History, rng: np.random.Generator) -> Tensor:
        """Return the run that the criterion prefers, given models of the goal's output and then of the constrained."""
        (target, model), near, centre = next(iter(models.items())), None, None
        risk = Risk(self.space, history) if len(history.failed) else None
        allowed = partial(self._allowed, history, risk)
        if self._is_blind(model, history):
            return self._fill_space(history, rng, allowed)
        if self.aim.constraints:
            criterion, centre = self._constrained(models, history)
            near = history.X if centre is None else centre[None]
        else:
            # A failed run counts as pending for good, so that the variance there tempts no further run.
            waiting = history.pending if self.aim.optimizes else torch.cat([history.failed, history.pending])
            criterion = self._criterion(model, waiting, len(history.started), risk)
            if self.aim.optimizes:
                near = history.X[(self.aim.sign * history.outputs[target]).topk(min(3, len(history.X))).indices]
                centre = near[0]

        def score(X: Tensor) -> Tensor:  # the default criteria, but for that of contours, are logarithms
            is_weighed = self.acquisition is None and self.aim.threshold is None
            return criterion(X) + risk.log_success(X[:, 0]) if risk is not None and is_weighed else criterion(X)

        if self.pool is not None:
            options = self._unused(history)
            options = options[mask] if (mask := allowed(options)).any() else options
            with torch.no_grad():
                scores = torch.cat([score(part[:, None]) for part in options.split(2048)])
            return options[scores.nan_to_num(-torch.inf).argmax(), None]
        if self.noisy and isinstance(criterion, Criterion) and len(criterion.belief.sites) <= EXACT_TO:
            return look_ahead(criterion, self.space, HORIZON, rng, near, allowed).X
        search = partial(maximize, score, device=self.device, rng=rng, near=near, allowed=allowed)
        is_default = self.acquisition is None and isinstance(model, Emulator)
        if is_default and centre is not None and len(history.started) % LOCAL_EVERY == 1:
            x = search(region_about(centre, history.started, self.space))
            if allowed(x):
                return x
        return search(self.space)


@torch.no_grad()
def _fitted(model: Model, X: Tensor) -> Tensor:
    return (model.predict(X).median if isinstance(model, Emulator) else model.posterior(X).mean)[:, 0]
