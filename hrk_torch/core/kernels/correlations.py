"""The named correlation functions, and their derivatives written by hand.

Every function takes points already divided by the lengthscales, and `shape`, a `batch x k` tensor
of further parameters: the logit of the blend's Matern share, and nothing for the others.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from hrk_torch.core.kernels.spectra import FourierFeatures, Numbers, SpectralSampler
from hrk_torch.core.numerics.batches import LEAST_ROWS
from hrk_torch.core.numerics.geometry import distance, expanded_squares, is_differentiated, squared_distance
from hrk_torch.core.numerics.linalg import TINY, matvec

# Exponentials are cut off here: denormal numbers slow every later product a hundredfold.
SMALLEST_EXPONENT = -150.0
NEAR = 1e-8  # points closer than this count as coincident
NEAR_EXPANDED = 1e-6  # the same, where rounding is that of the expanded squares
BLOCK = 2**16  # correlations that are worked on together
MOST_KEPT = 2**20  # correlations whose parts are kept for their derivatives, and not worked out again


def _decay(exponent: Tensor) -> Tensor:
    """Return the exponential, in the exponent's own memory."""
    return exponent.clamp_min_(SMALLEST_EXPONENT).exp_()


class Motion(NamedTuple):
    """How k further parameters move the scaled points: each moves one of their columns, along its tangent."""

    columns: list[int]
    tangents: Tensor  # `batch x n x k`


class Slopes(NamedTuple):
    """What the likelihood needs of the k derivatives dR, given a symmetric matrix M and a vector v."""

    sums: Tensor  # `batch x k` values of `sum(M * dR)`
    products: Tensor  # `batch x n x k` values of `dR @ v`
    halves: Tensor | None = None  # where there is a `Motion`: the part of those that comes from moving each row's point


class Linearization(NamedTuple):
    """A correlation matrix R, with its derivatives in the log lengthscales, along any `Motion`, and in the shape.

    `differentiate(M, v)` may overwrite M.
    """

    matrix: Tensor
    differentiate: Callable[[Tensor, Tensor], Slopes]


class Correlation(ABC):
    """A stationary correlation function."""

    num_shape = 0
    takes_inputs_twice = False  # whether its second half of the columns repeats the first, at other lengthscales
    is_differentiable = False  # whether gradients can be observed under it

    @abstractmethod
    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        """Return the `batch x q x n` correlations between two sets of scaled points."""

    def quickly(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        """Return the same in few operations, for a block of centred points that fits in the cache."""
        return self(first, second, shape)

    @abstractmethod
    def linearize(self, points: Tensor, shape: Tensor, motion: Motion | None = None) -> Linearization:
        """Return the correlation matrix of the scaled points, ready to be differentiated."""

    @abstractmethod
    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        """Return random Fourier features in d inputs whose correlation this is, on average."""


class Profile(NamedTuple):
    """A radial function k at distances h, and what its derivatives need, computed on request."""

    value: Tensor
    slope: Callable[[], Tensor]  # -k'(h) / h
    by_shape: Callable[[], list[Tensor]] = list


class Curvature(NamedTuple):
    """What the correlations of a process's derivatives need of a radial function k, at distances h."""

    first: Tensor  # -k'(h) / h
    second: Tensor  # -first'(h) / h


class Radial(Correlation):
    """A function of the scaled Euclidean distance."""

    is_differentiable = True

    @abstractmethod
    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        """Evaluate the function at the distances h."""

    @abstractmethod
    def series(self, shape: Tensor) -> tuple[Tensor | float, Tensor | float]:
        """Return the coefficients of `h^2` and `h^4` about zero, or 0 for one that does not exist."""

    @abstractmethod
    def curvature(self, h: Tensor, shape: Tensor) -> Curvature:
        """Differentiate the function twice, at distances above zero."""

    def of_squares(self, squares: Tensor, shape: Tensor, close: float = NEAR) -> Tensor:
        """Evaluate at squared distances, with right derivatives even at zero, where their root has none."""
        near = squares < close**2
        second, fourth = self.series(shape)
        value = self.profile(squares.masked_fill(near, 1.0).sqrt(), shape).value
        return torch.where(near, 1 + squares * (second + squares * fourth), value)

    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        if is_differentiated(first, second):
            return self.of_squares(squared_distance(first, second), shape)
        blocks = _blocks(first, second)
        return _joined([self.profile(distance(first[..., rows, :], second), shape).value for rows in blocks])

    def quickly(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        """Expand the squares, which loses nothing where the function is smooth in them."""
        squares = expanded_squares(first, second)
        if is_differentiated(squares):
            return self.of_squares(squares, shape, NEAR_EXPANDED)
        return self.profile(squares.clamp_min_(0).sqrt_(), shape).value

    def linearize(self, points: Tensor, shape: Tensor, motion: Motion | None = None) -> Linearization:
        blocks = _blocks(points, points)

        def profile_of(rows: slice) -> Profile:
            return self.profile(distance(points[..., rows, :], points), shape)

        kept = [*map(profile_of, blocks)] if points[..., 0].numel() * points.shape[-2] <= MOST_KEPT else None

        def differentiate(M: Tensor, v: Tensor) -> Slopes:
            # Moving one input's z by t gives dR = -slope * (z_i - z_j) * (t_i - t_j), and a log lengthscale
            # has t = -z. Expanding the product avoids an n x n x d tensor.
            z = points - points.mean(-2, keepdim=True)
            v = v[..., None]
            d = points.shape[-1]
            t = z
            columns = list(range(d))
            if motion is not None:
                t = torch.cat([z, -motion.tangents], -1)
                columns = columns + motion.columns
                z = z[..., columns]
            zt = z * t
            k = t.shape[-1]
            factors = torch.cat([v, t * v, zt * v], -1)

            def along(rows: slice, profile: Profile) -> tuple[Tensor, ...]:
                m = M[..., rows, :]
                by_shape = [part for dR in profile.by_shape() for part in (dR @ v, dR.mul_(m).sum(-1, keepdim=True))]
                slope = profile.slope()
                return slope @ factors, m.mul_(slope).sum(-1, keepdim=True), m @ t, *by_shape

            parts = zip(*map(along, blocks, kept or map(profile_of, blocks)), strict=True)
            sloped, totals, Mt, *by_shape = map(_joined, parts)
            Sv, Stv, Sztv = sloped.tensor_split([1, 1 + k], -1)
            halves = zt * Sv - t * (Stv if motion is None else Stv[..., columns])
            products = torch.cat([halves - z * Stv + Sztv, *by_shape[::2]], -1)
            sums = torch.cat([2 * (zt * totals - z * Mt), *by_shape[1::2]], -1).sum(-2)
            return Slopes(sums, products, None if motion is None else torch.cat([halves, products[..., k:]], -1))

        return Linearization(_joined([profile.value for profile in kept or map(profile_of, blocks)]), differentiate)


def _joined(blocks: Sequence[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks), -2)


def _blocks(first: Tensor, second: Tensor) -> list[slice]:
    """Split the rows of a large matrix so that the temporaries of each part stay in the cache."""
    q = first.shape[-2]
    width = max(first.shape[:-2].numel(), second.shape[:-2].numel()) * second.shape[-2]
    rows = max(BLOCK // max(width, 1), LEAST_ROWS)
    return [slice(None)] if q < 2 * rows else [slice(start, start + rows) for start in range(0, q, rows)]


class Gaussian(Radial):
    """`exp(-h^2 / 2)`."""

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        value = _decay((h * h).mul_(-0.5))
        return Profile(value, lambda: value)

    def series(self, shape: Tensor) -> tuple[float, float]:
        return -1 / 2, 1 / 8

    def curvature(self, h: Tensor, shape: Tensor) -> Curvature:
        value = self.profile(h, shape).value
        return Curvature(value, value)

    def spectrum(self, size: Numbers, d: int) -> Numbers:
        """Return the log spectral density, up to a constant."""
        return -(size**2) / 2

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        return sampler.radial(self.spectrum, d)


class RationalQuadratic(Radial):
    """`1 / (1 + h^2 / 2)`."""

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        value = 1 / (1 + h * h / 2)
        return Profile(value, lambda: value * value)

    def series(self, shape: Tensor) -> tuple[float, float]:
        return -1 / 2, 1 / 4

    def curvature(self, h: Tensor, shape: Tensor) -> Curvature:
        value = self.profile(h, shape).value
        return Curvature(value**2, 2 * value**3)

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        def spectrum(size: Numbers, d: int) -> Numbers:  # it is a mean of Gaussians with exponential precisions t
            t = np.geomspace(1e-11, 100, 300)
            return special.logsumexp((1 - d / 2) * np.log(t) - t - size[:, None] ** 2 / (2 * t), 1)

        return sampler.radial(spectrum, d)


class Matern(Radial):
    """`p(t) exp(-t)` with `t = rate * h`, for a smoothness of `order + 1/2`."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.is_differentiable = order > 0
        self.rate = math.sqrt(2 * order + 1)
        self.polynomial = [1.0, 1.0, 1 / 3][: order + 1]

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        decay = _decay(h * -self.rate)
        if self.order == 0:
            return Profile(decay, lambda: torch.where(h > NEAR, decay / h, 0.0))
        linear = torch.addcmul(decay, decay, h, value=self.rate)
        if self.order == 1:
            return Profile(linear, lambda: 3 * decay)
        return Profile(torch.addcmul(linear, decay, h * h, value=5 / 3), lambda: 5 / 3 * linear)

    def series(self, shape: Tensor) -> tuple[float, float]:
        return [(0.0, 0.0), (-3 / 2, 0.0), (-5 / 6, 25 / 24)][self.order]

    def curvature(self, h: Tensor, shape: Tensor) -> Curvature:
        assert self.is_differentiable
        decay = _decay(h * -self.rate)
        if self.order == 1:
            return Curvature(3 * decay, 3 * self.rate * decay / h)
        return Curvature(5 / 3 * (1 + self.rate * h) * decay, 25 / 3 * decay)

    def of_squares(self, squares: Tensor, shape: Tensor, close: float = NEAR) -> Tensor:
        if self.order == 0:  # its cusp is too sharp for any series
            return self.profile(squares.clamp_min(TINY).sqrt(), shape).value
        return super().of_squares(squares, shape, close)

    def quickly(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        if self.order == 0:  # its cusp needs exact differences
            return self.of_squares((first[..., :, None, :] - second[..., None, :, :]).square().sum(-1), shape)
        return super().quickly(first, second, shape)

    def spectrum(self, size: Numbers, d: int) -> Numbers:
        """Return the log spectral density, up to a constant."""
        return -(self.order + (1 + d) / 2) * np.log1p((size / self.rate) ** 2)

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        return sampler.radial(self.spectrum, d)


class Blend(Radial):
    """`(Gaussian + w * Matern 3/2) / (1 + w)` on shared lengthscales; the shape is `log w`."""

    num_shape = 1
    parts = Gaussian(), Matern(1)

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        smooth, rough = (part.profile(h, shape) for part in self.parts)
        share = shape.sigmoid()[..., None]
        return Profile(
            torch.lerp(smooth.value, rough.value, share),
            lambda: rough.slope().lerp_(smooth.slope(), 1 - share),
            lambda: [(rough.value - smooth.value).mul_(share * (1 - share))],
        )

    def series(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        share = shape.sigmoid()[..., None]
        return -1 / 2 - share, (1 - share) / 8

    def curvature(self, h: Tensor, shape: Tensor) -> Curvature:
        smooth, rough = (part.curvature(h, shape) for part in self.parts)
        share = shape.sigmoid()[..., None]
        return Curvature(torch.lerp(smooth.first, rough.first, share), torch.lerp(smooth.second, rough.second, share))

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        smooth, rough = self.parts
        share = shape.sigmoid()
        return smooth.fourier_features(d, shape, sampler.half(1 - share)).mixed(
            rough.fourier_features(d, shape, sampler.half(share)), share
        )


class Product(Correlation):
    """A product over the inputs of one Matern function, as in hetGP."""

    def __init__(self, order: int) -> None:
        self.factor = Matern(order)

    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        differentiated = is_differentiated(first, second)

        def factor(gap: Tensor) -> Tensor:
            if differentiated:
                return self.factor.of_squares(gap.square(), shape)
            return self.factor.profile(gap.abs_(), shape).value

        factors = (factor(_gap(a, b)) for a, b in zip(first.unbind(-1), second.unbind(-1), strict=True))
        return reduce(torch.mul, factors) + math.exp(SMALLEST_EXPONENT)

    def quickly(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        rate = self.factor.rate
        gaps = _gap(rate * first.mT, rate * second.mT)
        # One-sided derivatives are the true ones at a gap of zero, where those of `abs` are not.
        t = torch.where(gaps < 0, -gaps, gaps) if is_differentiated(gaps) else gaps.abs_()
        polynomials = 1 + t if self.factor.order == 1 else 1 + t * (1 + t / 3)
        return (polynomials.log() - t).sum(-3).clamp_min(SMALLEST_EXPONENT).exp()

    def linearize(self, points: Tensor, shape: Tensor, motion: Motion | None = None) -> Linearization:
        assert motion is None
        matrix = self(points, points, shape)

        def differentiate(M: Tensor, v: Tensor) -> Slopes:
            sums = []
            products = []
            for z in points.unbind(-1):
                gap = _gap(z, z).abs_()
                profile = self.factor.profile(gap, shape)
                dR = profile.slope().div_(profile.value).mul_(gap.square_()).mul_(matrix)
                products.append(matvec(dR, v))
                sums.append(dR.mul_(M).sum((-2, -1)))
            return Slopes(torch.stack(sums, -1), torch.stack(products, -1))

        return Linearization(matrix, differentiate)

    def fourier_features(self, d: int, shape: Tensor, sampler: SpectralSampler) -> FourierFeatures:
        return sampler.product(self.factor.spectrum, d)


def _gap(first: Tensor, second: Tensor) -> Tensor:
    return first[..., :, None] - second[..., None, :]


CORRELATIONS: dict[str, Correlation] = {
    "blend": Blend(),
    "gaussian": Gaussian(),
    "rational_quadratic": RationalQuadratic(),
    "matern12": Matern(0),
    "matern32": Matern(1),
    "matern52": Matern(2),
    "matern32_product": Product(1),
    "matern52_product": Product(2),
}
