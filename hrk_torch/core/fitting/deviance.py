"""The restricted likelihood, with its gradient and average information written by hand."""

from copy import copy

import torch
from torch import Tensor

from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.kernels.correlations import Linearization
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan, diagonal, whiten
from hrk_torch.core.posterior.prior import rational_denominator


class Deviance:
    """Minus twice the restricted log-likelihood, up to a constant, with `nu^2` profiled out where it is free.

    `loss` is differentiable by autograd, which is the route for users' kernels and the check on
    `derivatives`. It is NaN for a member whose matrix cannot be factored.
    """

    def __init__(self, regression: Regression, R: Tensor, log_ratio: Tensor) -> None:
        self.regression = regression
        self.R = R
        self.ratio = log_ratio.exp()
        noise = regression.diagonal
        d = torch.ones_like(regression.y) if regression.denominator is None else regression.denominator
        self.added, self.jitter = noise.terms(self.ratio[..., None], d)
        factor = cholesky_or_nan(
            add_diagonal(R, self.added + self.jitter).mT
        )  # in column order, LAPACK's copy is plain
        self.rule = regression.rule(R, factor) if regression.rule else None
        self.ruled_weights = None if self.rule is None else self.rule.weights
        if self.ruled_weights is not None:
            d = rational_denominator(R, self.ruled_weights)
        self.kriging = Kriging(factor, d, regression.basis, regression.y)

        self.degrees = max(regression.degrees + noise.replicates, 1)
        total = regression.total
        self.scatter = TINY if noise.scatter is None else TINY + noise.scatter / self.ratio
        self.squares = total(self.kriging.sum_of_squares) + self.scatter
        if regression.variance_runs:
            self.degrees += regression.variance_runs
            self.squares = self.squares + regression.variance_runs * regression.y.var(-1)
        self.variance = 1 / self.ratio if noise.sets_variance else self.squares / self.degrees
        self.loss = (
            self.squares / self.variance
            + self.degrees * self.variance.log()
            + total(self.kriging.log_determinant(restricted=True))
            + noise.replicates * log_ratio
        )

    @property
    def is_explained(self) -> Tensor:
        """Whether the trend alone reproduces each member's runs, which leaves nothing to learn from."""
        noise = self.regression.diagonal
        if noise.sets_variance:
            return torch.zeros_like(self.loss, dtype=torch.bool)
        departs = self.kriging.departure.abs().amax(-1) > 1e-11 * self.regression.y.abs().amax(-1)
        explained = (self.regression.total(departs) == 0) & self.loss.isfinite()
        return explained if noise.scatter is None else explained & (noise.scatter < 1e-22)

    def finished(self) -> "Deviance":
        """Return a copy that cannot be differentiated, and so frees the rule's n x n matrix."""
        other = copy(self)
        other.rule = None
        return other

    def slopes(self) -> tuple[Tensor, Tensor]:
        """Return the loss's derivatives in each entry of R, and in `log g`."""
        kriging = self.kriging
        variance = self.variance[..., None]
        noise = self.regression.diagonal
        alpha = kriging.alpha
        H = kriging.trend_duals
        total = self.regression.total
        # dloss/dK = K^-1 - H H' - alpha alpha' / nu^2
        low_rank = torch.cat([H, (alpha / variance.sqrt())[..., None]], -1)
        M = torch.cholesky_inverse(kriging.factor).mT.baddbmm_(low_rank, low_rank.mT, alpha=-1)
        by_ratio = total((diagonal(M) * self.added).sum(-1)) + noise.replicates - self.scatter / self.variance
        if self.rule:
            d = kriging.denominator
            leverage = (H * (kriging.factor @ kriging.trend_rows.mT)).sum(-1)
            left, right, by_jitter = self.rule.pullback(2 * (alpha * kriging.departure / variance + (leverage - 1) / d))
            M.baddbmm_(torch.cat([left, right], -1), torch.cat([right, left], -1).mT, alpha=0.5)
            by_ratio = by_ratio + total(by_jitter) * self.ratio
        if noise.sets_variance:
            by_ratio = by_ratio + self.squares / self.variance - self.degrees
        return M, by_ratio

    def derivatives(self, linearization: Linearization) -> tuple[Tensor, Tensor]:
        """Return the loss's gradient and average information in the kernel's parameters, then `log g`.

        The average information (Gilmour, Thompson and Cullis 1995) stands in for the Hessian, at
        O(n^2) for each parameter. It ignores the rule's weights, which the gradient does not.
        """
        M, by_ratio = self.slopes()
        diagonal(M).zero_()  # R's diagonal is constant
        by_kernel, products, halves = linearization.differentiate(M, self.kriging.alpha)
        information = self._information(self._whitened(products, halves))
        return torch.cat([self.regression.total(by_kernel), by_ratio[..., None]], -1), information

    def _whitened(self, products: Tensor, halves: Tensor | None) -> Tensor:
        """Return the columns `dK alpha`, whitened and free of the trend, and none more than twice as long as its half.

        Moving the points changes both the rows and the columns of K, and under the prior the two halves are alike. The
        likelihood's curvature follows the first. Where the runs are far smoother along an input than the kernel, the
        second is up to a hundred times as long, and a search that trusted it would crawl.
        """
        kriging = self.kriging
        total = self.regression.total
        k = products.shape[-1]
        columns = [products, (self.added * kriging.alpha)[..., None]]
        W = whiten(kriging.factor, torch.cat(columns if halves is None else [*columns, halves], -1))
        W = W - kriging.trend_rows.mT @ (kriging.trend_rows @ W)
        if halves is not None:
            squares = total(W.square().sum(-2, keepdim=True)) + TINY
            W[..., :k] *= (4 * squares[..., k + 1 :] / squares[..., :k]).clamp_max(1).sqrt()
        return W[..., : k + 1]

    def _information(self, W: Tensor) -> Tensor:
        """Return the average information from the whitened columns `dK alpha`."""
        residual = self.kriging.residual[..., None]
        total = self.regression.total
        if self.regression.diagonal.sets_variance:  # nu^2 falls as g rises
            W[..., -1:] -= residual
            return total(W.mT @ W) / self.variance[..., None, None]
        information = total(W.mT @ W)
        with_variance = total(W.mT @ residual)
        information[..., -1, -1] += self.scatter
        with_variance[..., -1, 0] += self.scatter
        information -= with_variance @ with_variance.mT / self.squares[..., None, None]
        return information / self.variance[..., None, None]
