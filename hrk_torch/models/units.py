"""Between the user's units and a model's.

A model's tensors have one batch member for each output: the user's `batch x q x m` is its `batch x m x q`.
As in BoTorch, a single output gets no such dimension.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from botorch.models.transforms import ChainedOutcomeTransform, Normalize, Power, Standardize
from botorch.models.transforms.input import AppendFeatures, InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from torch import Tensor

from hrk_torch.core.layout import Layout
from hrk_torch.core.numerics.calculus import chain_rule
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.marginals import Marginals
from hrk_torch.core.runs import Runs
from hrk_torch.inputs.arrays.checks import check_finite
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.base import Distribution, ObservationModel
from hrk_torch.models.observations.gaussian import GAUSSIAN

FAR_OUT = 1e15  # in the model's units


class RangeScaling(Normalize):
    """The default input transform. It holds the runs' range, and the model applies it out of BoTorch's sight.

    Several of BoTorch's criteria mix transformed points with raw ones. So this leaves points as they are, and the
    model looks like one with no input transform.
    """

    def __init__(self, box: Tensor) -> None:
        super().__init__(box.shape[-1], bounds=box)  # unlike learned bounds, these can span a tiny range

    def transform(self, X: Tensor) -> Tensor:
        return X

    untransform = transform


def default_outcome_transform(Y: Tensor) -> Standardize:
    """Return a `Standardize` that rescales any spread above rounding, however small the units."""
    least = 1e-14 * float(Y.abs().amax(-2).min()) + 1e-150
    return Standardize(Y.shape[-1], batch_shape=Y.shape[:-2], min_stdv=least)


def _parts(transform: OutcomeTransform | None) -> list[OutcomeTransform]:
    if isinstance(transform, ChainedOutcomeTransform):
        return [leaf for part in transform.values() for leaf in _parts(part)]
    return [] if transform is None else [transform]


def _is_same_everywhere(transform: OutcomeTransform) -> bool:
    return type(transform) is Standardize or getattr(transform, "is_same_everywhere", False)


@dataclass(frozen=True)
class Units:
    """A model's transforms, which must be in eval mode, and its observation model.

    Attributes:
        input_transform: BoTorch's.
        outcome_transform: BoTorch's.
        num_outputs: The number of outputs.
        encoding: A map of the inputs, in place of the default input transform.
        levels: A fidelity's column, and the map that precedes the outcome transform.
        layout: The groups of the encoded sites.
        observations: How runs come from the latent process.
        counts_roughness: Whether the response's intervals count a scatter that is not known to be random.
    """

    input_transform: InputTransform | None
    outcome_transform: OutcomeTransform | None
    num_outputs: int
    encoding: Callable[[Tensor], Tensor] | None = None
    levels: tuple[int, LevelSizes] | None = None
    layout: Layout = Layout()  # noqa: RUF009 (it is immutable)
    observations: ObservationModel = GAUSSIAN
    counts_roughness: bool = True

    def distribution(self, latent: Marginals, X: Tensor) -> Distribution:
        """Return the distribution of the outputs at the user's points X, given that of the latent process."""
        return self.observations.distribution(latent, self, X)

    def _level_map(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `batch x q x m` shifts and sizes at the levels of some points."""
        assert self.levels is not None
        column, sizes = self.levels
        shift, size = sizes.at(self.for_each_output(X.detach())[..., column])
        return self.to_outputs(shift), self.to_outputs(size)

    def transformed(self, X: Tensor, training: bool = False) -> Tensor:
        """Return `batch x q x d` points as GPyTorch sees them."""
        if self.input_transform is not None and not isinstance(self.input_transform, RangeScaling):
            X = self.input_transform.preprocess_transform(X) if training else self.input_transform(X)
            check_finite(X, "X, after the input_transform,")
        return self.for_each_output(X)

    def appended_columns(self, X: Tensor) -> int:
        """Return how many of the training inputs' last columns the input transform appends to any other point."""
        parts = () if self.input_transform is None else self.input_transform.modules()
        appending = [
            p for p in parts if isinstance(p, AppendFeatures) and p.transform_on_eval and not p.transform_on_train
        ]
        point = X.flatten(0, -2)[:1] if appending else X
        return sum(part.transform(point).shape[-1] - X.shape[-1] for part in appending)

    def rescale(self, transformed: Tensor) -> Tensor:
        """Carry points from GPyTorch's units to the core's."""
        if self.encoding is not None:
            return self.encoding(transformed)
        if not isinstance(scaling := self.input_transform, RangeScaling):
            return transformed
        return (transformed - self.for_each_output(scaling.offset)) / self.for_each_output(scaling.coefficient)

    def points(self, X: Tensor, training: bool = False) -> Tensor:
        """Return `batch x q x d` points as the core sees them."""
        return self.rescale(self.transformed(X, training))

    def for_each_output(self, X: Tensor) -> Tensor:
        """Repeat the points for each output."""
        return X if self.num_outputs == 1 else X[..., None, :, :].expand(*X.shape[:-2], self.num_outputs, -1, -1)

    def to_members(self, Y: Tensor) -> Tensor:
        """Move the outputs of a `batch x q x m` tensor into the batch."""
        return Y[..., 0] if self.num_outputs == 1 else Y.mT

    def to_outputs(self, values: Tensor) -> Tensor:
        """Undo `to_members`."""
        return values[..., None] if self.num_outputs == 1 else values.mT

    def responses(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Return outputs and their variances as the model sees them."""
        if self.levels is not None:
            shift, size = self._level_map(X)
            Y = (Y - shift) / size
            Yvar = None if Yvar is None else Yvar / size.square()
        if self.outcome_transform is not None:
            is_missing = Y.isnan()
            Y, Yvar = self.outcome_transform(Y, Yvar, X=X)
            check_finite(Y.masked_fill(is_missing, 0.0), "Y, after the outcome_transform,")
        return self.to_members(Y), None if Yvar is None else self.to_members(Yvar)

    def restore(self, X: Tensor, y: Tensor, variance: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        """Undo `responses`."""
        Y = self.to_outputs(y)
        Yvar = None if variance is None else self.to_outputs(variance)
        if self.outcome_transform is not None:
            Y, Yvar = self.outcome_transform.untransform(Y, Yvar, X=X)
        if self.levels is None:
            return Y, Yvar
        shift, size = self._level_map(X)
        return shift + size * Y, None if Yvar is None else Yvar * size.square()

    def values(self, X: Tensor, y: Tensor) -> Tensor:
        """Carry responses to the units of Y. Any that no Y would give go to the nearest that one does."""
        Y = self.to_outputs(y)
        for part in reversed(_parts(self.outcome_transform)):
            if isinstance(part, Power):
                columns = part._outputs or list(range(self.num_outputs))  # noqa: SLF001
                floor = Y.new_full((self.num_outputs,), -torch.inf)
                floor[columns] = 0.0 if part.power > 0 else 1e-30
                Y = Y.maximum(floor)
            Y = part.untransform(Y, X=X)[0]
        if self.levels is None:
            return Y
        shift, size = self._level_map(X)
        return shift + size * Y

    def limits(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least and the greatest `batch x q x m` values that the outputs can take, or else vast ones."""
        far = self.to_members(X.new_full((*X.shape[:-1], self.num_outputs), FAR_OUT))
        return torch.stack([self.values(X, -far), self.values(X, far)]).aminmax(dim=0)

    def is_decreasing(self, X: Tensor, y: Tensor) -> Tensor:
        """Say where a larger response than y, in the model's units, is a smaller Y."""
        if getattr(self.outcome_transform, "is_increasing", False):
            return torch.zeros_like(self.to_outputs(y), dtype=torch.bool)
        return self.values(X, y + 1e-3 * (1 + y.abs())) < self.values(X, y)

    def magnitude(self, dataset: Dataset) -> Tensor:
        """Return the size of each member's Y in the model's units, or 1 where it has none."""
        size = self.to_members(dataset.Y).abs().amax(-1) / self.affine(dataset.X)[1].amax(-1)
        return torch.where((size > 0) & self.is_linear, size, 1.0)

    @cached_property
    def is_linear(self) -> bool:
        """Whether the outcome transform only shifts and scales."""
        return self.outcome_transform is None or self.outcome_transform._is_linear  # noqa: SLF001

    def affine(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the shift and the unit that carry responses at the user's points X to the units of Y.

        They are `batch x q`, or `batch x 1` where they cannot depend on the point. If the map is not linear they
        are 0 and 1.
        """
        if self.outcome_transform is None or not self.is_linear:
            zeros = self.to_members(X.new_zeros(1, self.num_outputs))
            return zeros, zeros + 1
        if self.levels is None and all(map(_is_same_everywhere, _parts(self.outcome_transform))):
            X = X.flatten(0, -2)[:1]
        zeros = self.to_members(X.new_zeros(*X.shape[:-2], max(X.shape[-2], 1), self.num_outputs))
        shift, variance = self.restore(X, zeros, zeros + 1)
        assert variance is not None
        return self.to_members(shift), self.to_members(variance).sqrt()

    @torch.inference_mode(False)
    @torch.enable_grad()
    def slopes(self, dataset: Dataset) -> Tensor:
        """Return the derivative of each run's response, as the model sees it, in its Y."""
        Y = dataset.Y.detach().clone().requires_grad_()
        (slopes,) = torch.autograd.grad(self.responses(dataset.X, Y, None)[0].sum(), Y)
        return self.to_members(slopes)

    def runs(self, dataset: Dataset) -> Runs:
        """Return a data set as the core sees it."""
        y, variance = self.responses(dataset.X, dataset.Y, dataset.Yvar)
        X = self.points(dataset.sites, training=True)
        return Runs(X, dataset.groups, y, variance, self._gradients(dataset), self.layout)

    def _gradients(self, dataset: Dataset) -> Tensor | None:
        if (jacobians := dataset.jacobians) is None:
            return None
        to_core = partial(self.points, training=True)
        carried = [chain_rule(to_core, dataset.X, of_output) for of_output in jacobians.unbind(-2)]
        if self.num_outputs > 1:  # each has been repeated for every output
            carried = [torch.stack([one[..., i, :, :] for i, one in enumerate(carried)], -3)]
        return carried[0] * self.slopes(dataset)[..., None]
