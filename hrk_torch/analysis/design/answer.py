"""The design that is recommended, with its chances checked apart from the search. `optimize` gives it for a model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from operator import add
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.analysis.design.problem import DesignProblem, Effort
from hrk_torch.analysis.design.requirements import (
    SIGNS,
    Requirements,
    checked_limits,
    checked_quantile,
    checked_reliability,
    is_target,
)
from hrk_torch.analysis.design.statistics import Margin, Statistic
from hrk_torch.analysis.sampling import SCRAMBLES, Estimate, check_unbatched, over_scrambles, own_space
from hrk_torch.core.numerics.batches import evenly
from hrk_torch.inputs.arrays.checks import check_choice, listing
from hrk_torch.inputs.spaces.constraints import checked_constraints
from hrk_torch.inputs.spaces.kinds import Level
from hrk_torch.inputs.spaces.scatter import ScatteredSpace
from hrk_torch.models.extent import Extent
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.words import chance_in_words, number

SEARCH = Effort(screened=512, starts=4, draws=256, precision=2e-3, iterations=14)
POLISH = SEARCH._replace(draws=2048, precision=3e-4, iterations=10)
CHECKED_DRAWS = 512  # in each scramble
PATHS = 160
LEVEL = 0.95
KNOWN = 128  # runs, from which the search starts too
# By judgement. A search is drawn to where the emulator flatters a design, so it assumes errors against the design: by
# so many standard deviations in the cost, and in a margin at first. That rises while the check finds too much risk.
COST_PESSIMISM = 0.5
MARGIN_PESSIMISM = 1.0
FURTHER_PESSIMISM = 0.75
SURE = 0.8  # the level of the check's interval, whose upper end must be within
SLACK = 1.1  # times the risk that is allowed
ROUNDS = 4


class NoReliableDesign(ValueError):
    """No design is known to keep the constraints."""


@dataclass(frozen=True)
class Design:
    """A recommended design. Printing it says the same in words.

    Attributes:
        inputs: Its nominal inputs, without the uncertain ones.
        statistic: The goal's mean or quantile there: a `value`, with the `lower` and `upper` ends of its 95% interval.
        chances: The same for the chance that it keeps each constraint. For a constraint that has no reliability, it is
            the chance that the output's expected value does.
        words: What the statistic is of.
        is_outside: Whether much of its scatter lies well outside the runs.
    """

    inputs: dict[str, Level]
    statistic: Estimate
    chances: dict[str, Estimate]
    words: str = field(repr=False)
    is_outside: bool = False

    def lines(self) -> list[str]:
        """Return a sentence on the goal, and one on each constraint."""
        value, lower, upper = (number(float(part), 5) for part in self.statistic)
        lines = [f"{self.words} is {value} (95% interval: {lower} to {upper})."]
        for name, chance in self.chances.items():
            value, lower, upper = (chance_in_words(float(part)) for part in chance)
            interval = "" if lower == upper else f" ({lower} to {upper})"
            lines.append(f"{name} keeps its limits with a chance of {value}{interval}.")
        if self.is_outside:
            lines.append("It lies well outside the runs, so those figures are guesses. Add runs there.")
        return lines

    def __str__(self) -> str:
        inputs = (
            f"  {name} = {x:.6g}" if isinstance(x, float) else f"  {name} = {x}" for name, x in self.inputs.items()
        )
        return "\n".join(["The best design:", *inputs, *self.lines()])


def _on_paths(problem: DesignProblem, statistic: Statistic, design: Tensor, rng: np.random.Generator) -> Tensor:
    """Return a cost, or a chance of breaking some limits, in each of `scrambles x paths`, from new draws."""
    centre = None
    if statistic.tail is not None:
        centre = problem.centre(statistic, design, problem.draws(statistic, 8 * CHECKED_DRAWS, rng), 0.0)
    paths = statistic.paths(PATHS, rng)
    results = []
    for _ in range(SCRAMBLES):
        draws = problem.draws(statistic, CHECKED_DRAWS, rng, centre)
        scenario = paths(problem.points(design[None], draws))
        if isinstance(statistic, Margin) and statistic.reliability is not None:
            results.append((statistic.failures(scenario, draws, 0.0) @ draws.weights).clamp(0, 1))
        else:
            results.append(statistic.assess(scenario, draws, 0.0).value)
    return torch.stack(results)


def _chance(problem: DesignProblem, margin: Margin, design: Tensor, rng: np.random.Generator) -> tuple[Estimate, bool]:
    """Return the chance of keeping some limits, and whether that is surely enough."""
    results = _on_paths(problem, margin, design, rng)
    if margin.reliability is None or not (problem.space.random or margin.needs_runs):
        share = (results.mean(0) >= 0 if margin.reliability is None else results.mean(0) == 0).to(results).mean()
        return Estimate(share, share, share), bool(share >= (margin.reliability or 0.5))
    risk, least, most = (part.clamp(0, 1) for part in over_scrambles(results, LEVEL, rng))
    is_sure = over_scrambles(results, SURE, rng).upper <= SLACK * (1 - margin.reliability)
    return Estimate(1 - risk, 1 - most, 1 - least), bool(is_sure)


def _in_words(problem: DesignProblem) -> str:
    cost = problem.cost
    what = cost.name if isinstance(cost.goal, str) else f"the distance of {cost.name} from {cost.goal:g}"
    if cost.quantile is not None:
        return f"The {cost.quantile:g} quantile of {what}"
    return f"The mean of {what}" if problem.space.random or cost.has_random_runs else f"The prediction of {what}"


def _is_outside(problem: DesignProblem, design: Tensor, rng: np.random.Generator) -> bool:
    model = problem.cost.model
    points = problem.points(design[None], problem.draws(problem.cost, CHECKED_DRAWS, rng))
    return bool(Extent.of(model, model.reach).excludes(points).any(-1).double().mean() > 0.5)


@torch.no_grad()
def recommend(problem: DesignProblem, known: Tensor, seed: int) -> Design:
    """Search from some known designs and from many others, and check the result on paths and on draws of its own."""
    rng = np.random.default_rng(seed)
    nominal = problem.space.nominal
    pessimisms = COST_PESSIMISM, *[MARGIN_PESSIMISM] * len(problem.margins)
    known = known[evenly(torch.arange(len(known), device=known.device), KNOWN)]
    solution = problem.solve(pessimisms, known, SEARCH, rng)
    for _ in range(ROUNDS):
        solution = problem.refine(
            problem.sample_average(pessimisms, POLISH.draws, rng, solution.point), solution.point, POLISH
        )
        design = nominal.from_unit(solution.point)
        checks = [_chance(problem, margin, design, rng) for margin in problem.margins]
        if solution.violation or all(is_sure for _, is_sure in checks):
            break
        further = [0.0, *(0.0 if is_sure else FURTHER_PESSIMISM for _, is_sure in checks)]
        pessimisms = tuple(map(add, pessimisms, further))
    statistic = over_scrambles(problem.cost.sign * _on_paths(problem, problem.cost, design, rng), LEVEL, rng)
    chances = {margin.name: chance for margin, (chance, _) in zip(problem.margins, checks, strict=True)}
    found = Design(
        nominal.records(design[None])[0], statistic, chances, _in_words(problem), _is_outside(problem, design, rng)
    )
    if doubtful := [margin.name for margin, (_, is_sure) in zip(problem.margins, checks, strict=True) if not is_sure]:
        nearest = {name: float(f"{x:.6g}") if isinstance(x, float) else x for name, x in found.inputs.items()}
        raise NoReliableDesign(
            f"No design is known to keep the limits on {listing(doubtful)} reliably enough. The nearest that was found "
            f"is {nearest}. {' '.join(found.lines()[1:])} Make more runs, widen the space, or ask for less."
        )
    return found


def _requirements(
    outputs: list[str],
    goal: Any,
    output: str | None,
    limits: dict[str, Limits],
    reliability: dict[str, float],
    quantile: Any,
) -> Requirements:
    if isinstance(goal, Mapping):
        if len(goal) != 1 or output is not None:
            raise ValueError("A goal that is a dict must name one output, in place of output=. Constrain the others.")
        ((output, goal),) = goal.items()
    if not is_target(goal):
        check_choice(goal, "goal", tuple(SIGNS))
    free = [name for name in outputs if name not in limits]
    if output is None and len(free) != 1:
        raise ValueError(
            f"The model has the outputs {listing(outputs)}. Pass the one that the goal is about as output=."
        )
    output = free[0] if output is None else output
    if unknown := [name for name in (output, *limits) if name not in outputs]:
        raise ValueError(f"The model has no output {listing(map(repr, unknown))}. Its outputs are {listing(outputs)}.")
    return Requirements(output, goal, checked_quantile(quantile), limits, reliability)


def optimize(
    model: Surrogate,
    space: Any = None,
    *,
    goal: str | Mapping[str, str | float] = "minimize",
    output: str | None = None,
    constraints: Mapping[str, Limits] | None = None,
    reliability: float | Mapping[str, float] | None = None,
    quantile: float | None = None,
    input_constraints: Sequence[str] | None = None,
    seed: int = 0,
) -> Design:
    """Return the best design that a fitted model knows of, with or without scatter. Print it to see how sure that is.

    Args:
        model: A fitted model.
        space: A dict with every input: a range, a `Real` with any `scatter`, a `Categorical`, a held value, or a SciPy
            distribution for one that is not ours to choose. The default is the model's own.
        goal: "minimize" or "maximize". Or a dict from one output to either, or to a target value.
        output: Which output the goal is about.
        constraints: A dict from outputs to the `(low, high)` that they must keep, with None for an open end.
        reliability: The chance with which each constraint must hold, over the scatter and over a random simulator's
            runs; or a dict of them. Without it, the constraints are on expected values.
        quantile: That of the goal's output which counts. None is its mean.
        input_constraints: What the nominal design must keep, such as `["h_tip <= h_root"]`, beside any
            constraints of the model's own space.
        seed: The same seed gives the same result.

    Raises:
        ValueError: If no design is known to be reliable enough. It names the nearest.

    Examples:
        >>> from hrk_torch import Emulator, Real, analysis, designs
        >>> from scipy import stats
        >>> area, load = (X := designs.maxpro(20, {"area": (2, 8), "load": (20, 80)}, seed=0)).T
        >>> model = Emulator({"area": area, "load": load}, {"mass": 3 * area, "stress": load / area}).fit()
        >>> space = {"area": Real(3, 7), "load": stats.norm(50, 5)}
        >>> design = analysis.optimize(model, space, constraints={"stress": (None, 12)}, reliability=0.977)
        >>> round(design.inputs["area"], 1)
        5.0
    """
    check_unbatched(model)
    if not model.is_fitted:
        raise ValueError("The model has not been fitted, so its parameters are guesses. Call model.fit() first.")
    rules = dict.fromkeys([*model.reader.space.constraints, *checked_constraints(input_constraints)])
    scattered = ScatteredSpace.of(own_space(model) if space is None else space, list(rules))
    limits = checked_limits(constraints)
    outputs = model.dataset.labels
    chances = checked_reliability(reliability, limits, bool(scattered.random))
    wanted = _requirements(outputs, goal, output, limits, chances, quantile)
    names = dict.fromkeys([wanted.output, *limits])
    models = {name: model.subset_output([outputs.index(name)]) for name in names}
    problem = DesignProblem.of(scattered, wanted, models)
    return recommend(problem, scattered.nominal.box(problem.device)[:0], seed)
