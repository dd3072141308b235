"""The goal of a model that is accurate everywhere."""

from functools import partial

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model

from hrk_torch.acquisition import ALM, IMSPE
from hrk_torch.campaign.goals.base import UNSEEN, Goal, with_pending
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.models.surrogate import Surrogate

# IMSPE beats ALM for exact runs in a box, but alone it can neglect the faces, where the scale is least known.
# With more inputs than this, ALM goes to corners, which hold next to none of the volume.
ALM_EVERY = 3
ALM_INPUTS = 2


class Emulate(Goal):
    """Each run removes the most variance, on average over the domain."""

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
