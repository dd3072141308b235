"""The user's own criterion, in place of a goal's."""

from dataclasses import dataclass

from botorch.exceptions import UnsupportedError

from hrk_torch.campaign.goals.base import Acquisition, Goal, with_pending
from hrk_torch.campaign.proposing.step import Step, Target


@dataclass(frozen=True)
class OwnCriterion:
    """Pursues a goal by the user's criterion, on one model of all the outputs that it needs."""

    goal: Goal
    acquisition: Acquisition

    def __call__(self, step: Step) -> Target:
        waiting = self.goal.waiting(step.history)
        try:
            criterion = with_pending(self.acquisition, step.joint_model(), waiting)
        except UnsupportedError:
            if self.goal.optimizes:
                raise
            criterion = with_pending(self.acquisition, step.model, waiting)  # it takes one output, so they take turns
        return Target(criterion, self.goal.near(step), is_logarithm=getattr(criterion, "_log", False))
