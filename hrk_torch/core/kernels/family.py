"""The kernels among which a fit chooses, and their coordinates."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from hrk_torch.core.kernels.blocks import Bends, Lengthscales, ParameterBlock, Penalty, Ridges, Shares
from hrk_torch.core.kernels.correlations import Correlation, Linearization, Motion, Slopes
from hrk_torch.core.kernels.kernel import Stationary, with_repeated_inputs
from hrk_torch.core.tuning import FLEXIBLE, KernelPrior


@dataclass(frozen=True)
class Family:
    """A correlation function, with what is free and what is held.

    Attributes:
        correlation: The correlation function.
        tied_to: `batch x d` values, of which the lengthscales are one common multiple.
        multiples: Bounds on that multiple. `(1, 1)` holds the lengthscales.
        shape: `batch x k` shapes to hold.
        bend_limit: The greatest strength with which the inputs are bent, below 2. At 0 they stay straight.
        ridges: How many directions to learn. They go with neither bends nor tied lengthscales.
        prior: That of the lengthscales and the shape.
        repeats_inputs: Whether the correlation's second set of inputs is the first, at lengthscales that follow theirs.
    """

    correlation: Correlation
    tied_to: Tensor | None = None
    multiples: tuple[float | None, float | None] = (None, None)
    shape: Tensor | None = None
    bend_limit: float = 0.0
    ridges: int = 0
    prior: KernelPrior = FLEXIBLE
    repeats_inputs: bool = False

    def blocks(self, X: Tensor) -> list[ParameterBlock]:
        """Return the parameters for the given sites, in the order of a `Linearization`."""
        blocks: list[ParameterBlock] = [Lengthscales(X, self.tied_to, self.multiples, self.prior)]
        blocks += [Bends(X, self.bend_limit)] if self.bend_limit else []
        blocks += [Ridges(X, self.ridges)] if self.ridges else []
        return [*blocks, Shares(X, self.correlation.num_shape, self.shape, self.prior)]


class Coordinates:
    """A family's kernels at `batch x n x d` sites, as `batch x k` vectors between `lower` and `upper`."""

    def __init__(self, family: Family, X: Tensor) -> None:
        self.family = family
        self.blocks = family.blocks(X)
        self.sizes = [block.lower.shape[-1] for block in self.blocks]
        self.lower = torch.cat([block.lower for block in self.blocks], -1)
        self.upper = torch.cat([block.upper for block in self.blocks], -1)
        self.reach = X.new_tensor([block.reach for block in self.blocks for _ in range(block.lower.shape[-1])])

    def isotropic(self, multiple: float) -> Tensor:
        """Return the start whose lengthscales are `multiple` times the spacing of the design."""
        lengths, *others = (block.start for block in self.blocks)
        return torch.cat([lengths + math.log(multiple), *others], -1).clamp(self.lower, self.upper)

    def encode(self, kernel: Stationary) -> Tensor:
        """Return the nearest vector within the bounds."""
        kernel = replace(kernel, shape=kernel.shape[..., : self.family.correlation.num_shape])
        values = ((block, getattr(kernel, block.field)) for block in self.blocks)
        parts = [block.start if value is None else block.encode(value) for block, value in values]
        return torch.cat(parts, -1).clamp(self.lower, self.upper)

    def decode(self, x: Tensor, members: Tensor) -> Stationary:
        """Return the kernel of the given members' vectors."""
        parts = zip(self.blocks, x.split_with_sizes(self.sizes, -1), strict=True)
        kernel = Stationary(self.family.correlation, **{block.field: block.decode(x, members) for block, x in parts})
        return with_repeated_inputs(kernel) if self.family.repeats_inputs else kernel

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        """Return the prior's part in the loss."""
        parts = zip(self.blocks, x.split_with_sizes(self.sizes, -1), strict=True)
        penalties = [block.penalty(x, members) for block, x in parts if x.shape[-1]]
        return Penalty(*(torch.cat(terms, -1) for terms in zip(*penalties, strict=True)))

    def linearize(self, X: Tensor, kernel: Stationary) -> Linearization:
        """Return R, with its derivatives in the coordinates."""
        motion = None
        d = X.shape[-1]
        if motions := [one for block in self.blocks if (one := block.motion(X, kernel))]:
            motion = Motion([i for own in motions for i in own.columns], torch.cat([m.tangents for m in motions], -1))
        full = kernel.correlation.linearize(kernel.scaled(X), kernel.shape, motion)
        if self.family.tied_to is None and kernel.ridges is None:
            return full

        def own(t: Tensor) -> Tensor:
            """Add up the derivatives in tied lengthscales. A ridge has none: its loadings set its length."""
            further = 0 if kernel.ridges is None else kernel.ridges.shape[-1]
            lengths = t[..., :d] + t[..., d : 2 * d] if self.family.repeats_inputs else t[..., :d]
            lengths = lengths if self.family.tied_to is None else lengths.sum(-1, keepdim=True)
            return torch.cat([lengths, t[..., d + further :]], -1)

        def differentiate(M: Tensor, v: Tensor) -> Slopes:
            sums, products, halves = full.differentiate(M, v)
            return Slopes(own(sums), own(products), None if halves is None else own(halves))

        return Linearization(full.matrix, differentiate)
