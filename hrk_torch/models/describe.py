"""A model's repr: its size, its settings and what was fitted."""

from typing import Any

import torch
from torch import Tensor

from hrk_torch.models.adapter.state import ModelState
from hrk_torch.modules.kernels import NamedKernel

MOST_SHOWN = 12  # of a tensor's values


@torch.no_grad()
def describe(model: ModelState, further: dict[str, Any]) -> str:
    """Return the repr. `scale` is the least and the greatest over the sites, or each member's constant."""
    data, settings, kernel = model.dataset, model.settings, model.covar_module
    deviation = kernel.outputscale.sqrt()[..., None] * model.units.affine(data.sites)[1]
    scale = deviation * kernel.relative_scale(model.units.transformed(data.sites, training=True))
    values = kernel.base_kernel.values() if isinstance(kernel.base_kernel, NamedKernel) else None
    facts = {
        "runs": data.X.shape[-2],
        "sites": len(data.groups.first),
        "inputs": data.X.shape[-1],
        "outputs": model.num_outputs,
        "batch": tuple(model.batch_shape) or None,
        "kernel": settings.kernel or type(kernel.base_kernel).__name__,
        "trend": settings.trend or "custom",
        "noise": settings.noise.name,
        "noise_varies": model.noise_varies if hasattr(model, "noise_module") else None,
        "lengthscale": model.lengthscale,
        "matern_share": values.shape.sigmoid() if values and values.shape.numel() else None,
        "bend": values.bend[..., 2, :] if values and values.bend is not None else None,
        "nugget": model.nugget,
        "scale": torch.stack(scale.aminmax()) if kernel.anchors.numel() else scale[..., 0],
        **further,
    }
    shown = (f"{name}={_show(value)}" for name, value in facts.items() if value is not None)
    return f"{type(model).__name__}({', '.join(shown)})"


def _show(value: Any) -> str:
    if not isinstance(value, Tensor):
        return str(value)
    words = [f"{x:.3g}" if isinstance(x, float) else str(x) for x in value.flatten()[:MOST_SHOWN].tolist()]
    return words[0] if len(words) == 1 else f"[{', '.join(words)}{', ...' * (value.numel() > MOST_SHOWN)}]"
