"""What a candidate assumes of the response: a specification of the core, on encoded inputs that may be bent."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.fitting.embeddings import EmbeddingSearch
from hrk_torch.core.fitting.search import NewtonSearch, Start
from hrk_torch.core.fitting.specification import Fit, Specification, fit
from hrk_torch.core.kernels.additive import WITH_ADDITIVE, name_of
from hrk_torch.core.kernels.correlations import CORRELATIONS, Correlation, Radial
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import Stationary, as_stationary
from hrk_torch.core.kernels.maps import Bend, bent
from hrk_torch.core.numerics.geometry import varying_inputs
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.scales.rational import FittedScale
from hrk_torch.core.solvers.with_gradients import WithGradients, contradicted_inputs
from hrk_torch.core.tuning import EMBEDDINGS, INFORMATIVE
from hrk_torch.emulator.choosing.tuning import FITS
from hrk_torch.emulator.forms import Form, Task

Bends = tuple[Bend, ...]


def kernel_of(result: Fit) -> Stationary:
    """Return a candidate's kernel."""
    return as_stationary(result.kernel)


@dataclass(frozen=True)
class Structure:
    """A trend, a kernel and a scale.

    Attributes:
        correlation: The correlation function.
        trend: The trend's columns.
        is_rational: Whether it has HRK's scale.
        fits_bends: Whether it fits a bend of its own, after those that it is given.
        rotated: How many directions it takes from an earlier fit's gradients, as further inputs.
        ridges: How many such directions it fits by the likelihood.
        inflation_power: The power of the factor for fitted parameters that it must have in a mixture, in all.
    """

    correlation: Correlation = CORRELATIONS["blend"]
    trend: trends.Basis = trends.constant
    is_rational: bool = False
    fits_bends: bool = False
    rotated: int = 0
    ridges: int = 0
    inflation_power: float = FITS.mixed_inflation_power

    starts_itself: ClassVar[bool] = False  # whether its search has no use for another candidate's fit

    def _specification(self, task: Task, rival: Start | None = None) -> Specification:
        family = Family(self.correlation, bend_limit=FITS.bend_limit if self.fits_bends else 0.0, ridges=self.ridges)
        scale = FittedScale() if self.is_rational else ConstantScale()
        search = NewtonSearch(family, rival)
        return Specification(search, self.trend, scale, task.noise, task.solver)

    def _spent(self, bends: Bends, X: Tensor) -> Tensor:
        """Return how many parameters the bends and the directions that it is given have fitted to the runs."""
        spent = FITS.direction_in_variance * min(self.rotated, 3) * (varying_inputs(X)[:, 0] - 1)
        for fitted in bends[1:]:  # the first is a transform, which was chosen whole
            spent = spent + (fitted.strength.abs() > FITS.bent_from).sum(-1)
        return spent

    def fit(
        self,
        task: Task,
        bends: Bends = (),
        directions: Tensor | None = None,
        start: Fit | None = None,
        rival: Start | None = None,
    ) -> Fit:
        """Fit on inputs that have been through `bends`, with their projections on `directions` as further ones.

        The result's kernel holds both, and so takes the encoded inputs as they are.
        """
        runs = task.runs.moved(partial(bent, bends=bends))
        X = runs.X
        specification = replace(
            self._specification(task, rival), spent=self._spent(bends, X), inflation_power=FITS.inflation_power
        )
        if directions is not None:
            runs = replace(runs, X=torch.cat([X, X @ directions], -1), gradients=None)
        result = fit(specification, runs, start)
        kernel = kernel_of(result)
        if directions is not None:
            lengths, along = kernel.lengthscale.tensor_split([X.shape[-1]], -1)
            kernel = replace(kernel, lengthscale=lengths, ridges=directions / along[:, None])
        if result.denominator is not None:
            some = task.solver.anchors(runs.X)
            anchors = task.runs.X if some is None else task.runs.X[:, some]
            result = replace(result, denominator=replace(result.denominator, anchors=anchors))
        return replace(result, kernel=replace(kernel, bends=(*bends, *kernel.bends)))

    def as_searched(self, result: Fit) -> tuple[Bends, Tensor | None, Fit]:
        """Undo the end of `fit`: return the bends and the directions that it was given, and what it found."""
        kernel = kernel_of(result)
        directions = None
        given = len(kernel.bends) - self.fits_bends
        if kernel.ridges is not None and not self.ridges:
            along = 1 / kernel.ridges.norm(dim=-2)
            directions = kernel.ridges * along[:, None]
            kernel = replace(kernel, lengthscale=torch.cat([kernel.lengthscale, along], -1), ridges=None)
        return kernel.bends[:given], directions, replace(result, kernel=replace(kernel, bends=kernel.bends[given:]))

    def refit(self, task: Task, earlier: Fit) -> Fit:
        """Fit from an earlier fit, keeping the bends and the directions that it was given."""
        return self.fit(task, *self.as_searched(earlier))

    def parameters(self, result: Fit, X: Tensor) -> Tensor:
        """Return how many parameters have seen the values at the sites X, in effect."""
        assert result.parameters is not None
        d = varying_inputs(X)[:, 0]
        # Directions are held by their prior or not fitted at all, and yet each has seen the runs through d - 1 numbers.
        directions = FITS.direction_in_score * min(self.rotated, 3) + self.ridges
        return result.parameters + result.coefficients.shape[-1] + directions * (d - 1)

    @property
    def form(self) -> Form:
        """What its posterior needs of it."""
        trend = next(name for name, one in trends.TRENDS.items() if one is self.trend)
        return Form(name_of(self.correlation), trend)

    def condition(self, result: Fit, task: Task) -> Process:
        """Return the posterior."""
        return self.form.condition(result, task)


@dataclass(frozen=True)
class GradientStructure(Structure):
    """A structure that observes the gradients too. Its ridges lie along their principal axes."""

    inflation_power: float = FITS.inflation_power

    starts_itself = True

    def _specification(self, task: Task, rival: Start | None = None) -> Specification:
        return replace(super()._specification(task, rival), solver=WithGradients())

    def parameters(self, result: Fit, X: Tensor) -> Tensor:
        assert result.parameters is not None
        return result.parameters + FITS.axis_in_score * self.ridges

    def contradicted(self, task: Task, bends: Bends) -> Tensor:
        """Return the `batch x d` mask of the inputs whose derivatives contradict the values."""
        return contradicted_inputs(self._specification(task), task.runs.moved(partial(bent, bends=bends)))


@dataclass(frozen=True)
class InformativeStructure(Structure):
    """A structure under informative priors, for runs that each tell little."""

    starts_itself = True

    def _specification(self, task: Task, rival: Start | None = None) -> Specification:
        return replace(super()._specification(task), search=NewtonSearch(Family(self.correlation, prior=INFORMATIVE)))


@dataclass(frozen=True)
class RegularizedStructure(Structure):
    """Informative priors, for a few runs that may be noisy. Its additive part shares the lengthscales."""

    correlation: Correlation = WITH_ADDITIVE

    starts_itself = True

    def _specification(self, task: Task, rival: Start | None = None) -> Specification:
        family = Family(self.correlation, prior=INFORMATIVE, repeats_inputs=True)
        return replace(super()._specification(task), search=NewtonSearch(family))

    def as_searched(self, result: Fit) -> tuple[Bends, Tensor | None, Fit]:
        kernel = kernel_of(result)
        return kernel.bends, None, replace(result, kernel=replace(kernel, bends=()))


@dataclass(frozen=True)
class EmbeddingStructure(Structure):
    """A structure whose lengthscales depart from a shared one. `spread` is the sd of their logarithms."""

    inflation_power: float = FITS.inflation_power
    spread: float = EMBEDDINGS.spread

    starts_itself = True

    def _specification(self, task: Task, rival: Start | None = None) -> Specification:
        assert isinstance(self.correlation, Radial)
        units = torch.ones_like(task.runs.X[..., 0, :]) if task.units is None else task.units
        return replace(super()._specification(task), search=EmbeddingSearch(self.correlation, units, self.spread))


BASE = Structure(is_rational=True, fits_bends=True)
SCOUT = Structure(fits_bends=True)
