"""Several posteriors of the same runs, as one whose tensors have a dimension K after the batch."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from hrk_torch.core.posterior.process import Process, Projection


def stacked(values: Iterable[Tensor], dim: int = -2) -> Tensor:
    """Stack tensors whose shapes broadcast."""
    return torch.stack(torch.broadcast_tensors(*values), dim)


class Parts:
    """Evaluates K processes at the same `batch x q x d` points, to `batch x K x q` values."""

    def __init__(self, processes: Sequence[Process]) -> None:
        self.processes = processes

    def like(self, processes: Sequence[Process]) -> "Parts":
        """Return other processes, to be evaluated in the same way if they can be."""
        return Parts(processes)

    @property
    def width(self) -> int:
        """How many numbers the widest temporaries hold for each point."""
        return sum(process.width for process in self.processes)

    def each(self, function: Callable[[Process], Tensor]) -> Tensor:
        """Stack a `batch x q` result of each process."""
        return stacked(map(function, self.processes))

    def project(self, X: Tensor) -> Projection:
        """Return the posteriors at X."""
        own: Any = tuple(process.project(X) for process in self.processes)
        mean = stacked(one.mean for one in own)
        variance = stacked(one.variance for one in own)
        return Projection(X, mean, variance, stacked(one.prior_variance for one in own), own)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the `batch x K x q1 x q2` covariances."""
        triples: Any = zip(self.processes, first.features, second.features, strict=True)
        return stacked((process.covariance(a, b) for process, a, b in triples), -3)

    def noise(self, X: Tensor) -> Tensor:
        """Return the noise variances of one run."""
        zeros = torch.zeros_like(X[..., 0])
        return self.each(lambda process: zeros if process.prior.noise is None else process.noise(X))

    @cached_property
    def jitter(self) -> Tensor:
        """The `batch x K x 1` jitters."""
        return self.each(lambda process: process.prior.jitter[..., None])
