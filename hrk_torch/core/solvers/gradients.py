"""The exact posterior of runs with gradients."""

from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import (
    add_diagonal,
    cholesky_or_nan,
    colour,
    concatenate,
    covariance_root,
    diagonal,
)
from hrk_torch.core.posterior.derivatives import Derivatives, Observations, Rows
from hrk_torch.core.posterior.paths import Matheron, Paths, PriorDraws, standard_normals
from hrk_torch.core.posterior.prior import Prior, RationalDenominator
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.solvers.dense import KrigingProcess


class GradientProcess(KrigingProcess):
    """The rows of some derivatives come before those of the sites, so that further runs extend the same factor."""

    def __init__(
        self,
        prior: Prior,
        sites: Sites,
        observations: Observations,
        rows: Rows,
        factored: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.observations = observations
        self.rows = rows
        self.tangents = observations.tangents
        self.count = len(observations.derivatives.site)
        super().__init__(prior, sites, factored)

    @classmethod
    def of(cls, prior: Prior, sites: Sites) -> KrigingProcess:
        """Return the posterior, which is a plain one if the prior observes no derivative."""
        if prior.gradients is None or sites.gradients is None:
            return KrigingProcess(prior, sites)
        derivatives = Derivatives.of(sites.gradients, prior.gradients.directions)
        if not len(derivatives.site):
            return KrigingProcess(prior, sites)
        assert isinstance(prior.denominator, RationalDenominator | None)
        observations = Observations(derivatives, sites.X, prior.kernel, prior.gradients)
        values = Rows(prior.denominator_at(sites.X), prior.trend(sites.X), sites.y)
        return cls(prior, sites, observations, observations.rows(prior.trend, values, prior.denominator))

    def _factored(self) -> tuple[Tensor, Tensor]:
        R, d = super()._locate(self.sites.X)
        matrix = self.observations.matrix(add_diagonal(R, self.prior.added(d, self.sites.variance)))
        return cholesky_or_nan(matrix), concatenate([self.rows.denominator, d], -1)

    def _regression(self) -> tuple[Tensor, Tensor]:
        basis, y = super()._regression()
        return concatenate([self.rows.basis, basis], -2), concatenate([self.rows.y, y], -1)

    def _updated(self, sites: Sites, factored: tuple[Tensor, Tensor]) -> Self:
        return type(self)(self.prior, sites, self.observations, self.rows, factored)

    def _locate(self, X: Tensor) -> tuple[Tensor, Tensor]:
        r, d = super()._locate(X)
        return concatenate([self.observations.cross(X), r], -1), d

    @property
    def width(self) -> int:
        return self.count + super().width

    def replicate(self, site: int, y: Tensor, noise: Tensor) -> Self:
        """Give the run a site of its own, since the derivatives' rows hold the first one's value."""
        return self.extend(self.sites.X[..., site, None, :], y, noise)

    @property
    def _site_of_row(self) -> Tensor:
        return torch.cat([self.observations.derivatives.site, super()._site_of_row])

    def log_likelihood(self, runs: Runs) -> Tensor:
        """Return the log density of the values, given the gradients."""
        kriging = self.kriging
        values = slice(self.count, None)
        misfit = kriging.residual[..., values].square().sum(-1) / self.prior.variance + self.sites.scatter.sum(-1)
        pivots = diagonal(kriging.factor) / kriging.denominator
        return self._log_density(runs, misfit, 2 * pivots[..., values].log().sum(-1))

    def paths(self, count: int, rng: np.random.Generator) -> Paths:
        draws = PriorDraws.of(self, count, rng)
        tangents = self.observations.tangents
        d = self.kriging.denominator
        root = covariance_root(self.observations.error_covariance(tangents.matrix()))
        errors = draws.size * colour(root, standard_normals(rng, root, count, *self.sites.y.shape[:-1], self.count))
        values = draws.as_observed(self.sites, d[..., self.count :], rng)
        drawn = concatenate([draws.derivatives(tangents) + errors, values], -1)
        return Matheron(draws, partial(self._interpolant, *self.kriging.solve(self.kriging.y - drawn / d)))
