"""The search for the kernel of one response with gradients, and for the errors of its values and its derivatives."""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import optimize
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Diagonal, Regression
from hrk_torch.core.kernels.family import Coordinates, Family
from hrk_torch.core.kernels.informed import InformedFamily, Spread
from hrk_torch.core.numerics.batches import all_members, evenly
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import TINY, least_jitter
from hrk_torch.core.posterior.derivatives import Derivatives, Observations, Rows, derivative_rows
from hrk_torch.core.posterior.prior import GradientModel
from hrk_torch.core.runs import Sites
from hrk_torch.core.trends import Basis, constant, zero
from hrk_torch.core.tuning import GRADIENTS

# The least, the first and the greatest logarithms of the white, the smooth and the constant errors' variances.
LOG_ERRORS = [[-21.0, -25.0, -25.0], [-8.0, -8.0, -8.0], [5.0, 5.0, 3.0]]
SCAN = (0.0, -1.2, -2.4, 1.0)  # shifts of the first coordinate, which sets all the lengthscales
FIRST_EVALUATIONS = 12
EVALUATIONS = 34  # at the most rows. Fewer rows get more, up to four times as many
LEAST_GAIN = 1e-5
ERROR_REACH = 4.0  # how much farther the log errors and `log g` move in a step than a kernel's coordinates
FAILED = 1e6  # the loss for each row where the matrix cannot be factored
OFF_ZERO = 1e-3  # a bend of exactly zero has no derivative


def spread_of(sites: Sites, trend: Basis) -> Spread:
    """Measure the gradients, less their mean if the trend has a slope."""
    assert sites.gradients is not None
    gradients = sites.gradients
    has_slope = trend not in (zero, constant) and trend(sites.X[:, :1]).shape[-1] > sites.X.shape[-1]
    if has_slope and sites.X.shape[-2] > 2:
        gradients = gradients - gradients.nanmean(-2, keepdim=True)
    return Spread.of(sites.X, sites.y, gradients)


def directions_of(sites: Sites) -> Tensor:
    """Return the inputs that have derivatives or, if those are too many, the axes along which the gradients vary."""
    assert sites.gradients is not None
    is_known = sites.gradients.isfinite()
    if is_known.any(-1).sum() * is_known.any(-2).sum() <= GRADIENTS.most_rows:
        return torch.diag_embed(is_known.any(-2)).to(sites.X)
    departures = sites.gradients - sites.gradients.nanmean(-2, keepdim=True)
    return input_range(sites.X)[1][..., None] * Spread.of(sites.X, sites.y, departures).axes


class Found(NamedTuple):
    """Where a search ends."""

    observations: Observations
    deviance: Deviance


class GradientSearch:
    """Minimises the penalised deviance of vectors that hold a kernel's coordinates, three log errors, and `log g`.

    Args:
        sites: The sites of one member, with their gradients.
        trend: The trend's columns.
        diagonal: What the values add to the diagonal.
        family: The kernels.
        guess: The lengthscales of a fit to the values.
        directions: Those of the `GradientModel`.
    """

    def __init__(
        self, sites: Sites, trend: Basis, diagonal: Diagonal, family: Family, guess: Tensor, directions: Tensor
    ) -> None:
        assert sites.gradients is not None
        self.X = sites.X
        self.directions = directions
        self.diagonal = diagonal
        self.derivatives = _at_most(
            Derivatives.of(sites.gradients, directions), GRADIENTS.searched_rows - sites.y.numel()
        )
        values = Rows(torch.ones_like(sites.y), trend(sites.X), sites.y)
        rows = derivative_rows(self.derivatives, sites.X, trend).followed_by(values)
        self.regression = Regression(sites.X, rows.y, rows.basis, diagonal.after(len(self.derivatives.site)))

        spread = spread_of(sites, trend)
        self.coordinates = Coordinates(InformedFamily(**vars(family), spread=spread, guess=guess), sites.X)
        self.squares = sites.gradients.square().nanmean(-2).nan_to_num()
        self.mean_square = (spread.sd / input_range(sites.X)[1]).square().nansum(-1, keepdim=True) + TINY

        least, first, most = diagonal.log_range(sites.y)
        if diagonal.held is None and not diagonal.sets_variance:
            least = least.clamp_min(math.log(least_jitter(sites.y.numel() + GRADIENTS.most_rows) / 10))
        errors = sites.X.new_tensor(LOG_ERRORS).split(1)
        own = self.coordinates
        kernel = torch.cat([block.start for block in own.blocks], -1) + OFF_ZERO
        self.lower = torch.cat([own.lower, errors[0], least], -1)
        self.upper = torch.cat([own.upper, errors[2], most], -1)
        self.start = torch.cat([kernel, errors[1], first.clamp_min(math.log(1e-4))], -1).clamp(self.lower, self.upper)

    def _observations(self, x: Tensor) -> Observations:
        kernel = self.coordinates.decode(x[:, :-4], all_members(x))
        white, smooth, bias = x[:, -4:-1].exp().unbind(-1)
        # A bias is a share of its derivative's mean square. This carries that to the units of Z.
        rates = kernel.projected(torch.diag_embed(self.directions.any(-1)).to(x)).square().sum((-2, -1))
        model = GradientModel(self.directions, white, smooth, (bias * rates)[:, None] * self.squares / self.mean_square)
        return Observations(self.derivatives, self.X, kernel, model)

    def _matrix(self, x: Tensor) -> Tensor:
        observations = self._observations(x)
        return observations.matrix(observations.kernel(self.X, self.X))

    def _penalty(self, x: Tensor) -> Tensor:
        of_kernel = self.coordinates.penalty(x[:, :-4], all_members(x)).value.sum()
        return of_kernel + GRADIENTS.error_cost * x[:, -4:-1].sum() + self.diagonal.penalty(x[:, -1:]).value.sum()

    def _deviance(self, x: Tensor) -> Deviance:
        return Deviance(self.regression, self._matrix(x), x[:, -1])

    def _loss(self, x: Tensor) -> float:
        return float((self._deviance(x).loss + self._penalty(x)).nan_to_num(math.inf))

    def _loss_and_gradient(self, vector: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        """Differentiate the matrix by autograd, and the deviance by hand, which saves a pass through its factor."""
        with torch.enable_grad():
            x = self.X.new_tensor(vector[None]).requires_grad_()
            R = self._matrix(x)
            penalty = self._penalty(x)
        deviance = Deviance(self.regression, R.detach(), x[:, -1].detach())
        rows = self.regression.y.numel()
        if not deviance.loss.isfinite():
            return FAILED, np.zeros_like(vector)
        by_matrix, by_ratio = deviance.slopes()
        (gradient,) = torch.autograd.grad([R, penalty], x, [by_matrix, torch.ones_like(penalty)])
        gradient[:, -1] += by_ratio
        return float(deviance.loss + penalty) / rows, gradient[0].nan_to_num().cpu().numpy() / rows

    def _descend(self, x: Tensor, lower: Tensor, upper: Tensor, evaluations: int = EVALUATIONS) -> Tensor:
        reach = np.ones(x.shape[-1])
        reach[-4:] = ERROR_REACH

        def objective(scaled: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
            loss, gradient = self._loss_and_gradient(scaled * reach)
            return loss, gradient * reach

        start, least, most = (vector[0].cpu().numpy() / reach for vector in (x, lower, upper))
        cheapness = min(GRADIENTS.searched_rows / self.regression.y.numel(), 2) ** 2
        options = {"maxfun": round(evaluations * cheapness), "ftol": LEAST_GAIN}
        found = optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(least, most), options=options
        )
        return x.new_tensor(found.x * reach)[None].clamp(lower, upper)

    def _first_bounds(self) -> tuple[Tensor, Tensor]:
        """Return bounds within which no error is negligible, and the smooth and the constant ones are held.

        From a poor kernel, a constant error would take over any constant derivative, and leave the values as noise.
        """
        lower = self.lower.clone()
        upper = self.upper.clone()
        lower[:, -4:-1] = self.start[:, -4:-1]
        upper[:, -3:-1] = self.start[:, -3:-1]
        return lower, upper

    def optimum(self) -> Found:
        """Search from the best of a few starts. Values that may be exact are taken so, unless that costs too much."""
        is_first = all_members(self.start[0]) == 0
        starts = [(self.start + shift * is_first).clamp(self.lower, self.upper) for shift in SCAN]
        x = self._descend(min(starts, key=self._loss), *self._first_bounds(), FIRST_EVALUATIONS)
        x = self._descend(x, self.lower, self.upper)
        if (evidence := self.diagonal.evidence) is not None:
            is_ratio = is_first.flip(0)
            exact = torch.where(is_ratio, self.lower, x)
            limit = self._loss(x) + evidence
            if limit < self._loss(exact) < limit + self.X.shape[-2]:
                exact = self._descend(exact, self.lower, torch.where(is_ratio, self.lower, self.upper))
            x = exact if self._loss(exact) < limit else x
        return Found(self._observations(x), self._deviance(x))


def _at_most(derivatives: Derivatives, rows: int) -> Derivatives:
    """Keep all the derivatives of some sites, to about so many in all."""
    sites = derivatives.site.unique()
    count = max(len(sites) * rows // len(derivatives.site), 2)
    return derivatives.keeping(torch.isin(derivatives.site, evenly(sites, count)))
