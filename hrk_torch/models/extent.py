"""Whether points lie outside the runs."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.inputs.spaces.kinds import is_nominal
from hrk_torch.models.adapter.state import ModelState


class Extent(NamedTuple):
    """The values beyond which an input is outside the runs. Both are `batch x 1 x d`, and infinite for a category."""

    least: Tensor
    most: Tensor

    @classmethod
    def of(cls, model: ModelState, slack: float) -> "Extent":
        """Widen the runs' range by a share of it: in the logarithm, where the model takes one."""
        X = model.dataset.X.detach()
        has_range = len(model.dataset.groups.first) > 1
        low, high = X.aminmax(dim=-2, keepdim=True) if has_range else input_box(X).split(1, -2)
        inputs = model.reader.space.inputs
        logged = getattr(model, "logged_inputs", [])
        is_log = low.new_tensor([i in logged for i in range(len(inputs))]).bool() & (low > 0)
        factor = (high / low) ** slack
        margin = torch.where(low.new_tensor(list(map(is_nominal, inputs))).bool(), torch.inf, slack * (high - low))
        return cls(torch.where(is_log, low / factor, low - margin), torch.where(is_log, high * factor, high + margin))

    def excludes(self, X: Tensor) -> Tensor:
        """Say which entries of `batch x q x d` points lie outside."""
        return (self.least > X) | (self.most < X)
