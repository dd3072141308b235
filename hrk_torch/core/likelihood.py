"""The restricted likelihood, with its gradient and average information written by hand."""

from dataclasses import dataclass, fields, replace
from typing import Self

import torch
from torch import Tensor

from hrk_torch.core.correlations import Linearization
from hrk_torch.core.kriging import Kriging
from hrk_torch.core.linalg import TINY, add_diagonal, cholesky_or_nan, diagonal, whiten
from hrk_torch.core.weights import Rule, rational_denominator


def least_nugget(n: int) -> float:
    """Return the smallest nugget that stands clear of the rounding in an n x n correlation matrix.

    The customary 1e-6 would cost smooth functions most of their accuracy.
    """
    return 1e-13 * max(n, 10)


@dataclass(frozen=True)
class Problem:
    """A batch of data sets whose parameters are to be estimated.

    One parameter, the *ratio* g, scales the diagonal that is added to R. Without noise that diagonal
    is g itself, the nugget. With noise it is the least nugget plus `g * noise * d^2`.

    Attributes:
        X: `batch x n x d` sites.
        y: `batch x n` mean responses.
        basis: `batch x n x p` trend columns.
        rule: Gives the rational scale's weights for each R. It is for noise-free data.
        denominator: `batch x n` fixed denominators d, used if there is no rule. They default to 1.
        noise: `batch x n` variances of the mean responses, in units of `g * nu^2`.
        known_noise: Whether `noise` is in units of y squared, so that `nu^2 = 1 / g`.
        scatter: Sum of squares of the replicates about their means, in the units of `noise`.
        replicates: The number of runs beyond the first at each site, in all.
    """

    X: Tensor
    y: Tensor
    basis: Tensor
    rule: Rule | None = None
    denominator: Tensor | None = None
    noise: Tensor | None = None
    known_noise: bool = False
    scatter: Tensor | None = None
    replicates: float = 0

    def select(self, members: Tensor) -> Self:
        """Keep the members with the given indices, which are sorted if there are as many as members."""
        if len(members) == len(self.y):
            return self
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[members] for k, v in values.items() if isinstance(v, Tensor)})  # type: ignore[arg-type]


class Likelihood:
    """Minus twice the restricted log-likelihood, up to a constant, with `nu^2` profiled out where it is free.

    `loss` is differentiable by autograd, which is the route for users' kernels and the check on
    `derivatives`. It is NaN for a member whose matrix cannot be factored.
    """

    def __init__(self, problem: Problem, R: Tensor, log_ratio: Tensor) -> None:
        self.problem, self.ratio = problem, log_ratio.exp()
        d = torch.ones_like(problem.y) if problem.denominator is None else problem.denominator
        self.added = total = self.ratio[..., None]
        if problem.noise is not None:
            self.added = self.added * problem.noise * d.square()
            total = self.added + least_nugget(R.shape[-1])
        factor = cholesky_or_nan(add_diagonal(R, total).mT)  # in column order, LAPACK's copy is a plain one
        self.rule = problem.rule(R, factor) if problem.rule else None
        if self.rule:
            d = rational_denominator(R, self.rule.weights)
        self.kriging = Kriging(factor, d, problem.basis, problem.y)

        self.degrees = max(problem.y.shape[-1] + problem.replicates - problem.basis.shape[-1], 1)
        self.scatter = TINY if problem.scatter is None else TINY + problem.scatter / self.ratio
        self.squares = self.kriging.sum_of_squares + self.scatter
        self.variance = 1 / self.ratio if problem.known_noise else self.squares / self.degrees
        self.loss = (
            self.squares / self.variance
            + self.degrees * self.variance.log()
            + self.kriging.log_determinant(restricted=True)
            + problem.replicates * log_ratio
        )

    @property
    def is_explained(self) -> Tensor:
        """Whether the trend alone reproduces each member's runs, which leaves nothing to learn from."""
        if self.problem.known_noise:
            return torch.zeros_like(self.loss, dtype=torch.bool)
        explained = self.kriging.departure.abs().amax(-1) <= 1e-11 * self.problem.y.abs().amax(-1)
        return explained if self.problem.scatter is None else explained & (self.problem.scatter < 1e-22)

    def derivatives(self, linearization: Linearization) -> tuple[Tensor, Tensor]:
        """Return the loss's gradient and average information in the kernel's parameters, then `log g`.

        The average information (Gilmour, Thompson and Cullis 1995) stands in for the Hessian, at
        O(n^2) for each parameter. It ignores the rule's weights, which the gradient does not.
        """
        kriging, variance = self.kriging, self.variance[..., None]
        alpha, H = kriging.alpha, kriging.trend_duals
        # dloss/dK = K^-1 - H H' - alpha alpha' / nu^2
        low_rank = torch.cat([H, (alpha / variance.sqrt())[..., None]], -1)
        M = torch.cholesky_inverse(kriging.factor).mT.baddbmm_(low_rank, low_rank.mT, alpha=-1)
        by_ratio = (diagonal(M) * self.added).sum(-1) + self.problem.replicates - self.scatter / self.variance
        if self.rule:
            d = kriging.denominator
            leverage = (H * (kriging.factor @ kriging.trend_rows.mT)).sum(-1)
            left, right, by_nugget = self.rule.pullback(2 * (alpha * kriging.departure / variance + (leverage - 1) / d))
            M.baddbmm_(torch.cat([left, right], -1), torch.cat([right, left], -1).mT, alpha=0.5)
            by_ratio = by_ratio + by_nugget * self.ratio
        if self.problem.known_noise:
            by_ratio = by_ratio + self.squares / self.variance - self.degrees
        diagonal(M).zero_()  # R's diagonal is constant
        by_kernel, products = linearization.differentiate(M, alpha)

        W = whiten(kriging.factor, torch.cat([products, (self.added * alpha)[..., None]], -1))
        W = W - kriging.trend_rows.mT @ (kriging.trend_rows @ W)
        return torch.cat([by_kernel, by_ratio[..., None]], -1), self._information(W)

    def _information(self, W: Tensor) -> Tensor:
        """Return the average information from the whitened columns `dK alpha`."""
        residual = self.kriging.residual[..., None]
        if self.problem.known_noise:  # nu^2 falls as g rises
            W[..., -1:] -= residual
            return W.mT @ W / self.variance[..., None, None]
        information, with_variance = W.mT @ W, W.mT @ residual
        information[..., -1, -1] += self.scatter
        with_variance[..., -1, 0] += self.scatter
        information -= with_variance @ with_variance.mT / self.squares[..., None, None]
        return information / self.variance[..., None, None]
