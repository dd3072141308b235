"""What each goal asks of the next run."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition import ALM, IMSPE, ExpectedImprovement, MaxContourUncertainty
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.constrained import Limited, constrained_improvement, guide
from hrk_torch.acquisition.hypervolume import SignedOutput
from hrk_torch.campaign.goals.aim import Aim
from hrk_torch.campaign.goals.standings import Standings
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.ledger import History
from hrk_torch.models.surrogate import Surrogate

Acquisition = Callable[[Model], AcquisitionFunction]

# IMSPE beats ALM for exact runs in a box, but alone it can neglect the faces, where the scale is least known.
# With more inputs than this, ALM goes to corners, which hold next to none of the volume.
ALM_EVERY = 3
ALM_INPUTS = 2
# A fit to very noisy runs may be flat, or a mere slope, and then has no use for a new site. So space is filled: at
# every step while its means span less than the first of these noise sd, and at some while less than the second.
UNSEEN = 0.5
FAINT = 5.0
FILL_EVERY = 3
LATEST = 1024  # runs, at which that span is taken
# Runs for each input, below which they are sparse. Under limits the first feasible runs are often in a poor basin, so
# the search turns wide sooner. Tuned on test functions, and on the amplifier.
SPARSE = 5
SPARSE_UNDER_LIMITS = 2
PROMISING = 3  # best runs, about which a search scatters further starts


@dataclass(frozen=True)
class Goal(ABC):
    """Turns the state of a campaign into a criterion."""

    aim: Aim

    @abstractmethod
    def target(self, step: Step) -> Target:
        """Return what the next run should maximise."""

    def waiting(self, history: History) -> Tensor:
        """Return the runs that count as pending. A failed one does for good, so that its variance tempts no other."""
        return torch.cat([history.failed, history.pending])

    def near(self, step: Step) -> Tensor | None:
        """Return the runs about which a criterion's peaks may be narrow."""
        return None

    def is_blind(self, step: Step) -> bool:
        """Say whether this step should fill space, because the noise hides the response."""
        if not step.noisy or not isinstance(step.model, Surrogate):
            return False
        prediction = step.model.predict(step.history.X[-LATEST:])
        span = (prediction.mean.max() - prediction.mean.min()) / prediction.noise_variance.mean().sqrt()
        return bool(span < self._least_span(step))

    def _least_span(self, step: Step) -> float:
        return FAINT if step.number % FILL_EVERY == 0 else UNSEEN


class Emulate(Goal):
    """A model that is accurate everywhere."""

    def target(self, step: Step) -> Target:
        criterion = with_pending(partial(self._criterion, step), step.model, self.waiting(step.history))
        return Target(criterion, scores_levels=isinstance(criterion, IMSPE))

    def _criterion(self, step: Step, model: Model) -> AcquisitionFunction:
        domain = step.domain
        is_local = isinstance(model, Surrogate) and not model.is_solved_exactly  # a run then helps only near itself
        has_faces = domain.whole is not None and len(domain.space.inputs) <= ALM_INPUTS
        if is_local or (has_faces and not step.noisy and step.number % ALM_EVERY == 0):
            return ALM(model)
        if step.risk is not None:  # no accuracy is needed where there is no response
            return IMSPE(model, points=domain.nodes, weights=step.risk.log_success(domain.nodes).exp().square())
        return IMSPE(model, points=domain.nodes) if domain.whole is None else IMSPE(model, domain.whole)

    def _least_span(self, step: Step) -> float:
        return UNSEEN


class Contour(Goal):
    """Where the response crosses a threshold."""

    def target(self, step: Step) -> Target:
        assert self.aim.threshold is not None
        build: Acquisition = partial(MaxContourUncertainty, threshold=self.aim.threshold)
        if not belief_of(step.model).reaches(self.aim.threshold):  # as zero, while every run is positive
            build = partial(ExpectedImprovement, maximize=False)
        # The criterion is an arcsinh, and so a logarithm but near zero.
        return Target(with_pending(build, step.model, self.waiting(step.history)))


class Front(Goal):
    """The feasible runs that no other beats.

    Volume is measured in turn from the worst feasible runs, which extends the front, and from its own ends, which fills
    it in. Either alone missed parts of some test fronts.
    """

    def waiting(self, history: History) -> Tensor:
        return history.pending

    def _standings(self, step: Step) -> Standings:
        return Standings.of(self.aim, step.history, step.domain.space, step.models.__getitem__ if step.noisy else None)

    def _promising(self, standings: Standings) -> Standings:
        return standings.front()

    def _near(self, step: Step, standings: Standings) -> Tensor:
        promising = self._promising(standings).X
        return promising if len(promising) else step.history.X

    def near(self, step: Step) -> Tensor:
        return self._near(step, self._standings(step))

    def target(self, step: Step) -> Target:
        return self._improvement(step, self._standings(step))

    def _improvement(self, step: Step, standings: Standings) -> Target:
        beliefs = {name: belief_of(model) for name, model in step.models.items()}
        objectives = [SignedOutput(beliefs[name], sign) for name, sign in standings.signs.items()]
        limited = [Limited.of(beliefs[name], limits) for name, limits in self.aim.constraints.items()]
        measured_from = standings.front() if step.number % 2 else standings
        criterion = constrained_improvement(objectives, limited, measured_from.objectives, step.history.pending)
        near = self._near(step, standings)
        if not limited:
            return Target(criterion, near)
        weights = step.rng.dirichlet([1.0] * len(objectives)).tolist()
        return Target(criterion, near, guide=guide(objectives, limited, weights))


class SingleOptimum(Front):
    """The best feasible run."""

    def _promising(self, standings: Standings) -> Standings:
        return standings.leaders(PROMISING)

    def target(self, step: Step) -> Target:
        standings = self._standings(step)
        if self.aim.constraints or len(standings.X) < len(step.history.X):
            target = self._improvement(step, standings)
        else:  # every run is feasible, so this criterion serves, and it can look ahead
            (sign,) = standings.signs.values()
            criterion = ExpectedImprovement(step.model, sign > 0, X_pending=step.history.pending)
            target = Target(criterion, self._near(step, standings))
        centre = standings.leaders(1).X[0] if len(standings.X) else None
        per_input = SPARSE_UNDER_LIMITS if self.aim.constraints else SPARSE
        return target._replace(centre=centre, is_sparse=step.number < per_input * step.domain.space.dimension)


@dataclass(frozen=True)
class OwnCriterion(Goal):
    """A goal that is pursued by the user's criterion, on one model of all the outputs that it needs."""

    goal: Goal
    acquisition: Acquisition

    def target(self, step: Step) -> Target:
        waiting = self.goal.waiting(step.history)
        try:
            criterion = with_pending(self.acquisition, step.joint_model(), waiting)
        except UnsupportedError:
            if self.aim.optimizes:
                raise
            criterion = with_pending(self.acquisition, step.model, waiting)  # it takes one output, so they take turns
        return Target(criterion, self.goal.near(step), is_logarithm=getattr(criterion, "_log", False))

    def is_blind(self, step: Step) -> bool:
        return False


def goal_of(aim: Aim) -> Goal:
    """Return the goal that some arguments state, if it needs no more than those."""
    kinds: dict[str, Callable[[Aim], Goal]] = {"emulate": Emulate, "contour": Contour, "front": Front}
    return kinds.get(aim.goal, SingleOptimum)(aim)


def with_pending(build: Acquisition, model: Model, pending: Tensor) -> AcquisitionFunction:
    """Build a criterion that knows of some pending runs."""
    criterion = build(model)
    if len(pending):
        try:
            criterion.set_X_pending(pending)
        except UnsupportedError:  # BoTorch's analytic criteria take no pending points: give them the believer
            return build(model.condition_on_observations(pending, model.posterior(pending).mean.detach()))
    return criterion
