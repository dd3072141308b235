"""Closed-form means of correlation functions and of their products over a box (Binois et al. 2019).

All points and bounds are already divided by the lengthscales. Each function is a product over the inputs.
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import Correlation, Gaussian, Matern, Product

Polynomial = list[Tensor | float]  # coefficients, the constant first


class Factor(ABC):
    """A correlation function k of one input, whose product over the inputs is the kernel."""

    @abstractmethod
    def integral(self, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Integrate `k(x - u)` over u."""

    @abstractmethod
    def product_integral(self, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Integrate `k(a - u) k(b - u)` over u."""


class GaussianFactor(Factor):
    """`k(t) = exp(-t^2 / 2)`."""

    def integral(self, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return math.sqrt(2 * math.pi) * (torch.special.ndtr(high - x) - torch.special.ndtr(low - x))

    def product_integral(self, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
        middle = (a + b) / 2
        mass = torch.erf(high - middle) - torch.erf(low - middle)
        return math.sqrt(math.pi) / 2 * (-(a - b).square() / 4).exp() * mass


class MaternFactor(Factor):
    """`k(t) = p(rate |t|) exp(-rate |t|)`, for a polynomial p."""

    def __init__(self, matern: Matern) -> None:
        self.polynomial = matern.polynomial
        self.rate = matern.rate

    def integral(self, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return _tails(list(self.polynomial), 1, *(self.rate * t for t in (x, x, low, high))) / self.rate

    def product_integral(self, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return _matern_product(self.polynomial, *(self.rate * t for t in (a, b, low, high))) / self.rate


def integrable_factor(correlation: Correlation, dimension: int) -> Factor | None:
    """Return the function of one input whose product over the inputs is `correlation`, if there is one."""
    if isinstance(correlation, Gaussian):
        return GaussianFactor()
    if isinstance(correlation, Product):
        return MaternFactor(correlation.factor)
    if isinstance(correlation, Matern) and dimension == 1:
        return MaternFactor(correlation)
    return None


def mean_correlation(factor: Factor, X: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the `batch x q` means of `k(x, u)` over u in the box."""
    return (factor.integral(X, low, high) / (high - low)).prod(-1)


def mean_product(factor: Factor, first: Tensor, second: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the `batch x q x n` means of `k(a, u) k(b, u)` over u in the box."""
    integral = factor.product_integral(first[..., :, None, :], second[..., None, :, :], low, high)
    return (integral / (high - low)).prod(-1)


def _matern_product(p: list[float], a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Integrate `k(t) = p(t) exp(-t)` about a times the same about b: outside the two points, then between."""
    left = torch.minimum(a, b)
    right = torch.maximum(a, b)
    gap = right - left
    shifted: Polynomial = [_evaluate([math.comb(j, i) * p[j] for j in range(i, len(p))], gap) for i in range(len(p))]
    outside = _tails(_multiply(p, shifted), 2, left, right, low, high)  # p(t) p(gap + t)
    between = _multiply(p, [-c if i % 2 else c for i, c in enumerate(shifted)])  # p(t) p(gap - t)
    antiderivative = [0.0, *(c / (i + 1) for i, c in enumerate(between))]
    start, stop = _evaluate(antiderivative, torch.stack([low.maximum(left), high.maximum(left)]).minimum(right) - left)
    return (-gap).exp() * (outside + stop - start)


def _tails(p: Polynomial, rate: int, left: Tensor, right: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Integrate `p(t) exp(-rate t)`, with t the distance below `left` or above `right`, within the bounds."""
    q = [p[-1] / rate]  # `q(t) exp(-rate t)` is the integral from t to infinity
    for i in range(len(p) - 1, 0, -1):
        q.insert(0, (p[i - 1] + i * q[0]) / rate)

    ends = torch.stack([left - high, low - right, left - low, high - right])
    ends = ends.maximum(ends.new_zeros(()))  # unlike a clamp, this halves the gradient at a tie
    near, far = (_evaluate(q, ends) * (-rate * ends).exp()).chunk(2)
    return (near - far).sum(0)


def _multiply(p: list[float], q: Polynomial) -> Polynomial:
    product: Polynomial = [*q, *[0.0] * (len(p) - 1)]  # the constant of p is 1
    for i, coefficient in enumerate(p[1:], 1):
        for j, term in enumerate(q):
            product[i + j] = product[i + j] + coefficient * term
    return product


def _evaluate(p: Polynomial, t: Tensor) -> Tensor:
    value = p[-1] * t if len(p) > 1 else torch.zeros_like(t)
    for coefficient in p[-2:0:-1]:
        value = (value + coefficient) * t
    return value + p[0]
