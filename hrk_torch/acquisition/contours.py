"""Criteria for finding where the response crosses a threshold (Lyu, Binois and Ludkovski 2018).

Below, `gap = |mean - threshold|` and s is the posterior standard deviation. A batch scores the sum over its points.
"""

import math

import torch
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.base import Batch, Criterion, in_order
from hrk_torch.acquisition.integration import IntegrationRegion
from hrk_torch.core.numerics.linalg import TINY, whiten
from hrk_torch.core.numerics.student import log_cdf, log_density
from hrk_torch.inputs.arrays.checks import Array, check_number

# The chance of an error is 1/2 all along the estimated contour, however well it is known there. Scores treat
# gaps below this, in the model's units, as equal, and so prefer the part of the contour that is least certain.
RESOLUTION = 1e-3


class _ContourCriterion(Criterion):
    def __init__(self, model: Model, threshold: float, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model)
        self.threshold = threshold
        self._latent_threshold = self._observed.latent_value(threshold)
        self.X_pending = X_pending

    def _gap(self, mean: Tensor, resolution: float = 0.0) -> Tensor:
        return ((mean - self._latent_threshold).square() + max(resolution**2, TINY)).sqrt()

    def _log_error(self, gap: Tensor, variance: Tensor) -> Tensor:
        """Return the log probability of putting a point on the wrong side."""
        return log_cdf(-gap / variance.sqrt(), self._process.df)

    def _log_error_removed(self, gap: Tensor, before: Tensor, after: Tensor) -> Tensor:
        first = self._log_error(gap, before)
        second = self._log_error(gap, after)
        return first + (-torch.expm1(second - first)).clamp_min(1e-14).log()

    def _error_after(self, gap: Tensor, variance: Tensor, runs: int) -> Tensor:
        """Return the probability of an error after more runs, which also change a t process's tails and scale."""
        process = self._process
        df = self._process.prior.df
        if math.isfinite(df):
            misfit = process.df - 2 + runs * df / (df - 2) / process.inflation[..., None]
            variance = variance * misfit / (process.df + runs - 2)
        return log_cdf(-gap / variance.sqrt(), process.df + runs).exp()


class MaxEmpiricalError(_ContourCriterion):
    """The probability that the point is on the wrong side: `Phi(-gap / s)`.

    Args:
        model: A fitted model with one output.
        threshold: The value of the contour, in the units of Y.
        X_pending: Runs that have begun but not finished.
    """

    def _score(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        return self._log_error(self._gap(batch.projection.mean, RESOLUTION), batch.variance).logsumexp(-1)

    def _quantity(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        return self._log_error(self._gap(batch.projection.mean), batch.variance).exp().sum(-1)


class ContourSUR(_ContourCriterion):
    """How much a run at the point lowers the probability that it is on the wrong side.

    It takes the arguments of `MaxEmpiricalError`, to which it reduces for exact runs.
    """

    @staticmethod
    def _remaining(batch: Batch) -> Tensor:
        return (batch.variance * batch.noise / (batch.variance + batch.noise)).clamp_min(TINY)

    def _score(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        gap = self._gap(batch.projection.mean, RESOLUTION)
        return self._log_error_removed(gap, batch.variance, self._remaining(batch)).logsumexp(-1)

    def _quantity(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        gap = self._gap(batch.projection.mean)
        return (self._log_error(gap, batch.variance).exp() - self._error_after(gap, self._remaining(batch), 1)).sum(-1)


class MaxContourUncertainty(_ContourCriterion):
    """`2 s - gap`, the overlap of the point's interval with the threshold.

    It takes the arguments of `MaxEmpiricalError`.
    """

    def __init__(self, model: Model, threshold: float, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        process = self._observed.process
        with torch.no_grad():
            between = (process.sites.X + process.sites.X.roll(1, -2)) / 2
            self._typical = process.moments(between)[1].mean(-1).sqrt()

    def _overlap(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        return (2 * batch.variance.sqrt() - self._gap(batch.projection.mean)).sum(-1)

    def _score(self, X: Tensor) -> Tensor:
        return torch.asinh(self._overlap(X) / self._typical)

    def _quantity(self, X: Tensor) -> Tensor:
        return self._overlap(X) * self._observed.unit

    def worth(self, score: Tensor) -> Tensor:
        return score.sinh()


class TargetedMSE(_ContourCriterion):
    """The variance, weighted towards the contour: `s^2 N(gap; 0, s^2 + window)` (Picheny et al. 2010).

    It takes the arguments of `MaxEmpiricalError`, and this:

    Args:
        window: A variance that widens the band of interest, in the model's units (standardised by default).
    """

    def __init__(
        self, model: Model, threshold: float, window: float = 0.05, *, X_pending: Tensor | None = None
    ) -> None:
        super().__init__(model, threshold, X_pending=X_pending)
        self.window = check_number(window, "window")

    def _score(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        spread = (batch.variance + self.window).sqrt()
        weight = log_density((batch.projection.mean - self._latent_threshold) / spread, math.inf) - spread.log()
        return (batch.variance.log() + weight).logsumexp(-1)

    def _quantity(self, X: Tensor) -> Tensor:
        return self._score(X).exp() * self._observed.unit


class IntegratedContourUncertainty(_ContourCriterion):
    """Minus the sum, over reference points, of the probability of an error after runs at the candidates.

    `forward` is the logarithm of what the runs take off that sum. It takes the arguments of
    `MaxEmpiricalError`, and these:

    Args:
        bounds: The `2 x d` box in which to place 512 Sobol reference points.
        points: `n x d` reference points, in place of those.
        weights: Their weights.
    """

    def __init__(
        self,
        model: Model,
        threshold: float,
        bounds: Array | None = None,
        *,
        points: Array | None = None,
        weights: Array | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        Criterion.__init__(self, model)
        self.threshold = threshold
        self._latent_threshold = self._observed.latent_value(threshold)
        self._region = IntegrationRegion(self._observed, bounds, points, weights)
        self.X_pending = X_pending

    @property
    def _width(self) -> int:
        return max(self._process.width, len(self._region.weights))

    def _prepare(self) -> None:
        self._nodes = self._process.project(self._region.nodes)

    def _remaining(self, X: Tensor) -> Tensor:
        batch = in_order(self._process, X)
        before = self._nodes.variance
        removed = whiten(batch.root, self._process.covariance(batch.projection, self._nodes)).square().sum(-2)
        return (before - removed).maximum(1e-12 * before)

    def _score(self, X: Tensor) -> Tensor:
        removed = self._log_error_removed(self._gap(self._nodes.mean), self._nodes.variance, self._remaining(X))
        return (removed + self._region.weights.log()).logsumexp(-1)

    def _quantity(self, X: Tensor) -> Tensor:
        return -self._error_after(self._gap(self._nodes.mean), self._remaining(X), X.shape[-2]) @ self._region.weights
