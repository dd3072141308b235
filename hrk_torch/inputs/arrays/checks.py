"""Turning users' arrays into tensors, with errors that name the argument, the fault and the remedy."""

import math
import warnings
from collections.abc import Iterable
from importlib import import_module
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.frames import Unreadable, plain_array, read_columns

Array = Any  # a tensor, a NumPy array, a data frame or nested lists
Names = tuple[str, ...] | None
_SPACE_FORM = 'Or name each input with its own pair, as in {"speed": (1, 10), "load": (100, 1000)}.'


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join the first few items with commas."""
    words = [str(item) for item in items]
    return ", ".join(words[:limit]) + (f" and {len(words) - limit} more" if len(words) > limit else "")


def as_tensor(values: Array, name: str, device: torch.device | None = None, names: Names = None) -> Tensor:
    """Return a float64 tensor. A tensor keeps its gradient and, unless one is given, its device.

    Where the values' columns have names, those with the given `names` are taken, in that order.
    """
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} holds complex numbers. Convert them to real numbers.")
        return values.to(device=device, dtype=torch.float64)
    columns = read_columns(values, name, names)
    if columns is not None and (texts := [key for key, cells in columns.items() if not _is_numeric(cells)]):
        raise ValueError(
            f"{name} must be a rectangular array of numbers, but column {texts[0]!r} is not. Drop or encode it. "
            "For inputs that are categories, use Emulator."
        )
    if columns is not None:
        values = np.column_stack(list(columns.values())) if columns else np.zeros((0, 0))
    try:
        array = np.array(plain_array(values, name), dtype=np.float64)
    except Unreadable:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers ({error}). Encode or drop other columns."
        ) from None
    return torch.from_numpy(array).to(device)


def _is_numeric(cells: Any) -> bool:
    try:
        cells.astype(np.float64)
    except ValueError:
        return False
    return True


def check_finite(values: Tensor, name: str) -> None:
    """Refuse a `batch x n x k` tensor that holds NaN or infinity."""
    if not values.isfinite().all():
        rows = (~values.isfinite()).movedim(-2, 0).flatten(1).any(-1).nonzero()[:, 0].tolist()
        members = (~values.isfinite()).flatten(-2).any(-1).nonzero().tolist()
        where = f" of batch member(s) {listing(map(tuple, members))}" if values.dim() > 2 else ""
        raise ValueError(f"{name} has NaN or infinity in row(s) {listing(rows)}{where}. Drop or repair those rows.")


def as_columns(values: Array, name: str, device: torch.device | None = None) -> Tensor:
    """Return a finite `batch x n x k` tensor. A vector is one column."""
    tensor = as_tensor(values, name, device)
    tensor = tensor.reshape(-1, 1) if tensor.dim() < 2 else tensor
    check_finite(tensor, name)
    return tensor


def as_points(
    values: Array, dimension: int, name: str, device: torch.device | None = None, names: Names = None
) -> Tensor:
    """Return finite `batch x q x d` points. A vector is one point or, with a single input, many."""
    tensor = as_tensor(values, name, device, names)
    if tensor.dim() < 2:
        tensor = tensor.reshape(-1, 1) if dimension == 1 else tensor.reshape(1, -1)
    if tensor.shape[-1] != dimension:
        raise ValueError(
            f"{name} has {tensor.shape[-1]} column(s), but there are {dimension} inputs. Pass one column for each."
        )
    check_finite(tensor, name)
    return tensor


def as_bounds(bounds: Array, dimension: int | None = None, device: torch.device | None = None) -> Tensor:
    """Return a `2 x d` box whose lower row lies below its upper row."""
    box = as_tensor(bounds, "bounds", device).detach()
    box = box[:, None] if box.shape == (2,) else box
    if box.dim() != 2 or len(box) != 2 or box.shape[1] == 0 or dimension not in (None, box.shape[1]):
        raise ValueError(
            f"bounds has shape {tuple(box.shape)}. "
            f"Pass a `2 x {dimension or 'd'}` array: a lower row, then an upper row. {_SPACE_FORM}"
        )
    wrong = ~(box.isfinite().all(0) & (box[0] < box[1]))
    if wrong.any():
        raise ValueError(
            f"bounds are reversed, equal or not finite in column(s) {listing(wrong.nonzero()[:, 0].tolist())}. "
            "Put the lower bounds in row 0 and larger upper bounds in row 1. " + _SPACE_FORM
        )
    if not isinstance(bounds, Tensor) and _reads_as_pairs(bounds, box):
        (a, b), (c, d) = box.tolist()
        warnings.warn(
            f"bounds are read as a lower row and an upper row, so the inputs run from {a:g} to {c:g} and from {b:g} to "
            f'{d:g}. If you meant a pair for each input, pass {{"x1": ({a:g}, {b:g}), "x2": ({c:g}, {d:g})}}. If not, '
            "pass a tensor.",
            stacklevel=4,
        )
    return box


def _reads_as_pairs(bounds: Array, box: Tensor) -> bool:
    """Say whether 2 x 2 bounds are likelier one pair for each input: they are tuples, or the pairs are far narrower."""
    if box.shape != (2, 2) or not (box[:, 0] < box[:, 1]).all():
        return False
    is_narrower = (box > 0).all() and 3 * (box[:, 1] / box[:, 0]).max() < (box[1] / box[0]).min()
    return bool(is_narrower) or (isinstance(bounds, list | tuple) and isinstance(bounds[0], tuple))


def check_count(value: int, name: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name}={value!r} is not allowed. Pass a whole number of at least {least}.")


def check_limit(count: int, limit: int, what: str, remedy: str) -> None:
    """Refuse, before any work, a size that would take hours or all the memory. `what` has a `{}` for the count."""
    if count > limit:
        raise ValueError(f"{what.format(f'{count:,}')}, and the limit is {limit:,}. {remedy}")


def check_choice(value: object, name: str, choices: Iterable[object]) -> None:
    """Refuse anything but one of the choices."""
    if value not in list(choices):
        raise ValueError(f"{name}={value!r} is not allowed here. Pass one of {list(choices)}.")


def check_number(value: float, name: str, least: float = 0.0, inclusive: bool = True) -> float:
    """Return the value as a float, if it is finite and not below `least`."""
    tensor = as_tensor(value, name)
    number = float(tensor) if tensor.numel() == 1 else math.nan
    if not (math.isfinite(number) and (number >= least if inclusive else number > least)):
        limit = f" {'of at least' if inclusive else 'above'} {least:g}" if math.isfinite(least) else ""
        raise ValueError(f"{name}={value!r} is not allowed. Pass a finite number{limit}.")
    return number


def check_level(level: float, name: str = "level") -> None:
    """Refuse anything but a probability."""
    if not 0 < level < 1:
        raise ValueError(f"{name}={level!r} is not a probability. Pass a number between 0 and 1, such as 0.95.")


def check_version(path: object, found: object, newest: int) -> None:
    """Refuse a stored file of an unknown format version."""
    if found not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {found}, and this hrk_torch reads up to version {newest}. "
            "Upgrade hrk_torch to open it."
        )


def expands_to(shape: torch.Size, target: torch.Size) -> bool:
    """Say whether a tensor of the given shape can be expanded to the target."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))


def require(module: str, extra: str, what: str) -> Any:
    """Import a module that only an extra installs."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f'{what} needs {module}. Install the extra: pip install "hrk_torch[{extra}]"') from error
