"""A kernel's parameters, in blocks that each own their bounds, start, prior and derivatives."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.correlations import Motion
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import BEND_MARGIN, Bend
from hrk_torch.core.numerics.geometry import input_range, varying_inputs
from hrk_torch.core.tuning import FLEXIBLE, PRIORS, KernelPrior

BLEND_START = FLEXIBLE.first_logit
BLEND_RANGE = (-25.0, 6.0)


class Penalty(NamedTuple):
    """Minus twice the log prior of each parameter, its derivative, and a positive stand-in for its curvature."""

    value: Tensor
    slope: Tensor
    curvature: Tensor


def beta_penalty(logit: Tensor, against_none: float, against_all: float) -> Penalty:
    """Return that of a beta prior on a share."""
    share = logit.sigmoid()
    total = against_none + against_all
    value = against_all * logit - total * share.log()
    return Penalty(value, total * share - against_none, total * share * (1 - share))


class ParameterBlock(ABC):
    """The `batch x k` coordinates in which one field of a kernel is sought, from `start`, within the bounds."""

    field: ClassVar[str]
    reach: ClassVar[float]  # about how far a coordinate may move in one step
    lower: Tensor
    start: Tensor
    upper: Tensor

    def encode(self, value: Any) -> Tensor:
        """Return the coordinates of the field's value."""
        return value

    def decode(self, x: Tensor, members: Tensor) -> Any:
        """Return the field's value for the given members."""
        return x

    @abstractmethod
    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        """Return the prior's part in the loss."""

    def motion(self, X: Tensor, kernel: Stationary) -> Motion | None:
        """Say how the coordinates move the scaled points, if the correlation function does not know."""
        return None


class Lengthscales(ParameterBlock):
    """Log lengthscales relative to the inputs' ranges, so that units do not matter.

    Args:
        X: `batch x n x d` sites.
        tied_to: `batch x d` values, of which the lengthscales are then one common multiple.
        multiples: The least and the greatest such multiple, where they are not the usual ones.
        prior: Their prior.
    """

    field = "lengthscale"
    reach = 1.25

    def __init__(
        self,
        X: Tensor,
        tied_to: Tensor | None,
        multiples: tuple[float | None, float | None],
        prior: KernelPrior = FLEXIBLE,
    ) -> None:
        self.prior = prior
        n, columns = X.shape[-2:]
        d = varying_inputs(X)
        width = input_range(X)[1]
        self.is_tied = tied_to is not None
        self.unit = width if tied_to is None else tied_to
        offset = (width / self.unit).log().mean(-1, keepdim=True).expand(-1, 1 if self.is_tied else columns)
        spacing = 0.35 * d.sqrt() * n ** (-1 / d)  # between neighbours in a space-filling design
        self.start = offset + spacing.log()
        self.usual = offset + (prior.usual * d.sqrt()).log()
        usual_bounds = self.start - (4 * d.sqrt()).log(), offset + math.log(1000)
        self.lower, upper = (
            usual if multiple is None else torch.full_like(usual, math.log(multiple))
            for usual, multiple in zip(usual_bounds, multiples, strict=True)
        )
        self.upper = upper.maximum(self.lower)

    def encode(self, value: Tensor) -> Tensor:
        x = (value / self.unit).log()
        return x.mean(-1, keepdim=True) if self.is_tied else x

    def decode(self, x: Tensor, members: Tensor) -> Tensor:
        return x.exp() * self.unit[members]

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        """Be weak above the usual value, where an input may be idle, and firmer below, where fits collapse."""
        excess = x - self.usual[members]
        firmness = torch.full_like(excess, 2 / self.prior.above**2)
        firmness.masked_fill_(excess < 0, 2 / self.prior.below**2)
        slope = firmness * excess
        return Penalty(slope * excess / 2, slope, firmness)


class Shares(ParameterBlock):
    """The logits of a blend's shares, or the `held` ones."""

    field = "shape"
    reach = 5.0

    def __init__(self, X: Tensor, count: int, held: Tensor | None, prior: KernelPrior = FLEXIBLE) -> None:
        self.prior = prior
        free = (X.new_full((len(X), count), value) for value in (BLEND_RANGE[0], prior.first_logit, BLEND_RANGE[1]))
        self.lower, self.start, self.upper = free if held is None else [held] * 3

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        return beta_penalty(x, self.prior.against_none, self.prior.against_all)


class Bends(ParameterBlock):
    """The strength with which each input is bent over its range."""

    field = "bends"
    reach = 1.0

    def __init__(self, X: Tensor, limit: float) -> None:
        self.centre, self.width = input_range(X)
        self.lower, self.start, self.upper = (torch.full_like(X[:, 0], b) for b in (-limit, 0.0, limit))

    def encode(self, value: tuple[Bend, ...]) -> Tensor:
        return value[-1].strength if value else self.start

    def decode(self, x: Tensor, members: Tensor) -> tuple[Bend]:
        return (Bend(self.centre[members], self.width[members], x, torch.full_like(x, BEND_MARGIN)),)

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        size = (x * x + 0.04).sqrt()  # a smooth absolute value
        return Penalty(PRIORS.bend * (size - 0.2), PRIORS.bend * x / size, PRIORS.bend / size)

    def motion(self, X: Tensor, kernel: Stationary) -> Motion:
        (bend,) = kernel.bends
        return Motion(list(range(X.shape[-1])), bend.tangents(X) / kernel.lengthscale[:, None])


class Ridges(ParameterBlock):
    """The loadings of r directions in the unit cube, under a normal prior."""

    field = "ridges"
    reach = 0.5

    def __init__(self, X: Tensor, count: int) -> None:
        self.shape = X.shape[-1], count
        self.start = X.new_zeros(len(X), X.shape[-1] * count)
        self.lower = self.start - 100
        self.upper = self.start + 100

    def encode(self, value: Tensor) -> Tensor:
        return value.flatten(1)

    def decode(self, x: Tensor, members: Tensor) -> Tensor:
        return x.unflatten(1, self.shape)

    def penalty(self, x: Tensor, members: Tensor) -> Penalty:
        firmness = torch.full_like(x, 2 * self.shape[0] / PRIORS.ridge_length**2)
        return Penalty(firmness * x * x / 2, firmness * x, firmness)

    def motion(self, X: Tensor, kernel: Stationary) -> Motion:
        d, count = self.shape
        return Motion([d + j for j in range(count)] * d, (X - X.mean(-2, keepdim=True)).repeat_interleave(count, -1))
