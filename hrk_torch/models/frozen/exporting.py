"""Writing a model to a file of the kind that its name says."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from botorch.exceptions import InputDataWarning, UnsupportedError

from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.frozen.c_source import c_source
from hrk_torch.models.frozen.description import Description, describe_for_export
from hrk_torch.models.frozen.explorer.page import explorer_page
from hrk_torch.models.frozen.fmu import write_fmu
from hrk_torch.models.frozen.freezing import frozen_predictor
from hrk_torch.models.frozen.predictor import Predictor
from hrk_torch.models.frozen.tables import Tables, tables_of
from hrk_torch.models.verdict import DO_NOT_RELY
from hrk_torch.support.files import replacing

MOST_NUMBERS = 10_000_000  # about 240 MB of source


def c_name(stem: str) -> str:
    """Return a file's stem as an identifier of C."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def _check_size(predictor: Predictor, most: int) -> None:
    """Refuse a model whose factors no compiler would take."""
    size = 0
    for block in predictor.blocks:
        rows = [stack.whitened.factor.shape[-1] for stack in block.stacks for _ in range(stack.variance.shape[-2])]
        size += int(((block.weights > 0) * block.weights.new_tensor([n * (n + 1) / 2 for n in rows])).sum())
    if size > most:
        raise UnsupportedError(
            f"The model needs {size:,} numbers, and an exported one holds at most {most:,}. Export fewer "
            "outputs with subset_output, fit fewer runs as chosen by designs.twin, or use freeze()."
        )


class Exported(NamedTuple):
    """A model, its tables, and what it says of itself."""

    model: ModelState
    tables: Tables
    about: Description

    @classmethod
    def of(cls, model: ModelState, observation_noise: bool, most_numbers: int) -> "Exported":
        """Prepare a model, or refuse it."""
        predictor = frozen_predictor(model)
        _check_size(predictor, most_numbers)
        of_run = observation_noise or predictor.is_rough
        about = describe_for_export(model, of_run)
        return cls(model, tables_of(predictor, about.inputs, of_run), about)


def _write_c(exported: Exported, stem: str, path: Path) -> None:
    path.write_text(c_source(exported.tables, exported.about, c_name(stem)), "ascii")


def _write_fmu(exported: Exported, stem: str, path: Path) -> None:
    write_fmu(exported.tables, exported.about, c_name(stem), path)


def _write_page(exported: Exported, stem: str, path: Path) -> None:
    path.write_text(explorer_page(*exported, stem), "utf-8", "xmlcharrefreplace")


WRITERS = {".c": _write_c, ".fmu": _write_fmu, ".html": _write_page, ".htm": _write_page}


def export(model: ModelState, path: Path, observation_noise: bool) -> None:
    """Write the file, or leave any old one as it was."""
    if (write := WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot tell what to write to {path}. End it in .c or in .fmu or .html, or use model.save.")
    exported = Exported.of(model, observation_noise, MOST_NUMBERS)
    with replacing(path) as draft:
        write(exported, path.stem, draft)
    if poor := [one.name for one in exported.about.outputs if one.is_unreliable]:
        warnings.warn(
            f"{DO_NOT_RELY} for {listing(poor)}: it hardly predicts left-out runs. {path.name} was written, and says "
            "so. Add runs, or see analysis.report.",
            InputDataWarning,
            stacklevel=3,
        )
