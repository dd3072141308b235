"""Means over a region of the posterior variance, and of products of posterior covariances."""

from abc import ABC, abstractmethod

import torch
from botorch.models.transforms.input import AffineInputTransform
from torch import Tensor

from hrk_torch.acquisition.belief import Belief
from hrk_torch.core.kernels.integrals import Factor, integrable_factor, mean_correlation, mean_product
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.linalg import concatenate, diagonal, inner
from hrk_torch.core.posterior.process import Process, Projection
from hrk_torch.core.solvers.dense import KrigingProcess
from hrk_torch.core.trends import constant, zero
from hrk_torch.inputs.arrays.checks import Array, as_tensor

NUM_NODES = 512
Features = tuple[Tensor, ...]


class Integral(ABC):
    """`total` is the mean of the variance, and `gram` that of `cov(a, u) cov(b, u)`, over the points u."""

    total: Tensor

    @abstractmethod
    def features(self, projection: Projection) -> Features:
        """Return what `gram` needs to know of some points."""

    @abstractmethod
    def gram(self, first: Features, second: Features) -> Tensor:
        """Return the `batch x q1 x q2` means of the products."""


class NodeIntegral(Integral):
    """A weighted sum over fixed nodes."""

    def __init__(self, process: Process, nodes: Tensor, weights: Tensor) -> None:
        self.process = process
        self.nodes = process.project(nodes)
        self.roots = (weights / weights.sum()).sqrt()
        self.total = self.nodes.variance @ self.roots.square()

    def features(self, projection: Projection) -> Features:
        return (self.process.covariance(projection, self.nodes) * self.roots,)

    def gram(self, first: Features, second: Features) -> Tensor:
        return inner(first[0], second[0])


class ExactIntegral(Integral):
    """The closed form over a box (Binois and Gramacy 2021, eq. 12), with the constant mean's uncertainty added.

    `cov(x, u) / nu^2` is `k(x, u) + b(x)'h(u)`, where h lists the correlations with the sites, and then 1.
    """

    W: Tensor  # the mean of `h(u) h(u)'`

    def __init__(
        self,
        process: KrigingProcess,
        factor: Factor,
        lengthscale: Tensor,
        box: Tensor,
        earlier: "ExactIntegral | None",
    ) -> None:
        self.kriging = process.kriging
        self.factor = factor
        self.lengthscale = lengthscale
        self.box = (box.amin(0) / lengthscale, box.amax(0) / lengthscale)
        self.sites = process.sites.X / lengthscale
        self.variance = process.prior.variance * process.inflation
        rows = self._site_rows(earlier)
        self.W = torch.cat([rows, torch.nn.functional.pad(rows[:, -1], (0, 1), value=1.0)[None]])
        self.trend = torch.cat([-self.kriging.trend_duals, 1 / diagonal(self.kriging.trend_factor)[None]])
        terms = torch.cholesky_inverse(self.kriging.factor) * rows[:, :-1]
        share = 1 - terms.sum() + (self.trend * (self.W @ self.trend)).sum()
        self.total = self.variance * share
        self.is_accurate = bool(1e-16 * terms.abs().sum() < 1e-7 * share)

    def _site_rows(self, earlier: "ExactIntegral | None") -> Tensor:
        """Return all but the last row of W. Lookahead changes the posterior many times, and few of the sites."""
        if earlier is None:
            return self._with_basis(self.sites, self.sites)
        n = min(len(earlier.sites), len(self.sites))
        n = int((earlier.sites[:n] == self.sites[:n]).all(-1).cumprod(0).sum())
        new = earlier.W[:0, : n + 1] if n == len(self.sites) else self._with_basis(self.sites[n:], self.sites)
        return torch.cat([torch.cat([earlier.W[:n, :n], new[:, :n].mT, earlier.W[:n, -1:]], -1), new])

    def _with_basis(self, z: Tensor, others: Tensor) -> Tensor:
        """Return the means of `k(z, u) k(others, u)`, and then that of `k(z, u)`."""
        last = mean_correlation(self.factor, z, *self.box)[..., None]
        return torch.cat([mean_product(self.factor, z, others, *self.box), last], -1)

    def features(self, projection: Projection) -> Features:
        _, explained, uncertainty = projection.features
        z = projection.X / self.lengthscale
        solved = torch.linalg.solve_triangular(self.kriging.factor, explained.flatten(0, -2), upper=False, left=False)
        b = uncertainty @ self.trend.mT - torch.nn.functional.pad(solved.view_as(explained), (0, 1))
        q = z.shape[-2]
        if not z.requires_grad and z.numel() == self.sites.numel() and torch.equal(z.view_as(self.sites), self.sites):
            groups = len(self.sites) // q
            own = self.W[:-1, :-1].view(groups, q, groups, q).diagonal(0, 0, 2).movedim(-1, 0)
            own = own.reshape(*z.shape[:-1], q)
            with_basis = self.W[:-1].view_as(b)
        else:
            own, with_basis = self._with_basis(z, concatenate([z, self.sites], -2)).tensor_split([q], -1)
        return z, b, with_basis + b @ self.W / 2, own

    def gram(self, first: Features, second: Features) -> Tensor:
        z1, b1, m1, own = first
        z2, b2, m2, _ = second
        products = own if first is second else mean_product(self.factor, z1, z2, *self.box)
        return self.variance.square() * (products + inner(b1, m2) + inner(m1, b2))


class IntegrationRegion:
    """Where a criterion is integrated: a box, or the user's own weighted points."""

    @torch.no_grad()
    def __init__(self, belief: Belief, bounds: Array | None, points: Array | None, weights: Array | None) -> None:
        self.box = None
        self._latest: ExactIntegral | None = None
        if points is not None:
            nodes = belief.as_points(points, "points").flatten(0, -2)
        elif bounds is None or weights is not None:
            raise ValueError("Pass bounds to integrate over a box, or else points, with or without their weights.")
        else:
            space = belief.reader.region(bounds)
            device = belief.sites.device
            nodes = space.sample(NUM_NODES, 0, device)
            if space.is_plain and isinstance(belief.units.input_transform, AffineInputTransform | None):
                self.box = belief.units.points(space.box(device))
        self.weights = (
            torch.ones_like(nodes[:, 0]) if weights is None else as_tensor(weights, "weights", nodes.device).flatten()
        )
        if len(self.weights) != len(nodes) or not ((self.weights >= 0).all() and 0 < self.weights.sum() < torch.inf):
            raise ValueError(
                f"weights must be {len(nodes)} finite non-negative numbers, one for each of points, not all zero."
            )
        self.nodes = belief.units.points(nodes)

    def integral(self, process: Process) -> Integral:
        """Return the closed form where there is one that rounding leaves accurate, and else the sum over the nodes."""
        prior = process.prior
        kernel = process.prior.kernel
        plain = type(process) is KrigingProcess and process.sites.y.dim() == 1 and prior.denominator is None
        if plain and self.box is not None and isinstance(kernel, Stationary) and prior.trend in (zero, constant):
            assert isinstance(process, KrigingProcess)
            factor = integrable_factor(kernel.correlation, self.box.shape[-1])
            if factor:
                self._latest = ExactIntegral(process, factor, kernel.lengthscale, self.box, self._latest)
                if self._latest.is_accurate:
                    return self._latest
        return NodeIntegral(process, self.nodes, self.weights)
