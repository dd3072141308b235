"""Reading the gradients that come with runs."""

import warnings
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array, Names, as_tensor, listing
from hrk_torch.inputs.arrays.frames import is_numbering, raw_columns
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.inputs.spaces.kinds import Categorical, Held
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.tables.cells import name_key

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


def match_derivatives(names: Sequence[str], outputs: Sequence[str], inputs: Sequence[str]) -> dict[str, Place]:
    """Return the names that stand for derivatives. Case counts only where it tells two of them apart."""
    places = derivative_places(outputs, inputs)
    folded: dict[str, list[Place]] = defaultdict(list)
    for spelling, place in places.items():
        folded[name_key(spelling)].append(place)
    found = {name: places[name] for name in names if name in places}
    for name in (name for name in names if name not in places):
        options = folded.get(name_key(name), [])
        if len(options) == 1 and options[0] not in found.values():
            found[name] = options[0]
    return found


def is_short(name: str) -> bool:
    """Say whether a derivative's name is of the form `d_x`, which may as well be a diameter."""
    return name.casefold().startswith("d_") and "/d" not in name.casefold()


def find_derivatives(names: Sequence[str], space: Space) -> dict[str, tuple[str, int]]:
    """Return those of some results that are derivatives of others, each with its output and its input's position.

    Names of the form `d_x` count only if every input that has a derivative has one.
    """
    options = [name for name in names if name[:1] in "dD" and (is_short(name) or "/d" in name.casefold())]
    if not options:
        return {}
    outputs = [name for name in names if name not in options or not is_short(name)]
    found = match_derivatives(options, outputs, space.labels)
    varying = {j for j, one in enumerate(space.inputs) if not isinstance(one, Categorical | Held)}
    has_all_short = varying <= {j for name, (_, j) in found.items() if is_short(name)}
    is_lone = len(names) - len(found) == 1
    kept = (name for name in found if not is_short(name) or (has_all_short and is_lone))
    return {name: (outputs[found[name][0]], found[name][1]) for name in kept}


def placeholder_rows(jacobians: Tensor) -> Tensor:
    """Return the `N x m x 1` mask of the gradients in which some derivative is a code for a failure, such as -9999."""
    return find_placeholders(jacobians.flatten(1)).view_as(jacobians).any(-1, keepdim=True)


def with_gradients(data: Dataset, gradients: Array | None) -> Dataset:
    """Return checked runs with a user's argument of that name."""
    if gradients is None:
        return data
    values = read_gradients(gradients, data.X, data.labels, data.input_names, data.Y.shape[:-1])
    by_run = values.movedim(-3, 0)
    is_failed = placeholder_rows(by_run.flatten(1, -2)).view(*by_run.shape[:-1], 1)
    if is_failed.any():
        warnings.warn(
            f"The gradients in row(s) {listing(is_failed.nonzero()[:, 0].unique().tolist())} look like placeholders "
            "for a failed adjoint, and were set aside. Pass NaN for a derivative that is unknown.",
            InputDataWarning,
            stacklevel=3,
        )
        values = values.masked_fill(is_failed.movedim(0, -3), torch.nan)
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
    places = match_derivatives(list(columns), outputs, inputs)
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
