"""How a campaign picks its next run: from a first design, and then by a goal and a search."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.maximize import Allowed, among_allowed
from hrk_torch.campaign.goals.base import Goal
from hrk_torch.campaign.goals.own import OwnCriterion
from hrk_torch.campaign.presets import Preset
from hrk_torch.campaign.proposing.domain import Domain, SpaceUsedUp
from hrk_torch.campaign.proposing.modeller import Modeller, seeded, without_contradicted
from hrk_torch.campaign.proposing.searches import Search
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.ledger import History
from hrk_torch.emulator.encoding import is_embedding

BATCH_SHARE = 0.1  # of the finished runs
EMBEDDING_DIMENSION = 2  # for the first design, since an embedding needs no run for each column


@dataclass(frozen=True)
class Policy:
    """A campaign's settings, and the choices that follow from them and the history alone."""

    domain: Domain
    goal: Goal
    searches: Sequence[Search]
    modeller: Modeller
    noisy: bool
    n_initial: int
    own_criterion: OwnCriterion | None = None

    def first_design(self, preset: Preset, budget: int | None = None) -> int:
        """Return the default of `n_initial`."""
        space = self.domain.space
        d = EMBEDDING_DIMENSION if is_embedding(space) else space.dimension
        return self.goal.first_design(d, budget, preset.most_for_search(d))

    def step_size(self, history: History) -> int:
        """Return how many runs to choose before any of them has ended. A few noisy runs hardly change the model."""
        return max(round(BATCH_SHARE * len(history.X)), 1) if self.noisy else 1

    def propose(self, history: History, number: int, budget: float, size: int) -> Tensor:
        """Return up to `size` runs, of which the first has the given number. The budget may be infinite."""
        has_own_parts = self.modeller.is_own or self.own_criterion is not None
        with seeded(self.modeller.ledger.seed, number, has_own_parts) as rng:
            x = self._preferred(history, number, budget, size, rng)
            if self._is_wasted(x, history):  # a search that is allowed no point takes any
                x = self._fill_space(history, rng)
        if self._is_wasted(x, history):
            raise SpaceUsedUp(
                "Every point of the space has been tried or proposed. Ask for fewer runs, widen the space, or pass "
                "noisy=True to repeat runs."
            )
        return x

    def _preferred(self, history: History, number: int, budget: float, size: int, rng: np.random.Generator) -> Tensor:
        names = self.goal.spec.needed(list(history.outputs), number) if len(history.X) else []
        useful = history.needing(names) if names else history
        if (x := self._first(history, useful, budget, rng)) is not None:
            return x

        models = {name: self.modeller.for_proposal(history, name) for name in names}
        joint_model = partial(self._joint_model, history, models)
        step = Step(
            without_contradicted(useful, models.values()),
            models,
            joint_model,
            self.domain,
            self.noisy,
            rng,
            budget,
            size,
        )
        if self.own_criterion is not None:
            return self._searched(self.own_criterion(step), step)
        if self.goal.is_blind(step):
            return step.repeated(self._fill_space(useful, rng, step.allows))
        return self._searched(self.goal.target(step), step)

    def _first(self, history: History, useful: History, budget: float, rng: np.random.Generator) -> Tensor | None:
        """Return the next run of the first design, or None if a model can take over."""
        least = max(min(self.n_initial, self.domain.space.dimension + 1), 2)
        if len(history.started) < self.n_initial or len(useful.X) < least:
            return self._fill_space(history, rng)
        return None

    def _searched(self, target: Target, step: Step) -> Tensor:
        found = (search(target, step) for search in self.searches)
        return next(x for x in found if x is not None)

    def _joint_model(self, history: History, models: dict[str, Model]) -> Model:
        is_all = self.goal.spec.serves_all(list(history.outputs))
        names = history.given_outputs if is_all else list(models)
        return models[names[0]] if len(names) == 1 else self.modeller.of(history, names)

    def _is_wasted(self, x: Tensor, history: History) -> bool:
        return not self.noisy and bool((x == history.started).all(-1).any())

    @cached_property
    def _design(self) -> Tensor:
        return self.goal.first_runs(self.domain, self.n_initial, self.modeller.ledger.seed)

    def _fill_space(self, history: History, rng: np.random.Generator, allowed: Allowed | None = None) -> Tensor:
        """Return the point farthest from all runs: of the first design while it lasts, and then of any."""
        started = history.started
        options = self._design if len(started) < self.n_initial else started[:0]
        if not (self.domain.gaps(options, started) > 0).any():
            options = self.domain.options(history.spent(self.noisy), rng)
        options = among_allowed(options, allowed)
        return options[self.domain.gaps(options, started).argmax(), None]
