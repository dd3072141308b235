"""A model's data and parameters in one file: tensors in the safetensors format, and the rest as JSON in its header."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import check_version
from hrk_torch.inputs.runs.dataset import Dataset, Omission
from hrk_torch.inputs.runs.outputs import Output, settings_of
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.adapter.state import SMOOTH_INTERVALS, ModelState
from hrk_torch.models.files.transforms import describe_transform
from hrk_torch.support.files import replacing

FORMAT = "hrk_torch.model"
VERSION = 4
_ARCHIVE = b"PK\x03\x04"  # how version 1 begins


def _packed(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone(memory_format=torch.contiguous_format)


def _encode(contents: dict[str, Any]) -> bytes:
    tensors: dict[str, Tensor] = {}

    def plain(value: Any, path: str) -> Any:
        if isinstance(value, Tensor):
            tensors[path] = _packed(value)
            return {"$tensor": path}
        if isinstance(value, torch.Size | Space):
            return {"$space": value.to_json()} if isinstance(value, Space) else {"$shape": list(value)}
        if isinstance(value, dict):
            return {str(key): plain(part, f"{path}/{key}") for key, part in value.items()}
        return value.tolist() if isinstance(value, np.generic | np.ndarray) else value

    text = json.dumps(plain(contents, ""), default=lambda value: value.tolist())
    header = {"format": FORMAT, "version": str(VERSION), "contents": text, "sha256": _digest(text, tensors)}
    return safetensors.torch.save(tensors, header)


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        raw = tensors[name].flatten().view(torch.uint8).numpy().tobytes() if tensors[name].numel() else b""
        digest.update(f"{name}{tuple(tensors[name].shape)}".encode() + raw)
    return digest.hexdigest()


def checksum(model: ModelState) -> str:
    """Return twelve digits that tell a model's runs and parameters from others. Saving and loading keep them."""
    tensors = {"X": model.dataset.X, "Y": model.dataset.Y, **model.state_dict()}
    return _digest("", {name: _packed(tensor) for name, tensor in tensors.items()})[:12]


def _decode(raw: bytes) -> Any:
    header = json.loads(raw[8 : 8 + int.from_bytes(raw[:8], "little")]).get("__metadata__", {})
    found = {"format": header.get("format"), "version": int(header.get("version", 0))}
    if found["format"] != FORMAT or found["version"] not in range(2, VERSION + 1):
        return found
    tensors = safetensors.torch.load(raw)
    if _digest(header["contents"], tensors) != header["sha256"]:
        raise ValueError("The checksum differs.")
    readers = {"$tensor": tensors.__getitem__, "$shape": torch.Size, "$space": Space.from_json}

    def restore(value: dict[str, Any]) -> Any:
        return next((reader(value[tag]) for tag, reader in readers.items() if tag in value), value)  # type: ignore[operator]

    return found | json.loads(header["contents"], object_hook=restore)


def _decode_version_1(raw: bytes) -> Any:
    """Read a `torch.save` archive, which admits only tensors and plain values, in the form of the present version."""
    if zipfile.ZipFile(io.BytesIO(raw)).testzip() is not None:
        raise zipfile.BadZipFile
    contents = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
    if isinstance(contents, dict) and contents.get("format") == FORMAT:
        contents["has_known_noise"] = contents["options"]["noise"] is None
        contents["options"] |= contents.pop("transforms")
    return contents


def _omissions(omitted: Sequence[Omission]) -> list[list[Any]]:
    return [[one.row, one.output, repr(one.value), one.reason] for one in omitted]


def dataset_of(contents: dict[str, Any], device: torch.device | str) -> Dataset:
    """Return the runs that a file holds, less those that its fit set aside."""
    inputs, outputs = (names and tuple(names) for names in contents.get("names", (None, None)))
    omitted, set_aside = (
        tuple(Omission(row, output, float(value), reason) for row, output, value, reason in contents.get(key, ()))
        for key in ("omitted", "set_aside")
    )
    declared = {int(i): Output(**settings) for i, settings in contents.get("declared", {}).items()}
    data = Dataset(**contents["runs"], input_names=inputs, output_names=outputs, omitted=omitted, declared=declared)
    return data.map(lambda tensor: tensor.to(device)).with_set_aside(set_aside)


def state_of(contents: dict[str, Any]) -> dict[str, Tensor]:
    """Return the state that a file holds. That of an earlier version keeps the intervals that it had."""
    state: dict[str, Tensor] = contents["state"]
    return state if contents["version"] >= 4 else state | {SMOOTH_INTERVALS: torch.ones((), device="cpu").long()}


def save(
    model: ModelState, options: dict[str, Any], has_known_noise: bool, needs: list[str], path: str | os.PathLike[str]
) -> None:
    """Write the model beside `path`, check that it can be read, and move it into place."""
    data = model.dataset.whole
    runs = {"X": data.X, "Y": data.Y, "Yvar": data.Yvar}
    if data.gradients is not None:
        runs["gradients"] = data.gradients
    contents = {
        "model": type(model).__name__,
        "needs": needs,
        "options": options | {"input_transform": describe_transform(model.units.input_transform)},
        "has_known_noise": has_known_noise,
        "runs": runs,
        "names": [data.input_names, data.output_names],
        "declared": {i: settings_of(one) for i, one in data.declared.items()},
        "row_form": list(model.row_form),
        "omitted": _omissions(data.omitted),
        "set_aside": _omissions(model.dataset.set_aside),
        "state": dict(model.state_dict()),
    }
    with replacing(Path(path)) as draft:
        try:
            draft.write_bytes(_encode(contents))
            read(draft)
        except (ValueError, AttributeError) as error:
            raise ValueError(
                f"The model could not be written and read back, so {path} was left as it was. Give it options that "
                "are plain numbers, strings or tensors."
            ) from error


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """Say whether a file looks like a saved model of any version, and not like a table."""
    with open(path, "rb") as file:
        start = file.read(256)
    return start[4:10] == b'\0\0\0\0{"' or (start.startswith(_ARCHIVE) and b"data.pkl" in start)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the checked contents of a model's file."""
    raw = Path(path).read_bytes()
    try:
        contents = _decode_version_1(raw) if raw.startswith(_ARCHIVE) else _decode(raw)
    except Exception as error:  # a damaged file can fail in any of a dozen ways
        raise ValueError(
            f"{path} is truncated, damaged, or not a saved model. Restore it from a copy, or fit again."
        ) from error
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{path} was not written by model.save. Pass a file that was.")
    check_version(path, contents.get("version"), VERSION)
    return contents
