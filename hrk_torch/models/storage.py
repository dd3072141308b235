"""Saving a model's data and parameters in one file, which holds tensors and plain values only."""

import io
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import torch
from botorch.models.transforms import ChainedInputTransform, ChainedOutcomeTransform, Log, Normalize, Standardize, Warp
from torch import nn

from hrk_torch.checks import check_version
from hrk_torch.models.state import ModelState

FORMAT, VERSION = "hrk_torch.model", 1
OWN = "own"  # marks a part that is the user's code, and must be passed to `load`
_TRANSFORMS = {
    c.__name__: c for c in (ChainedInputTransform, ChainedOutcomeTransform, Log, Normalize, Standardize, Warp)
}


def _describe(transform: Any) -> Any:
    """Return the name and the arguments that rebuild a transform. Its state is stored with the model's."""
    kind = type(transform)
    if transform is None or kind not in _TRANSFORMS.values():
        return None if transform is None else OWN
    if kind in (ChainedInputTransform, ChainedOutcomeTransform):
        parts = {name: _describe(part) for name, part in transform.items()}
        return OWN if OWN in parts.values() else {"name": kind.__name__, "parts": parts}
    if kind is Log:
        arguments = {"outputs": transform._outputs}
    elif kind is Standardize:
        shape = transform.means.shape[:-2]
        arguments = {
            "m": transform._m,
            "outputs": transform._outputs,
            "batch_shape": shape,
            "min_stdv": transform._min_stdv,
        }
    else:
        arguments = (transform if kind is Normalize else transform._normalize).get_init_args()
        indices = arguments["indices"]
        arguments = {
            "d": arguments["d"],
            "bounds": arguments["bounds"],
            "indices": None if indices is None else indices.tolist(),
        }
        flags = "transform_on_train", "transform_on_eval", "transform_on_fantasize", "reverse", "batch_shape"
        arguments |= {flag: getattr(transform, flag) for flag in flags}
        if kind is Warp:
            if next(transform.named_priors(), None):
                return OWN
            arguments["eps"] = transform._eps
    return {"name": kind.__name__, "arguments": arguments}


def _rebuild(description: dict[str, Any] | None) -> nn.Module | None:
    if description is None:
        return None
    arguments = description.get("arguments") or {name: _rebuild(part) for name, part in description["parts"].items()}
    transform: nn.Module = _TRANSFORMS[description["name"]](**arguments)
    return transform


def save(model: ModelState, path: str | os.PathLike[str]) -> None:
    """Write the model beside `path`, then move it into place."""
    if model._aug_batch_shape != model.log_nugget.shape:
        raise ValueError("A batch of fantasies cannot be saved. Save the model that it came from.")
    runs, options = model._runs.map(lambda tensor: tensor.detach().clone()), model._constructor_options()
    contents = {
        "format": FORMAT,
        "version": VERSION,
        "model": type(model).__name__,
        "options": options | {name: options[name] or OWN for name in ("kernel", "trend")},
        "transforms": {name: _describe(model._modules.get(name)) for name in ("input_transform", "outcome_transform")},
        "runs": {"X": runs.X, "Y": runs.Y, "Yvar": runs.Yvar},
        "state": dict(model.state_dict()),
    }
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist. Create it first.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".saving-") as folder:
        with open(draft := Path(folder) / "model", "wb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)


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
    return stored | {name: _rebuild(stored[name]) for name in contents["transforms"] if name not in needed} | own
