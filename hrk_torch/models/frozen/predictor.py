"""A model's whole prediction, from the user's inputs to the user's outputs, as one record of arrays."""

import math
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.maps import Encoder
from hrk_torch.core.noise.known import inverse_distance_weighted
from hrk_torch.core.noise.varying import mean_shift
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.calculus import MOMENT_NODES, normal_nodes, probit_mean
from hrk_torch.core.numerics.kriging import Features
from hrk_torch.core.numerics.student import unit_quantile
from hrk_torch.core.posterior.departure import departure_sd
from hrk_torch.core.posterior.levels import LevelSizes
from hrk_torch.core.posterior.marginals import NormalMixture
from hrk_torch.core.posterior.run_table import RunTable
from hrk_torch.core.posterior.warp import Link, Rewarping, WarpMap
from hrk_torch.core.solvers.stack import Stack
from hrk_torch.inputs.spaces.conditions import Existence, at_rest


class FrozenDeparture(NamedTuple):
    """A `Departure`."""

    stack: Stack
    coefficients: Tensor


class FrozenBasis(NamedTuple):
    """An `OutputBasis`: `m x k` loadings, and the `m x 1` variances that they leave out of a response and a run."""

    loadings: Tensor
    residual: Tensor
    noise: Tensor


class FrozenNoise(NamedTuple):
    """What a run adds to the variance of one candidate.

    Attributes:
        variance: The `members x 1` variance, which any field or given variances multiply.
        roughness: The share of the signal's prior variance that is added to that.
        field: The latent process of a noise that varies.
        field_variance: Its `members` variances.
        points: The `members x n x d` points at which variances were given.
        given: Those variances.
    """

    variance: Tensor
    roughness: Tensor
    field: Stack | None = None
    field_variance: Tensor | None = None
    points: Tensor | None = None
    given: Tensor | None = None

    def __call__(self, X: Tensor, prior_variance: Tensor) -> Tensor:
        noise = self.variance
        if self.field is not None and self.field_variance is not None:
            smooth = self.field.project(X)
            unexplained = 1 - Features._make(smooth.features[:3]).explained[:, 0].square().sum(-1)
            noise = noise * (smooth.mean[:, 0] + mean_shift(self.field_variance, unexplained)).exp()
        if self.points is not None and self.given is not None:
            squares = (X[:, :, None] - self.points[:, None]).square().sum(-1)
            noise = noise * inverse_distance_weighted(squares, self.given[:, None], X.shape[-1])[..., 0]
        return noise + self.roughness * prior_variance


class FrozenRuns(NamedTuple):
    """The runs of a lone output that follow a table or, without one, are 0 or 1. `field` multiplies their variance."""

    output: int
    table: RunTable | None
    field: FrozenNoise | None


class Evaluated(NamedTuple):
    """A block at q points: its distribution under the common warp, and the relative variance of any `FrozenRuns`."""

    mixture: NormalMixture
    relative: Tensor


class FrozenBlock(NamedTuple):
    """Outputs that were fitted together. Every tensor's batch is the members: the outputs, or their components.

    Attributes:
        stacks: Each member's K candidates, in one stack or several.
        weights: Their `members x K` probabilities.
        noises: Their noises, unless no run has any.
        rewarping: The maps from their transforms to the common one.
        departure: A further term of each.
        basis: What carries the members to the outputs.
        runs: How the runs scatter, where that is not by the noises.
    """

    stacks: tuple[Stack, ...]
    weights: Tensor
    noises: tuple[FrozenNoise, ...]
    rewarping: Rewarping | None
    departure: FrozenDeparture | None
    basis: FrozenBasis | None
    runs: FrozenRuns | None

    def evaluate(self, X: Tensor, of_run: bool) -> Evaluated:
        """Return all that depends on the runs, at `1 x q x d` encoded points."""
        ones = torch.ones_like(X[..., 0])
        field = self.runs.field if of_run and self.runs is not None else None
        return Evaluated(self._mixture(X, of_run), ones if field is None else field(X, ones))

    def _mixture(self, X: Tensor, of_run: bool) -> NormalMixture:
        projections = [stack.project(X) for stack in self.stacks]
        means = torch.cat([one.mean for one in projections], -2)
        variances = torch.cat([one.variance for one in projections], -2)
        squares: Tensor | float = 1.0
        if self.rewarping is not None:
            means, slopes = self.rewarping.to_common(means)
            squares = slopes.square()
            variances = variances * squares
        if self.departure is not None:
            sd = departure_sd(self.departure.coefficients, X)
            variances = variances + sd.square()[:, None] * self.departure.stack.project(X).variance
        if of_run and self.noises:
            priors = torch.cat([one.prior_variance for one in projections], -2).unbind(-2)
            noises = torch.stack([noise(X, prior) for noise, prior in zip(self.noises, priors, strict=True)], -2)
            variances = variances + (self.weights[..., None] * squares * noises).sum(-2, keepdim=True)
        mixture = NormalMixture(self.weights, means, variances)
        if (basis := self.basis) is None:
            return mixture
        mean, variance = mixture.moments()
        variance = basis.loadings.square() @ variance + basis.residual + of_run * basis.noise
        return NormalMixture(torch.ones_like(basis.residual), (basis.loadings @ mean)[:, None], variance[:, None])


class Predictor(NamedTuple):
    """Everything that a prediction needs.

    Attributes:
        input_count: The number of inputs.
        encoders: The maps of the inputs, in turn.
        blocks: The blocks of outputs.
        order: Where each output is among those of the blocks, if there are several.
        df: The degrees of freedom.
        is_rough: Whether the response's own intervals count the runs' scatter.
        shift: With `unit`, the `m x 1` affine map of the outputs.
        unit: See `shift`.
        warp: What is undone after that.
        link: What is undone next.
        levels: A fidelity's column, and the map of its levels, which is undone last.
        existence: The rules of the inputs that have an `only_if`.
    """

    input_count: int
    encoders: tuple[Encoder, ...]
    blocks: tuple[FrozenBlock, ...]
    order: Tensor | None
    df: float
    is_rough: bool
    shift: Tensor
    unit: Tensor
    warp: WarpMap | None
    link: Link | None
    levels: tuple[int, LevelSizes] | None
    existence: tuple[Existence, ...]

    def evaluate(self, X: Tensor, of_run: bool) -> list[Evaluated]:
        """Evaluate each block at `q x d` points."""
        X = at_rest(X, self.existence)
        for encoder in self.encoders:
            X = encoder(X)
        return [block.evaluate(X[None], of_run) for block in self.blocks]

    def _latent_quantile(self, mixture: NormalMixture, probability: float) -> Tensor:
        if mixture.weights.shape[-1] > 1:
            return mixture.quantile(probability)
        return mixture.means[:, 0] + unit_quantile(probability, self.df) * mixture.variances[:, 0].sqrt()

    def _in_units(self, latent: Tensor, output: int | None = None) -> Tensor:
        """Carry the `... x q` values of one output, or those of all, from the common warp, but for any levels."""
        maps = self.shift, self.unit, self.warp, self.link
        shift, unit, warp, link = maps if output is None else map_tensors(itemgetter(output), maps)
        y = shift.addcmul(unit, latent)
        y = y if warp is None else warp.inverse(y)[0]
        return y if link is None else link.inverse(y)

    def _run_quantile(self, runs: FrozenRuns, evaluated: Evaluated, probability: float) -> Tensor:
        weights, means, variances = (part[0] for part in evaluated.mixture)
        if runs.table is None:
            return (weights @ probit_mean(means, variances) > 1 - probability).to(means)
        nodes, shares = normal_nodes(MOMENT_NODES, means)
        values = self._in_units(means + nodes * variances.sqrt(), runs.output)
        mean = weights @ (shares * values).sum(0)
        variance = weights @ (shares * (values - mean).square()).sum(0)
        noise = runs.table.dispersion(mean) * evaluated.relative[0]
        return runs.table.value(mean, variance + noise, torch.full_like(mean, unit_quantile(probability, math.inf)))

    def quantile(self, X: Tensor, blocks: list[Evaluated], probability: float, of_run: bool) -> Tensor:
        """Return a quantile of the `q x m` outputs, given the points and the blocks there."""
        parts = [self._latent_quantile(one.mixture, probability) for one in blocks]
        y = self._in_units(parts[0] if self.order is None else torch.cat(parts).index_select(0, self.order))
        if self.levels is not None:
            column, sizes = self.levels
            shift, size = sizes.at(X[:, column])
            y = shift + size * y
        for block, evaluated in zip(self.blocks, blocks, strict=True):
            if of_run and block.runs is not None:
                y = y.select_scatter(self._run_quantile(block.runs, evaluated, probability), 0, block.runs.output)
        return y.T
