"""What the criteria share: units, pending points, chunks, and the joint scoring of a batch."""

import math
from abc import abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.belief import Belief, belief_of
from hrk_torch.core.numerics.batches import CHUNK
from hrk_torch.core.numerics.linalg import ROUNDING, add_diagonal, covariance_root
from hrk_torch.core.posterior.process import Process, Projection


class Batch(NamedTuple):
    """q candidate runs, taken in order. Every tensor but the root is `batch x q`."""

    projection: Projection
    variance: Tensor  # at each point, after the runs before it
    noise: Tensor
    root: Tensor  # the Cholesky factor of the runs' covariance


def in_order(process: Process, X: Tensor) -> Batch:
    """Return the candidates' moments, each conditioned on runs at the earlier ones."""
    projection = process.project(X)
    variance = projection.variance
    noise = process.update_noise(projection)
    if X.shape[-2] == 1:
        return Batch(projection, variance, noise, (variance + noise).sqrt()[..., None])
    root = covariance_root(add_diagonal(process.joint_covariance(projection), noise))
    variance = (variance - root.tril(-1).square().sum(-1)).maximum(ROUNDING * projection.prior_variance)
    return Batch(projection, variance, noise, root)


class Criterion(AcquisitionFunction):
    """A criterion on the model's posterior at the time of construction.

    Pending points, and the earlier points of a batch, count as runs that came out as predicted.
    """

    _log = True

    def __init__(self, model: Model) -> None:
        """Read the model. A subclass's constructor ends by setting `X_pending`, which calls `_prepare`."""
        super().__init__(model)
        self._observed = belief_of(model)

    def _prepare(self) -> None:
        """Compute what depends on the posterior but not on the candidates."""

    @property
    def X_pending(self) -> Tensor | None:
        """The runs that have begun but not finished."""
        return self._pending

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self._pending = None if X_pending is None else X_pending.detach().clone()
        belief = self._observed
        if X_pending is not None and X_pending.numel():
            belief = belief.given(belief.as_points(X_pending, "X_pending"))
        self._process = belief.process
        with torch.no_grad():
            self._prepare()

    @property
    def belief(self) -> Belief:
        """The posterior before any pending run."""
        return self._observed

    def after(self, runs: Tensor) -> Self:
        """Return a copy with further pending runs, at the cost of conditioning on those alone."""
        other = copy(self)
        other.add_pending(runs)
        return other

    @torch.no_grad()
    def add_pending(self, runs: Tensor) -> None:
        """Add `q x d` runs to the pending ones."""
        self._keep_pending(runs)
        self._process = replace(self._observed, process=self._process).given(runs).process
        self._prepare()

    def _keep_pending(self, runs: Tensor) -> None:
        self._pending = runs if self._pending is None else torch.cat([self._pending.to(runs), runs])

    @property
    def _width(self) -> int:
        return self._process.width

    def _over(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        points = self._observed.units.points(self._observed.as_points(X, "X"))
        if points.dim() == 2:
            points = points[None]
        pieces = min(math.ceil(points.shape[:-1].numel() / max(CHUNK / self._width, 256)), len(points))
        if pieces <= 1 or points.dim() - 1 <= self._process.sites.y.dim():
            return function(points)
        return torch.cat([function(part) for part in points.tensor_split(pieces)])

    def forward(self, X: Tensor) -> Tensor:
        """Return a well-scaled value to maximise, for each of the `batch x q x d` sets of points."""
        return self._over(self._score, X)

    def criterion(self, X: Tensor) -> Tensor:
        """Return the paper's own quantity in the units of Y, for each of the `batch x q x d` sets of points.

        Under a nonlinear outcome transform it is in the units of the transformed Y.
        """
        return self._over(self._quantity, X)

    @abstractmethod
    def _score(self, X: Tensor) -> Tensor: ...

    @abstractmethod
    def _quantity(self, X: Tensor) -> Tensor: ...

    def worth(self, score: Tensor) -> Tensor:
        """Turn a value of `forward` into one that adds up along a path of runs."""
        return score.exp()


class MultiModelCriterion(Criterion):
    """A criterion on a model of each of several outputs.

    Each has its own transforms of the inputs, so `_score` and `_quantity` get points in the user's units.
    """

    @abstractmethod
    def _forget_pending(self) -> None:
        """Return to the models as they were given."""

    @abstractmethod
    def _believe(self, runs: Tensor) -> None:
        """Count further runs as having come out as predicted."""

    def _prepare(self) -> None:
        self._forget_pending()
        if self._pending is not None and len(self._pending):
            self._believe(self._pending)

    @torch.no_grad()
    def add_pending(self, runs: Tensor) -> None:
        self._keep_pending(runs)
        self._believe(runs)

    def _over(self, function: Callable[[Tensor], Tensor], X: Tensor) -> Tensor:
        return function(X)


@dataclass(frozen=True)
class Weighted:
    """A criterion of single runs that is a logarithm, weighed by the logarithm of a chance at each of `n x d` points.

    It has what a lookahead needs, if the criterion has.
    """

    unweighted: Any
    log_chance: Callable[[Tensor], Tensor]

    def __call__(self, X: Tensor) -> Tensor:
        return self.unweighted(X) + self.log_chance(X[:, 0])

    @property
    def belief(self) -> Belief:
        """The criterion's own."""
        return self.unweighted.belief

    def after(self, runs: Tensor) -> "Weighted":
        """Return the same with further pending runs."""
        return Weighted(self.unweighted.after(runs), self.log_chance)

    def worth(self, score: Tensor) -> Tensor:
        """Return the criterion's own."""
        return self.unweighted.worth(score)
