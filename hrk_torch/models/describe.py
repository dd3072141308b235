"""What a model says of its fit: its repr, and a warning of suspect runs."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.core.fitting.suspects import find_suspects
from hrk_torch.inputs.checks import listing
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.modules.kernels import NamedKernel

MOST_SHOWN = 12  # of a tensor's values
_NUMBERING: ContextVar[tuple[str, Sequence[int]] | None] = ContextVar("numbering", default=None)


@torch.no_grad()
def describe(model: ModelState, further: dict[str, Any]) -> str:
    """Return the repr. `scale` is the least and the greatest over the sites, or each member's constant."""
    data, settings, kernel = model.dataset, model.settings, model.covar_module
    deviation = kernel.outputscale.sqrt()[..., None] * model.units.affine(data.sites)[1]
    scale = kernel.relative_scale(model.units.transformed(data.sites[..., _some(model), :], training=True))
    scale = deviation[..., _some(model) if deviation.shape[-1] > 1 else slice(None)] * scale
    noise_sd = deviation[..., 0] * model.nugget.sqrt() * getattr(model, "found_noise", 1)
    values = kernel.base_kernel.values() if isinstance(kernel.base_kernel, NamedKernel) else None
    facts = {
        "runs": data.X.shape[-2],
        "sites": len(data.groups.first),
        "inputs": data.X.shape[-1],
        "outputs": model.num_outputs,
        "batch": tuple(model.batch_shape) or None,
        "solver": None if model.is_solved_exactly else f"Vecchia(neighbors={settings.neighbors})",
        "kernel": settings.kernel or type(kernel.base_kernel).__name__,
        "trend": settings.trend or "custom",
        "noise": _found_noise(model.found_noise) if hasattr(model, "found_noise") else settings.noise.name,
        "noise_sd": noise_sd if getattr(model, "found_noise", noise_sd.new_zeros(())).any() else None,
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


def _some(model: ModelState) -> Tensor | slice:
    among = model.solver.checked(model.dataset.sites)
    return slice(None) if among is None else among


def _found_noise(found: Tensor) -> str:
    kinds = ["constant" if noisy else "none" for noisy in found.flatten().tolist()]
    return f"{kinds[0] if len(set(kinds)) == 1 else f'[{listing(kinds, MOST_SHOWN)}]'} (found)"


@contextmanager
def numbering_rows(source: str, numbers: Sequence[int]) -> Iterator[None]:
    """Have warnings name the runs by their rows in a file."""
    token = _NUMBERING.set((source, numbers))
    try:
        yield
    finally:
        _NUMBERING.reset(token)


def row_numbering(model: ModelState) -> tuple[str, Sequence[int]]:
    """Return what the runs came from, and the number by which the user knows each."""
    return _NUMBERING.get() or ("train_Y, counting from 0", range(model.dataset.X.shape[-2]))


def suspect_notes(model: ModelState) -> dict[int, str]:
    """Describe each site that contradicts all the others. That takes the exact posterior of each output."""
    if not model.is_solved_exactly or model.process().couples_members:
        return {}
    process, data, units, numbers = model.process(merged=True), model.dataset, model.units, row_numbering(model)[1]
    notes: dict[int, str] = {}
    for member, site, expected in find_suspects(process.prior, process.sites):
        rows = (data.groups.of_run == site).nonzero()[:, 0].tolist()
        Y = units.to_members(data.Y).reshape(-1, data.Y.shape[-2])[member, rows].mean()
        others = units.to_members(units.values(data.sites, torch.full_like(process.sites.y, expected)))
        which = f" of member {tuple(map(int, np.unravel_index(member, model.member_shape)))}" * bool(model.member_shape)
        guess = others.reshape(-1, others.shape[-1])[member, site]
        note = f"row {listing(numbers[row] for row in rows)}{which} is {Y:.6g}, where the others suggest {guess:.3g}"
        notes[site] = f"{notes[site]}, {note}" if site in notes else note
    return notes


def warn_of_suspects(model: ModelState) -> None:
    """Name the rows that contradict all the others."""
    if notes := suspect_notes(model):
        warnings.warn(
            f"In {row_numbering(model)[0]}, {listing(notes.values(), 4)}. The fit is far worse for it. Correct or "
            "drop such a row if it is a mistake. If it is right, the response has a narrow feature there: "
            "add runs nearby.",
            InputDataWarning,
            stacklevel=3,
        )


def _show(value: Any) -> str:
    if not isinstance(value, Tensor):
        return str(value)
    words = [f"{x:.3g}" if isinstance(x, float) else str(x) for x in value.flatten()[:MOST_SHOWN].tolist()]
    return words[0] if len(words) == 1 else f"[{', '.join(words)}{', ...' * (value.numel() > MOST_SHOWN)}]"
