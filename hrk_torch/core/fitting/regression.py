"""What the likelihood is a function of, apart from the kernel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from hrk_torch.core.kernels.blocks import Penalty, beta_penalty
from hrk_torch.core.numerics.batches import select
from hrk_torch.core.numerics.linalg import least_jitter
from hrk_torch.core.tuning import NOISE, PRIORS


@dataclass(frozen=True, kw_only=True)
class Diagonal(ABC):
    """What is added to the diagonal of R. One parameter, the *ratio* g, sets its size.

    Attributes:
        held: `batch` values at which to hold g.
        scatter: The replicates' `batch` sum of squares about their means, in units of `g * nu^2`.
        replicates: The number of runs beyond the first at each site, in all.
    """

    held: Tensor | None = None
    scatter: Tensor | None = None
    replicates: float = 0

    is_exact: ClassVar[bool] = False  # whether it is for exact runs, and so follows the scale
    sets_variance: ClassVar[bool] = False  # whether `nu^2` is `1 / g`, and not free
    other_starts: ClassVar[tuple[float, ...]] = ()  # ratios that a scan should try as well
    evidence: ClassVar[float | None] = None  # if given, g goes to its lower bound unless that costs more loss
    site_tolerance: ClassVar[float] = 0.001  # the least gain for each site that is worth a step, where sites are many

    @abstractmethod
    def terms(self, ratio: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor | float]:
        """Return the part that is proportional to the `batch x 1` ratio, and the jitter."""

    @abstractmethod
    def free_range(self, y: Tensor) -> Tensor:
        """Return the lower bound, the start and the upper bound of g."""

    def log_range(self, y: Tensor) -> tuple[Tensor, ...]:
        """Return the lower bound, the start and the upper bound of `log g`, each `batch x 1`."""
        values = self.free_range(y) if self.held is None else self.held[:, None]
        return values.log().expand(len(y), 3).split(1, -1)

    def penalty(self, log_ratio: Tensor) -> Penalty:
        """Return the prior's part in the loss."""
        return Penalty(*[torch.zeros_like(log_ratio)] * 3)

    def tolerance(self, parameters: int) -> float:
        """Return the least gain in the loss that is worth a step: far below what the data can tell apart."""
        return 0.05

    def at(self, sites: Callable[[Tensor], Tensor], share: float) -> Self:
        """Return the diagonal at some of the sites, which are the given share of all."""
        return replace(
            self, scatter=None if self.scatter is None else self.scatter * share, replicates=self.replicates * share
        )

    @abstractmethod
    def after(self, count: int) -> Self:
        """Return the diagonal when the sites come after so many rows to which it adds nothing."""


@dataclass(frozen=True, kw_only=True)
class Roughness(Diagonal):
    """For exact runs: g itself, which rises above the least jitter only where the data insist."""

    first_row: int = 0

    is_exact = True
    other_starts: ClassVar[tuple[float, ...]] = (1e-3,)
    cost: ClassVar[float] = PRIORS.roughness  # of `log g`
    site_tolerance: ClassVar[float] = 0.005  # what narrowing the intervals by a quarter of a percent would gain

    def penalty(self, log_ratio: Tensor) -> Penalty:
        return Penalty(self.cost * log_ratio, torch.full_like(log_ratio, self.cost), torch.zeros_like(log_ratio))

    def terms(self, ratio: Tensor, denominator: Tensor) -> tuple[Tensor, Tensor | float]:
        if not self.first_row:
            return ratio, 0.0
        return ratio * (torch.arange(denominator.shape[-1], device=ratio.device) >= self.first_row), 0.0

    def after(self, count: int) -> Self:
        return replace(self, first_row=count)

    def free_range(self, y: Tensor) -> Tensor:
        return y.new_tensor([least_jitter(y.shape[-1])] * 2 + [0.1])

    def tolerance(self, parameters: int) -> float:
        return 0.1 * parameters  # without noise, going further predicts no better


@dataclass(frozen=True, kw_only=True)
class PenalizedRoughness(Roughness):
    """For runs that may be exact or not. The search starts rough: at the least g the likelihood has no slope."""

    cost = 0.0
    other_starts = ()
    evidence: ClassVar[float] = NOISE.evidence
    first: ClassVar[float] = NOISE.first_ratio

    def free_range(self, y: Tensor) -> Tensor:
        return y.new_tensor([least_jitter(y.shape[-1]), self.first, 10.0])


@dataclass(frozen=True, kw_only=True)
class SiteNoise(Diagonal):
    """The mean responses have the `batch x n` variances `g * nu^2 * variance`."""

    variance: Tensor

    def terms(self, ratio: Tensor, denominator: Tensor) -> tuple[Tensor, float]:
        return ratio * self.variance * denominator.square(), least_jitter(denominator.shape[-1])

    def at(self, sites: Callable[[Tensor], Tensor], share: float) -> Self:
        return replace(super().at(sites, share), variance=sites(self.variance))

    def after(self, count: int) -> Self:
        return replace(self, variance=torch.nn.functional.pad(self.variance, (count, 0)))


@dataclass(frozen=True, kw_only=True)
class RelativeNoise(SiteNoise):
    """Noise whose size is fitted."""

    def free_range(self, y: Tensor) -> Tensor:
        return y.new_tensor([1e-10, 0.05, 1e4])

    def penalty(self, log_ratio: Tensor) -> Penalty:
        """Keep the noise's share of the variance from 0 and 1, where a few runs often have their likeliest."""
        return beta_penalty(log_ratio, 1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class AbsoluteNoise(SiteNoise):
    """Noise whose `variance` is in units of y squared."""

    sets_variance = True

    def free_range(self, y: Tensor) -> Tensor:
        spread = y.var(-1, correction=0, keepdim=True) + self.variance.amin(-1, keepdim=True)
        return y.new_tensor([1e-8, 1.0, 1e6]) / torch.where(spread > 1e-60, spread, 1.0)


class RuleResult(NamedTuple):
    """The weights that a rule gives to a correlation matrix R.

    `pullback(g)` turns the gradient g of a loss in the denominators at the sites into its gradient in
    R, as two `batch x n x k` factors A and B of the matrix `A B'`. It also returns the gradient in
    the jitter.
    """

    weights: Tensor
    pullback: Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]


Rule = Callable[[Tensor, Tensor], RuleResult]  # takes R and the Cholesky factor of R + jitter


@dataclass(frozen=True)
class Regression:
    """A flat batch of regressions with correlated errors.

    Attributes:
        X: `batch x n x d` sites.
        y: `batch x n` mean responses.
        basis: `batch x n x p` trend columns.
        diagonal: What is added to R.
        rule: Gives the rational scale's weights for each R. It is for exact runs.
        denominator: `batch x n` fixed denominators d, used if there is no rule. They default to 1.
        variance_runs: The degrees of freedom of an inverse gamma prior on `nu^2`, about the variance of y.
    """

    X: Tensor
    y: Tensor
    basis: Tensor
    diagonal: Diagonal
    rule: Rule | None = None
    denominator: Tensor | None = None
    variance_runs: float = 0.0

    @property
    def degrees(self) -> int:
        """The sites of a member, less its trend's columns."""
        return self.y.shape[-1] - self.basis.shape[-1]

    def total(self, terms: Tensor) -> Tensor:
        """Add up the terms of the regressions that belong to each member. Here each has one."""
        return terms

    def select(self, members: Tensor) -> Self:
        """Keep the members with the given indices, which are sorted if there are as many as members."""
        return self if len(members) == len(self.y) else select(self, members)

    def at(self, keep: Tensor) -> Self:
        """Keep the sites with the given `batch x k` indices."""

        def sites(values: Tensor) -> Tensor:
            return values.take_along_dim(keep if values.dim() == 2 else keep[..., None], 1)

        return replace(
            self,
            X=sites(self.X),
            y=sites(self.y),
            basis=sites(self.basis),
            diagonal=self.diagonal.at(sites, keep.numel() / self.y.numel()),
            denominator=None if self.denominator is None else sites(self.denominator),
        )
