"""The goal of knowing where the response crosses a threshold."""

from functools import partial

from hrk_torch.acquisition import ExpectedImprovement, MaxContourUncertainty
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.campaign.goals.base import RUNS_PER_INPUT, Acquisition, Goal, with_pending
from hrk_torch.campaign.proposing.step import Step, Target


class Contour(Goal):
    """Each run is where the side of the threshold is most uncertain."""

    takes_threshold = True

    def first_design(self, d: int, budget: int | None, most_for_search: int | None) -> int:
        whole = RUNS_PER_INPUT * d
        return whole if budget is None else min(whole, max(budget // 2, 2 * d + 4))

    def target(self, step: Step) -> Target:
        assert self.spec.threshold is not None
        build: Acquisition = partial(MaxContourUncertainty, threshold=self.spec.threshold)
        if not belief_of(step.model).reaches(self.spec.threshold):  # as zero, while every run is positive
            build = partial(ExpectedImprovement, maximize=False)
        # The criterion is an arcsinh, and so a logarithm but near zero.
        return Target(with_pending(build, step.model, self.waiting(step.history)))
