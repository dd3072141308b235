"""A fitted model's outputs, as the analyses ask for them: points go in, and distributions come out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import in_rows
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.paths import Paths
from hrk_torch.core.posterior.process import Process
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.observations.base import Distribution
from hrk_torch.models.units import Units


@dataclass(frozen=True)
class Response:
    """The latent process with its observation model. Points are checked ones, in the user's units."""

    process: Process
    units: Units

    @classmethod
    def of(cls, model: ModelState, merged: bool = False) -> "Response":
        """Return a model's present one. `merged` is as for `model.process`."""
        return cls(model.process(merged), model.units)

    @property
    def is_random(self) -> bool:
        """Whether runs are known to be random: the user said so, or replicates differ."""
        return not self.process.prior.is_rough

    def at(self, X: Tensor) -> Distribution:
        """Return the predictive distribution."""
        return self.units.distribution(self.process.marginals(self.units.points(X)), X)

    def given(self, X: Tensor, latent: Tensor, of_run: bool) -> Distribution:
        """Return the distribution if the latent process has some values. Only that `of_run` has any noise."""
        zero = latent.new_zeros(())
        noise = self.process.run_variances(self.units.points(X)) if of_run else zero
        return self.units.distribution(Marginals(latent, zero, noise, is_rough=not self.is_random), X)

    def central(self, X: Tensor, of_run: bool = False) -> Distribution:
        """Return the distribution if the latent process is its own mean, which is far quicker than `at`."""
        process = self.process
        width = process.sites.y.shape[-1]  # the candidates' means are taken one after another
        mean = process.in_chunks(lambda part: process.mean(part)[..., None], self.units.points(X), width)
        return self.given(X, mean[..., 0], of_run)

    def paths(self, count: int, rng: np.random.Generator, of_run: bool) -> Callable[[Tensor], Distribution]:
        """Draw functions. At `n x d` points they give distributions whose batch is the paths."""
        return partial(self._on_paths, self.process.paths(count, rng), count, of_run)

    def _on_paths(self, paths: Paths, count: int, of_run: bool, X: Tensor) -> Distribution:
        width = count * self.units.num_outputs
        latent = in_rows(lambda part: paths(part)[..., None], self.units.points(X[None]), width)[..., 0]
        return self.given(X, latent, of_run)

    @torch.no_grad()
    def covariances(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the latent covariances at `batch x q x d` points, and the noise of a run that would condition them.

        They are those of the independent members: the outputs, or the components of a basis.
        """
        process, points = self.process.independent(self.units.points(X))
        projection = process.project(points)
        return process.joint_covariance(projection), process.update_noise(projection)
