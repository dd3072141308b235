"""The space in which a named correlation function's parameters are sought: its bounds and its prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.correlations import Correlation, Linearization, Radial, bend_inputs, bend_tangents
from hrk_torch.core.likelihood import Problem, least_nugget

BLEND_START, BLEND_RANGE = -4.0, (-25.0, 6.0)
BLEND_COST = 0.5  # of -log(Matern share): a pure Gaussian kernel is overconfident
NUGGET_COST = 2.0  # of log(nugget): without noise it rises only where the data insist
BEND_LIMIT, BEND_COST = 1.8, 2.5


class Parameters(NamedTuple):
    """A batch of kernel parameters: `batch x d` lengthscales, `batch x k` shapes, and `bend_inputs`'s bend."""

    lengthscale: Tensor
    shape: Tensor
    bend: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parameters":
        """Apply a function to each tensor."""
        bend = None if self.bend is None else function(self.bend)
        return Parameters(function(self.lengthscale), function(self.shape), bend)


@dataclass(frozen=True)
class Search:
    """What is to be estimated.

    Attributes:
        correlation: The correlation function.
        lengthscale: `batch x d` lengthscales to hold fixed.
        proportional_to: `batch x d` values, of which the lengthscales are then one common multiple.
        least_multiple: The lower bound of that multiple.
        ratio: A ratio g to hold fixed.
        bend: Whether to try bending the inputs.
    """

    correlation: Correlation
    lengthscale: Tensor | None = None
    proportional_to: Tensor | None = None
    least_multiple: float | None = None
    ratio: float | None = None
    bend: bool = False


def input_range(X: Tensor) -> tuple[Tensor, Tensor]:
    """Return the centre and the width of `input_box`."""
    low, high = input_box(X).unbind(-2)
    return (low + high) / 2, high - low


def input_box(X: Tensor) -> Tensor:
    """Return the `batch x 2 x d` box that holds the points. A constant input gets a width of 1."""
    low, high = X.amin(-2), X.amax(-2)
    return torch.stack([low - (high == low) / 2, high + (high == low) / 2], -2)


def ratio_range(problem: Problem, fixed: float | None) -> tuple[Tensor, Tensor, Tensor]:
    """Return the lower bound, the start and the upper bound of `log g`, each `batch x 1`."""
    level, least = torch.zeros_like(problem.y[..., :1]), least_nugget(problem.y.shape[-1])
    if fixed is not None:
        values = (max(fixed, 1e-300),) * 3
    elif problem.noise is None:
        values = least, least, 0.1
    elif problem.known_noise:
        spread = problem.y.var(-1, correction=0, keepdim=True) + problem.noise.amin(-1, keepdim=True)
        level, values = -torch.where(spread > 1e-60, spread, 1.0).log(), (1e-8, 1.0, 1e6)
    else:
        values = 1e-10, 0.05, 1e4
    lower, start, upper = (level + math.log(value) for value in values)
    return lower, start, upper


def nugget_cost(problem: Problem) -> float:
    """Return the weight of `log g` in the penalty."""
    return NUGGET_COST if problem.noise is None else 0.0


class Space:
    """Vectors of log lengthscales, shapes, bend strengths (if `bent`) and `log g`, in that order.

    Lengthscales are stored relative to the inputs' ranges, so that units do not matter.
    """

    def __init__(self, problem: Problem, search: Search, bent: bool = False) -> None:
        self.problem, self.search, self.bent = problem, search, bent
        n, d = problem.X.shape[-2:]
        self.centre, self.width = input_range(problem.X)
        self.tied = search.lengthscale if search.lengthscale is not None else search.proportional_to
        self.unit = self.width if self.tied is None else self.tied
        self.sizes = [d if self.tied is None else 1, search.correlation.num_shape, d * bent, 1]
        self.spacing = 0.35 * math.sqrt(d) * n ** (-1 / d)  # between neighbours in a space-filling design
        self.offset = (self.width / self.unit).log().mean(-1, keepdim=True)
        self.usual = self.offset + math.log(math.sqrt(d) / 2)

        shortest, longest = self.offset + math.log(self.spacing / (4 * math.sqrt(d))), self.offset + math.log(1000)
        if search.lengthscale is not None:
            shortest = longest = torch.zeros_like(shortest)
        elif search.least_multiple is not None:
            shortest = torch.full_like(shortest, math.log(search.least_multiple))
            longest = longest.maximum(shortest)
        least_ratio, self.first_ratio, most_ratio = ratio_range(problem, search.ratio)
        self.lower = self._join(shortest, BLEND_RANGE[0], -BEND_LIMIT, least_ratio)
        self.upper = self._join(longest, BLEND_RANGE[1], BEND_LIMIT, most_ratio)
        self.reach = self._join(1.25, 5.0, 1.0, 3.0)[0]

    def _join(self, *parts: Tensor | float) -> Tensor:
        y = self.problem.y
        columns = [
            part.expand(len(y), size) if isinstance(part, Tensor) else y.new_full((len(y), size), part)
            for part, size in zip(parts, self.sizes, strict=True)
        ]
        return torch.cat(columns, -1)

    def isotropic(self, multiple: float) -> Tensor:
        """Return the start whose lengthscales are `multiple` times the spacing of the design."""
        start = self._join(self.offset + math.log(multiple * self.spacing), BLEND_START, 0.0, self.first_ratio)
        return start.clamp(self.lower, self.upper)

    def pack(self, parameters: Parameters, ratio: Tensor) -> Tensor:
        """Return the nearest vector within the bounds."""
        lengths = (parameters.lengthscale / self.unit).log()
        lengths = lengths if self.tied is None else lengths.mean(-1, keepdim=True)
        strength = parameters.bend[:, 2] if self.bent and parameters.bend is not None else 0.0
        return self._join(lengths, parameters.shape, strength, ratio.log()[:, None]).clamp(self.lower, self.upper)

    def unpack(self, x: Tensor, members: Tensor) -> Parameters:
        """Return the kernel parameters in the given members' vectors."""
        lengths, shape, strength, _ = x.split_with_sizes(self.sizes, -1)
        bend = torch.stack([self.centre[members], self.width[members], strength], -2) if self.bent else None
        return Parameters(lengths.exp() * self.unit[members], shape, bend)

    def linearize(self, X: Tensor, parameters: Parameters) -> Linearization:
        """Return R, with its derivatives in the entries of the vector that precede `log g`."""
        correlation, lengthscale = self.search.correlation, parameters.lengthscale[:, None]
        if parameters.bend is not None and isinstance(correlation, Radial):
            points, tangents = (f(X, parameters.bend) / lengthscale for f in (bend_inputs, bend_tangents))
            return correlation.linearize(points, parameters.shape, tangents)
        full, d = correlation.linearize(X / lengthscale, parameters.shape), X.shape[-1]
        if self.tied is None:
            return full

        def differentiate(M: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            a, b = (torch.cat([t[..., :d].sum(-1, keepdim=True), t[..., d:]], -1) for t in full.differentiate(M, v))
            return a, b

        return Linearization(full.matrix, differentiate)

    def penalty(self, x: Tensor, members: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return minus twice the log prior, with its gradient and a positive diagonal for its Hessian.

        The prior on a log lengthscale is weak above the usual value, where an input may be idle, and
        firmer below it, where fits collapse to a flat mean with spikes.
        """
        lengths, shape, strength, log_ratio = x.split_with_sizes(self.sizes, -1)
        excess, share, cost = lengths - self.usual[members], shape.sigmoid(), nugget_cost(self.problem)
        firmness = torch.full_like(excess, 2 / 9).masked_fill_(excess < 0, 2.0)
        slope, rest = firmness * excess, BLEND_COST * (1 - share)
        terms = [
            (slope * excess / 2, slope, firmness),
            (-BLEND_COST * share.log(), -rest, rest * share),
            (cost * log_ratio, torch.full_like(log_ratio, cost), torch.zeros_like(log_ratio)),
        ]
        if self.bent:  # a smooth absolute value
            size = (strength * strength + 0.04).sqrt()
            terms.insert(2, (BEND_COST * (size - 0.2), BEND_COST * strength / size, BEND_COST / size))
        value, gradient, curvature = (torch.cat(parts, -1) for parts in zip(*terms, strict=True))
        return value.sum(-1), gradient, curvature
