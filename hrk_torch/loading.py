"""Reading a saved model."""

import os
from typing import Any

import torch

from hrk_torch.emulator import Emulator, reduction
from hrk_torch.emulator.forms import RELEASED_FORMS
from hrk_torch.emulator.storing import SIZES_NEED
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.arrays.rows import RowForm
from hrk_torch.inputs.runs.gradients import GRADIENTS_NEED
from hrk_torch.models import kriging, noisy
from hrk_torch.models.files import storage
from hrk_torch.models.files.transforms import OWN, rebuild
from hrk_torch.models.shp import SHP
from hrk_torch.models.surrogate import Surrogate

MODELS: dict[str, type[Surrogate]] = {
    model.__name__: model
    for model in (
        kriging.OrdinaryKriging,
        kriging.LimitKriging,
        kriging.RationalKriging,
        kriging.GeneralizedRationalKriging,
        kriging.HeteroskedasticRationalKriging,
        noisy.HomGP,
        noisy.HetGP,
        noisy.HomTP,
        noisy.HetTP,
        SHP,
        Emulator,
    )
}
KNOWN_NEEDS = {f"candidate {name}" for name in RELEASED_FORMS} | {reduction.NEED, SIZES_NEED, GRADIENTS_NEED}


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu", **own: Any) -> Surrogate:
    """Return the model that `model.save` wrote. Reading runs no code from the file.

    Args:
        path: The file.
        device: Where to put the model.
        **own: The parts that were your own code, built anew: a `kernel`, a `trend`, an `input_transform` or an
            `outcome_transform`, and `model_class` for a subclass. Their parameters come from the file.

    Raises:
        ValueError: If the file is damaged, is of a newer format, or needs a part that was not passed.

    Examples:
        >>> from hrk_torch import Emulator
        >>> Emulator({"load": [1, 2, 3, 4]}, {"sag": [1, 4, 9, 16]}).fit().save("sag.model")
        >>> load("sag.model").output_names
        ['sag']
    """
    contents = storage.read(path)
    if unknown := sorted(set(contents.get("needs", ())) - KNOWN_NEEDS):
        raise ValueError(
            f"{path} needs the {listing(unknown)}, which this version does not know. Upgrade hrk_torch to open it."
        )
    model_class: Any = own.pop("model_class", None) or MODELS.get(contents["model"])
    if model_class is None:
        raise ValueError(
            f"{path} holds a {contents['model']}, which is your own class. Call load(path, model_class=...)."
        )
    data = storage.dataset_of(contents, device)
    # Conditioning may have added runs of another kind than the constructor takes: build on those before them.
    known = contents["has_known_noise"]
    given = torch.zeros_like(data.Y, dtype=torch.bool) if data.Yvar is None else ~data.Yvar.isnan()
    first = data.map(lambda t: t[..., (given == known).movedim(-2, 0).flatten(1).all(-1), :])
    shape, is_tokens = contents.get("row_form", RowForm())
    X = RowForm(tuple(shape), is_tokens).restored(first.X, first.X.dtype)
    arguments = _arguments(contents["options"], own)
    if first.jacobians is not None:
        arguments["gradients"] = first.jacobians
    model = model_class(X, first.Y, first.Yvar if known else None, **arguments)
    model.hold(data)
    model.load_state_dict(storage.state_of(contents))
    return model.eval()


def _arguments(stored: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return the constructor's keyword arguments, with the user's own parts put back."""
    transforms = [name for name in ("input_transform", "outcome_transform") if name in stored]
    needed = {name for name in ("kernel", "trend", *transforms) if stored.get(name) == OWN}
    if needed != own.keys():
        remedy = ", ".join(f"{name}=..." for name in sorted(needed))
        raise ValueError(
            f"A file holds no code, and this model has parts of your own. "
            f"Call load(path, {remedy}) with new ones of the same form."
            if needed
            else f"The file holds the whole model. Leave out {', '.join(own)}."
        )
    return stored | {name: rebuild(stored[name]) for name in transforms if name not in needed} | own
