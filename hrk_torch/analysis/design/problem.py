"""A design problem on emulators, and the search for its solution."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.analysis.design.draws import WeightedDraws
from hrk_torch.analysis.design.requirements import Requirements
from hrk_torch.analysis.design.statistics import Assessed, Cost, Margin, Statistic
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.trust_region import Solution, descend
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical, Real, is_held
from hrk_torch.inputs.spaces.scatter import ScatteredSpace
from hrk_torch.models.surrogate import Surrogate

SCREENING_DRAWS = 32
DISTINCT = 0.15  # the least distance between two starts, in the unit cube
SOFT_PENALTY = 3.0  # of a margin's shortfall against the cost, each over its usual size, when further starts are picked
MOST_MOVES = 8  # of the inputs that are not continuous
MOST_NEIGHBOURS = 6  # of a solution, from which the other inputs are solved again
TOLERATED_FAILURES = 0.3  # the chance that a run at the nominal design fails


class Effort(NamedTuple):
    """The size of a search: the designs that are screened, the starts, the draws, and each descent's limits."""

    screened: int
    starts: int
    draws: int
    precision: float
    iterations: int


class SampleAverage(NamedTuple):
    """For each statistic, the standard deviations by which the emulator errs against a design, and the draws."""

    pessimisms: tuple[float, ...]
    samples: tuple[WeightedDraws, ...]


@dataclass(frozen=True)
class DesignProblem:
    """Minimise a cost, while some margins stay at or above zero.

    Attributes:
        space: The designs and their scatter.
        cost: The goal's statistic.
        margins: That of each constraint.
        failure: Gives the chance that a run fails, if any has.
    """

    space: ScatteredSpace
    cost: Cost
    margins: tuple[Margin, ...]
    failure: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(
        cls,
        space: ScatteredSpace,
        wanted: Requirements,
        models: Mapping[str, Surrogate],
        failure: Callable[[Tensor], Tensor] | None = None,
    ) -> "DesignProblem":
        """State it, given a model of each output that matters."""
        cost = Cost(wanted.output, models[wanted.output], wanted.goal, wanted.quantile)
        margins = (
            Margin(name, models[name], ends, wanted.reliability.get(name)) for name, ends in wanted.limits.items()
        )
        return cls(space, cost, tuple(margins), failure)

    @property
    def statistics(self) -> tuple[Statistic, ...]:
        """The cost, and then the margins."""
        return self.cost, *self.margins

    @property
    def device(self) -> torch.device:
        """That of the models."""
        return self.cost.model.dataset.X.device

    # ----- from designs to statistics

    @cached_property
    def _translation(self) -> list[tuple[int, Tensor | None]]:
        """For each of the models' inputs, its column in the space, and the model's number for each level there."""
        own = self.cost.model.reader.space
        actual = self.space.actual
        names = own.labels if actual.names else actual.labels
        if set(names) != set(actual.labels) or len(own.inputs) != len(actual.inputs):
            raise ValueError(
                f"The space has {listing(actual.labels)}, but the model {listing(own.labels)}. Match them."
            )
        translation = []
        for name, theirs in zip(names, own.inputs, strict=True):
            column = actual.labels.index(name)
            ours = actual.inputs[column]
            numbers = None
            if isinstance(theirs, Categorical) and ours != theirs:
                if not isinstance(ours, Categorical) or not set(ours.levels) <= set(theirs.levels):
                    raise ValueError(f"{name} must be a Categorical of some of {list(theirs.levels)}, as in the model.")
                numbers = torch.tensor(list(map(theirs.levels.index, ours.levels)), device=self.device)
            elif isinstance(ours, Categorical) and not isinstance(theirs, Categorical):
                if any(isinstance(level, str) for level in ours.levels):
                    raise ValueError(f"{name} has levels of text, but the model takes it as a number. Pass a range.")
                numbers = torch.tensor(ours.levels, dtype=torch.float64, device=self.device)
            translation.append((column, numbers))
        return translation

    def points(self, designs: Tensor, draws: WeightedDraws) -> Tensor:
        """Return the `k n x d` inputs of k designs at n draws, as the models take them."""
        X = self.space.runs(designs[:, None], draws.scores[:, : len(self.space.random)]).flatten(0, 1)
        columns = [X[:, i] if numbers is None else numbers[X[:, i].long()].to(X) for i, numbers in self._translation]
        return self.cost.model.reader(torch.stack(columns, -1), "A scattered design")

    def assess(self, statistic: Statistic, designs: Tensor, draws: WeightedDraws, pessimism: float) -> Assessed:
        """Return one statistic of `k x d` nominal designs."""
        return statistic.assess(statistic.scenario(self.points(designs, draws), bool(pessimism)), draws, pessimism)

    def draws(
        self, statistic: Statistic, count: int, rng: np.random.Generator, centre: Tensor | None = None
    ) -> WeightedDraws:
        """Return new draws that suit a statistic, given any centre of its tail."""
        plain = WeightedDraws.plain(count, len(self.space.random) + statistic.extra_scores, rng, self.device)
        return plain if statistic.tail is None else plain.towards(statistic.tail, centre)

    def centre(self, statistic: Statistic, design: Tensor, draws: WeightedDraws, pessimism: float) -> Tensor:
        """Return the mean of the scores that decide a statistic of one design."""
        return self.assess(statistic, design[None], draws, pessimism).influence[0] @ draws.scores

    def sample_average(
        self, pessimisms: tuple[float, ...], count: int, rng: np.random.Generator, at: Tensor | None
    ) -> SampleAverage:
        """Draw for each statistic: evenly, or about the tails of a point of the unit cube."""
        samples = []
        for statistic, pessimism in zip(self.statistics, pessimisms, strict=True):
            draws = self.draws(statistic, count, rng)
            if at is not None and statistic.tail is not None and draws.scores.numel():
                centre = self.centre(statistic, self.space.nominal.from_unit(at), draws, pessimism)
                draws = self.draws(statistic, count, rng, centre)
            samples.append(draws)
        return SampleAverage(pessimisms, tuple(samples))

    def values(self, sample_average: SampleAverage, U: Tensor) -> Tensor:
        """Return the cost and the margins at points of the unit cube. Those of the inputs and of failures come last."""
        nominal = self.space.nominal
        designs = nominal.from_unit(U)
        parts = zip(self.statistics, sample_average.samples, sample_average.pessimisms, strict=True)
        columns = [
            self.assess(statistic, designs, draws, pessimism).value[:, None] for statistic, draws, pessimism in parts
        ]
        if nominal.constraints:
            columns.append(nominal.rules.margins(designs))
        if self.failure is not None:
            centres = self.space.runs(designs, designs.new_zeros(len(self.space.random)))
            columns.append(TOLERATED_FAILURES - self.failure(centres)[:, None])
        return torch.cat(columns, -1)

    # ----- the search

    @cached_property
    def _cells(self) -> Tensor:
        """The width of each input's values in the unit cube. It is infinite for one that a descent cannot move."""
        nominal = self.space.nominal
        dependents = nominal.rules.dependents if nominal.constraints else []
        cells = [
            one.spacing / (one.high - one.low + one.spacing)
            if isinstance(one, Real) and i not in dependents
            else math.inf
            for i, one in enumerate(nominal.inputs)
        ]
        return torch.tensor(cells, dtype=torch.float64, device=self.device)

    def _starts(self, pessimisms: tuple[float, ...], known: Tensor, effort: Effort, rng: np.random.Generator) -> Tensor:
        """Return the best design of many, and others that are far from it and nearly feasible."""
        nominal = self.space.nominal
        U = torch.cat([nominal.to_unit(known).clamp(0, 1), nominal.sample_unit(effort.screened, rng, self.device)])
        values = self.values(self.sample_average(pessimisms, SCREENING_DRAWS, rng, None), U).nan_to_num()
        usual = (values - values.median(0).values).abs().median(0).values + 1e-6 * values.std(0) + TINY
        cost = values[:, 0] / usual[0]
        shortfall = (-values[:, 1:] / usual[1:]).clamp_min(0).sum(-1)
        chosen = [int(torch.where(shortfall > shortfall.min(), torch.inf, cost).argmin())]
        merits = cost + SOFT_PENALTY * shortfall
        while len(chosen) < effort.starts:
            merits = merits.masked_fill((U - U[chosen[-1]]).abs().amax(-1) < DISTINCT, torch.inf)
            if merits.isinf().all():
                break
            chosen.append(int(merits.argmin()))
        return U[chosen]

    def refine(
        self, sample_average: SampleAverage, start: Tensor, effort: Effort, cells: Tensor | None = None
    ) -> Solution:
        """Descend from a point of the unit cube. The constraints between the inputs are then kept exactly."""
        functions = partial(self.values, sample_average)
        found = descend(functions, start, self._cells if cells is None else cells, effort.precision, effort.iterations)
        nominal = self.space.nominal
        if nominal.keeps(nominal.from_unit(found.point)):
            return found
        inside = nominal.sample_unit(256, 0, self.device)
        shares = start.new_tensor(np.geomspace(1e-9, 1, 60))[:, None, None]
        path = torch.lerp(found.point, inside[(inside - found.point).norm(dim=-1).argsort()[:8]], shares).flatten(0, 1)
        point = path[nominal.keeps(nominal.from_unit(path)).int().argmax()]
        return found._replace(point=point, values=functions(point[None])[0])

    def _neighbours(self, u: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the points that differ in one level or by one step, each with the cells that hold that input there."""
        nominal = self.space.nominal
        x = nominal.from_unit(u).tolist()
        for i, one in enumerate(nominal.inputs):
            if not one.is_discrete or is_held(one):
                continue
            others = one.alternatives(x[i])
            if isinstance(one, Real):
                others = [value for value in others if abs(value - x[i]) < 1.5 * one.spacing]
            column = torch.arange(len(u), device=u.device) == i
            cells = self._cells.masked_fill(column, torch.inf)
            for other in others:
                yield torch.where(column, one.to_unit(u.new_tensor(other)), u), cells

    def _moved(
        self, sample_average: SampleAverage, best: Solution, effort: Effort, rng: np.random.Generator
    ) -> Solution:
        """Change one level or step at a time, and solve the other inputs again, until that gains nothing."""
        for _ in range(MOST_MOVES):
            neighbours = list(self._neighbours(best.point))
            some = (neighbours[i] for i in rng.permutation(len(neighbours))[: MOST_NEIGHBOURS * effort.starts])
            rival = min((self.refine(sample_average, u, effort, cells) for u, cells in some), key=_rank, default=best)
            if not rival.rank < best.rank:
                break
            best = rival
        return best

    @torch.no_grad()
    def solve(self, pessimisms: tuple[float, ...], known: Tensor, effort: Effort, rng: np.random.Generator) -> Solution:
        """Search the whole space, starting also from some known designs."""
        solutions = []
        for start in self._starts(pessimisms, known, effort, rng):
            solutions.append(self.refine(self.sample_average(pessimisms, effort.draws, rng, start), start, effort))
        best = min(solutions, key=_rank)
        if not any(one.is_discrete and not is_held(one) for one in self.space.nominal.inputs):
            return best
        sample_average = self.sample_average(pessimisms, effort.draws, rng, best.point)
        return self._moved(sample_average, self.refine(sample_average, best.point, effort), effort, rng)


def _rank(solution: Solution) -> tuple[float, float]:
    return solution.rank
