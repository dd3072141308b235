"""Reading a saved model."""

import os
from typing import Any

import torch

from hrk_torch.inputs.dataset import Dataset
from hrk_torch.models import kriging, noisy
from hrk_torch.models.base import KrigingModel
from hrk_torch.models.files import storage
from hrk_torch.models.shp import SHP

MODELS: dict[str, type[KrigingModel]] = {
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
    )
}


def load(path: str | os.PathLike[str], *, device: torch.device | str = "cpu", **own: Any) -> KrigingModel:
    """Return the model that `model.save` wrote. Reading runs no code from the file.

    Args:
        path: The file.
        device: Where to put the model.
        **own: The parts that were your own code, built anew: a `kernel`, a `trend`, an `input_transform` or an
            `outcome_transform`, and `model_class` for a subclass. Their parameters come from the file.

    Raises:
        ValueError: If the file is damaged, is of a newer format, or needs a part that was not passed.
    """
    contents = storage.read(path, device)
    model_class = own.pop("model_class", None) or MODELS.get(contents["model"])
    if model_class is None:
        raise ValueError(
            f"{path} holds a {contents['model']}, which is your own class. Call load(path, model_class=...)."
        )
    arguments, runs = storage.constructor_arguments(contents, own), Dataset(**contents["runs"])
    # Conditioning may have added runs of another kind than the constructor takes: build on those before them.
    known = arguments["noise"] is None
    given = torch.zeros_like(runs.Y, dtype=torch.bool) if runs.Yvar is None else ~runs.Yvar.isnan()
    first = runs.map(lambda t: t[..., (given == known).movedim(-2, 0).flatten(1).all(-1), :])
    model: KrigingModel = model_class(first.X, first.Y, first.Yvar if known else None, **arguments)
    model.hold(runs)
    model.load_state_dict(contents["state"])
    return model.eval()
