"""The goals of the best feasible run, and of the Pareto front."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from hrk_torch.acquisition import ExpectedImprovement
from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.constrained import ConstrainedImprovement, Limited, guide
from hrk_torch.analysis.design.answer import Design
from hrk_torch.analysis.sampling import Estimate
from hrk_torch.campaign.goals.base import NO_BEST, RUNS_PER_INPUT, Best, Evidence, Goal
from hrk_torch.campaign.goals.incumbents import Incumbents
from hrk_torch.campaign.proposing.domain import Domain
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.ledger import History
from hrk_torch.models.surrogate import Surrogate

LEAST_FIRST_RUNS = 10
LEAST_UNDER_LIMITS = 14  # since only some of them are feasible. Tuned on the amplifier
BUDGET_PER_FIRST_RUN = 5
# Runs for each input, below which they are sparse. Under limits the first feasible runs are often in a poor basin, so
# the search turns wide sooner. Tuned on test functions, and on the amplifier.
SPARSE = 5
SPARSE_UNDER_LIMITS = 2
FINEST = 1e-9  # of a response, and
NOISY_WINDOW = 0.02  # of a noisy one's standard deviation: the least distance from a target that is sought
PROMISING = 3  # best runs, about which a search scatters further starts


class Optimization(Goal):
    """Some runs are better than others."""

    optimizes = True

    def first_design(self, d: int, budget: int | None, most_for_search: int | None) -> int:
        """An optimum needs no good fit everywhere, so most of the budget is left for the search."""
        if budget is None and most_for_search is None:
            return RUNS_PER_INPUT * d
        least = LEAST_UNDER_LIMITS if self.spec.constraints else LEAST_FIRST_RUNS
        return min(most_for_search or RUNS_PER_INPUT * d, max((budget or 0) // BUDGET_PER_FIRST_RUN, least))

    def first_runs(self, domain: Domain, count: int, seed: int) -> Tensor:
        """Begin at the centre, since ranges are often drawn about a good design."""
        return torch.cat([domain.centre, domain.design(count, seed)])

    def waiting(self, history: History) -> Tensor:
        return history.pending

    def _incumbents(self, step: Step) -> Incumbents:
        """If some inputs are given, the runs are judged by what they would give there."""
        history = step.history._replace(X=step.domain.moved(step.history.X))
        is_fitted = step.noisy or step.domain.free is not None
        return Incumbents.of(self.spec, history, step.domain.space, step.models.__getitem__ if is_fitted else None)

    def _final_incumbents(self, evidence: Evidence) -> Incumbents:
        model_of = evidence.model_of if evidence.noisy else None
        return Incumbents.of(self.spec, evidence.history, evidence.domain.space, model_of)

    @abstractmethod
    def _promising(self, incumbents: Incumbents) -> Incumbents:
        """Return the runs about which a search scatters further starts."""

    def _near(self, step: Step, incumbents: Incumbents) -> Tensor:
        promising = self._promising(incumbents).X
        return promising if len(promising) else step.history.X

    def near(self, step: Step) -> Tensor:
        return self._near(step, self._incumbents(step))

    def _improvement(self, step: Step, incumbents: Incumbents) -> Target:
        feasible = (incumbents.front() if step.number % 2 else incumbents).objectives
        limits = self.spec.constraints
        criterion = ConstrainedImprovement(step.models, incumbents.signs, limits, feasible, step.history.pending)
        objectives, limited, _ = criterion.before
        near = self._near(step, incumbents)
        if not limited:
            return Target(criterion, near)
        weights = step.rng.dirichlet([1.0] * len(objectives)).tolist()
        return Target(criterion, near, guide=guide(objectives, limited, weights))

    def progress(self, evidence: Evidence) -> str:
        return "" if evidence.noisy or not len(evidence.history.X) else self._final_incumbents(evidence).in_words()

    def front(self, evidence: Evidence) -> list[dict[str, Any]]:
        if not len(evidence.history.X):
            return []
        front = self._final_incumbents(evidence).front()
        outputs = {name: y.tolist() for name, y in front.outputs.items()}
        records = evidence.domain.space.records(front.X)
        return [run | {name: y[i] for name, y in outputs.items()} for i, run in enumerate(records)]


class Front(Optimization):
    """The feasible runs that no other beats.

    Volume is measured in turn from the worst feasible runs, which extends the front, and from its own ends, which fills
    it in. Either alone missed parts of some test fronts.
    """

    def _promising(self, incumbents: Incumbents) -> Incumbents:
        return incumbents.front()

    def target(self, step: Step) -> Target:
        return self._improvement(step, self._incumbents(step))

    def best(self, evidence: Evidence) -> Best:
        raise ValueError("With several goals no one run is best. See campaign.front.")


class SingleOptimum(Optimization):
    """The best feasible run."""

    def _promising(self, incumbents: Incumbents) -> Incumbents:
        return incumbents.leaders(PROMISING)

    def target(self, step: Step) -> Target:
        incumbents = self._incumbents(step)
        if self.spec.constraints or len(incumbents.X) < len(step.history.X) or step.domain.free is not None:
            target = self._improvement(step, incumbents)
        else:  # every run is feasible
            (sign,) = incumbents.signs.values()
            criterion = ExpectedImprovement(step.model, sign > 0, X_pending=step.history.pending)
            target = Target(criterion, self._near(step, incumbents))
        centre = incumbents.leaders(1).X[0] if len(incumbents.X) else None
        per_input = SPARSE_UNDER_LIMITS if self.spec.constraints else SPARSE
        return target._replace(centre=centre, is_sparse=step.number < per_input * step.domain.space.dimension)

    def best(self, evidence: Evidence) -> Best:
        if not len(evidence.history.X):
            raise ValueError(NO_BEST)
        best = self._final_incumbents(evidence).leaders(1)
        if not len(best.X):
            raise ValueError(
                "No run is feasible yet: none lies in the space and meets the constraints. "
                "Make more runs, or loosen them."
            )
        value = float(best.objectives)
        design = self._how_sure(evidence, best.X, value) if evidence.noisy else None
        return Best.of(evidence.in_users_form(best.X)[0], value, design)

    @torch.no_grad()
    def _how_sure(self, evidence: Evidence, X: Tensor, value: float) -> Design:
        """Return the interval of a noisy run's expected value, and the chances that the others keep their limits."""
        name = self.spec.target(list(evidence.history.outputs))
        model = evidence.model_of(name)
        if isinstance(model, Surrogate):
            lower, upper = (end.squeeze() for end in model.predict(X).interval())
        else:
            posterior = model.posterior(X)
            half_width = 1.96 * posterior.variance.sqrt().squeeze()
            lower = posterior.mean.squeeze() - half_width
            upper = posterior.mean.squeeze() + half_width
        chances = {}
        for other, limits in self.spec.constraints.items():
            chance = Limited.of(belief_of(evidence.model_of(other)), limits).log_chance(X)[0].exp()
            chances[other] = Estimate(chance, chance, chance)
        statistic = Estimate(X.new_tensor(value), lower, upper)
        return Design(evidence.domain.space.records(X)[0], statistic, chances, f"The mean of {name}")


class TargetValue(SingleOptimum):
    """The feasible run that is nearest a value. Each run has the best chance of halving the distance that is left."""

    def target(self, step: Step) -> Target:
        assert self.spec.threshold is not None
        incumbents = self._incumbents(step)
        (name,) = incumbents.signs
        y = incumbents.outputs[name] if len(incumbents.X) else step.history.outputs[name]
        half_width = max(float((y - self.spec.threshold).abs().min()) / 2, FINEST * (float(y.abs().max()) or 1.0))
        if step.noisy:
            half_width = max(half_width, NOISY_WINDOW * float(step.history.outputs[name].std()))
        window = {name: (self.spec.threshold - half_width, self.spec.threshold + half_width)}
        limits = {**self.spec.constraints, **window}
        criterion = ConstrainedImprovement(step.models, incumbents.signs, limits, y[:0, None], step.history.pending)
        return Target(criterion, self._near(step, incumbents))
