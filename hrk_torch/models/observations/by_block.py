"""Blocks of outputs, each of its own kind and with its own units."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hrk_torch.core.posterior.joined import Partition, listed
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.base import Distribution, ObservationModel, SiteComparison
from hrk_torch.models.observations.random_runs import RandomRuns
from hrk_torch.models.units import Units


def _side_by_side(partition: Partition, columns: Iterable[Tensor]) -> Tensor:
    """Join `batch x q x m` results. Those of a lone output have their last dimension too."""
    pairs = zip(columns, partition.blocks, strict=True)
    return partition.join((own[..., 0] if isinstance(members, int) else own for own, members in pairs), -1)


@dataclass(frozen=True)
class JoinedDistribution(Distribution):
    """The distributions of some blocks."""

    partition: Partition
    blocks: Sequence[Distribution]

    def moments(self, of_run: bool) -> tuple[Tensor, Tensor]:
        means, variances = zip(*(block.moments(of_run) for block in self.blocks), strict=True)
        return _side_by_side(self.partition, means), _side_by_side(self.partition, variances)

    def noise_variance(self) -> Tensor:
        return _side_by_side(self.partition, (block.noise_variance() for block in self.blocks))

    def quantile(self, probability: float, of_run: bool) -> Tensor:
        return _side_by_side(self.partition, (block.quantile(probability, of_run) for block in self.blocks))

    def chance_above(self, threshold: float, of_run: bool) -> Tensor:
        return _side_by_side(self.partition, (block.chance_above(threshold, of_run) for block in self.blocks))

    def sample(self, error: Tensor | float = 0.0, scatter: Tensor | None = None) -> Tensor:
        errors = self.partition.split(torch.as_tensor(error).to(self.X))
        triples = zip(self.blocks, errors, self.partition.split(scatter), strict=True)
        return _side_by_side(self.partition, (block.sample(*scores) for block, *scores in triples))


@dataclass(frozen=True)
class ByBlock(ObservationModel):
    """Hands each block to the observation model in its own units."""

    partition: Partition
    units: Sequence[Units]

    def random_outputs(self) -> dict[int, RandomRuns]:
        pairs = zip(self.units, self.partition.blocks, strict=True)
        return {
            listed(members)[i]: one for own, members in pairs for i, one in own.observations.random_outputs().items()
        }

    def distribution(self, latent: Marginals, units: Units, X: Tensor) -> Distribution:
        pairs = zip(self.units, self.partition.blocks, strict=True)
        blocks = [own.distribution(latent.of_members(members), X) for own, members in pairs]
        return JoinedDistribution(latent, units, X, self.partition, blocks)

    def compare(self, latent: Marginals, units: Units, data: Dataset, among: Tensor) -> SiteComparison:
        found = [
            own.observations.compare(
                latent.of_members(members), own, Dataset(data.X, data.Y[..., listed(members)]), among
            )
            for own, members in zip(self.units, self.partition.blocks, strict=True)
        ]
        observed, blocks, standardized = zip(*found, strict=True)
        distribution = JoinedDistribution(latent, units, blocks[0].X, self.partition, blocks)
        return SiteComparison(
            _side_by_side(self.partition, observed), distribution, _side_by_side(self.partition, standardized)
        )
