"""The equation, with its parameters fixed. Every part is a plain record, so that it can be pickled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from hrk_torch.core.kernels.spectra import FourierFeatures, SpectralSampler
from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.numerics.linalg import TINY, inner
from hrk_torch.core.trends import Basis

PointFunction = Callable[[Tensor], Tensor]  # `batch x q x d` points to `batch x q` values


class Correlator(Protocol):
    """Gives the `batch x q x n` correlations between two sets of points."""

    def __call__(self, first: Tensor, second: Tensor, /) -> Tensor: ...

    def scaled(self, X: Tensor, /) -> Tensor:
        """Return the points in a space where nearer ones are more alike."""

    def fourier_features(self, d: int, sampler: SpectralSampler, /) -> FourierFeatures:
        """Return random Fourier features in that space, of d dimensions, whose correlation this is."""


class Denominator(Protocol):
    """One over the relative scale, as a function of points and of their correlations with the anchors."""

    @property
    def anchors(self) -> Tensor | None:
        """The `batch x k x d` anchors. They are parameters, and stay put when sites are added."""

    def __call__(self, X: Tensor, correlation: Tensor) -> Tensor: ...


def rational_denominator(correlation: Tensor, weights: Tensor) -> Tensor:
    """Return `c0 + r(x)'c` (Wang and Joseph 2025, eq. 6) from `batch x q x n` correlations to the anchors."""
    return (weights[..., :1] + inner(correlation, weights[..., None, 1:])[..., 0]).clamp_min(TINY)


@dataclass(frozen=True)
class RationalDenominator:
    """`c0 + r(x)'c`, for `batch x (k + 1)` weights with the intercept c0 first."""

    anchors: Tensor
    weights: Tensor

    def __call__(self, X: Tensor, correlation: Tensor) -> Tensor:
        return rational_denominator(correlation, self.weights)


@dataclass(frozen=True)
class Sampling:
    """A volatile scale's parameters (`batch` and `batch x d`), and how it is sampled."""

    tau: Tensor
    lengthscale: Tensor
    draws: int
    knots: int
    seed: int


class GradientModel(NamedTuple):
    """Which derivatives are observed, and their errors, in units of Z.

    An adjoint is often the exact gradient of a slightly different simulator. So its error has a part that is as smooth
    as the gradient itself, and a constant part for each input, beside one that is new in every run.

    Attributes:
        directions: `batch x d x d` columns, the most telling first. An input that is not used has a row of zeros.
        white: The `batch` variance of the independent part, over that of the derivative.
        smooth: The same for the smooth part.
        bias: The `batch x d` variances of the constant parts.
    """

    directions: Tensor
    white: Tensor
    smooth: Tensor
    bias: Tensor

    @classmethod
    def unused(cls, like: Tensor) -> "GradientModel":
        """Return the model that observes nothing, for inputs of the shape `batch x d`."""
        zeros = torch.zeros_like(like)
        return cls(torch.diag_embed(zeros), zeros[..., 0], zeros[..., 0], zeros)


@dataclass(frozen=True)
class Prior:
    """`y(x) = trend(x) beta + sqrt(variance) * Z(x) / denominator(x) + noise(x)`, with a flat prior on beta.

    Attributes:
        kernel: The correlations of Z.
        trend: The trend's columns.
        variance: `batch` values of `nu^2`.
        jitter: `batch` values added to the diagonal of the correlation matrix.
        denominator: None means a constant scale.
        volatility: A random scale, in place of the denominator.
        noise: The noise variance of one run. None means exact runs.
        roughness: `batch` shares of the signal's variance that exact runs hold beyond any smooth surface.
        is_rough: Whether the runs are not known to be random, so that their scatter may be part of the response.
        offset: A known part of the mean.
        df: Degrees of freedom of a Student-t process, before any data.
        gradients: How gradients are observed. None means that they are ignored.
        layout: The groups of the sites.
    """

    kernel: Correlator
    trend: Basis
    variance: Tensor
    jitter: Tensor
    denominator: Denominator | None = None
    volatility: Sampling | None = None
    noise: PointFunction | None = None
    roughness: Tensor | None = None
    is_rough: bool = False
    offset: PointFunction | None = None
    df: float = math.inf
    gradients: GradientModel | None = None
    layout: Layout = Layout()  # noqa: RUF009 (it is immutable)

    def denominator_at(self, X: Tensor) -> Tensor:
        """Return the `batch x q` denominators at any points, in bounded memory."""
        if (denominator := self.denominator) is None:
            return torch.ones_like(X[..., 0])
        anchors = denominator.anchors
        assert anchors is not None
        width = X.shape[:-2].numel() * anchors.shape[-2]
        return in_rows(lambda part: denominator(part, self.kernel(part, anchors))[..., None], X, width)[..., 0]

    def added(self, d: Tensor, noise: Tensor) -> Tensor:
        """Return what the jitter and the noise add to the diagonal of R, at points with the denominators d."""
        return self.jitter[..., None] + noise * d.square() / self.variance[..., None]
