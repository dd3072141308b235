"""A model's whole prediction, from the user's inputs to the user's outputs, as one record of arrays."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.numerics.student import unit_quantile
from hrk_torch.core.posterior.departure import departure_sd
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.marginals import NormalMixture
from hrk_torch.core.posterior.warp import Rewarping, WarpMap
from hrk_torch.core.solvers.stack import Stack
from hrk_torch.inputs.spaces.conditions import Existence, at_rest


class FrozenDeparture(NamedTuple):
    """A `Departure`."""

    stack: Stack
    coefficients: Tensor


class FrozenBasis(NamedTuple):
    """An `OutputBasis`: `m x k` loadings, and the `m x 1` variances that they leave out."""

    loadings: Tensor
    residual: Tensor


class Predictor(NamedTuple):
    """Every tensor's batch is the members: the outputs, or the components of a basis.

    Attributes:
        input_count: The number of inputs.
        encoders: The maps of the inputs, in turn.
        stacks: Each member's K candidates, in one stack or several.
        weights: Their `members x K` probabilities.
        rewarping: The maps from their scales to the common one.
        departure: A further term of each.
        basis: What carries the members to the outputs.
        df: The degrees of freedom.
        shift: With `unit`, the `m x 1` affine map of the outputs.
        unit: See `shift`.
        warp: What is undone after that.
        levels: A fidelity's column, and the map of its levels, which is undone last.
        existence: The rules of the inputs that have an `only_if`.
    """

    input_count: int
    encoders: tuple[Encoder, ...]
    stacks: tuple[Stack, ...]
    weights: Tensor
    rewarping: Rewarping | None
    departure: FrozenDeparture | None
    basis: FrozenBasis | None
    df: float
    shift: Tensor
    unit: Tensor
    warp: WarpMap | None
    levels: tuple[int, LevelSizes] | None
    existence: tuple[Existence, ...]

    def mixture(self, X: Tensor) -> NormalMixture:
        """Return each member's distribution at `q x d` points."""
        X = at_rest(X, self.existence)
        for encoder in self.encoders:
            X = encoder(X)
        X = X[None]
        projections = [stack.project(X) for stack in self.stacks]
        means = torch.cat([one.mean for one in projections], -2)
        variances = torch.cat([one.variance for one in projections], -2)
        if self.rewarping is not None:
            means, slopes = self.rewarping.to_common(means)
            variances = variances * slopes.square()
        if self.departure is not None:
            sd = departure_sd(self.departure.coefficients, X)
            variances = variances + sd.square()[:, None] * self.departure.stack.project(X).variance
        return NormalMixture(self.weights, means, variances)

    def quantile(self, X: Tensor, mixture: NormalMixture, probability: float) -> Tensor:
        """Return a quantile of the `q x m` noise-free outputs, given the points and their mixture."""
        if self.basis is None and self.weights.shape[-1] > 1:
            y = mixture.quantile(probability)
        else:
            mean, variance = mixture.moments()
            if self.basis is not None:
                mean = self.basis.loadings @ mean
                variance = self.basis.loadings.square() @ variance + self.basis.residual
            y = mean + unit_quantile(probability, self.df) * variance.sqrt()
        y = self.shift.addcmul(self.unit, y)
        y = y if self.warp is None else self.warp.inverse(y)[0]
        if self.levels is not None:
            column, sizes = self.levels
            shift, size = sizes.at(X[:, column])
            y = shift + size * y
        return y.T
