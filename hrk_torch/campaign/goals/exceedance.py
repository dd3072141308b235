"""The goal of knowing the chance that the response passes a threshold, when the inputs are uncertain."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition import IMSPE
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.analysis.exceedance import Event, chance_of_keeping
from hrk_torch.analysis.sampling import Estimate, check_unbatched
from hrk_torch.campaign.goals.base import Evidence, Goal
from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.proposing.domain import Domain
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.rare import Proposal
from hrk_torch.designs import maxpro
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.spaces.distributions import InputDistribution, quantile_function, range_of
from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.inputs.spaces.space import Space, as_space

FIRST_REACH = (
    4.0  # in standard deviations of an input's normal score: the first design's usual distance from the centre
)
# A model is surest of itself where it has not looked. So its sd is multiplied by each of these in turn: the larger
# ones find separate regions of failure. Tuned on the four branches.
INFLATIONS = (1.0, 1.0, 3.0)
SEARCHED_DEPARTURE = 2.0  # multiples of that sd, within which a point may be past the threshold
LEAST_FIRST_RUNS = 10
PARTICLES = 400
POINTS = 2**12
NODES = 384
CONFIRMING = 2 * len(INFLATIONS)  # runs between the two narrow intervals that end a campaign
LEAST_KEPT = 0.01  # the chance of keeping the constraints, below which too few draws do
ROUGH_POINTS = 256  # of a quick look at the chance
ROUGH_PATHS = 50
ROUGHNESS = 0.15  # the relative error of that look


def uncertain_space(inputs: Any) -> tuple[Space, InputDistribution]:
    """Return the space that holds all but the farthest tails of some inputs, and how they vary in it."""
    if not isinstance(inputs, Mapping):
        raise ValueError(
            'goal="exceedance" needs a dict from the inputs to SciPy distributions, as in {"load": stats.norm(3000, '
            "300)}. A range stands for a uniform one."
        )
    space = as_space({name: range_of(name, one) if quantile_function(one) else one for name, one in inputs.items()})
    kinds = dict(zip(space.labels, space.inputs, strict=True))
    return space, InputDistribution.of(
        space, {name: one if quantile_function(one) else kinds[name] for name, one in inputs.items()}
    )


def check_likely_kept(space: Space, distribution: InputDistribution) -> None:
    """Refuse constraints on which a chance cannot be made conditional, such as an equality."""
    if (chance := chance_of_keeping(space, distribution)) < LEAST_KEPT:
        raise ValueError(
            f"The inputs' distributions keep the input_constraints with a chance of only {chance:.2g}. Give "
            "distributions that keep them, or let the simulator work out an input that follows from the others."
        )


@dataclass(frozen=True)
class UncertainDomain(Domain):
    """A space whose designs fill the inputs' normal scores, well into the tails, and not their ranges."""

    distribution: InputDistribution

    def _spread(self, U: Tensor) -> Tensor:
        half_width = FIRST_REACH * min(math.sqrt(3 / self.space.dimension), 1)
        return self.inside(self.distribution.from_normal(half_width * (2 * U - 1)))

    def design(self, n: int, seed: int) -> Tensor:
        cube = Space((Real(0, 1),) * len(self.space.inputs))
        return self._spread(maxpro(n, cube, seed).to(self.device))

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        cube = Domain(Space((Real(0, 1),) * len(self.space.inputs)), self.device)
        points = self._spread(cube.options(spent, rng))
        return points if len(points) else super().options(spent, rng)


class Exceedance(Goal):
    """Each run removes the most uncertainty about which side of the threshold the likely points are on.

    A point counts by its probability, times its chance of being misjudged. A run gains the share of that point's
    variance that it removes.
    """

    takes_threshold = True

    def __init__(self, spec: GoalSpec) -> None:
        super().__init__(spec)
        self._latest: tuple[Model, Estimate] | None = None
        self._first_narrow: tuple[int, Estimate] | None = None

    def domain(self, bounds: Array | None, candidates: Array | None, input_constraints: Sequence[str] | None) -> Domain:
        if candidates is not None:
            raise ValueError('goal="exceedance" chooses its runs from the distributions. Leave out candidates.')
        space, distribution = uncertain_space(bounds)
        domain = super().domain(space, None, input_constraints)
        check_likely_kept(domain.space, distribution)
        return UncertainDomain(domain.space, domain.device, distribution)

    def first_design(self, d: int, budget: int | None, most_for_search: int | None) -> int:
        return max(2 * d + 2, LEAST_FIRST_RUNS)

    def _event(self, model: Model, domain: Domain) -> Event:
        """Return that whose chance is wanted."""
        check_unbatched(model)
        assert self.spec.threshold is not None
        assert isinstance(domain, UncertainDomain)
        return Event(model, domain.distribution, self.spec.threshold, within=domain.space)

    @torch.no_grad()
    def target(self, step: Step) -> Target:
        assert isinstance(step.domain, UncertainDomain)
        event = self._event(step.model, step.domain)
        belief = belief_of(step.model)
        inflation = INFLATIONS[step.number % len(INFLATIONS)]
        region = event.region(SEARCHED_DEPARTURE * inflation, PARTICLES, step.rng)
        Z, weights = Proposal.covering([region], step.rng).draw(POINTS, step.rng)
        X = step.domain.distribution.from_normal(Z)
        mean, variance = belief.moments(X)
        log_weights = (weights * event.is_possible(X)).log()
        if belief.reaches(event.threshold):
            gaps = (mean - belief.latent_value(event.threshold)).abs() / (inflation * variance.sqrt() + TINY)
            log_weights = log_weights + torch.special.log_ndtr(-gaps.clamp_max(1e6))
        drawn = step.rng.choice(POINTS, NODES, p=log_weights.softmax(0).cpu().numpy())
        nodes, counts = X.new_tensor(drawn).long().unique(return_counts=True)
        criterion = IMSPE(
            step.model, points=X[nodes], weights=counts / variance[nodes], X_pending=self.waiting(step.history)
        )
        likeliest = log_weights.topk(NODES).indices
        return Target(
            criterion, options=step.domain.inside(X[torch.cat([nodes, likeliest]).unique()]), scores_levels=True
        )

    def _model(self, evidence: Evidence) -> Model:
        return evidence.model_of(self.spec.target(list(evidence.history.outputs)))

    def exceedance(self, evidence: Evidence) -> Estimate:
        model = self._model(evidence)
        if self._latest is None or self._latest[0] is not model:
            self._latest = model, self._event(model, evidence.domain).chance(0.95, evidence.seed)
        return self._latest[1]

    def has_reached(self, evidence: Evidence, target: float) -> bool:
        """Say whether the interval is narrow, and was so and had the same chance some runs ago.

        The runs in between have looked for further regions of failure.
        """
        chosen = len(evidence.history.X) - evidence.n_initial
        if chosen < CONFIRMING or (self._first_narrow and chosen < self._first_narrow[0] + CONFIRMING):
            return False
        event = self._event(self._model(evidence), evidence.domain)
        with warnings.catch_warnings(action="ignore", category=InputDataWarning):  # more runs may yet mend that
            rough = event.chance(0.95, evidence.seed, ROUGH_POINTS, ROUGH_PATHS)
            if not _is_narrow(rough, target + ROUGHNESS) or not _is_narrow(chance := self.exceedance(evidence), target):
                self._first_narrow = None
                return False
        earlier = self._first_narrow
        self._first_narrow = (chosen, chance)
        return earlier is not None and bool((earlier[1].value - chance.value).abs() <= target * chance.value)


def _is_narrow(chance: Estimate, target: float) -> bool:
    return bool(chance.upper - chance.lower < 2 * target * chance.value)
