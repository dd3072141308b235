"""The interface between the latent process and the user."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.inputs.runs.dataset import Dataset

if TYPE_CHECKING:
    from hrk_torch.models.observations.random_runs import RandomRuns
    from hrk_torch.models.units import Units


@dataclass(frozen=True)
class Distribution(ABC):
    """The outputs at the user's points X, each point by itself. Results are `batch x q x m`, in the units of Y.

    `of_run` asks for the distribution of a new run, and not for that of the noise-free response.
    """

    latent: Marginals
    units: "Units"
    X: Tensor

    @property
    def is_random(self) -> bool:
        """Whether runs are known to be random. Otherwise their scatter may be the response's own roughness."""
        return not self.latent.is_rough

    @abstractmethod
    def moments(self, of_run: bool) -> tuple[Tensor, Tensor]:
        """Return the means and the variances."""

    def noise_variance(self) -> Tensor:
        """Return what a run adds to the variance of the noise-free response."""
        return (self.moments(True)[1] - self.moments(False)[1]).clamp_min(0)

    @abstractmethod
    def quantile(self, probability: float, of_run: bool) -> Tensor:
        """Return a quantile."""

    @abstractmethod
    def chance_above(self, threshold: float, of_run: bool) -> Tensor:
        """Return one minus the distribution function."""

    @abstractmethod
    def sample(self, error: Tensor | float = 0.0, scatter: Tensor | None = None) -> Tensor:
        """Return the outputs at some normal scores of the emulator's error and, for a run, of its scatter.

        The scores have the shape of the latent mean.
        """


class SiteComparison(NamedTuple):
    """Some sites beside their left-out predictions. Tensors are `batch x k x m`, with NaN where a site has no value.

    Attributes:
        observed: The sites' mean responses.
        distribution: A run of it is such a mean.
        standardized: The errors as normal scores.
    """

    observed: Tensor
    distribution: Distribution
    standardized: Tensor


class ObservationModel(ABC):
    """A kind of output."""

    def random_outputs(self) -> dict[int, "RandomRuns"]:
        """Return the models of the outputs whose runs are not Gaussian under any transform, by their positions."""
        return {}

    @abstractmethod
    def distribution(self, latent: Marginals, units: "Units", X: Tensor) -> Distribution:
        """Return the distribution of the outputs, given that of the latent process."""

    @abstractmethod
    def compare(self, latent: Marginals, units: "Units", data: Dataset, among: Tensor) -> SiteComparison:
        """Compare the sites that have the given indices with their left-out latent distributions."""
