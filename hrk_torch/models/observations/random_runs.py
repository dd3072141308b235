"""Runs whose expected value is the response, and whose scatter about it is not Gaussian."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hrk_torch.core.noise.varying import NoiseField
from hrk_torch.core.numerics.calculus import probit_mean
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.posterior.run_table import RunTable
from hrk_torch.core.runs import Runs
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.base import Distribution, ObservationModel, SiteComparison
from hrk_torch.models.observations.gaussian import GaussianDistribution

if TYPE_CHECKING:
    from hrk_torch.models.units import Units


@dataclass(frozen=True, kw_only=True)
class RandomDistribution(Distribution):
    """That of one output. With a `count` above 1, a run is the mean of so many, and is taken as normal."""

    count: Tensor | None = None

    @cached_property
    def _response(self) -> GaussianDistribution:
        return GaussianDistribution(self.latent, self.units, self.X)

    def _of_response(self) -> tuple[Tensor, Tensor]:
        return self._response.moments(False)

    @abstractmethod
    def _noise(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the variance of a run about a response that has some moments."""

    @abstractmethod
    def _run(self, mean: Tensor, variance: Tensor, score: Tensor) -> Tensor:
        """Return the run at a normal score, about a response that has some moments."""

    @abstractmethod
    def run_above(self, threshold: Tensor | float) -> Tensor:
        """Return the chance that one run is above a threshold."""

    def moments(self, of_run: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self._of_response()
        return mean, variance + self.noise_variance() if of_run else variance

    def noise_variance(self) -> Tensor:
        noise = self._noise(*self._of_response())
        return noise if self.count is None else noise / self.count

    def quantile(self, probability: float, of_run: bool) -> Tensor:
        if not of_run:
            return self._response.quantile(probability, False)
        mean, variance = self._of_response()
        score = torch.special.ndtri(mean.new_tensor(probability))
        run = self._run(mean, variance, score)
        if self.count is None:
            return run
        average = (mean + score * self.moments(True)[1].sqrt()).clamp(*self.units.limits(self.X))
        return torch.where(self.count > 1, average, run)

    def chance_above(self, threshold: float, of_run: bool) -> Tensor:
        return self.run_above(threshold) if of_run else self._response.chance_above(threshold, False)

    def sample(self, error: Tensor | float = 0.0, scatter: Tensor | None = None) -> Tensor:
        mean = self._response.sample(error)
        return mean if scatter is None else self._run(mean, torch.zeros_like(mean), self.units.to_outputs(scatter))


@dataclass(frozen=True, kw_only=True)
class BernoulliDistribution(RandomDistribution):
    """The response is the chance of a 1, through the probit link."""

    def _of_response(self) -> tuple[Tensor, Tensor]:
        weights, means, deviations = self.latent.parts(False)
        chance = self.units.to_outputs((weights * probit_mean(means, deviations.square())).sum(0))
        return chance, super()._of_response()[1].minimum(chance * (1 - chance))

    def _noise(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean * (1 - mean) - variance

    def _run(self, mean: Tensor, variance: Tensor, score: Tensor) -> Tensor:
        return (torch.special.ndtr(-score) < mean).to(mean)

    def run_above(self, threshold: Tensor | float) -> Tensor:
        chance = self._of_response()[0]
        return (1 - chance) * (threshold < 0) + chance * (threshold < 1)


@dataclass(frozen=True, kw_only=True)
class TabulatedDistribution(RandomDistribution):
    """A run's quantiles come from a table. `relative` multiplies the table's variance at each point."""

    table: RunTable
    relative: Tensor | float

    def _noise(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self.table.dispersion(mean) * self.relative

    def _run(self, mean: Tensor, variance: Tensor, score: Tensor) -> Tensor:
        return self.table.value(mean, variance + self._noise(mean, variance), score)

    def run_above(self, threshold: Tensor | float) -> Tensor:
        mean, variance = self._of_response()
        return self.table.chance_above(mean, variance + self._noise(mean, variance), threshold)


class RandomRuns(ObservationModel):
    """A site is judged by the mean of its runs, in the units of Y."""

    @property
    @abstractmethod
    def is_discrete(self) -> bool:
        """Whether runs are whole numbers."""

    def random_outputs(self) -> dict[int, "RandomRuns"]:
        return {0: self}

    @abstractmethod
    def distribution(self, latent: Marginals, units: "Units", X: Tensor) -> RandomDistribution: ...

    def compare(self, latent: Marginals, units: "Units", data: Dataset, among: Tensor) -> SiteComparison:
        """A lone run's normal score is that of the middle of its step in the distribution function."""
        sites = Runs(data.sites, data.groups, units.to_members(data.Y)).merge().at(among)
        observed = units.to_outputs(sites.y.masked_fill(sites.is_missing, torch.nan))
        count = units.to_outputs(1 / sites.variance).round().clamp_min(1)
        distribution = replace(self.distribution(latent, units, data.sites[..., among, :]), count=count)
        mean, variance = distribution.moments(True)
        just_below = observed.nextafter(observed - 1 - observed.abs())
        above = (distribution.run_above(observed) + distribution.run_above(just_below)) / 2
        alone = -torch.special.ndtri(above.clamp(1e-12, 1 - 1e-12))
        errors = torch.where((count > 1) | observed.isnan(), (observed - mean) / (variance + TINY).sqrt(), alone)
        return SiteComparison(observed, distribution, errors)


class BernoulliRuns(RandomRuns):
    """Runs that are 0 or 1."""

    @property
    def is_discrete(self) -> bool:
        return True

    def distribution(self, latent: Marginals, units: "Units", X: Tensor) -> RandomDistribution:
        return BernoulliDistribution(latent, units, X)


@dataclass(frozen=True)
class TabulatedRuns(RandomRuns):
    """Runs that follow a table. Any `field` gives the logarithm of their relative variance at encoded points."""

    table: RunTable
    field: NoiseField | None

    @property
    def is_discrete(self) -> bool:
        return bool(self.table.is_whole)

    def distribution(self, latent: Marginals, units: "Units", X: Tensor) -> RandomDistribution:
        relative = 1.0 if self.field is None else units.to_outputs(self.field(units.points(X)).exp())
        return TabulatedDistribution(latent, units, X, table=self.table, relative=relative)
