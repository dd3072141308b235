"""Turning users' arrays into tensors, with errors that name the argument, the fault and the remedy."""

import math
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a tensor, a NumPy array, a data frame or nested lists


def listing(items: Iterable[object], limit: int = 8) -> str:
    """Join the first few items with commas."""
    words = [str(item) for item in items]
    return ", ".join(words[:limit]) + (f" and {len(words) - limit} more" if len(words) > limit else "")


def as_tensor(values: Array, name: str, device: torch.device | None = None) -> Tensor:
    """Return a float64 tensor. A tensor keeps its gradient and, unless one is given, its device."""
    if isinstance(values, Tensor):
        return values.to(device=device, dtype=torch.float64)
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers ({error}). Encode or drop other columns."
        ) from None
    return torch.from_numpy(array).to(device)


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


def as_points(values: Array, dimension: int, name: str, device: torch.device | None = None) -> Tensor:
    """Return finite `batch x q x d` points. A vector is one point or, with a single input, many."""
    tensor = as_tensor(values, name, device)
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
            f"Pass a `2 x {dimension or 'd'}` array: a lower row, then an upper row."
        )
    wrong = ~(box.isfinite().all(0) & (box[0] < box[1]))
    if wrong.any():
        raise ValueError(
            f"bounds are reversed, equal or not finite in column(s) {listing(wrong.nonzero()[:, 0].tolist())}. "
            "Put the lower bounds in row 0 and larger upper bounds in row 1."
        )
    return box


def check_count(value: int, name: str, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise ValueError(f"{name}={value!r} is not allowed. Pass a whole number of at least {least}.")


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


def check_version(path: object, found: object, supported: int) -> None:
    """Refuse a stored file of another format version."""
    if found != supported:
        raise ValueError(
            f"{path} has format version {found}, and this hrk_torch reads version {supported}. "
            "Upgrade hrk_torch to open it."
        )


def expands_to(shape: torch.Size, target: torch.Size) -> bool:
    """Say whether a tensor of the given shape can be expanded to the target."""
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))
