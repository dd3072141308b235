"""Inputs that are too many to model one by one, such as a network's embedding, as their principal components."""

from collections.abc import Callable

import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.inputs.checks import check_limit
from hrk_torch.inputs.spaces.space import Space, numbers_only
from hrk_torch.modules.state import SizedByData

MOST_INPUTS = 300  # that are modelled one by one, with each level of a category as one
MOST_REDUCED = 4_096
MOST_COMPONENTS = 24
SITES_PER_COMPONENT = 4
LEFT_OUT = 1e-4  # the share of the inputs' variance at which further components are not worth a lengthscale
NEED = "principal components of the inputs"


def check_inputs(space: Space, may_reduce: bool) -> None:
    """Refuse more inputs than an `Emulator` can model."""
    most = MOST_REDUCED if may_reduce and space.is_plain else MOST_INPUTS
    check_limit(space.width, most, "train_X has {} inputs, counting each level of a category", "Drop some.")


class Reduction(SizedByData):
    """Carries `batch x q x d` points to the leading principal components of the sites, with each input over its range.

    Attributes:
        centre: The mean of the sites.
        directions: The `d x k` map from centred points to components.
        kept: The share of the sites' variance that the components hold.
    """

    centre: Tensor
    directions: Tensor
    kept: Tensor

    def __init__(self, sites: Tensor) -> None:
        super().__init__()
        rows = sites.detach().flatten(0, -2)
        centre = rows.mean(0)
        span = input_range(rows)[1]
        _, sizes, directions = torch.linalg.svd((rows - centre) / span, full_matrices=False)
        shares = (sizes.square().cumsum(0) / sizes.square().sum()).nan_to_num(1.0)
        needed = int((shares < 1 - LEFT_OUT).sum()) + 1
        count = min(needed, MOST_COMPONENTS, max(sites.shape[-2] // SITES_PER_COMPONENT, 1))
        self.register_buffer("centre", centre)
        self.register_buffer("directions", (directions[:count] / span).T.contiguous())
        self.register_buffer("kept", shares[count - 1].clone())

    @property
    def space(self) -> Space:
        """The components, as inputs."""
        return numbers_only(self.directions.shape[-1], None)

    def forward(self, X: Tensor) -> Tensor:
        return (X - self.centre) @ self.directions

    def followed_by(self, encode: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        """Return the encoded components of some points."""
        return encode(self(X))

    def in_words(self) -> str:
        """Say what is kept."""
        columns, count = self.directions.shape
        return (
            f"The {columns:,} inputs are reduced to {count} principal component(s), which hold {self.kept:.1%} of "
            "their variance. The effect of the rest counts as noise."
        )
