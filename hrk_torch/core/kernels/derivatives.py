"""Correlations that involve a process's derivatives.

For a radial function k of the scaled points, with `g = z - z'`, and the `Curvature` a and b at the distance `|g|`:

    cov(Z(z), t'.grad Z(z')) = a (g.t')
    cov(t.grad Z(z), t'.grad Z(z')) = a (t.t') - b (g.t) (g.t')
"""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import NEAR, Curvature, Radial
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import stretch
from hrk_torch.core.numerics.geometry import squared_distance
from hrk_torch.core.numerics.linalg import inner


class Tangents(NamedTuple):
    """M directional derivatives of Z, in the space of the scaled points.

    Attributes:
        correlation: The correlation function of Z.
        shape: Its `batch x k` parameters.
        points: The `batch x n x D` scaled sites.
        site: The site of each derivative.
        vectors: The `batch x M x D` directions.
    """

    correlation: Radial
    shape: Tensor
    points: Tensor
    site: Tensor
    vectors: Tensor

    @classmethod
    def of(cls, kernel: Stationary, X: Tensor, site: Tensor, directions: Tensor) -> "Tangents":
        """Carry `batch x M x d` directions at some of the sites X through a kernel's bends and lengthscales."""
        assert isinstance(kernel.correlation, Radial)
        vectors = kernel.projected(directions * stretch(X, kernel.bends)[..., site, :])
        return cls(kernel.correlation, kernel.shape, kernel.scaled(X), site, vectors)

    def _curvature(self, points: Tensor) -> Curvature:
        distances = squared_distance(points, self.points).clamp_min(NEAR**2).sqrt()
        return self.correlation.curvature(distances, self.shape)

    def _gaps(self, points: Tensor) -> Tensor:
        """Return the `batch x q x M` products `g.t'`."""
        own = torch.linalg.vecdot(self.points[..., self.site, :], self.vectors)
        return inner(points, self.vectors) - own[..., None, :]

    def with_values(self, points: Tensor) -> Tensor:
        """Return the `batch x q x M` covariances with Z at scaled points."""
        return self._curvature(points).first[..., self.site] * self._gaps(points)

    def matrix(self) -> Tensor:
        """Return the `batch x M x M` covariances among them."""
        first, second = (part[..., self.site][..., self.site, :] for part in self._curvature(self.points))
        gaps = self._gaps(self.points)[..., self.site, :]
        return first * inner(self.vectors, self.vectors) + second * gaps * gaps.mT
