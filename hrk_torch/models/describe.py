"""What a model says of its fit: its repr, and a warning of suspect runs."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.dataset import RowNames
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.modules.kernels import NamedKernel

MOST_SHOWN = 12  # of a tensor's values
_BY_POSITION = RowNames("your runs (the first is row 0)", range(sys.maxsize))
_NUMBERING: ContextVar[RowNames | None] = ContextVar("numbering", default=None)


@torch.no_grad()
def describe(model: ModelState, further: dict[str, Any]) -> str:
    """Return the repr. `scale` is the least and the greatest over the sites, or each member's constant."""
    data = model.dataset
    settings = model.settings
    kernel = model.covar_module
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
        "matern_share": values.shape[..., 0].sigmoid() if values and values.shape.numel() else None,
        "additive_share": (-values.shape[..., 1]).sigmoid() if values and values.shape.shape[-1] > 1 else None,
        "bend": values.bends[0].strength if values and values.bends else None,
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
    token = _NUMBERING.set(RowNames(source, numbers))
    try:
        yield
    finally:
        _NUMBERING.reset(token)


def row_numbering(model: ModelState) -> RowNames:
    """Return the names by which the user knows the runs."""
    return _NUMBERING.get() or model.dataset.row_names or _BY_POSITION


def rows_at(model: ModelState, site: int) -> str:
    """Name the rows of a site's runs, as the user knows them."""
    data = model.dataset
    numbers = row_numbering(model).labels
    return listing(numbers[data.rows[run]] for run in (data.groups.of_run == site).nonzero()[:, 0].tolist())


def suspect_notes(model: ModelState) -> dict[int, str]:
    """Describe each site that contradicts all the others."""
    data = model.dataset
    notes = dict[int, str]()
    for member, site, expected in model.suspects():
        Y = model.units.to_members(data.Y).reshape(-1, data.Y.shape[-2])[member, data.groups.of_run == site].nanmean()
        which = (
            f" of member {tuple(map(int, np.unravel_index(member, model.member_shape)))}" if model.member_shape else ""
        )
        if data.output_names and len(model.member_shape) == 1 and model.num_outputs > 1:
            which = f" of {data.output_names[member]}"
        note = f"row {rows_at(model, site)}{which} is {Y:.6g}, where the others suggest {expected:.3g}"
        notes[site] = f"{notes[site]}, {note}" if site in notes else note
    return notes


def warn_of_suspects(model: ModelState) -> None:
    """Name the rows that contradict all the others."""
    if notes := suspect_notes(model):
        warnings.warn(
            f"In {row_numbering(model).source}, {listing(notes.values(), 4)}. The fit is far worse for it. If it is a "
            "mistake, correct or drop the row, or use Emulator(..., robust=True). If it is right, the response has a "
            "narrow feature there: add runs nearby.",
            InputDataWarning,
            stacklevel=3,
        )


def warn_of_placeholders(model: ModelState) -> None:
    """Name the rows that look like a code for a failed run, in a model that takes every run as it is."""
    Y = model.dataset.Y
    source, numbers = row_numbering(model)
    columns = Y.movedim(-2, 0).flatten(1)
    if (found := find_placeholders(columns)).any():
        values = listing((f"{value:.6g}" for value in columns[found].unique().tolist()), 3)
        rows = listing(numbers[row] for row in found.any(-1).nonzero()[:, 0].tolist())
        warnings.warn(
            f"In {source}, row(s) {rows} hold {values}, which looks like a placeholder for a failed run, and would "
            "ruin the fit. Drop those rows, or use Emulator, which sets them aside.",
            InputDataWarning,
            stacklevel=3,
        )


def _show(value: Any) -> str:
    if not isinstance(value, Tensor):
        return str(value)
    words = [f"{x:.3g}" if isinstance(x, float) else str(x) for x in value.flatten()[:MOST_SHOWN].tolist()]
    if value.numel() > MOST_SHOWN:
        words.append("...")
    return words[0] if len(words) == 1 else f"[{', '.join(words)}]"
