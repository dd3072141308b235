"""Writing a `Predictor` to a file of the kind that its name says."""

import re
from collections.abc import Callable
from pathlib import Path

from hrk_torch.models.frozen.c_source import c_source, check_size
from hrk_torch.models.frozen.description import Description
from hrk_torch.models.frozen.fmu import write_fmu
from hrk_torch.models.frozen.predictor import Predictor
from hrk_torch.support.files import replacing


def _write_c(predictor: Predictor, description: Description, name: str, path: Path) -> None:
    path.write_text(c_source(predictor, description, name), "ascii")


WRITERS = {".c": _write_c, ".fmu": write_fmu}


def c_name(stem: str) -> str:
    """Return a file's stem as an identifier of C."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def export(predictor: Predictor, describe: Callable[[], Description], path: Path) -> None:
    """Write the file, or leave any old one as it was. `describe` may take long, and is called last."""
    if (write := WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot tell what to write to {path}. End it in .c or in .fmu, or use model.save.")
    check_size(predictor)
    with replacing(path) as draft:
        write(predictor, describe(), c_name(path.stem), draft)
