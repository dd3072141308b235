"""Designed inputs, each with its tolerance, beside uncertain ones that nobody chooses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from hrk_torch.inputs.spaces.distributions import Variation, quantile_function, range_of, variation_of
from hrk_torch.inputs.spaces.kinds import Real, has_scatter
from hrk_torch.inputs.spaces.space import Space, as_space

REACH = 5.0  # the normal score of a deviation, up to which the range of actual values is widened
LEAST_POSITIVE = 0.1  # of its least nominal value: the least actual value of an input that has `log=True`


def _entries(inputs: Any) -> Mapping[str, Any]:
    if isinstance(inputs, Space):
        return dict(zip(inputs.labels, inputs.inputs, strict=True))
    return inputs if isinstance(inputs, Mapping) else {}


def has_tolerances(inputs: Any) -> bool:
    """Say whether some input in a user's space has a scatter."""
    return any(map(has_scatter, _entries(inputs).values()))


def is_uncertain(inputs: Any) -> bool:
    """Say whether some input in a user's space has a scatter, or is a distribution."""
    return has_tolerances(inputs) or any(map(quantile_function, _entries(inputs).values()))


class _RandomInput(NamedTuple):
    """A column of the actual inputs, which is its nominal value times `1 + e`, or plus e. An uncertain one's is 0."""

    column: int
    deviation: Variation
    is_relative: bool = False

    def actual(self, nominal: Tensor, scores: Tensor) -> Tensor:
        deviation = self.deviation.from_unit(torch.special.ndtr(scores))
        return nominal * (1 + deviation) if self.is_relative else nominal + deviation


def _tolerance(column: int, name: str, one: Real) -> _RandomInput:
    given = one.relative_scatter if one.scatter is None else one.scatter
    deviation = variation_of(name, given if quantile_function(given) else stats.norm(0, given))
    return _RandomInput(column, deviation, one.scatter is None)


def _widened(one: Real, tolerance: _RandomInput) -> Real:
    ends = torch.tensor([[one.low], [one.high]], dtype=torch.float64, device="cpu")
    low, high = map(float, tolerance.actual(ends, ends.new_tensor([-REACH, REACH])).aminmax())
    low = max(low, LEAST_POSITIVE * one.low) if one.log else low
    return Real(min(low, one.low), max(high, one.high), one.log, only_if=one.only_if, unit=one.unit)


@dataclass(frozen=True)
class ScatteredSpace:
    """The nominal designs, and the actual runs that scatter about them.

    Attributes:
        nominal: The designed inputs, with the constraints between them.
        actual: All the inputs, over the ranges that runs may have. It keeps the constraints that no scatter can break.
        random: The r inputs that scatter or are uncertain.
    """

    nominal: Space
    actual: Space
    random: tuple[_RandomInput, ...]

    @classmethod
    def of(cls, inputs: Any, input_constraints: Sequence[str] | None) -> "ScatteredSpace":
        """Read a user's space, and the constraints on its designed inputs."""
        if not is_uncertain(inputs):
            space = as_space(inputs).constrained(input_constraints)
            return cls(space, space, ())
        entries = _entries(inputs)
        designed = {name: one for name, one in entries.items() if not quantile_function(one)}
        if not designed:
            raise ValueError("Every input is a distribution, so there is nothing to design. Give some a range.")
        own = inputs.constraints if isinstance(inputs, Space) else ()
        nominal = as_space(designed).constrained(own).constrained(input_constraints)
        actual = dict(entries)
        random = []
        for column, (name, one) in enumerate(entries.items()):
            if has_scatter(one):
                random.append(_tolerance(column, name, one))
                actual[name] = _widened(one, random[-1])
            elif name not in designed:
                random.append(_RandomInput(column, variation_of(name, one)))
                actual[name] = range_of(name, one)
        kept = [
            text
            for text in nominal.constraints
            if not any(has_scatter(nominal.inputs[i]) for i in replace(nominal, constraints=(text,)).rules.columns)
        ]
        return cls(nominal, as_space(actual).constrained(kept), tuple(random))

    @property
    def columns(self) -> list[int]:
        """The positions of the designed inputs among all."""
        return [self.actual.labels.index(name) for name in self.nominal.labels]

    def runs(self, designs: Tensor, scores: Tensor) -> Tensor:
        """Return the actual inputs of some designs, given the r normal scores of each. Their batches broadcast."""
        batch = torch.broadcast_shapes(designs.shape[:-1], scores.shape[:-1])
        X = designs.new_zeros(*batch, len(self.actual.inputs))
        X[..., self.columns] = designs
        for one, own in zip(self.random, scores.unbind(-1), strict=True):
            kind = self.actual.inputs[one.column]
            X[..., one.column] = one.actual(X[..., one.column], own).clamp_min(kind.low if kind.log else -torch.inf)
        return self.actual.conditions.at_rest(X)
