"""The scale on which each input is modelled."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.inputs.space import Categorical, Real, Space

LOG_FROM = 5.0  # the least ratio of an input's ends at which its logarithm is considered
LOG_REACH = 10.0  # the logarithm turns straight this many times below the runs, so that zero is a point like any other


@dataclass(frozen=True)
class Encoding:
    """Carries `batch x q x d` points to about the unit cube. Each level of a category gets a column, after the numbers.

    Attributes:
        space: The inputs.
        box: The `batch x 2 x k` range of the runs, in the k inputs that are numbers.
        is_log: `batch x 1 x k`: whether each is taken as its logarithm.
    """

    space: Space
    box: Tensor
    is_log: Tensor

    @classmethod
    def of(cls, space: Space, X: Tensor) -> Self:
        """Take the logarithms that the space asks for, and those in which the sites are more evenly spread."""
        numbers = X[..., numeric_columns(space)]
        box, even = input_box(numbers), (all_members(X.movedim(-2, 0)).to(X)[:, None] + 0.5) / X.shape[-2]

        def unevenness(is_log: Tensor) -> Tensor:
            return (cls(space, box, is_log).unit(numbers).sort(-2).values - even).square().sum(-2, keepdim=True)

        low, high = box.split(1, -2)
        possible, declared = (low > 0) & (high > LOG_FROM * low), [space.inputs[i].log for i in numeric_columns(space)]
        is_evener = possible & (unevenness(possible) < unevenness(torch.zeros_like(possible)))
        return cls(space, box, is_evener | (possible.new_tensor(declared) & (low > 0)))

    @classmethod
    def declared(cls, space: Space, device: torch.device) -> "Encoding":
        """Return the map that a space gives by itself, with no runs."""
        columns = numeric_columns(space)
        is_log = torch.tensor([[space.inputs[i].log for i in columns]], dtype=torch.bool, device=device)
        return cls(space, space.box(device)[:, columns], is_log)

    def logarithms(self, columns: int, clearance: float) -> Bend:
        """Return the bend of the encoded columns that takes the logarithm of every other positive input too.

        The pole stays `clearance` times the range away. Evenly spread runs tell nothing of what lies closer to it.
        """
        low, high = self.box.unbind(-2)
        gap = (low / (high - low)).clamp_min(clearance)
        strength = torch.where((low > 0) & ~self.is_log[..., 0, :], 1 / (gap + 0.5), 0.0).clamp_max(1.99)
        return Bend.on_unit_cube(torch.nn.functional.pad(strength, (0, columns - strength.shape[-1])))

    def unit(self, numbers: Tensor) -> Tensor:
        """Carry the numeric columns to the runs' unit cube."""
        low, high = self.box.split(1, -2)
        plain = (numbers - low) / (high - low)
        if not self.is_log.any():
            return plain
        ratio, span = numbers / torch.where(self.is_log, low, 1.0), torch.where(self.is_log, high / low, 2.0)
        curved = ratio.clamp_min(1 / LOG_REACH)
        return torch.where(self.is_log, (curved.log() + (ratio - curved) * LOG_REACH) / span.log(), plain)

    def for_outputs(self, X: Tensor) -> Tensor:
        """Encode `batch x m x q x d` points once, since every output has the same."""
        first = replace(self, box=self.box[..., :1, :, :], is_log=self.is_log[..., :1, :, :])(X[..., :1, :, :])
        return first.expand(*first.shape[:-3], self.box.shape[-3], -1, -1)

    def __call__(self, X: Tensor) -> Tensor:
        parts = [self.unit(X[..., numeric_columns(self.space)])]
        for i, one in enumerate(self.space.inputs):
            if isinstance(one, Categorical):
                levels = torch.arange(len(one.levels), device=X.device)[-1 if len(one.levels) == 2 else 0 :]
                parts.append((X[..., i, None].round() == levels).to(X).expand(*parts[0].shape[:-1], -1))
        return torch.cat(parts, -1)

    @property
    def level_columns(self) -> list[list[int]]:
        """The encoded columns of each category of two or more levels. One of two has only that of the second."""
        columns, first = [], len(numeric_columns(self.space))
        for one in self.space.inputs:
            if isinstance(one, Categorical):
                count = 1 if len(one.levels) == 2 else len(one.levels)
                if len(one.levels) > 1:
                    columns.append(list(range(first, first + count)))
                first += count
        return columns

    @property
    def continuous(self) -> tuple[int, ...]:
        """The columns in which there are points between the runs' values."""
        return tuple(k for k, i in enumerate(numeric_columns(self.space)) if type(self.space.inputs[i]) is Real)


def numeric_columns(space: Space) -> list[int]:
    """Return the positions of the inputs that are not categories."""
    return [i for i, one in enumerate(space.inputs) if not isinstance(one, Categorical)]
