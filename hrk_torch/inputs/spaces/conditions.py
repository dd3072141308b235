"""Inputs that exist only at some values of others."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.inputs.spaces.kinds import Categorical, Held, Input, Level, as_pairs

SAME_ENTRY = 1e-6  # relative to its size


class Existence(NamedTuple):
    """The input in `column` exists where each of its parents does, and has one of some entries. Elsewhere it rests."""

    column: int
    needs: tuple[tuple[int, tuple[float, ...]], ...]
    rest: float


def exist(X: Tensor, rules: Sequence[Existence]) -> Tensor:
    """Say which entries of `batch x d` points exist, given rules that each come after those of their parents."""
    columns = list(torch.ones_like(X, dtype=torch.bool).unbind(-1))
    for rule in rules:
        for parent, entries in rule.needs:
            is_met = torch.zeros_like(columns[parent])
            for entry in entries:
                is_met = is_met | ((X[..., parent] - entry).abs() <= SAME_ENTRY * abs(entry))
            columns[rule.column] = columns[rule.column] & columns[parent] & is_met
    return torch.stack(columns, -1)


def at_rest(X: Tensor, rules: Sequence[Existence]) -> Tensor:
    """Give the inputs that do not exist their middle values, so that equal runs are equal rows."""
    if not rules:
        return X
    exists = exist(X, rules)
    columns = list(X.unbind(-1))
    for rule in rules:
        columns[rule.column] = torch.where(exists[..., rule.column], columns[rule.column], rule.rest)
    return torch.stack(columns, -1)


class Conditions:
    """The checked `only_if` of some inputs. An input that does not exist rests at its middle value in a tensor."""

    def __init__(self, inputs: Sequence[Input], labels: Sequence[str]) -> None:
        self._inputs = inputs
        self._labels = labels
        needs = {i: self._needs_of(i) for i, one in enumerate(inputs) if one.only_if}
        try:
            order = list(TopologicalSorter(needs).static_order())
        except CycleError as error:
            circle = " and ".join(labels[i] for i in error.args[1][1:])
            raise ValueError(f"The only_if of {circle} goes round in a circle. Drop one.") from None
        self._needs = {i: needs[i] for i in order if i in needs}  # each input comes after those that it depends on
        self.rules = tuple(map(self._rule_of, self._needs))

    def _rule_of(self, i: int) -> Existence:
        middle = self._inputs[i].from_unit(torch.tensor(0.5, dtype=torch.float64, device="cpu"))
        return Existence(i, tuple((parent, tuple(own)) for parent, own in self._needs[i].items()), float(middle))

    def _needs_of(self, i: int) -> dict[int, list[float]]:
        """Return the entries that other columns must have."""
        needs = {}
        for name, values in as_pairs(self._inputs[i].only_if) or ():
            if name not in self._labels:
                raise ValueError(f"The only_if of {self._labels[i]} names {name!r}, which is no input. Correct it.")
            parent = self._labels.index(name)
            needs[parent] = [entry for value in values for entry in self._entries(parent, value, i)]
        return needs

    def _entries(self, parent: int, value: Level, child: int) -> list[float]:
        """Return a value as a tensor has it. A held input may be held at another, so that the child never exists."""
        one = self._inputs[parent]
        if isinstance(one, Categorical):
            if value in one.levels:
                return [one.levels.index(value)]
            if len(one.offered) == 1:
                return []
        elif one.is_discrete and not isinstance(value, str):
            is_value = isinstance(one, Held) or one.holds(torch.tensor(value, dtype=torch.float64, device="cpu"))
            if is_value:
                return [value]
        raise ValueError(
            f"The only_if of {self._labels[child]} needs {self._labels[parent]} = {value!r}, but that input is {one}. "
            "Name a level of a category, or a value of an input with steps."
        )

    def __bool__(self) -> bool:
        return bool(self._needs)

    def parents(self, columns: set[int]) -> set[int]:
        """Return the inputs that decide whether any of some exist."""
        direct = {parent for i in columns for parent in self._needs.get(i, ())}
        return direct | self.parents(direct) if direct else direct

    def exist(self, X: Tensor) -> Tensor:
        """Say which entries of `batch x d` points exist."""
        return exist(X, self.rules)

    def at_rest(self, X: Tensor) -> Tensor:
        """Give the others their middle values."""
        return at_rest(X, self.rules)
