"""Cutting a model's modules down to some of its outputs."""

from dataclasses import replace

import torch
from gpytorch.kernels import Kernel

from hrk_torch.models.state import ModelState
from hrk_torch.modules.state import assign, own_tensors


def keep_outputs(model: ModelState, indices: list[int]) -> None:
    """Keep the parameters of the given outputs, in place. The outputs are the last batch dimension."""
    kernel, leading = model.covar_module, model.log_nugget.shape[:-1]
    where = (*[slice(None)] * len(leading), indices if len(indices) > 1 else indices[0])
    batch_shape = torch.Size([*leading, len(indices)] if len(indices) > 1 else leading)
    batched = [part for part in kernel.modules() if isinstance(part, Kernel) and part._batch_shape]
    owners: list[torch.nn.Module] = [model, kernel.scale, model.mean_module, *batched]
    for module in [*owners, model.noise_module] if model._settings.noise == "varying" else owners:
        for _, tensor in own_tensors(module):
            if tensor.is_floating_point():
                assign(tensor, tensor[where])
    for part in batched:
        part.batch_shape = batch_shape
    if model._settings.lengthscale is not None:
        model._settings = replace(model._settings, lengthscale=model.lengthscale)
    if (transform := model._units.outcome_transform) is not None:
        model.outcome_transform = transform.subset_output(indices)
