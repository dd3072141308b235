"""A model's repr: its size, its settings and what was fitted."""

from typing import Any

import torch
from torch import Tensor

from hrk_torch.models.state import ModelState
from hrk_torch.modules.kernels import NamedKernel

MOST_SHOWN = 12  # of a tensor's values


@torch.no_grad()
def describe(model: ModelState, further: dict[str, Any]) -> str:
    """Return the repr. `scale` is the least and the greatest over the sites, or each member's constant."""
    runs, settings, kernel = model._runs, model._settings, model.covar_module
    deviation = kernel.outputscale.sqrt()[..., None] * model._units.affine(runs.X)[1]
    scale = deviation * kernel.relative_scale(model._sites())
    values = kernel.base_kernel.values() if isinstance(kernel.base_kernel, NamedKernel) else None
    facts = {
        "runs": runs.X.shape[-2],
        "sites": len(runs.sites.first),
        "inputs": runs.X.shape[-1],
        "outputs": model.num_outputs,
        "batch": tuple(model.batch_shape) or None,
        "kernel": settings.kernel or type(kernel.base_kernel).__name__,
        "trend": settings.trend or "custom",
        "noise": settings.noise,
        "noise_varies": model.noise_varies if settings.noise == "varying" else None,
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
