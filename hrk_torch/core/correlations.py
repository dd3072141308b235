"""The named correlation functions, and their derivatives written by hand.

Every function takes points already divided by the lengthscales, and `shape`, a `batch x k` tensor
of further parameters: the logit of the blend's Matern share, and nothing for the others.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.linalg import matvec

# Exponentials are cut off here: denormal numbers slow every later product a hundredfold.
SMALLEST_EXPONENT = -150.0


def distance(first: Tensor, second: Tensor) -> Tensor:
    """Return Euclidean distances from exact differences, which near copies of a point need."""
    if second.dim() == 2 and first.dim() > 2:
        return distance(first.flatten(0, -2), second).unflatten(0, first.shape[:-1])
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")


def _decay(exponent: Tensor) -> Tensor:
    """Return the exponential, in the exponent's own memory."""
    return exponent.clamp_min_(SMALLEST_EXPONENT).exp_()


class Linearization(NamedTuple):
    """A correlation matrix R, with its derivatives in the log lengthscales and then the shape.

    `differentiate(M, v)` returns `sum(M * dR)` for a symmetric M (`batch x k`) and `dR @ v`
    (`batch x n x k`). It may overwrite M. Where the points were given tangents, the derivatives along
    those come last, one for each input.
    """

    matrix: Tensor
    differentiate: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Correlation(ABC):
    """A stationary correlation function."""

    num_shape = 0

    @abstractmethod
    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        """Return the `batch x q x n` correlations between two sets of scaled points."""

    @abstractmethod
    def linearize(self, points: Tensor, shape: Tensor) -> Linearization:
        """Return the correlation matrix of the scaled points, ready to be differentiated."""


class Profile(NamedTuple):
    """A radial function k at distances h, and what its derivatives need, computed on request."""

    value: Tensor
    slope: Callable[[], Tensor]  # -k'(h) / h
    by_shape: Callable[[], list[Tensor]] = list


class Radial(Correlation):
    """A function of the scaled Euclidean distance."""

    @abstractmethod
    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        """Evaluate the function at the distances h."""

    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        return self.profile(distance(first, second), shape).value

    def linearize(self, points: Tensor, shape: Tensor, tangents: Tensor | None = None) -> Linearization:
        profile = self.profile(distance(points, points), shape)

        def differentiate(M: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            # Moving one input's z by t gives dR = -slope * (z_i - z_j) * (t_i - t_j), and a log lengthscale
            # has t = -z. Expanding the product avoids an n x n x d tensor.
            z, v, d = points - points.mean(-2, keepdim=True), v[..., None], points.shape[-1]
            shape_sums, shape_products = [], []
            for dR in profile.by_shape():
                shape_products.append(dR @ v)
                shape_sums.append(dR.mul_(M).sum((-2, -1))[..., None])
                del dR
            z, t = (z, z) if tangents is None else (torch.cat([z, z], -1), torch.cat([z, -tangents], -1))
            zt, slope = z * t, profile.slope()
            Sv, Stv, Sztv = (slope @ torch.cat([v, t * v, zt * v], -1)).tensor_split([1, 1 + t.shape[-1]], -1)
            Szv = Stv if tangents is None else torch.cat([Stv[..., :d]] * 2, -1)
            products = zt * Sv - z * Stv - t * Szv + Sztv
            M = M.mul_(slope)
            sums = 2 * (zt * M.sum(-1, keepdim=True) - z * (M @ t)).sum(-2)
            return (
                torch.cat([sums[..., :d], *shape_sums, sums[..., d:]], -1),
                torch.cat([products[..., :d], *shape_products, products[..., d:]], -1),
            )

        return Linearization(profile.value, differentiate)


class Gaussian(Radial):
    """`exp(-h^2 / 2)`."""

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        value = _decay((h * h).mul_(-0.5))
        return Profile(value, lambda: value)


class RationalQuadratic(Radial):
    """`1 / (1 + h^2 / 2)`."""

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        value = 1 / (1 + h * h / 2)
        return Profile(value, lambda: value * value)


class Matern(Radial):
    """`p(t) exp(-t)` with `t = rate * h`, for a smoothness of `order + 1/2`."""

    def __init__(self, order: int) -> None:
        self.order = order
        self.rate = math.sqrt(2 * order + 1)
        self.polynomial = [1.0, 1.0, 1 / 3][: order + 1]

    def profile(self, h: Tensor, shape: Tensor) -> Profile:
        decay = _decay(h * -self.rate)
        if self.order == 0:
            return Profile(decay, lambda: torch.where(h > 1e-8, decay / h, 0.0))
        linear = torch.addcmul(decay, decay, h, value=self.rate)
        if self.order == 1:
            return Profile(linear, lambda: 3 * decay)
        return Profile(torch.addcmul(linear, decay, h * h, value=5 / 3), lambda: 5 / 3 * linear)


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


class Product(Correlation):
    """A product over the inputs of one Matern function, as in hetGP."""

    def __init__(self, order: int) -> None:
        self.factor = Matern(order)

    def __call__(self, first: Tensor, second: Tensor, shape: Tensor) -> Tensor:
        gaps = (_gap(a, b) for a, b in zip(first.unbind(-1), second.unbind(-1), strict=True))
        value = self.factor.profile(next(gaps), shape).value
        for gap in gaps:
            value = value * self.factor.profile(gap, shape).value
        return value + math.exp(SMALLEST_EXPONENT)

    def linearize(self, points: Tensor, shape: Tensor) -> Linearization:
        matrix = self(points, points, shape)

        def differentiate(M: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
            sums, products = [], []
            for z in points.unbind(-1):
                gap = _gap(z, z)
                profile = self.factor.profile(gap, shape)
                dR = profile.slope().div_(profile.value).mul_(gap.square_()).mul_(matrix)
                products.append(matvec(dR, v))
                sums.append(dR.mul_(M).sum((-2, -1)))
            return torch.stack(sums, -1), torch.stack(products, -1)

        return Linearization(matrix, differentiate)


def _gap(first: Tensor, second: Tensor) -> Tensor:
    return (first[..., :, None] - second[..., None, :]).abs()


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


def bend_inputs(X: Tensor, bend: Tensor) -> Tensor:
    """Stretch one end of each input and squeeze the other, as taking a logarithm would.

    Args:
        X: `batch x n x d` points.
        bend: `batch x 3 x d`: the centre and the width of each input's range, and a strength b in (-2, 2).
            With `u = (x - centre) / width` the map is `log(1 + b u) / b`, continued by straight lines
            beyond the range. A strength of zero leaves the input alone.
    """
    centre, width, b = bend.split(1, -2)
    u, b = (X - centre) / width, torch.where(b == 0, 1e-30, b)
    inside = u.clamp(-0.5, 0.5)
    return centre + width * (torch.log1p(b * inside) / b + (u - inside) / (1 + b * inside))


def bend_tangents(X: Tensor, bend: Tensor) -> Tensor:
    """Return the derivative of `bend_inputs` in the strength, for points within the range."""
    centre, width, b = bend.split(1, -2)
    u = (X - centre) / width
    return width * torch.where(b.abs() < 1e-6, -u * u / 2, (u / (1 + b * u) - torch.log1p(b * u) / b) / b)
