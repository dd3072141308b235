"""Gaussian runs that are clipped at a floor or a ceiling, which the outcome transform holds."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.base import SiteComparison
from hrk_torch.models.observations.gaussian import GaussianObservations

if TYPE_CHECKING:
    from hrk_torch.models.units import Units


class ClippedObservations(GaussianObservations):
    """A site on a bound is not missed by a latent mean that lies beyond it."""

    def compare(self, latent: Marginals, units: "Units", data: Dataset, among: Tensor) -> SiteComparison:
        found = super().compare(latent, units, data, among)
        low, high = units.limits(data.sites[..., among, :])
        slack = 1e-9 * (data.Y.nan_to_num().abs().amax(-2, keepdim=True))  # for the way through the warp and back
        observed = torch.where(found.observed <= low + slack, low, found.observed)
        observed = torch.where(observed >= high - slack, high, observed)
        is_met = ((observed == low) & (found.standardized > 0)) | ((observed == high) & (found.standardized < 0))
        return SiteComparison(observed, found.distribution, found.standardized.masked_fill(is_met, 0.0))
