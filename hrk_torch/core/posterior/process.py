"""The interface of a posterior process, which is all that predictions and criteria need of a model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics import student
from hrk_torch.core.numerics.batches import CHUNK
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, colour, covariance_root, diagonal
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.prior import PointFunction, Prior
from hrk_torch.core.runs import Runs, Sites

NO_PATHS = "Paths cannot be drawn from this model. Use HRK or Emulator, or sample model.posterior(X) at fixed points."


class Projection(NamedTuple):
    """The posterior at `batch x q x d` points: its moments, and what their covariance with other points needs."""

    X: Tensor
    mean: Tensor
    variance: Tensor
    prior_variance: Tensor
    features: tuple[Tensor, ...]


def pick(among: Tensor | None, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Keep the moments of the sites with the given indices, or of all."""
    return (mean, variance) if among is None else (mean[..., among], variance[..., among])


class Process(ABC):
    """The posterior of the latent function. It is immutable, so copies of a model share it."""

    couples_members = False  # whether the members in the last dimension of its batch depend on one another

    def __init__(self, prior: Prior, sites: Sites) -> None:
        self.prior = prior
        self.sites = sites
        self.df = prior.df + sites.num_runs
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
    def condition(self, X: Tensor, y: Tensor, noise: Tensor | None = None) -> "Process":
        """Return the posterior after further runs, whose noise variances are the predicted ones unless given."""

    @abstractmethod
    def leave_one_out(self, among: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return the latent mean and variance at each site, or at those with the given indices, given the others."""

    @abstractmethod
    def log_likelihood(self, runs: Runs) -> Tensor:
        """Return the log density of the runs, which must be those of the sites. Exact copies count once."""

    def _log_density(self, runs: Runs, misfit: Tensor, log_determinant: Tensor) -> Tensor:
        """Return the log likelihood, from `y' Sigma^-1 y` and the log determinant of the sites' `Sigma / nu^2`."""
        prior = self.prior
        n = self.sites.y.shape[-1]
        N = self.sites.num_runs
        volume = log_determinant + n * prior.variance.log()
        if prior.noise is not None:  # what merging the replicates has left out
            variances = runs.variances(prior.noise(runs.X)).clamp_min(TINY)
            volume = volume + variances.log().sum(-1) - runs.merge(variances).variance.log().sum(-1)
        if math.isinf(prior.df):
            return -(N * math.log(2 * math.pi) + volume + misfit) / 2
        constant = math.lgamma(self.df / 2) - math.lgamma(prior.df / 2) - N / 2 * math.log((prior.df - 2) * math.pi)
        return constant - (volume + self.df * torch.log1p(misfit / (prior.df - 2))) / 2

    @property
    def coefficients(self) -> Tensor | None:
        """The `batch x p` estimate of the trend, if there is one alone."""
        return None

    def check_value(self, runs: Runs) -> Tensor:
        """Return a `batch` of numbers that are finite where the posterior could be found."""
        return self.log_likelihood(runs)

    @property
    def width(self) -> int:
        """How many numbers the widest temporary holds for each point."""
        return self.sites.y.shape[-1]

    @property
    def num_processes(self) -> int:
        """How many Gaussian processes it evaluates at a point."""
        return self.prior.variance.numel()

    @property
    def is_gaussian(self) -> bool:
        """Whether its samples are Gaussian. Any other kind draws more than one normal for each point."""
        return self.num_normals(1) == 1

    def log_distance(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the `batch x q` logarithms of the distances between matching points, in lengthscales."""
        scaled = self.prior.kernel.scaled
        return (scaled(first) - scaled(second)).norm(dim=-1).log()

    def noise(self, X: Tensor) -> Tensor:
        """Return the `batch x q` noise variances of one run at each point."""
        return torch.zeros_like(X[..., 0]) if self.prior.noise is None else self.prior.noise(X)

    def with_noise(self, noise: PointFunction) -> "Process":
        """Return the same posterior, with another noise for runs to come."""
        process = copy(self)
        process.prior = replace(self.prior, noise=noise)
        return process

    def run_variance(self, X: Tensor) -> Tensor:
        """Return the `batch x q` variances of one run about the latent function: its noise, or else its roughness."""
        if self.prior.roughness is None:
            return self.noise(X)
        return self.prior.roughness[..., None] * self.scale(X).square()

    def run_variances(self, X: Tensor) -> Tensor:
        """Return `run_variance` in bounded memory."""
        return self.in_chunks(lambda part: self.run_variance(part)[..., None], X)[..., 0]

    def update_noise(self, projection: Projection) -> Tensor:
        """Return what to add to the variance at each point, to condition the covariance on a run there."""
        jitter = self.prior.jitter[..., None] * projection.prior_variance
        return self.inflation[..., None] * (self.noise(projection.X) + jitter)

    def joint_covariance(self, projection: Projection) -> Tensor:
        """Return the covariance matrix of the points, whose diagonal is exactly their (positive) variance."""
        matrix = self.covariance(projection, projection)
        return add_diagonal(matrix, projection.variance - diagonal(matrix))

    def cross_covariance(self, projection: Projection, outputs: list[int]) -> Tensor:
        """Return the covariances between some members, if it `couples_members`."""
        raise NotImplementedError

    def independent(self, X: Tensor) -> tuple["Process", Tensor]:
        """Return the process whose members are independent, perhaps this one, and the points X as it takes them."""
        return self, X

    def in_chunks(self, function: Callable[[Tensor], Tensor], X: Tensor, width: int = 0) -> Tensor:
        """Apply a pointwise function from `batch x q x d` to `batch x q x k`, in bounded memory."""
        own = self.sites.y.shape[:-1]
        size = torch.broadcast_shapes(X.shape[:-2], own).numel() * X.shape[-2] * (width or self.width)
        dim = 0 if X.dim() - 2 > len(own) and len(X) > 1 else -2
        # A triangular solve needs a few hundred columns to run at full speed.
        pieces = min(math.ceil(size / CHUNK), X.shape[dim], math.ceil(X.shape[:-1].numel() / 256))
        if pieces <= 1:
            return function(X)
        return torch.cat([self.in_chunks(function, part, width) for part in X.tensor_split(pieces, dim)], dim)

    def mean(self, X: Tensor) -> Tensor:
        """Return the `batch x q` means alone."""
        return self.project(X).mean

    def sketch(self) -> "Process":
        """Return a posterior that is quicker to evaluate, for fewer neighbours and so wider intervals, or this one."""
        return self

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `batch x q` means and variances, with no q x q matrix."""
        both = self.in_chunks(lambda part: torch.stack(torch.broadcast_tensors(*self.project(part)[1:3]), -1), X)
        return both[..., 0], both[..., 1]

    def marginals(self, X: Tensor, noise: Tensor | None = None) -> Marginals:
        """Return the distribution at each point. The noise is that of one run, unless it is given."""
        noise = self.run_variances(X) if noise is None else noise
        return Marginals(*self.moments(X), noise, self.df, self.prior.is_rough)

    def left_out(self, among: Tensor | None = None) -> Marginals:
        """Return the distributions that go with `leave_one_out`."""
        noise = self.run_variances(self.sites.at(among).X)
        return Marginals(*self.leave_one_out(among), noise, self.df, self.prior.is_rough)

    def paths(self, count: int, rng: np.random.Generator) -> PointFunction:
        """Draw functions, as `paths.Paths` describes them."""
        raise NotImplementedError(NO_PATHS)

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
