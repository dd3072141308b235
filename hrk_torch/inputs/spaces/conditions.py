"""Inputs that exist only at some values of others."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

import torch
from torch import Tensor

from hrk_torch.inputs.spaces.kinds import Categorical, Held, Input, Level, as_pairs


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
        exists = torch.ones_like(X, dtype=torch.bool)
        for i, needs in self._needs.items():
            for parent, entries in needs.items():
                is_met = torch.isclose(X[..., parent, None].detach(), X.new_tensor(entries), rtol=1e-6, atol=0).any(-1)
                exists[..., i] &= exists[..., parent] & is_met
        return exists

    def at_rest(self, X: Tensor) -> Tensor:
        """Give the inputs that do not exist their middle values, so that equal runs are equal rows."""
        if not self:
            return X
        middle = torch.stack([one.from_unit(X.new_tensor(0.5)) for one in self._inputs])
        return torch.where(self.exist(X), X, middle)
