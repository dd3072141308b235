"""A space: named inputs, and the rules between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import Seed, sobol
from hrk_torch.inputs.arrays.checks import Array, as_bounds, listing
from hrk_torch.inputs.arrays.frames import column_names
from hrk_torch.inputs.arrays.rows import PLAIN_ROWS, RowForm
from hrk_torch.inputs.spaces.conditions import Conditions
from hrk_torch.inputs.spaces.constraints import Constraints, checked_constraints, no_point_keeps
from hrk_torch.inputs.spaces.feasible import EmptyRegion, Sampler
from hrk_torch.inputs.spaces.kinds import (
    KINDS,
    SCATTERS,
    Categorical,
    Fidelity,
    Held,
    Input,
    Level,
    Real,
    as_input,
    is_held,
    is_nominal,
)
from hrk_torch.inputs.spaces.points import PointParser, may_be_omitted


@dataclass(frozen=True)
class Space:
    """The inputs in order, their names if they have any, and the texts of the constraints between them.

    As a tensor, a point is in the user's units, and has a column for every input.
    """

    inputs: tuple[Input, ...]
    names: tuple[str, ...] | None = None
    constraints: tuple[str, ...] = ()

    def __deepcopy__(self, memo: dict[int, object]) -> "Space":
        return self  # it never changes, and what it has worked out is worth keeping

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """The names, or x1, x2 and so on."""
        return self.names or tuple(f"x{i + 1}" for i in range(len(self.inputs)))

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is no more than a box."""
        return not self.constraints and all(
            type(one) is Real and not (one.log or one.step or one.only_if) for one in self.inputs
        )

    @property
    def kinds(self) -> tuple[object, ...]:
        """What the inputs are, apart from their ranges."""
        return tuple(one if isinstance(one, Categorical) else (type(one), one.log) for one in self.inputs)

    @property
    def width(self) -> int:
        """The number of inputs, counting each level of a category that has no order."""
        return sum(int(one.high) + 1 if is_nominal(one) else 1 for one in self.inputs)

    @property
    def dimension(self) -> int:
        """The number of inputs that can be chosen."""
        dependents = len(self.rules.dependents) if self.constraints else 0
        return sum(not is_held(one) for one in self.inputs) - dependents

    @cached_property
    def fidelity_column(self) -> int | None:
        """The position of its `Fidelity`, if it has one."""
        columns = [i for i, one in enumerate(self.inputs) if isinstance(one, Fidelity)]
        if len(columns) > 1:
            raise ValueError(
                f"{listing(self.labels[i] for i in columns)} are each a Fidelity, and a space has at most one. "
                "Give one input a level for each combination."
            )
        return columns[0] if columns else None

    @property
    def fidelity(self) -> Fidelity | None:
        """That input."""
        return next((one for one in self.inputs if isinstance(one, Fidelity)), None)

    def at_level(self, X: Tensor, index: int = -1) -> Tensor:
        """Return the same points at one level of any fidelity, by default the last."""
        if self.fidelity is None:
            return X
        X = X.clone()
        X[..., self.fidelity_column] = index % len(self.fidelity.levels)
        return X

    def is_at_last_level(self, X: Tensor) -> Tensor:
        """Say which points are at the last level of the fidelity. With no fidelity, all are."""
        if self.fidelity is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return X[..., self.fidelity_column] == self.fidelity.high

    @cached_property
    def conditions(self) -> Conditions:
        """Where each input exists."""
        return Conditions(self.inputs, self.labels)

    @cached_property
    def rules(self) -> Constraints:
        """The constraints, as functions of points."""
        return Constraints(self.constraints, self.inputs, self.labels, self.conditions)

    def constrained(self, texts: Sequence[str] | str | None) -> "Space":
        """Return the part that keeps further constraints, which must not be empty."""
        further = [text for text in checked_constraints(texts) if text not in self.constraints]
        if not further:
            return self
        space = replace(self, constraints=(*self.constraints, *further))
        space.sample(1, 0, torch.device("cpu"))
        return space

    def box(self, device: torch.device | None = None) -> Tensor:
        """Return the `2 x d` bounds."""
        ends = [[one.low for one in self.inputs], [one.high for one in self.inputs]]
        return torch.tensor(ends, dtype=torch.float64, device=device)

    def from_unit(self, U: Tensor) -> Tensor:
        """Carry points from the unit cube into the box, without rounding past its faces.

        Equalities are solved as nearly as the box allows. `keeps` says which of the points keep all the constraints.
        """
        if self.is_plain:
            low, high = self.box(U.device)
            return (low + U * (high - low)).clamp(low, high)
        X = torch.stack([one.from_unit(u) for one, u in zip(self.inputs, U.unbind(-1), strict=True)], -1)
        return self.conditions.at_rest(self.rules.solved(X) if self.constraints else X)

    def to_unit(self, X: Tensor) -> Tensor:
        """Undo `from_unit`."""
        return torch.stack([one.to_unit(x) for one, x in zip(self.inputs, X.unbind(-1), strict=True)], -1)

    def keeps(self, X: Tensor, are_rounded: bool = False) -> Tensor:
        """Say which points keep the constraints: exactly, or but for the rounding of runs that users tell."""
        if not self.constraints:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return ~self.rules.violations(X.detach(), are_rounded).any(-1)

    def holds(self, X: Tensor) -> Tensor:
        """Say which runs lie in the space, but for rounding."""
        is_inside = torch.stack([one.holds(x) for one, x in zip(self.inputs, X.unbind(-1), strict=True)], -1)
        return is_inside.all(-1) & self.keeps(X, are_rounded=True)

    def not_held_in(self, X: Tensor) -> list[int]:
        """Return the positions of the held numbers that some of the points do not keep."""
        return [i for i, one in enumerate(self.inputs) if isinstance(one, Held) and not one.holds(X[..., i]).all()]

    def _violation(self, units: Tensor) -> Tensor:
        """Return the total violation of points that have only the coordinates on which it depends."""
        U = units.new_full((len(units), len(self.inputs)), 0.5)
        U[:, self.rules.columns] = units
        return self.rules.violations(self.from_unit(U)).sum(-1)

    @cached_property
    def _sampler(self) -> Sampler:
        try:
            return Sampler(self._violation, len(self.rules.columns))
        except EmptyRegion:
            raise no_point_keeps(self.constraints) from None

    def sample_unit(self, n: int, seed: Seed, device: torch.device) -> Tensor:
        """Return n points of the unit cube, which `from_unit` spreads evenly over the space."""
        U = sobol(n, len(self.inputs), seed, device)
        if self.constraints:
            U = U[np.random.default_rng(seed).permutation(n)]  # two Sobol sequences in step would be correlated
            U[:, self.rules.columns] = self._sampler.draw(n, seed).to(device)
        return U

    def sample(self, n: int, seed: Seed, device: torch.device) -> Tensor:
        """Return n points that are spread evenly over the space."""
        return self.from_unit(self.sample_unit(n, seed, device))

    def points(self, values: Array, name: str, device: torch.device | None = None, strict: bool = True) -> Tensor:
        """Return checked `batch x q x d` points. Columns are matched by name, and others are ignored.

        Unless `strict`, a category's index need not be whole, as in an optimiser's trials. Points that leave out
        the fidelity are at its last level.
        """
        return self._point_parser.read(values, name, device, strict)

    def runs(self, values: Array, name: str, device: torch.device | None = None) -> Tensor:
        """Return the same for runs that were made, which must state their level of any fidelity."""
        required = set(self.required)
        optional = [label for label in self.labels if label not in required]
        return replace(self._point_parser, optional=optional).read(values, name, device, strict=True)

    @cached_property
    def _point_parser(self) -> PointParser:
        optional = [label for label, one in zip(self.labels, self.inputs, strict=True) if may_be_omitted(one)]
        return PointParser(self.inputs, self.names, self.labels, self.conditions, self.fidelity_column, optional)

    @property
    def required(self) -> list[str]:
        """The inputs that every run must state."""
        pairs = zip(self.labels, self.inputs, strict=True)
        return [label for label, one in pairs if isinstance(one, Fidelity) or not may_be_omitted(one)]

    def values(self, X: Tensor) -> list[dict[str, Level]]:
        """Return every entry of `n x d` points as the user would write it."""
        return [
            {k: one.value(x) for k, one, x in zip(self.labels, self.inputs, row, strict=True)} for row in X.tolist()
        ]

    def records(self, X: Tensor) -> list[dict[str, Level]]:
        """Return the same without the inputs that do not exist: the runs as the user would write them."""
        return [
            dict(compress(row.items(), exists))
            for row, exists in zip(self.values(X), self.conditions.exist(X).tolist(), strict=True)
        ]

    def to_json(self) -> dict[str, Any]:
        """Return plain values, which `from_json` reads. Scatter belongs to a question, and is not kept with runs."""
        settings = ({k: v for k, v in one.settings().items() if k not in SCATTERS} for one in self.inputs)
        inputs = [{"kind": type(one).__name__, **own} for one, own in zip(self.inputs, settings, strict=True)]
        return {"names": self.names, "inputs": inputs, "constraints": self.constraints}

    @staticmethod
    def from_json(stored: dict[str, Any]) -> "Space":
        """Undo `to_json`."""
        inputs = (KINDS[one["kind"]](**{k: v for k, v in one.items() if k != "kind"}) for one in stored["inputs"])
        return Space(tuple(inputs), stored["names"] and tuple(stored["names"]), tuple(stored.get("constraints", ())))

    def renamed(self, names: Sequence[str]) -> "Space":
        """Return the same inputs under other names, without the rules that name them."""
        inputs = (replace(one, only_if=None) if one.only_if else one for one in self.inputs)
        return Space(tuple(inputs), tuple(names))

    def ordered_as(self, names: Sequence[str] | None) -> "Space":
        """Return the inputs in a model's order, where both have names."""
        if names is None or self.names in (None, tuple(names)):
            return self
        assert self.names is not None
        if set(names) != set(self.names):
            raise ValueError(f"bounds name {list(self.names)}, but the model's inputs are {list(names)}. Match them.")
        return replace(self, inputs=tuple(self.inputs[self.names.index(name)] for name in names), names=tuple(names))


def as_space(bounds: Any, dimension: int | None = None) -> Space:
    """Return the space of a dict of inputs, or of `2 x d` bounds."""
    if isinstance(bounds, Mapping):
        if not bounds or not all(isinstance(name, str) for name in bounds):
            raise ValueError('A space needs one or more inputs, each named by a string, as in {"T": (800, 1500)}.')
        bounds = Space(tuple(as_input(name, one) for name, one in bounds.items()), tuple(bounds))
        _ = bounds.conditions, bounds.fidelity_column  # which check themselves
    if not isinstance(bounds, Space):
        return Space(tuple(Real(*ends) for ends in as_bounds(bounds, dimension).T.tolist()), column_names(bounds))
    if dimension not in (None, len(bounds.inputs)):
        raise ValueError(f"The space has {len(bounds.inputs)} input(s), but there are {dimension}. Name each once.")
    return bounds


@dataclass(frozen=True)
class Reader:
    """Turns whatever a user passes for points into a checked tensor."""

    space: Space
    device: torch.device
    form: RowForm = PLAIN_ROWS

    def __call__(self, values: Array, name: str, strict: bool = True) -> Tensor:
        return self.space.points(self.form.flattened(values), name, self.device, strict)

    def runs(self, values: Array, name: str) -> Tensor:
        """Read the inputs of runs that were made."""
        return self.space.runs(self.form.flattened(values), name, self.device)

    def region(self, bounds: Any) -> Space:
        """Return the space of some bounds, which must suit the inputs. Named ones keep the same constraints."""
        region = as_space(bounds, len(self.space.inputs)).ordered_as(self.space.names)
        for label, own, other in zip(region.labels, self.space.inputs, region.inputs, strict=True):
            if isinstance(own, Categorical) and isinstance(other, Categorical) and own.levels != other.levels:
                raise ValueError(f"The levels of {label} must be the model's, in its order: {list(own.levels)}.")
        if region.names is None:
            return region
        return replace(region, constraints=tuple(dict.fromkeys([*self.space.constraints, *region.constraints])))


def numbers_only(dimension: int, names: tuple[str, ...] | None) -> Space:
    """Return a space of real inputs, whose ranges are of no account."""
    return Space((Real(0, 1),) * dimension, names)
