"""The principal components to which releases up to 0.3.0 reduced an embedding. Only their stored models have any."""

from torch import Tensor

from hrk_torch.inputs.spaces.space import Space, numbers_only
from hrk_torch.modules.state import SizedByData

NEED = "principal components of the inputs"


class Reduction(SizedByData):
    """Carries `batch x q x d` points to some principal components, once a stored state is loaded into it.

    Attributes:
        centre: The mean of the sites.
        directions: The `d x k` map from centred points to components.
        kept: The share of the sites' variance that the components hold.
    """

    centre: Tensor
    directions: Tensor
    kept: Tensor

    def __init__(self, like: Tensor) -> None:
        super().__init__()
        self.register_buffer("centre", like.new_zeros(0))
        self.register_buffer("directions", like.new_zeros(0, 0))
        self.register_buffer("kept", like.new_zeros(()))

    @property
    def space(self) -> Space:
        """The components, as inputs."""
        return numbers_only(self.directions.shape[-1], None)

    def forward(self, X: Tensor) -> Tensor:
        return (X - self.centre) @ self.directions

    def in_words(self) -> str:
        """Say what is kept."""
        columns, count = self.directions.shape
        return (
            f"The {columns:,} inputs are reduced to {count} principal component(s), which hold {self.kept:.1%} of "
            "their variance. The effect of the rest counts as noise."
        )
