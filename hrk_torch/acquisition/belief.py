"""One view of any model, ours or BoTorch's, for the criteria to work on."""

from dataclasses import dataclass, replace

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.model import Model
from torch import Tensor

from hrk_torch.acquisition.stock import read_stock_model
from hrk_torch.core.numerics.student import log_cdf
from hrk_torch.core.posterior.process import Process
from hrk_torch.inputs.arrays.checks import Array, check_number
from hrk_torch.inputs.spaces.space import Reader, numbers_only
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.units import Units


@dataclass(frozen=True)
class Belief:
    """A posterior process in a model's own units, with the distinct sites in the user's, and their run counts."""

    process: Process
    units: Units
    sites: Tensor
    counts: Tensor
    reader: Reader

    @property
    def is_noisy(self) -> bool:
        """Whether repeating a run can teach anything."""
        return self.process.prior.noise is not None

    @property
    def unit(self) -> Tensor:
        """The `batch` size of the model's unit, in units of Y."""
        return self.units.affine(self.sites)[1][..., 0]

    scale = unit  # the name that the manual of 0.1.0 gave to authors of criteria

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that the response can take, or else vast ones."""
        low, high = self.units.limits(self.sites[..., :1, :])
        return float(low.min()), float(high.max())

    def as_points(self, X: Array, name: str) -> Tensor:
        """Return checked points, still in the user's units."""
        return self.reader(X, name, strict=False)

    def latent_value(self, threshold: float) -> Tensor:
        """Return a threshold on Y in the model's units, as a `batch x 1` tensor."""
        value = self.sites.new_full((1, 1), check_number(threshold, "threshold", least=-torch.inf))
        try:
            return self.units.responses(self.sites[..., :1, :], value, None)[0]
        except ValueError:
            raise ValueError(
                f"threshold={threshold!r} is a value that the response cannot take under the model's "
                "transform, such as zero for a positive one. Pass a threshold within its range."
            ) from None

    def reaches(self, threshold: float) -> bool:
        """Say whether the model's units have a place for a value of Y."""
        try:
            self.latent_value(threshold)
        except ValueError:
            return False
        return True

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance at checked points, in the model's units."""
        return self.process.moments(self.units.points(X))

    def chance_above(self, X: Array, threshold: float) -> Tensor:
        """Return the `n x 1` probabilities that the noise-free response at X is above a threshold."""
        mean, variance = self.moments(self.as_points(X, "X"))
        df = self.process.df
        return log_cdf((mean - self.latent_value(threshold)) / (variance * (1 - 2 / df)).sqrt(), df).exp()[..., None]

    @torch.no_grad()
    def given(self, X: Tensor) -> "Belief":
        """Return the belief after runs at X that come out as predicted: the kriging believer."""
        points = self.units.points(X, training=True)
        process = self.process.condition(points, self.process.project(points).mean)
        return replace(self, process=process)


def belief_of(model: Model) -> Belief:
    """Return the present posterior of a model with one output."""
    if isinstance(model, ModelListGP) and len(model.models) == 1:
        model = model.models[0]
    if not isinstance(model, Surrogate | SingleTaskGP):
        raise UnsupportedError(
            f"A {type(model).__name__} is not supported. Pass a model of hrk_torch or a SingleTaskGP."
        )
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"The model has {model.num_outputs} outputs. Pass model.subset_output([i]) for one of them."
        )
    if isinstance(model, Surrogate):
        process = model.process(merged=True)
        units = replace(model.units, levels=None)  # a criterion takes every level at the size of the last
        sites = model.dataset.sites
        groups = model.dataset.groups
    else:
        process, units, sites, groups = read_stock_model(model.eval())
    is_uneven = any(part.diff(dim=-1).any() for part in units.affine(sites))
    if is_uneven or (not units.is_linear and units.is_decreasing(sites, process.sites.y).any()):
        raise UnsupportedError(
            "The outcome_transform depends on the inputs or reverses Y's order, so the criteria cannot rank points. "
            "Use Standardize, or one of BoTorch's criteria."
        )
    reader = model.reader if isinstance(model, Surrogate) else Reader(numbers_only(sites.shape[-1], None), sites.device)
    return Belief(process, units, sites, groups.of_run.bincount(), reader)
