"""Choosing the level of a run as well as its point.

A goal's criterion gives the gain of a run at the last level. A cheaper run at the same point has the share of that gain
by which it would lower the variance there: its squared posterior correlation with the last level (Huang, Allen, Notz
and Miller 2006). The run with the most gain for its cost is made.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from botorch.exceptions import BotorchWarning
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.belief import Belief, belief_of
from hrk_torch.campaign.presets import Preset
from hrk_torch.campaign.proposing.policy import Policy
from hrk_torch.campaign.proposing.searches import weighted
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.costs import Costs
from hrk_torch.campaign.records.ledger import History
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.emulator.encoding import run_levels

# All by judgement. Choosing a run takes time too, and every run slows the model, so none counts as cheaper than this.
LEAST_COST = 0.03
# Only runs at the last level show how the levels differ. With few, a model overrates the others.
LEAST_LAST_RUNS = 3
LEAST_LAST_SHARE = 0.4
LEAST_CHEAP_RUNS = 2  # of each cheaper level, in the first design
MOST_CHEAP_PER_INPUT = 10  # likewise
OPTIONS = 256  # points of each cheaper level that are scored


@dataclass(frozen=True)
class FidelityPolicy(Policy):
    """The policy in a space with a fidelity. `n_initial` and a budget count runs of the last level, or their cost."""

    @property
    def _costs(self) -> Costs:
        return self.modeller.ledger.costs

    def first_design(self, preset: Preset, budget: int | None = None) -> int:
        d = self.domain.space.dimension
        return min(super().first_design(preset, budget), 2 * d + 4 if budget is None else math.ceil(budget / 2))

    def propose(self, history: History, number: int, budget: float, size: int) -> Tensor:
        """Choose one run at a time, since each has its own level and cost."""
        return super().propose(history, number, budget, 1)

    def _affordable(self, history: History, budget: float) -> dict[int, float]:
        """Return the cost of each cheaper level that leaves enough of the budget to end with a run of the last."""
        costs = self._costs
        left = budget - float(costs.at(history.started).sum()) - 1
        cheaper = enumerate(costs.of_level[:-1])
        return {level: cost for level, cost in cheaper if (1.0 if math.isnan(cost) else cost) <= left}

    def _first(self, history: History, useful: History, budget: float, rng: np.random.Generator) -> Tensor | None:
        """Spend half of the first design at the last level, and share the rest evenly among the others."""
        space = self.domain.space
        started = history.started
        last = started[space.is_at_last_level(started)]
        is_spent = self._costs.at(started).sum() >= self.n_initial
        if len(last) < (LEAST_LAST_RUNS if is_spent else max(self.n_initial // 2, LEAST_LAST_RUNS)):
            return self._fill_space(history._replace(X=last, pending=last[:0], failed=last[:0]), rng)
        share = 0.0 if is_spent else self.n_initial / 2 / (len(self._costs.of_level) - 1)
        for level, cost in self._affordable(history, budget).items():
            own = started[started[:, space.fidelity_column] == level]
            wanted = (
                0 if math.isnan(cost) else min(share // max(cost, LEAST_COST), MOST_CHEAP_PER_INPUT * space.dimension)
            )
            if len(own) < max(wanted, LEAST_CHEAP_RUNS) and (x := self._fill_level(level, own, last, rng)) is not None:
                return x
        has_model = space.is_at_last_level(useful.X).any() and len(useful.X) > 1
        return None if has_model else self._fill_space(history, rng)

    def _fill_level(self, level: int, own: Tensor, last: Tensor, rng: np.random.Generator) -> Tensor | None:
        """Repeat the points of the last level, where the difference shows best, and then fill the space."""
        for options in (self.domain.at_level(last, level), self.domain.level_options(level, rng)):
            if len(options) and (gaps := self.domain.gaps(options, own)).max() > 0:
                return options[gaps.argmax(), None]
        return None

    @torch.no_grad()
    def _cheaper(self, target: Target, step: Step, x: Tensor) -> Iterator[tuple[float, Tensor]]:
        """Yield each level's best run, after the logarithm of its gain for its cost over that of the run x."""
        space = self.domain.space
        score = weighted(target, step)
        pending = step.history.pending
        beliefs = [belief_of(model) for model in step.models.values()]
        beliefs = [belief.given(pending) if len(pending) else belief for belief in beliefs]
        for level, cost in self._affordable(step.history, step.budget).items():
            informed = [
                one for one, model in zip(beliefs, step.models.values(), strict=True) if _knows(model, level, step)
            ]
            options = self.domain.at_level(x, level)
            if target.options is not None:
                options = torch.cat([options, self.domain.at_level(target.options, level)])
            elif target.is_logarithm:
                options = torch.cat([options, self.domain.level_options(level, step.rng)[:OPTIONS]])
            options = options[step.allows(options)] if len(options) else options
            if math.isnan(cost) or not informed or not len(options):
                continue
            last = space.at_level(options)
            if target.scores_levels:
                gains = score(options[:, None]) - score(x[:, None])
            else:
                shares = torch.stack([_share(belief, options, last) for belief in informed])
                gains = (shares.sum(0) / len(beliefs) + TINY).log()
                gains = gains + score(last[:, None]) - score(x[:, None]) if target.is_logarithm else gains
            gain, best = gains.nan_to_num(-torch.inf).max(0)
            yield float(gain) - math.log(max(cost, LEAST_COST)), options[best, None]

    def _searched(self, target: Target, step: Step) -> Tensor:
        space = self.domain.space
        started = step.history.started
        x = super()._searched(target, step)
        if not space.is_at_last_level(x):  # a lookahead has chosen to repeat a cheaper run
            return x
        if all(map(math.isnan, self._costs.of_level[:-1])) and not len(step.history.pending):
            warnings.warn(
                "The fidelity has no costs, and the runs have no times, so only its last level is proposed. Pass "
                "Fidelity(levels, costs=...), or tell each run's seconds.",
                BotorchWarning,
                stacklevel=2,
            )
        spent = self._costs.at(started).clamp_min(LEAST_COST).sum()
        if space.is_at_last_level(started).sum() < LEAST_LAST_SHARE * spent:
            return x
        return max([(0.0, x), *self._cheaper(target, step, x)], key=lambda option: option[0])[1]


def _knows(model: Model, level: int, step: Step) -> bool:
    """Say whether a model uses the runs of a level. An `Emulator` may have set them aside."""
    return level in getattr(model, "modelled_levels", run_levels(step.domain.space, step.history.X))


def _share(belief: Belief, cheap: Tensor, last: Tensor) -> Tensor:
    """Return what each cheap run would take off the variance at the matching point, over what a run there would."""
    process = belief.process
    projection = process.project(belief.units.points(torch.stack([cheap, last], -2)))
    with_last = process.joint_covariance(projection)[..., 1]
    reductions = with_last.square() / (projection.variance + process.update_noise(projection))
    return (reductions[:, 0] / (reductions[:, 1] + TINY)).clamp_max(1)
