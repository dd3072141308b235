"""Runs that are Gaussian about the latent process, after the outcome transform."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hrk_torch.core.numerics.batches import CHUNK
from hrk_torch.core.numerics.calculus import MOMENT_NODES, normal_nodes
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.runs import Runs
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.base import Distribution, ObservationModel, SiteComparison

if TYPE_CHECKING:
    from hrk_torch.models.units import Units


@dataclass(frozen=True)
class GaussianDistribution(Distribution):
    """A normal or t distribution, or a mixture of normal ones, carried through the outcome transform."""

    def moments(self, of_run: bool) -> tuple[Tensor, Tensor]:
        return self._moments(True) if of_run and self.latent.noise.any() else self._of_response

    @cached_property
    def _of_response(self) -> tuple[Tensor, Tensor]:
        return self._moments(False)

    def _moments(self, of_run: bool) -> tuple[Tensor, Tensor]:
        units = self.units
        if not units.is_linear:
            return self._by_quadrature(of_run)
        shift, unit = units.affine(self.X)
        variance = unit.square() * self.latent.total(of_run).expand_as(self.latent.mean)
        return units.to_outputs(shift + unit * self.latent.mean), units.to_outputs(variance)

    def _by_quadrature(self, of_run: bool) -> tuple[Tensor, Tensor]:
        units = self.units
        centre = units.values(self.X, self.latent.mean)
        first = second = torch.zeros_like(centre)
        shares, means, deviations = self.latent.parts(of_run)
        shares = units.to_outputs(shares) if isinstance(shares, Tensor) else shares
        nodes, weights = normal_nodes(MOMENT_NODES, centre.new_zeros(()))
        size = max(CHUNK // max(means.numel(), 1), 1)
        for some, own in zip(nodes.split(size), weights.split(size), strict=True):
            some = some.view(-1, *[1] * means.dim())
            own = own.view(-1, 1, *[1] * centre.dim())
            gap = units.values(self.X, means + some * deviations) - centre
            weighted = own * shares * gap
            first = first + weighted.sum((0, 1))
            second = second + (weighted * gap).sum((0, 1))
        return centre + first, (second - first.square()).clamp_min(0)

    def noise_variance(self) -> Tensor:
        units = self.units
        if not units.is_linear:
            return super().noise_variance()
        return units.to_outputs(units.affine(self.X)[1].square() * self.latent.noise.expand_as(self.latent.mean))

    @cached_property
    def _falls(self) -> Tensor | None:
        """Where the outcome transform reverses the order, if it does anywhere."""
        if self.units.is_linear:
            return None
        falls = self.units.is_decreasing(self.X, self.latent.mean)
        return falls if falls.any() else None

    def quantile(self, probability: float, of_run: bool) -> Tensor:
        value = self.units.values(self.X, self.latent.quantile(probability, of_run))
        if self._falls is None:
            return value
        return torch.where(self._falls, self.units.values(self.X, self.latent.quantile(1 - probability, of_run)), value)

    def chance_above(self, threshold: float, of_run: bool) -> Tensor:
        units = self.units
        low, high = units.limits(self.X)
        is_sure = low > threshold
        is_ruled_out = high <= threshold
        reachable = torch.where(is_sure | is_ruled_out, self.sample(), threshold)
        reachable = torch.where(reachable == 0, torch.finfo(low.dtype).tiny, reachable)  # which has a logarithm
        chance = units.to_outputs(self.latent.chance_above(units.responses(self.X, reachable, None)[0], of_run))
        if self._falls is not None:
            chance = torch.where(self._falls, 1 - chance, chance)
        return chance.masked_fill(is_sure, 1.0).masked_fill(is_ruled_out, 0.0)

    def sample(self, error: Tensor | float = 0.0, scatter: Tensor | None = None) -> Tensor:
        latent = self.latent
        y = latent.mean + error * latent.variance.sqrt()
        if scatter is not None:
            y = y + scatter * latent.noise.sqrt()
        if not self.units.is_linear:
            return self.units.values(self.X, y)
        shift, unit = self.units.affine(self.X)
        return self.units.to_outputs(shift + unit * y)


class GaussianObservations(ObservationModel):
    """The kind of every named model, and of an `Emulator`'s ordinary outputs."""

    def distribution(self, latent: Marginals, units: "Units", X: Tensor) -> Distribution:
        return GaussianDistribution(latent, units, X)

    def compare(self, latent: Marginals, units: "Units", data: Dataset, among: Tensor) -> SiteComparison:
        """Take a site's mean response, and its error, in the model's units."""
        X = data.sites[..., among, :]
        sites = Runs(data.sites, data.groups, units.responses(data.X, data.Y, None)[0]).merge().at(among)
        if not latent.is_rough:  # copies of an exact run do not average its roughness away
            latent = latent.with_noise_times(sites.variance.clamp_max(1))
        y = sites.y.masked_fill(sites.is_missing, torch.nan)
        errors = units.to_outputs((y - latent.mean) / latent.total(True).sqrt())
        return SiteComparison(units.values(X, y), self.distribution(latent, units, X), errors)


GAUSSIAN = GaussianObservations()
