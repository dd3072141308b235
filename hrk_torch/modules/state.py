"""Writing, reading and freezing the state of modules."""

from copy import deepcopy
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

M = TypeVar("M", bound=nn.Module)


class SizedByData(nn.Module):
    """A module whose tensors take their size from the state that is loaded, so that n may differ."""

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        for name, tensor in own_tensors(self):
            stored = state_dict.get(prefix + name)
            if stored is not None and stored.dim() == tensor.dim():
                tensor.data = tensor.new_empty(stored.shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def own_tensors(module: nn.Module) -> list[tuple[str, Tensor]]:
    """Return the parameters and buffers of a module, without those of its children."""
    return [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]


def assign(tensor: Tensor, value: Tensor) -> None:
    """Give a parameter or a buffer a copy of `value`, whatever its size."""
    tensor.data = value.detach().clone(memory_format=torch.contiguous_format)


def frozen(module: M) -> M:
    """Return a copy in eval mode that shares the module's values but passes no gradient to them."""
    memo: dict[int, Any] = {id(p): nn.Parameter(p.detach(), requires_grad=False) for p in module.parameters()}
    return deepcopy(module, memo).eval()
