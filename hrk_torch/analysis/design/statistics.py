"""What decides a design: a statistic of each output that matters, over the scatter."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hrk_torch.acquisition.constrained import Limits
from hrk_torch.analysis.design.draws import WeightedDraws
from hrk_torch.analysis.design.requirements import SIGNS
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.models.observations.base import Distribution
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate

LEAST_RISK = 1e-15
# The output at `k x n` points, if the emulator errs by so many standard deviations; or on k paths, whatever the number.
Scenario = Callable[[float], Distribution]


class Assessed(NamedTuple):
    """A statistic of k designs, and the `k x n` shares that the draws have in it."""

    value: Tensor
    influence: Tensor


@dataclass(frozen=True)
class Statistic(ABC):
    """A function of the distribution of the one output of a model."""

    name: str
    model: Surrogate

    @cached_property
    def response(self) -> Response:
        """The model's."""
        return Response.of(self.model, merged=True)

    @property
    def has_random_runs(self) -> bool:
        """Whether the output is not settled by the inputs and the latent function."""
        return self.response.is_random or bool(self.response.units.observations.random_outputs())

    @property
    def needs_runs(self) -> bool:
        """Whether it is about runs, and not about their expected value."""
        return False

    @property
    def tail(self) -> float | None:
        """The reliability index of the tail that decides it, if one does."""
        return None

    @property
    def extra_scores(self) -> int:
        """How many normal scores it needs beside those of the inputs."""
        return 0

    def scenario(self, X: Tensor, has_error: bool) -> Scenario:
        """Evaluate the emulator at `n x d` points. Roughness counts as its error."""
        response = self.response
        if not has_error:
            central = response.central(X, self.needs_runs)
            return lambda _: central
        latent = response.at(X).latent
        sd = latent.total(not self.has_random_runs).sqrt()
        return lambda error: response.given(X, latent.mean + error * sd, self.needs_runs)

    def paths(self, count: int, rng: np.random.Generator) -> Callable[[Tensor], Scenario]:
        """Draw functions from the posterior."""
        return partial(_on_paths, self.response.paths(count, rng, self.needs_runs))

    @abstractmethod
    def assess(self, scenario: Scenario, draws: WeightedDraws, pessimism: float) -> Assessed:
        """Work it out, if the emulator errs by `pessimism` standard deviations in the unfavourable direction."""


def _on_paths(paths: Callable[[Tensor], Distribution], X: Tensor) -> Scenario:
    outputs = paths(X)
    return lambda _: outputs


def _by_design(values: Tensor, draws: WeightedDraws) -> Tensor:
    return values.reshape(-1, len(draws.weights))


def _mean(values: Tensor, draws: WeightedDraws) -> Assessed:
    return Assessed(values @ draws.weights, draws.weights.expand_as(values))


def _quantile(values: Tensor, draws: WeightedDraws, probability: float) -> Assessed:
    """Weights are summed from the nearer end, where they are accurate."""
    influence = draws.near_quantile(values if probability <= 0.5 else -values, min(probability, 1 - probability))
    return Assessed((influence * values).sum(-1), influence)


@dataclass(frozen=True)
class Cost(Statistic):
    """The mean or a quantile of the goal's output, or of its distance from a target. Less is better."""

    goal: str | float
    quantile: float | None

    @property
    def sign(self) -> int:
        """What turns it into the user's statistic."""
        return -SIGNS[self.goal] if isinstance(self.goal, str) else 1

    @property
    def needs_runs(self) -> bool:
        return self.quantile is not None and self.has_random_runs

    @property
    def extra_scores(self) -> int:
        return int(self.needs_runs)

    @property
    def tail(self) -> float | None:
        return None if self.quantile is None else abs(float(special.ndtri(self.quantile)))

    def _values(self, outputs: Distribution, draws: WeightedDraws) -> Tensor:
        scatter = None
        if self.needs_runs:
            shape = outputs.latent.mean.shape
            scatter = draws.scores[:, -1].repeat(shape.numel() // len(draws.weights)).view(shape)
        return _by_design(outputs.sample(scatter=scatter), draws)

    def assess(self, scenario: Scenario, draws: WeightedDraws, pessimism: float) -> Assessed:
        if isinstance(self.goal, str):
            values = self._values(scenario(self.sign * pessimism), draws)
        else:
            central = self._values(scenario(0.0), draws)
            shifted = self._values(scenario(abs(pessimism)), draws)
            values = (central - self.goal).abs() + math.copysign(1, pessimism) * (shifted - central).abs()
        found = _mean(values, draws) if self.quantile is None else _quantile(values, draws, self.quantile)
        return found._replace(value=self.sign * found.value)


@dataclass(frozen=True)
class Margin(Statistic):
    """How far inside its limits an output is: on average, or with a given reliability. It must not be negative."""

    limits: Limits
    reliability: float | None

    @property
    def needs_runs(self) -> bool:
        return self.reliability is not None and self.has_random_runs

    @property
    def tail(self) -> float | None:
        return None if self.reliability is None else float(special.ndtri(self.reliability))

    def _sides(self) -> list[tuple[int, float]]:
        return [(side, end) for side, end in zip((-1, 1), self.limits, strict=True) if end is not None]

    def _inside(self, scenario: Scenario, draws: WeightedDraws, pessimism: float) -> Tensor:
        """Return the `sides x k x n` distances inside each end."""
        gaps = (side * (end - scenario(side * pessimism).sample()) for side, end in self._sides())
        return torch.stack([_by_design(gap, draws) for gap in gaps])

    def failures(self, scenario: Scenario, draws: WeightedDraws, pessimism: float) -> Tensor:
        """Return the `k x n` chances of breaking the limits at each draw."""
        if not self.needs_runs:
            return (self._inside(scenario, draws, pessimism).amin(0) < 0).to(draws.weights)
        chances = []
        for side, end in self._sides():
            above = scenario(side * pessimism).chance_above(end if side > 0 else math.nextafter(end, -math.inf), True)
            chances.append(_by_design(above if side > 0 else 1 - above, draws))
        return torch.stack(chances).sum(0).clamp(0, 1)

    def assess(self, scenario: Scenario, draws: WeightedDraws, pessimism: float) -> Assessed:
        if self.needs_runs:  # a difference of reliability indices, which is smooth where runs are whole numbers
            assert self.tail is not None
            shares = self.failures(scenario, draws, pessimism).clamp(LEAST_RISK, 1 - LEAST_RISK) * draws.weights
            risk = shares.sum(-1)
            index = -torch.special.ndtri(risk.clamp(LEAST_RISK, 1 - LEAST_RISK))
            return Assessed(index - self.tail, shares / (shares.sum(-1, keepdim=True) + TINY))
        inside = self._inside(scenario, draws, pessimism)
        if self.reliability is not None:
            return _quantile(inside.amin(0), draws, 1 - self.reliability)
        return Assessed((inside @ draws.weights).amin(0), draws.weights.expand_as(inside[0]))
