"""Treating a record of tensors as one batch."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Members = list[int] | int  # of one dimension of a batch, which a lone index drops

CHUNK = 2**18  # numbers in the widest temporary of one chunk: small enough to stay in the cache
LEAST_ROWS = 64  # of a chunk, however wide


def map_tensors(function: Callable[..., Tensor], record: T, *others: T) -> T:
    """Apply a function to the matching tensors of records, through nested dataclasses, dicts and tuples.

    Tensors of indices are shared by a whole batch, and are left alone.
    """
    result: Any = record
    if isinstance(record, Tensor):
        result = record if record.dtype == torch.long else function(record, *others)
    elif isinstance(record, tuple):
        parts = [map_tensors(function, *parts) for parts in zip(record, *others, strict=True)]
        result = type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)
    elif isinstance(record, dict):
        result = {key: map_tensors(function, part, *(other[key] for other in others)) for key, part in record.items()}  # type: ignore[index]
    elif is_dataclass(record):
        values = {field.name: [getattr(one, field.name) for one in (record, *others)] for field in fields(record)}
        mapped = {name: map_tensors(function, *parts) for name, parts in values.items()}
        result = replace(result, **mapped)
    return result


def snapshot(record: T) -> T:
    """Return a copy that has no gradient, and that later writes to the original cannot reach."""
    return map_tensors(lambda tensor: tensor.detach().clone(), record)


def all_members(values: Tensor) -> Tensor:
    """Return the indices of the whole of a flat batch."""
    return torch.arange(len(values), device=values.device)


def evenly(indices: Tensor, most: int) -> Tensor:
    """Keep at most so many indices, from the first to the last."""
    if len(indices) <= most:
        return indices
    return indices[torch.linspace(0, len(indices) - 1, most, device=indices.device).long()]


def choose(condition: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Take each member of a flat batch from `first` where the condition holds, and else from `second`."""
    return torch.where(condition.view(-1, *[1] * (first.dim() - 1)), first, second)


def select(record: T, members: Tensor) -> T:
    """Keep the members of a flat batch that have the given indices."""
    return map_tensors(lambda tensor: tensor.index_select(0, members), record)


def with_members(record: T, members: Tensor, others: T) -> T:
    """Return a flat batch in which others take the place of the members with the given indices."""
    return map_tensors(lambda whole, part: whole.index_copy(0, members, part), record, others)


def flatten(record: T, batch: torch.Size) -> T:
    """Give every tensor one leading dimension in place of the batch's."""
    return map_tensors(lambda tensor: tensor.reshape(batch.numel(), *tensor.shape[len(batch) :]), record)


def unflatten(record: T, batch: torch.Size) -> T:
    """Undo `flatten`."""
    return map_tensors(lambda tensor: tensor.reshape((*batch, *tensor.shape[1:])), record)


def in_rows(function: Callable[[Tensor], Tensor], X: Tensor, width: int) -> Tensor:
    """Apply a function to a few rows of `batch x q x d` points at a time, if each needs `width` numbers of memory."""
    rows = max(CHUNK // max(width, 1), LEAST_ROWS)
    first = function(X[..., :rows, :])
    if X.shape[-2] <= rows:
        return first
    # Small results, kept between large temporaries, would stop the allocator from using that memory again.
    result = first.new_empty(*first.shape[:-2], X.shape[-2], first.shape[-1])
    for start in range(0, X.shape[-2], rows):
        result[..., start : start + rows, :] = function(X[..., start : start + rows, :]) if start else first
    return result
