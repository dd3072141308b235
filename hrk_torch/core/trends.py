"""Basis functions of the trend."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

Basis = Callable[[Tensor], Tensor]  # `batch x n x d` points to `batch x n x p` columns


def zero(X: Tensor) -> Tensor:
    """Return no columns."""
    return X.new_zeros(*X.shape[:-1], 0)


def constant(X: Tensor) -> Tensor:
    """Return a column of ones."""
    return X.new_ones(*X.shape[:-1], 1)


def linear(X: Tensor) -> Tensor:
    """Return the constant and each input."""
    return torch.cat([constant(X), X], -1)


def quadratic(X: Tensor) -> Tensor:
    """Return the linear columns and every product of two inputs."""
    i, j = torch.triu_indices(X.shape[-1], X.shape[-1], device=X.device)
    return torch.cat([linear(X), X[..., i] * X[..., j]], -1)


@dataclass(frozen=True)
class BentTrend:
    """A trend in the inputs as a kernel's bends leave them."""

    basis: Basis
    bends: tuple[Any, ...]  # each a `kernels.maps.Bend`, which is of the same layer and so cannot be named

    def __call__(self, X: Tensor) -> Tensor:
        for bend in self.bends:
            X = bend(X)
        return self.basis(X)


TRENDS: dict[str, Basis] = {"zero": zero, "constant": constant, "linear": linear, "quadratic": quadratic}


def trend_basis(trend: str | Basis) -> Basis:
    """Return the basis function that `trend` names, or `trend` itself."""
    if callable(trend):
        return trend
    if trend not in TRENDS:
        raise ValueError(f"trend={trend!r} is unknown. Pass one of {list(TRENDS)}, or a function returning columns.")
    return TRENDS[trend]
