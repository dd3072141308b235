"""Reading the gradients that come with runs."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import torch
from torch import Tensor

from hrk_torch.inputs.checks import Array, Names, as_tensor, listing
from hrk_torch.inputs.dataset import Dataset
from hrk_torch.inputs.frames import is_numbering, raw_columns

GRADIENTS_NEED = "gradients"  # under which a stored model lists them
Place = tuple[int, int]  # of an output, and of an input


def derivative_name(output: str, name: str) -> str:
    """Return the name of an output's derivative in an input, as a column or as one of a simulator's results."""
    return f"d{output}/d{name}"


def derivative_places(outputs: Sequence[str], inputs: Sequence[str]) -> dict[str, Place]:
    """Return every name that stands for a derivative. Those of a lone output may also be `d_` and the input."""
    pairs = product(enumerate(outputs), enumerate(inputs))
    places = {derivative_name(output, name): (i, j) for (i, output), (j, name) in pairs}
    if len(outputs) == 1:
        places |= {f"d_{name}": (0, j) for j, name in enumerate(inputs)}
    return places


def find_derivatives(names: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[str, int]]:
    """Return those of some results that are derivatives of others, each with its output and its input's position."""
    found = {}
    for name in (name for name in names if name.startswith("d") and "/d" in name):
        for j, label in enumerate(inputs):
            output = name[1:].removesuffix(f"/d{label}")
            if output in names and name == derivative_name(output, label):
                found[name] = output, j
    return found


def with_gradients(data: Dataset, gradients: Array | None) -> Dataset:
    """Return checked runs with a user's argument of that name."""
    if gradients is None:
        return data
    m = data.Y.shape[-1]
    outputs = data.output_names or (["y"] if m == 1 else [f"y{i + 1}" for i in range(m)])
    values = read_gradients(gradients, data.X, outputs, data.input_names, data.Y.shape[:-1])
    return replace(data, gradients=values.flatten(-2)) if values.isfinite().any() else data


def read_gradients(gradients: Array, X: Tensor, outputs: Sequence[str], inputs: Names, rows: tuple[int, ...]) -> Tensor:
    """Return the checked `rows x m x d` derivatives at some points X, with NaN for any that is not given."""
    m = len(outputs)
    d = X.shape[-1]
    columns = _named_columns(gradients, outputs)
    if columns is None or is_numbering(list(columns)):
        values = as_tensor(gradients, "gradients", X.device)
    else:
        values = _by_name(columns, outputs, inputs or _inputs_by_position(list(columns), m, d), X.device)
    if values.shape not in _shapes(rows, m, d):
        lone = f"{(*rows, d)} or " if m == 1 else ""
        raise ValueError(
            f"gradients has shape {tuple(values.shape)}. Pass {lone}{(*rows, m, d)}: for each run and output, the "
            "derivative in each input, with NaN for any that is unknown."
        )
    values = values.detach().clone().reshape(*rows, m, d)
    if values.isinf().any():
        where = listing(values.isinf().nonzero()[:, -3].unique().tolist())
        raise ValueError(f"gradients is infinite in row(s) {where}. Pass NaN for a derivative that is unknown.")
    return values


def _shapes(rows: tuple[int, ...], m: int, d: int) -> list[tuple[int, ...]]:
    shapes = [(*rows, m, d)]
    if m == 1:
        shapes.append((*rows, d))
    if m == d == 1:
        shapes.append(tuple(rows))
    if rows == (1,):
        shapes += [shape[1:] for shape in shapes]
    return shapes


def _named_columns(gradients: Array, outputs: Sequence[str]) -> dict[str, Array] | None:
    """Return the columns of a frame, or of a dict that has a frame for each output."""
    columns = raw_columns(gradients)
    if not isinstance(gradients, Mapping) or not columns or not set(columns) <= set(outputs):
        return columns
    frames = {output: raw_columns(frame) for output, frame in columns.items()}
    if any(frame is None for frame in frames.values()):
        return columns
    pairs = ((output, pair) for output, frame in frames.items() for pair in (frame or {}).items())
    return {derivative_name(output, name): column for output, (name, column) in pairs}


def _inputs_by_position(columns: list[str], m: int, d: int) -> list[str]:
    """Name inputs that have no names of their own."""
    return columns if m == 1 and len(columns) == d else [f"x{j + 1}" for j in range(d)]


def _by_name(columns: dict[str, Array], outputs: Sequence[str], inputs: Sequence[str], device: torch.device) -> Tensor:
    places = derivative_places(outputs, inputs)
    if len(outputs) == 1:
        places |= {name: (0, j) for j, name in enumerate(inputs)}
    if unknown := [name for name in columns if name not in places]:
        lone = f"{inputs[0]!r}, {f'd_{inputs[0]}'!r} or " if len(outputs) == 1 else ""
        raise ValueError(
            f"gradients has the column(s) {listing(map(repr, unknown))}, which name no input. Name each as in "
            f"{lone}{derivative_name(outputs[0], inputs[0])!r}, or pass an array in the order of the inputs."
        )
    if len({places[name] for name in columns}) < len(columns):
        raise ValueError(f"gradients has two columns for one derivative, among {listing(columns)}. Pass only one.")
    given = as_tensor(columns, "gradients", device)
    values = given.new_full((len(given), len(outputs), len(inputs)), torch.nan)
    for name, column in zip(columns, given.T, strict=True):
        values[(slice(None), *places[name])] = column
    return values
