"""The transform of each input."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.fitting.embeddings import common_units
from hrk_torch.core.kernels.maps import Bend, Encoder
from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.batches import all_members, map_tensors
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.runs import Runs
from hrk_torch.core.tuning import EMBEDDINGS
from hrk_torch.inputs.arrays.checks import check_limit
from hrk_torch.inputs.spaces.inferring import spanning
from hrk_torch.inputs.spaces.kinds import Fidelity, Held, HeldLevel, Input, Real, is_nominal
from hrk_torch.inputs.spaces.space import Space

LOG_FROM = 5.0  # the least ratio of an input's ends at which its logarithm is considered


@dataclass(frozen=True)
class Encoding:
    """Carries `batch x q x d` points to about the unit cube. Each level of a category gets a column, after the numbers.

    Attributes:
        space: The inputs.
        box: The `batch x 2 x k` range of the runs, in the k inputs that are numbers.
        is_log: `batch x 1 x k`: whether each is taken as its logarithm.
        run_levels: The indices of the fidelity's levels that are modelled: the last, and those that have runs. None
            stands for all.
    """

    space: Space
    box: Tensor
    is_log: Tensor
    run_levels: Tensor | None = None

    @classmethod
    def of(cls, space: Space, X: Tensor) -> Self:
        """Take the logarithms that the space asks for, and those in which the sites are more evenly spread."""
        numbers = X[..., numeric_columns(space)]
        box = input_box(numbers)
        even = (all_members(X.movedim(-2, 0)).to(X)[:, None] + 0.5) / X.shape[-2]

        def unevenness(is_log: Tensor) -> Tensor:
            return (cls(space, box, is_log).unit(numbers).sort(-2).values - even).square().sum(-2, keepdim=True)

        low, high = box.split(1, -2)
        possible = (low > 0) & (high > LOG_FROM * low)
        declared = [space.inputs[i].log for i in numeric_columns(space)]
        possible &= not is_embedding(space)
        is_evener = possible & (unevenness(possible) < unevenness(torch.zeros_like(possible)))
        levels = None if space.fidelity is None else X.new_tensor(run_levels(space, X)).long()
        return cls(space, box, is_evener | (possible.new_tensor(declared) & (low > 0)), levels)

    @classmethod
    def declared(cls, space: Space, device: torch.device) -> "Encoding":
        """Return the map that a space gives by itself, with no runs."""
        columns = numeric_columns(space)
        is_log = torch.tensor([[space.inputs[i].log for i in columns]], dtype=torch.bool, device=device)
        return cls(space, input_box(space.box(device)[:, columns]), is_log)

    def logarithms(self, columns: int, clearance: float) -> Bend:
        """Return the bend of the encoded columns that takes the logarithm of every other positive input too.

        The pole stays `clearance` times the range away. Evenly spread runs tell nothing of what lies closer to it.
        """
        low, high = self.box.unbind(-2)
        gap = (low / (high - low)).clamp_min(clearance)
        strength = torch.where((low > 0) & ~self.is_log[..., 0, :], 1 / (gap + 0.5), 0.0).clamp_max(1.99)
        return Bend.on_unit_cube(torch.nn.functional.pad(strength, (0, columns - strength.shape[-1])))

    @cached_property
    def encoder(self) -> Encoder:
        """The map itself."""
        low, high = self.box.split(1, -2)
        span = torch.where(self.is_log, torch.where(self.is_log, high / low, 2.0).log(), high - low)
        encoder = Encoder(low, span, self.is_log if self.is_log.any() else None)
        pairs = self._coded
        if low.shape[-1] == len(self.space.inputs):
            return encoder
        table = torch.tensor(pairs, dtype=torch.long, device=low.device).view(-1, 2)
        categories, levels = table.T.contiguous()
        numbers = categories.new_tensor(numeric_columns(self.space))
        return encoder._replace(numbers=numbers, categories=categories, levels=levels)

    @property
    def is_embedding(self) -> bool:
        """Whether the inputs are too many to be modelled one by one."""
        return is_embedding(self.space)

    @property
    def common_units(self) -> Tensor | None:
        """The user's unit in each encoded column, if all are plain numbers that are alike."""
        if self.box.shape[-1] != self.space.width or self.is_log.any():
            return None
        return common_units(self.box, self.unit(self.box))

    def unit(self, numbers: Tensor) -> Tensor:
        """Carry the numeric columns to the runs' unit cube."""
        return self.encoder.unit(numbers)

    @cached_property
    def _of_first_output(self) -> Encoder:
        return map_tensors(lambda tensor: tensor[..., :1, :, :], self.encoder)

    def prepare(self) -> None:
        """Work out the maps now, and not on first use."""
        _ = self.layout, self._of_first_output if self.box.dim() > 2 else self.encoder

    def for_outputs(self, X: Tensor) -> Tensor:
        """Encode `batch x m x q x d` points once, since every output has the same."""
        first = self._of_first_output(X[..., :1, :, :])
        return first.expand(*first.shape[:-3], self.box.shape[-3], -1, -1)

    def __call__(self, X: Tensor) -> Tensor:
        return self.encoder(X)

    def _coded_levels(self, category: Input) -> list[int]:
        """Return the indices of the levels that have columns. Of two levels, only the second has."""
        levels = list(range(int(category.high) + 1))
        if isinstance(category, Fidelity) and self.run_levels is not None:
            levels = self.run_levels.tolist()
        if len(levels) == 2 or (len(levels) == 1 and isinstance(category, HeldLevel | Fidelity)):
            return levels[1:]
        return levels

    @cached_property
    def _coded(self) -> list[tuple[int, int]]:
        """The input and the level of each column after the numbers."""
        categories = [(i, one) for i, one in enumerate(self.space.inputs) if is_nominal(one)]
        return [(i, level) for i, one in categories for level in self._coded_levels(one)]

    def _columns_of(self, position: int | None) -> list[int]:
        first = len(numeric_columns(self.space))
        return [first + k for k, (i, _) in enumerate(self._coded) if i == position]

    @property
    def level_columns(self) -> list[list[int]]:
        """The encoded columns of each category of two or more levels. One of two has only that of the second."""
        columns = (self._columns_of(i) for i, one in enumerate(self.space.inputs) if is_nominal(one) and one.high)
        return [own for own in columns if own]

    @property
    def indicators(self) -> list[int]:
        """All those columns."""
        return [column for own in self.level_columns for column in own]

    def has_every_level(self, sites: Tensor) -> Tensor:
        """Say which members of a flat batch of encoded sites do. A trend has no estimate at a level with no run."""
        indicators = sites[..., self.indicators]
        return (indicators != indicators[:, :1]).any(-2).all(-1)

    @cached_property
    def layout(self) -> Layout:
        """The groups of encoded sites. Only a real input can be swept, and none of an embedding."""
        inputs = [self.space.inputs[i] for i in numeric_columns(self.space)]
        continuous = () if self.is_embedding else tuple(k for k, one in enumerate(inputs) if type(one) is Real)
        return Layout(continuous, tuple(self._columns_of(self.space.fidelity_column)))

    def runs(self, runs: Runs) -> Runs:
        """Return runs on the encoded inputs."""
        return replace(runs.moved(self), layout=self.layout)


def is_embedding(space: Space) -> bool:
    """Say whether some inputs are too many to be modelled one by one."""
    return space.width > EMBEDDINGS.most_free_inputs


def run_levels(space: Space, X: Tensor) -> list[int]:
    """Return the indices of the levels of any fidelity that some points have, and that of the last."""
    if space.fidelity is None:
        return []
    return sorted({*X[..., space.fidelity_column].detach().round().long().unique().tolist(), space.fidelity.high})


def with_varied_inputs(space: Space, X: Tensor) -> Space:
    """Return the space in which each held number that some runs do not keep is a range, and so is modelled."""
    varied = space.not_held_in(X)
    if not varied:
        return space
    inputs = list(space.inputs)
    for i in varied:
        inputs[i] = spanning(X[..., i].detach().cpu().numpy())
    return replace(space, inputs=tuple(inputs))


def numeric_columns(space: Space) -> list[int]:
    """Return the positions of the inputs that vary in some order. An ordered category is modelled by its index."""
    return [i for i, one in enumerate(space.inputs) if not is_nominal(one) and not isinstance(one, Held)]


def check_inputs(space: Space, has_gradients: bool = False, what: str = "train_X") -> None:
    """Refuse more inputs than an `Emulator` can model. Only plain numbers can be an embedding."""
    most = EMBEDDINGS.most_inputs if space.is_plain and not has_gradients else EMBEDDINGS.most_free_inputs
    check_limit(space.width, most, what + " has {} inputs, counting each level of a category", "Drop some.")
