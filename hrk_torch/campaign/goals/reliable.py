"""The goal of the best design that still works under scatter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.decisive import WeightedNodes, WeightedVarianceReduction
from hrk_torch.analysis.design.answer import Design, recommend
from hrk_torch.analysis.design.problem import DesignProblem, Effort
from hrk_torch.analysis.design.requirements import Requirements
from hrk_torch.analysis.sampling import check_unbatched
from hrk_torch.campaign.goals.base import NO_BEST, Best, Evidence, Goal
from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.proposing.domain import OPTIONS, Domain
from hrk_torch.campaign.proposing.risk import Risk
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.campaign.records.ledger import History
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.trust_region import Solution
from hrk_torch.designs import maxpro
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.inputs.spaces.scatter import ScatteredSpace
from hrk_torch.inputs.spaces.space import Space

STEP = Effort(screened=128, starts=2, draws=96, precision=1e-2, iterations=7)
# By judgement: in turn, the standard deviations by which a step assumes that the emulator errs in a design's favour.
OPTIMISMS = (2.0, 0.0, 1.0)
LAST_STEPS = 3  # of a budget, which have no optimism, since no later run could follow up a find
NODES = 32  # of each output
JITTER = 0.05  # of each range, by which further options lie about a design
LATEST = 32  # runs, from which a search starts too
FIRST_REACH = 3.0  # the greatest normal score of an uncertain input in the first design
FIRST_SHARE = 0.45  # of the budget
FIRST_PER_INPUT = 5
NEAR = 2.0  # standard deviations of a margin, within which it may bind


@dataclass(frozen=True)
class ScatteredDomain(Domain):
    """The actual runs about the designs of a space. A first design has nominal values, and tails of the uncertain."""

    scattered: ScatteredSpace

    def _spread(self, sample: Callable[[Space], Tensor]) -> Tensor:
        nominal = self.scattered.nominal
        columns = self.scattered.columns
        uncertain = [i for i, one in enumerate(self.scattered.random) if one.column not in columns]
        names = *nominal.labels, *(self.space.labels[self.scattered.random[i].column] for i in uncertain)
        joint = Space(
            (*nominal.inputs, *[Real(-FIRST_REACH, FIRST_REACH)] * len(uncertain)), names, nominal.constraints
        )
        designs, own = sample(joint).to(self.device).tensor_split([len(columns)], -1)
        scores = designs.new_zeros(len(designs), len(self.scattered.random))
        scores[:, uncertain] = own
        return self.inside(self.scattered.runs(designs, scores))

    def design(self, n: int, seed: int) -> Tensor:
        return self._spread(lambda joint: maxpro(n, joint, seed))

    def options(self, spent: Tensor, rng: np.random.Generator) -> Tensor:
        return self._spread(lambda joint: joint.sample(OPTIONS, rng, self.device))


class ReliableDesign(Goal):
    """Each step finds a design that may be best, and makes the run that most settles its cost and binding limits."""

    optimizes = True

    def __init__(self, spec: GoalSpec) -> None:
        super().__init__(spec)
        self._latest: tuple[tuple[object, ...], Design] | None = None

    def domain(self, bounds: Array | None, candidates: Array | None, input_constraints: Sequence[str] | None) -> Domain:
        if candidates is not None:
            raise ValueError(
                "A design under scatter is chosen from a space, and not from a pool. Leave out candidates."
            )
        scattered = ScatteredSpace.of(bounds, input_constraints)
        if not scattered.nominal.dimension:
            raise ValueError("Every designed input is held, or follows from the constraints. Leave one free.")
        return ScatteredDomain(scattered.actual, scattered.actual.box().device, scattered)

    def first_design(self, d: int, budget: int | None, most_for_search: int | None) -> int:
        most = FIRST_PER_INPUT * (d + 1)
        return max(min(most, round(FIRST_SHARE * budget)), d + 2) if budget else most

    def _problem(
        self, history: History, model_of: Callable[[str], Model], domain: Domain, risk: Risk | None
    ) -> DesignProblem:
        assert isinstance(domain, ScatteredDomain)
        spec = self.spec
        names = spec.needed(list(history.outputs), 0)
        models = {name: model_of(name) for name in names}
        for model in models.values():
            check_unbatched(model)
        goal = spec.goal if spec.threshold is None else spec.threshold
        wanted = Requirements(names[0], goal, spec.quantile, spec.constraints, spec.reliability)
        space = replace(domain.scattered, actual=(domain.free or domain).space)
        return DesignProblem.of(space, wanted, models, None if risk is None else risk.chance)

    def _node_sets(self, problem: DesignProblem, solution: Solution, rng: np.random.Generator) -> list[WeightedNodes]:
        """An output counts by what its error could change in the cost, and a margin only as far as it may bind."""
        design = problem.space.nominal.from_unit(solution.point)[None]
        samples = problem.sample_average((0.0,) * len(problem.statistics), 4 * STEP.draws, rng, solution.point).samples
        node_sets = []
        for j, (statistic, draws) in enumerate(zip(problem.statistics, samples, strict=True)):
            points = problem.points(design, draws)
            scenario = statistic.scenario(points, has_error=True)
            better, central, worse = (statistic.assess(scenario, draws, pessimism) for pessimism in (-1.0, 0.0, 1.0))
            error = float((better.value - worse.value).abs()) / 2 + TINY
            clearance = max(float(central.value), 0.0) / (NEAR * error) if j else 0.0
            importance = error / float(solution.slopes[j]) * math.exp(-(min(clearance, 30) ** 2))
            shares = (better.influence + central.influence + worse.influence)[0]
            rows = rng.choice(len(points), NODES, p=(shares / shares.sum()).cpu().numpy())
            node_sets.append(WeightedNodes(statistic.model, points[np.unique(rows).tolist()], importance + TINY))
        return node_sets

    @torch.no_grad()
    def target(self, step: Step) -> Target:
        problem = self._problem(step.history, step.models.__getitem__, step.domain, step.risk)
        space = problem.space
        turn = len(step.history.started.unique(dim=0))
        optimism = 0.0 if step.budget - step.number <= LAST_STEPS else OPTIMISMS[turn % len(OPTIMISMS)]
        known = step.history.X[-LATEST:, space.columns]
        solution = problem.solve((-optimism,) * len(problem.statistics), known, STEP, step.rng)
        node_sets = self._node_sets(problem, solution, step.rng)

        moves = solution.point.new_tensor(step.rng.normal(0, JITTER, (NODES, len(solution.point))))
        designs = space.nominal.from_unit((solution.point + moves).clamp(0, 1))
        designs = designs[space.nominal.keeps(designs)]
        scores = designs.new_tensor(step.rng.normal(0, 1.5, (len(designs), len(space.random))))
        options = step.domain.inside(
            torch.cat([*(node_set.nodes for node_set in node_sets), space.runs(designs, scores)])
        )
        criterion = WeightedVarianceReduction(node_sets, self.waiting(step.history))
        return Target(criterion, options=options, scores_levels=True)

    def waiting(self, history: History) -> Tensor:
        return history.pending

    def _answer(self, evidence: Evidence) -> Design:
        history = evidence.history
        if not len(history.X):
            raise ValueError(NO_BEST)
        state = history.ids.tolist(), history.Y.nan_to_num().tolist(), len(history.failed)
        if self._latest is None or self._latest[0] != state:
            useful = history.needing(self.spec.needed(list(history.outputs), 0))
            risk = Risk(evidence.domain.space, useful) if len(useful.failed) else None
            problem = self._problem(history, evidence.model_of, evidence.domain, risk)
            self._latest = state, recommend(problem, history.X[:, problem.space.columns], evidence.seed)
        return self._latest[1]

    def best(self, evidence: Evidence) -> Best:
        design = self._answer(evidence)
        return Best.of(design.inputs, float(design.statistic.value), design)
