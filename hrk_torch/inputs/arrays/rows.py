"""Runs whose inputs are images or tokens. A model holds each as one row of numbers."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.inputs.arrays.checks import Array


class RowForm(NamedTuple):
    """The form in which the user gives one input, and a network takes it.

    Attributes:
        shape: Its shape, unless it is a vector.
        is_tokens: Whether its entries are indices.
    """

    shape: tuple[int, ...] = ()
    is_tokens: bool = False

    @classmethod
    def of(cls, X: Array, Y: Array, may_be_tokens: bool) -> "RowForm":
        """Read the form from training data. X has images if it has one for each row of Y, and is no batch of rows."""
        if not isinstance(X, Tensor | np.ndarray):
            return cls()
        is_whole = not X.is_floating_point() if isinstance(X, Tensor) else X.dtype.kind in "iu"
        own = tuple(X.shape)
        outputs = tuple(Y.shape) if hasattr(Y, "shape") else np.shape(Y)
        has_one_for_each = len(own) > 2 and len(outputs) <= 2 and own[:1] == outputs[:1]
        is_batch = len(own) == 3 and (outputs == own[:2] or own[0] == own[1])
        return cls(own[1:] if has_one_for_each and not is_batch else (), is_whole and may_be_tokens)

    @property
    def is_plain(self) -> bool:
        """Whether an input is a vector of real numbers."""
        return not self.shape and not self.is_tokens

    def flattened(self, values: Array) -> Array:
        """Return inputs of this shape as rows. Anything else is returned as it is."""
        count = len(self.shape)
        if count and isinstance(values, Tensor | np.ndarray) and tuple(values.shape[-count:]) == self.shape:
            return values.reshape(*values.shape[:-count], int(np.prod(self.shape)))
        return values

    def restored(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """Undo `flattened`. Tokens come as integers, and other inputs in the given dtype."""
        if self.is_tokens and (rows != rows.round()).any():
            raise ValueError("Tokens must be whole numbers. Choose among given ones, as optimize_acqf_discrete does.")
        rows = rows.to(torch.long if self.is_tokens else dtype)
        return rows.unflatten(-1, self.shape) if self.shape else rows


PLAIN_ROWS = RowForm()
