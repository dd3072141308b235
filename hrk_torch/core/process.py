"""The interface of a posterior process, which is all that predictions and criteria need of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core import student
from hrk_torch.core.correlations import Correlation
from hrk_torch.core.linalg import add_diagonal, colour, covariance_root, diagonal
from hrk_torch.core.trends import Basis

CHUNK = 2**18  # numbers in the widest temporary of one chunk: small enough to stay in the cache


@dataclass(frozen=True)
class Prior:
    """`y(x) = basis(x) beta + sqrt(variance) * Z(x) / denominator(x) + noise`, with its parameters fixed.

    Attributes:
        correlation: Gives the `batch x q x n` correlations of Z between two sets of points.
        basis: The trend's columns.
        variance: `batch` values of `nu^2`.
        nugget: `batch` values added to the diagonal of the correlation matrix.
        noise: Gives the `batch x q` noise variances of one run at each point. None means exact runs.
        roughness: `batch` shares of the signal's variance that exact runs hold beyond any smooth surface.
        anchors: Points on whose correlations with x the denominator depends.
        denominator: Takes the points and those correlations. None means a constant scale.
        offset: Gives a known part of the mean.
        df: Degrees of freedom of a Student-t process, before any data.
        named: The correlation function and its `batch x d` lengthscales, where closed forms may use them.
    """

    correlation: Callable[[Tensor, Tensor], Tensor]
    basis: Basis
    variance: Tensor
    nugget: Tensor
    noise: Callable[[Tensor], Tensor] | None = None
    roughness: Tensor | None = None
    anchors: Tensor | None = None
    denominator: Callable[[Tensor, Tensor], Tensor] | None = None
    offset: Callable[[Tensor], Tensor] | None = None
    df: float = math.inf
    named: tuple[Correlation, Tensor] | None = None


class Data(NamedTuple):
    """Pooled runs: `batch x n x d` sites, their `batch x n` mean responses and the variances of those means.

    `scatter` is the `batch` sum of the replicates' squared standardised distances from their means.
    """

    X: Tensor
    y: Tensor
    noise: Tensor
    scatter: Tensor
    num_runs: int


class Projection(NamedTuple):
    """The posterior at `batch x q x d` points: its moments, and what their covariance with other points needs."""

    X: Tensor
    mean: Tensor
    variance: Tensor
    prior_variance: Tensor
    features: tuple[Tensor, ...]


class Process(ABC):
    """The posterior of the latent function. It is immutable, so copies of a model share it."""

    def __init__(self, prior: Prior, data: Data) -> None:
        self.prior, self.data = prior, data
        self.df = prior.df + data.num_runs
        self.inflation = torch.ones_like(prior.variance)  # by which a t process multiplies the Gaussian covariance

    def __deepcopy__(self, memo: dict[int, object]) -> "Process":
        return self

    @abstractmethod
    def project(self, X: Tensor) -> Projection:
        """Return the posterior at X."""

    @abstractmethod
    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """Return the `batch x q1 x q2` posterior covariances."""

    @abstractmethod
    def scale(self, X: Tensor) -> Tensor:
        """Return the `batch x q` prior standard deviations of the signal."""

    @abstractmethod
    def condition(self, X: Tensor, y: Tensor, noise: Tensor) -> "Process":
        """Return the posterior after further runs with the given noise variances."""

    @abstractmethod
    def leave_one_out(self) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each site, given the other sites."""

    @abstractmethod
    def log_likelihood(self) -> Tensor:
        """Return the log density of the site means and the scatter, without the replicates' normalising terms."""

    @property
    def width(self) -> int:
        """How many numbers the widest temporary holds for each point."""
        return self.data.y.shape[-1]

    def noise(self, X: Tensor) -> Tensor:
        """Return the `batch x q` noise variances of one run at each point."""
        return torch.zeros_like(X[..., 0]) if self.prior.noise is None else self.prior.noise(X)

    def run_variance(self, X: Tensor) -> Tensor:
        """Return the `batch x q` variances of one run about the latent function: its noise, or else its roughness."""
        if self.prior.roughness is None:
            return self.noise(X)
        return self.prior.roughness[..., None] * self.scale(X).square()

    def update_noise(self, projection: Projection) -> Tensor:
        """Return what to add to the variance at each point, to condition the covariance on a run there."""
        nugget = self.prior.nugget[..., None] * projection.prior_variance
        return self.inflation[..., None] * (self.noise(projection.X) + nugget)

    def joint_covariance(self, projection: Projection) -> Tensor:
        """Return the covariance matrix of the points, whose diagonal is exactly their (positive) variance."""
        matrix = self.covariance(projection, projection)
        return add_diagonal(matrix, projection.variance - diagonal(matrix))

    def in_chunks(self, function: Callable[[Tensor], Tensor], X: Tensor, width: int = 0) -> Tensor:
        """Apply a pointwise function from `batch x q x d` to `batch x q x k`, in bounded memory."""
        own = self.data.y.shape[:-1]
        size = torch.broadcast_shapes(X.shape[:-2], own).numel() * X.shape[-2] * (width or self.width)
        dim = 0 if X.dim() - 2 > len(own) and len(X) > 1 else -2
        # A triangular solve needs a few hundred columns to run at full speed.
        pieces = min(math.ceil(size / CHUNK), X.shape[dim], math.ceil(X.shape[:-1].numel() / 256))
        if pieces <= 1:
            return function(X)
        return torch.cat([self.in_chunks(function, part, width) for part in X.tensor_split(pieces, dim)], dim)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `batch x q` means and variances, with no q x q matrix."""
        both = self.in_chunks(lambda part: torch.stack(torch.broadcast_tensors(*self.project(part)[1:3]), -1), X)
        return both[..., 0], both[..., 1]

    def quantile(self, probability: float, mean: Tensor, variance: Tensor, X: Tensor | None = None) -> Tensor:
        """Return the quantile at points of the given moments. A posterior that needs more than those uses X."""
        return mean + variance.sqrt() * student.unit_quantile(probability, self.df)

    def num_normals(self, q: int) -> int:
        """Return how many standard normal draws make one sample at q points. Those of later points come last."""
        return q + math.isfinite(self.df)

    def sample(self, X: Tensor, noise: Tensor | None, normals: Tensor) -> Tensor:
        """Turn `samples x batch x num_normals` standard normal draws into `samples x batch x q` joint samples."""
        projection = self.project(X)
        covariance = self.joint_covariance(projection)
        root = covariance_root(covariance if noise is None else add_diagonal(covariance, noise))
        if math.isinf(self.df):
            return projection.mean + colour(root, normals)
        return projection.mean + colour(root, normals[..., 1:]) * student.radius(normals[..., :1], self.df)
