"""The search for a kernel on hundreds or thousands of inputs that are alike."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Regression
from hrk_torch.core.fitting.search import Optimum, Start
from hrk_torch.core.kernels.blocks import beta_penalty
from hrk_torch.core.kernels.correlations import NEAR_EXPANDED, Radial
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.numerics.batches import all_members
from hrk_torch.core.numerics.geometry import expanded_squares, input_range
from hrk_torch.core.numerics.newton import by_autograd, minimize
from hrk_torch.core.tuning import EMBEDDINGS

REACH = 5.0  # of the shared log lengthscale, from the root mean square distance between the sites
TOLERANCE = 0.02
UNFACTORED = 1e10  # the loss where a matrix cannot be factored


def are_alike(X: Tensor) -> Tensor:
    """Say whether the columns of `batch x n x d` points are on one scale, unlike physical inputs in their own units."""
    spans = X.amax(-2) - X.amin(-2)
    low, high = spans.masked_fill(spans == 0, math.nan).nanquantile(spans.new_tensor([0.1, 0.9]), -1)
    return ~(high > EMBEDDINGS.alike * low)


def common_units(own: Tensor, scaled: Tensor) -> Tensor:
    """Return each scaled column's unit: that of the user's `own` numbers if they are alike, and else its range."""
    spans = input_range(scaled)[1]
    return torch.where(are_alike(own)[..., None], spans / input_range(own)[1], spans)


@dataclass(frozen=True)
class EmbeddingSearch:
    """Fits one lengthscale, and then lets each input's depart from it under a normal prior.

    Only the distances are formed, so a step costs `n^2 d`, and nothing is quadratic in d.

    Attributes:
        correlation: The correlation function.
        units: `batch x d` values, of which the shared lengthscales are one multiple.
        spread: The standard deviation of the log departures. At 0 there are none.
    """

    correlation: Radial
    units: Tensor
    spread: float = EMBEDDINGS.spread

    def __call__(self, regression: Regression, start: Start | None) -> Optimum:
        X = regression.X
        centred = (X - X.mean(-2, keepdim=True)) / self.units[:, None]
        usual_distance = (2 * centred.square().sum(-1).mean(-1, keepdim=True)).sqrt()
        usual_distance = torch.where(usual_distance > 0, usual_distance, 1.0)
        points = centred / usual_distance[..., None]
        x = self._shared(regression, points)
        scores = torch.zeros_like(self.units)
        for i in all_members(x).split(1) if self.spread else ():
            varies = points[i[0]].any(0)
            x[i], scores[i, varies] = self._departed(regression.select(i), points[i][..., varies], x[i])
        lengthscale = self.units * usual_distance * (x[:, :1] + self.spread * scores).exp()
        kernel = Stationary(self.correlation, lengthscale, x[:, 1:-1])
        # At the mode of a normal prior, the squared scores add up to about the number that the runs have determined.
        return Optimum(kernel, Deviance(regression, kernel(X, X), x[:, -1]), 2 + scores.square().sum(-1))

    def _loss(self, regression: Regression, squares: Tensor, x: Tensor) -> Tensor:
        """Return the penalised deviance, given the squared distances and the log lengthscale, shape and `log g`."""
        length, shape, log_ratio = x.tensor_split([1, -1], -1)
        R = self.correlation.of_squares(squares * (-2 * length[..., None]).exp(), shape, NEAR_EXPANDED)
        of_shape = beta_penalty(shape, 1.0, 1.0).value
        penalties = torch.cat([length.square(), of_shape, regression.diagonal.penalty(log_ratio).value], -1)
        return Deviance(regression, R, log_ratio[:, 0]).loss + penalties.sum(-1)

    def _bounds(self, regression: Regression) -> tuple[Tensor, ...]:
        """Return the lower bound, the start and the upper bound of the shared parameters."""
        zeros = regression.y.new_zeros(len(regression.y), 1 + self.correlation.num_shape)
        ratios = regression.diagonal.log_range(regression.y)
        return tuple(
            torch.cat([zeros + side * REACH, ratio], -1) for side, ratio in zip((-1, 0, 1), ratios, strict=True)
        )

    def _shared(self, regression: Regression, points: Tensor) -> Tensor:
        squares = expanded_squares(points, points)

        def loss(x: Tensor, members: Tensor) -> Tensor:
            return self._loss(regression.select(members), squares[members], x)

        lower, first, upper = self._bounds(regression)
        return minimize(by_autograd(loss), first, lower, upper, TOLERANCE)

    def _departed(self, regression: Regression, points: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
        """Return one member's shared parameters, and its departures' normal scores, after a few L-BFGS steps.

        The posterior's mode itself would overfit.
        """
        lower, _, upper = self._bounds(regression)
        x = shared.clone().requires_grad_()
        scores = torch.zeros_like(points[0, 0], requires_grad=True)
        optimizer = torch.optim.LBFGS([x, scores], max_iter=EMBEDDINGS.steps, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            scaled = points * (-self.spread * scores).exp()
            value = self._loss(regression, expanded_squares(scaled, scaled), x.clamp(lower, upper))
            value = value.nan_to_num(UNFACTORED).sum() + scores.square().sum()
            value.backward()
            return value.detach()

        if len(scores):
            optimizer.step(loss)
        if not (x.isfinite().all() and scores.isfinite().all()):
            return shared, torch.zeros_like(scores)
        return x.detach().clamp(lower, upper), scores.detach()
