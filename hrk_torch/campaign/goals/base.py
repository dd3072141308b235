"""What a goal provides: its domain, its first design, its criterion, its answer, and when to stop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.analysis.design.answer import Design
from hrk_torch.analysis.sampling import Estimate
from hrk_torch.analysis.scores import left_out_sites, rmse
from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.proposing.domain import Domain, domain_of
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.ledger import History
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.models.surrogate import Surrogate

Acquisition = Callable[[Model], AcquisitionFunction]

NO_BEST = 'best needs goal="minimize" or goal="maximize", and a finished run.'
RUNS_PER_INPUT = 10
# A fit to very noisy runs may be flat, or a mere slope, and then has no use for a new site. So space is filled: at
# every step while its means span less than the first of these noise sd, and at some while less than the second.
UNSEEN = 0.5
FAINT = 5.0
FILL_EVERY = 3
LATEST = 1024  # runs, at which that span is taken


class Evidence(NamedTuple):
    """What a goal answers from.

    Attributes:
        history: The runs.
        model_of: Gives the model of an output, fitted to all of them.
        domain: Where runs may be.
        noisy: Whether equal inputs can give different outputs.
        n_initial: The size of the first design.
        seed: The campaign's.
        in_users_form: Turns `q x d` points into what the user writes.
    """

    history: History
    model_of: Callable[[str], Model]
    domain: Domain
    noisy: bool
    n_initial: int
    seed: int
    in_users_form: Callable[[Tensor], Any]


class Best(tuple[Any, float]):
    """The pair of the recommended inputs and their value. Where that is an estimate, `design` says how sure it is."""

    design: Design | None = None

    @classmethod
    def of(cls, inputs: Any, value: float, design: Design | None) -> "Best":
        """Return the pair."""
        best = cls((inputs, value))
        best.design = design
        return best

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% interval of the value. That of an exact run is the value itself."""
        if self.design is None:
            return self[1], self[1]
        return float(self.design.statistic.lower), float(self.design.statistic.upper)

    def __repr__(self) -> str:
        return super().__repr__() if self.design is None else "\n".join([super().__repr__(), *self.design.lines()])


class Goal(ABC):
    """What a campaign is for. The defaults suit a goal of knowing the response, and not of improving it."""

    takes_threshold: ClassVar[bool] = False
    optimizes: ClassVar[bool] = False  # whether some runs are better than others, and constraints make sense

    def __init__(self, spec: GoalSpec) -> None:
        self.spec = spec

    def domain(self, bounds: Array | None, candidates: Array | None, input_constraints: Sequence[str] | None) -> Domain:
        """Return where runs may be, given a campaign's arguments of those names."""
        return domain_of(bounds, candidates, input_constraints)

    def first_design(self, d: int, budget: int | None, most_for_search: int | None) -> int:
        """Return the default size of the first design, for d inputs. `most_for_search` is the preset's."""
        return RUNS_PER_INPUT * d

    def first_runs(self, domain: Domain, count: int, seed: int) -> Tensor:
        """Return the first design."""
        return domain.design(count, seed)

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

    def has_reached(self, evidence: Evidence, target: float) -> bool:
        """Say whether the runs so far are within a `target_error`."""
        names = list(evidence.history.outputs)
        judged = names if self.spec.serves_all(names) else [self.spec.target(names)]
        return all(left_out_error(evidence.model_of(name)) <= target for name in judged)

    def progress(self, evidence: Evidence) -> str:
        """Say how it stands, for a progress bar."""
        return ""

    def best(self, evidence: Evidence) -> Best:
        """Return the input that it recommends, and its response."""
        raise ValueError(NO_BEST)

    def front(self, evidence: Evidence) -> list[dict[str, Any]]:
        """Return the runs that no other beats."""
        raise ValueError('front needs goals, as in goal={"mass": "minimize", "stress": "minimize"}.')

    def exceedance(self, evidence: Evidence) -> Estimate:
        """Return the chance that the response is above the threshold."""
        raise ValueError('exceedance needs goal="exceedance", a threshold, and a distribution for each input.')


def left_out_error(model: Model) -> float:
    """Return the root mean square error of a model's left-out sites."""
    left_out = left_out_sites(model)
    return rmse(left_out.predicted, left_out.observed)


def with_pending(build: Acquisition, model: Model, pending: Tensor) -> AcquisitionFunction:
    """Build a criterion that knows of some pending runs."""
    criterion = build(model)
    if len(pending):
        try:
            criterion.set_X_pending(pending)
        except UnsupportedError:  # BoTorch's analytic criteria take no pending points: give them the believer
            return build(model.condition_on_observations(pending, model.posterior(pending).mean.detach()))
    return criterion
