"""A model's training data, in the user's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from hrk_torch.checks import Array, as_columns, as_tensor, expands_to, listing
from hrk_torch.core.linalg import concatenate
from hrk_torch.core.replicates import Sites, find_sites

MAX_SITES = 10_000
_NOISE_OPTION = 'Pass noise="constant" or noise="varying" in place of noise="none".'


@dataclass(frozen=True)
class Runs:
    """Every run: `batch x N x d` inputs, `batch x N x m` outputs, and their variances (NaN where not given).

    It is immutable, so copies of a model share it, along with any gradient that a fantasy carries.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None = None

    def __deepcopy__(self, memo: dict[int, object]) -> "Runs":
        return self

    @cached_property
    def sites(self) -> Sites:
        """The distinct inputs."""
        return find_sites(self.X)

    @property
    def distinct_X(self) -> Tensor:
        """The `batch x n x d` sites."""
        return self.X[..., self.sites.first, :]

    def extended(self, new: "Runs") -> "Runs":
        """Return these runs followed by the new ones."""
        Yvar = None
        if self.Yvar is not None or new.Yvar is not None:
            Yvar = concatenate([torch.full_like(r.Y, torch.nan) if r.Yvar is None else r.Yvar for r in (self, new)], -2)
        return Runs(concatenate([self.X, new.X], -2), concatenate([self.Y, new.Y], -2), Yvar)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Runs":
        """Apply a function to each tensor."""
        return Runs(function(self.X), function(self.Y), None if self.Yvar is None else function(self.Yvar))

    def check_size(self) -> None:
        """Refuse data that an exact Gaussian process cannot hold."""
        if len(self.sites.first) > MAX_SITES:
            raise ValueError(
                f"train_X has {len(self.sites.first):,} distinct rows, and the limit is {MAX_SITES:,}: memory grows "
                "with their square. Fit a subset, such as one from hrk_torch.designs.twin."
            )

    def check_deterministic(self, name: str, remedy: str = _NOISE_OPTION, numbers: Sequence[int] | None = None) -> None:
        """Refuse outputs that differ, by more than rounding, at equal inputs. `numbers` renumbers the rows."""
        batch, rows = self.Y.shape[:-2], numbers or range(self.Y.shape[-2])
        inputs = self.X.expand(*batch, -1, -1).reshape(-1, *self.X.shape[-2:])
        for X, Y in zip(inputs, self.Y.reshape(-1, *self.Y.shape[-2:]), strict=True):
            sites = find_sites(X) if batch else self.sites
            if len(sites.first) == len(X):
                continue
            leader = sites.first[sites.of_run].tolist()
            slack = 1e-10 * (Y.amax(0) - Y.amin(0)) + 1e-15 * Y.abs().amax(0)
            if clashes := ((Y - Y[leader]).abs() > slack).nonzero().tolist():
                pairs = (
                    f"rows {rows[leader[i]]} and {rows[i]}: {Y[leader[i], j]:.12g} and {Y[i, j]:.12g}"
                    for i, j in clashes
                )
                raise ValueError(
                    f"{name} differs at identical inputs ({listing(pairs, 3)}), but the simulator is assumed to be "
                    f"deterministic. {remedy}"
                )


def as_runs(X: Array, Y: Array, Yvar: Array | None, names: tuple[str, str, str]) -> Runs:
    """Convert and check a user's inputs, outputs and variances, which have the given names."""
    X = as_columns(X, names[0])
    Y = as_tensor(Y, names[1], X.device)
    Y = as_columns(Y[..., None] if X.dim() > 2 and Y.shape == X.shape[:-1] else Y, names[1])
    if X.shape[-2] != Y.shape[-2]:
        raise ValueError(
            f"{names[0]} has {X.shape[-2]} rows but {names[1]} has {Y.shape[-2]}. Pass one row of each for every run."
        )
    try:
        Y = Y.expand(*torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2]), -1, -1) if X.dim() > 2 else Y
    except RuntimeError:
        raise ValueError(
            f"{names[0]} has batch shape {tuple(X.shape[:-2])} but {names[1]} has {tuple(Y.shape[:-2])}. Match them."
        ) from None
    if Yvar is not None:
        Yvar = as_tensor(Yvar, names[2], X.device)
        Yvar = as_columns(Yvar[..., None] if Yvar.shape == Y.shape[:-1] else Yvar, names[2])
        if not expands_to(Yvar.shape, Y.shape):
            raise ValueError(
                f"{names[2]} has shape {tuple(Yvar.shape)} but {names[1]} has {tuple(Y.shape)}. "
                "Pass one variance for each output of each run."
            )
        if (Yvar < 0).any():
            rows = (Yvar < 0).nonzero()[:, -2].unique().tolist()
            raise ValueError(
                f"{names[2]} is negative in row(s) {listing(rows)}. Pass variances, in units of Y squared."
            )
        Yvar = Yvar.expand_as(Y)
    return Runs(X, Y, Yvar)


def training_runs(X: Array, Y: Array, Yvar: Array | None) -> Runs:
    """Return a checked copy of the training data."""
    runs = as_runs(X, Y, Yvar, ("train_X", "train_Y", "train_Yvar"))
    for name, values in (("train_X", runs.X), ("train_Y", runs.Y)):
        if not values.numel():
            raise ValueError(f"{name} has no rows or no columns (shape {tuple(values.shape)}). Pass at least one run.")
    runs = Runs(runs.X.expand(*runs.Y.shape[:-2], -1, -1), runs.Y, runs.Yvar).map(lambda t: t.detach().clone())
    runs.check_size()
    return runs
