"""Writing a model to a file of the kind that its name says."""

import re
from pathlib import Path

from botorch.exceptions import UnsupportedError

from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.frozen.c_source import c_source
from hrk_torch.models.frozen.description import Description, describe_for_export
from hrk_torch.models.frozen.fmu import write_fmu
from hrk_torch.models.frozen.freezing import frozen_predictor
from hrk_torch.models.frozen.predictor import Predictor
from hrk_torch.models.frozen.tables import Tables, tables_of
from hrk_torch.support.files import replacing

MOST_NUMBERS = 10_000_000  # about 240 MB of source


def _write_c(tables: Tables, description: Description, name: str, path: Path) -> None:
    path.write_text(c_source(tables, description, name), "ascii")


WRITERS = {".c": _write_c, ".fmu": write_fmu}


def c_name(stem: str) -> str:
    """Return a file's stem as an identifier of C."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", stem).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def _check_size(predictor: Predictor) -> None:
    """Refuse a model whose factors no compiler would take."""
    size = 0
    for block in predictor.blocks:
        rows = [stack.whitened.factor.shape[-1] for stack in block.stacks for _ in range(stack.variance.shape[-2])]
        size += int(((block.weights > 0) * block.weights.new_tensor([n * (n + 1) / 2 for n in rows])).sum())
    if size > MOST_NUMBERS:
        raise UnsupportedError(
            f"The model needs {size:,} numbers, and an exported one holds at most {MOST_NUMBERS:,}. Export fewer "
            "outputs with subset_output, fit fewer runs as chosen by designs.twin, or use freeze()."
        )


def export(model: ModelState, path: Path, observation_noise: bool) -> None:
    """Write the file, or leave any old one as it was."""
    predictor = frozen_predictor(model)
    if (write := WRITERS.get(path.suffix.lower())) is None:
        raise ValueError(f"Cannot tell what to write to {path}. End it in .c or in .fmu, or use model.save.")
    _check_size(predictor)
    of_run = observation_noise or predictor.is_rough
    with replacing(path) as draft:
        description = describe_for_export(model, of_run)
        write(tables_of(predictor, description.inputs, of_run), description, c_name(path.stem), draft)
