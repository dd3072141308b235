"""Saving a model's data and parameters in one file, which holds tensors and plain values only."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from hrk_torch.inputs.checks import check_version
from hrk_torch.inputs.files import replacing
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.files.transforms import OWN, describe, rebuild

FORMAT, VERSION = "hrk_torch.model", 1


def _plain(value: Any) -> Any:
    """Replace NumPy's values, which could be read back only by running code."""
    if isinstance(value, dict):
        return {_plain(key): _plain(part) for key, part in value.items()}
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return [_plain(part) for part in value] if type(value) in (list, tuple) else value


def save(model: ModelState, options: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the model beside `path`, check that it can be read, and move it into place."""
    data, units = model.dataset.map(lambda tensor: tensor.detach().clone()), model.units
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "model": type(model).__name__,
        "options": options | {name: options[name] or OWN for name in ("kernel", "trend")},
        "transforms": {name: describe(getattr(units, name)) for name in ("input_transform", "outcome_transform")},
        "runs": {"X": data.X, "Y": data.Y, "Yvar": data.Yvar},
        "state": dict(model.state_dict()),
    }
    with replacing(Path(path)) as draft:
        with open(draft, "wb") as file:
            torch.save(_plain(contents), file)
        try:
            read(draft, "cpu")
        except ValueError as error:
            raise ValueError(
                f"The model could not be read back, so {path} was left as it was. Give it options that are plain "
                "numbers, strings or tensors."
            ) from error


def read(path: str | os.PathLike[str], device: torch.device | str) -> dict[str, Any]:
    """Return the checked contents of a model's file."""
    raw = io.BytesIO(Path(path).read_bytes())
    try:
        if zipfile.ZipFile(raw).testzip() is not None:
            raise zipfile.BadZipFile
        raw.seek(0)
        contents = torch.load(raw, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive can fail in any of a dozen ways
        raise ValueError(
            f"{path} is truncated, damaged, or not a saved model. Restore it from a copy, or fit again."
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{path} was not written by model.save. Pass a file that was.")
    check_version(path, contents.get("version"), VERSION)
    contents["runs"] = {name: None if t is None else t.to(device) for name, t in contents["runs"].items()}
    return contents


def constructor_arguments(contents: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """Return the stored keyword arguments, with the user's own parts put back."""
    stored = contents["options"] | contents["transforms"]
    needed = {name for name in ("kernel", "trend", *contents["transforms"]) if stored[name] == OWN}
    if needed != own.keys():
        remedy = ", ".join(f"{name}=..." for name in sorted(needed))
        raise ValueError(
            f"A file holds no code, and this model has parts of your own. "
            f"Call load(path, {remedy}) with new ones of the same form."
            if needed
            else f"The file holds the whole model. Leave out {', '.join(own)}."
        )
    return stored | {name: rebuild(stored[name]) for name in contents["transforms"] if name not in needed} | own
