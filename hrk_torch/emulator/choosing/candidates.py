"""The structures that an `Emulator` tries. Each is a specification of the core, on the same encoded inputs."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from hrk_torch.core import trends
from hrk_torch.core.fitting.search import NewtonSearch
from hrk_torch.core.fitting.specification import Fit, Noise, Solver, Specification, condition, fit
from hrk_torch.core.kernels.additive import WithAdditive
from hrk_torch.core.kernels.correlations import CORRELATIONS, Correlation
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import bend_inputs
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs
from hrk_torch.core.scales.constant import ConstantScale
from hrk_torch.core.scales.rational import FittedScale
from hrk_torch.core.solvers.dense import Dense

BEND_LIMIT = 1.5  # a sevenfold change of slope: less than HRK's, since logarithms have been tried first
BENT_FROM = 0.15  # the strength at which a bend counts as a parameter that has been spent
CAUTION = 0.5  # the candidates' disagreement carries the other half of their parameters' uncertainty


@dataclass(frozen=True)
class Task:
    """A flat batch of warped runs, and what all candidates share.

    Attributes:
        runs: The runs, on the encoded inputs.
        noise: Their kind of noise.
        continuous: The columns that can be swept.
        solver: What gives the posteriors.
    """

    runs: Runs
    noise: Noise
    continuous: tuple[int, ...] = ()
    solver: Solver = field(default_factory=Dense)


@dataclass(frozen=True)
class _BentLinear:
    bend: Tensor

    def __call__(self, X: Tensor) -> Tensor:
        return trends.linear(bend_inputs(X, self.bend))


def kernel_of(result: Fit) -> Stationary:
    """Return a candidate's kernel."""
    assert isinstance(result.kernel, Stationary)
    return result.kernel


@dataclass(frozen=True)
class Candidate:
    """One structure.

    Attributes:
        words: What it assumes, for the summary.
        correlation: Its correlation function.
        is_rational: Whether it has HRK's scale.
        fits_bends: Whether it fits bends, where the others take them over.
        is_linear: Whether it has a linear trend.
        rotated: How many directions it takes from an earlier fit's gradients, as further inputs.
        ridges: How many such directions it fits by the likelihood.
    """

    words: str
    correlation: Correlation = CORRELATIONS["blend"]
    is_rational: bool = False
    fits_bends: bool = False
    is_linear: bool = False
    rotated: int = 0
    ridges: int = 0

    def _specification(self, task: Task) -> Specification:
        search = NewtonSearch(Family(self.correlation, bend_limit=BEND_LIMIT * self.fits_bends, ridges=self.ridges))
        scale = FittedScale() if self.is_rational else ConstantScale()
        return Specification(
            search, trends.linear if self.is_linear else trends.constant, scale, task.noise, task.solver
        )

    def fit(
        self, task: Task, bend: Tensor | None = None, directions: Tensor | None = None, start: Fit | None = None
    ) -> Fit:
        """Fit on inputs that have been through `bend`, with their projections on `directions` as further ones.

        The result's kernel holds both, and so takes the encoded inputs as they are.
        """
        X, spent = task.runs.X, 0.0 * task.runs.y[:, 0]
        if bend is not None:
            X, spent = bend_inputs(X, bend), (bend[:, -2].abs() > BENT_FROM).sum(-1).to(X) * (not self.fits_bends)
        d = X.shape[-1]
        # Directions that came from the gradients saw the runs too, though less closely than a likelihood does.
        spent = spent + min(self.rotated, 3) * (d - 1) / 4
        specification = replace(self._specification(task), spent=spent, caution=CAUTION, continuous=task.continuous)
        runs = replace(task.runs, X=X if directions is None else torch.cat([X, X @ directions], -1))
        result = fit(specification, runs, start)
        kernel = kernel_of(result)
        if directions is not None:
            lengths = kernel.lengthscale
            kernel = replace(kernel, lengthscale=lengths[:, :d], ridges=directions / lengths[:, None, d:])
        if bend is not None:
            kernel = replace(kernel, bend=bend if kernel.bend is None else torch.cat([bend, kernel.bend], -2))
        if bend is not None and result.denominator is not None:
            some = task.solver.anchors(runs.X)
            anchors = task.runs.X if some is None else task.runs.X[:, some]
            result = replace(result, denominator=replace(result.denominator, anchors=anchors))
        return replace(result, kernel=kernel)

    def refit(self, task: Task, earlier: Fit) -> Fit:
        """Fit other runs from an earlier fit, keeping the bends and the directions that it was given."""
        kernel, directions = kernel_of(earlier), None
        if self.fits_bends and kernel.bend is not None:
            given, own = kernel.bend[:, :-4], kernel.bend[:, -4:]
            return self.fit(task, given, start=replace(earlier, kernel=replace(kernel, bend=own)))
        if kernel.ridges is not None and not self.ridges:
            lengths = 1 / kernel.ridges.norm(dim=-2)
            directions = kernel.ridges * lengths[:, None]
            kernel = replace(kernel, lengthscale=torch.cat([kernel.lengthscale, lengths], -1), ridges=None)
        return self.fit(task, kernel.bend, directions, replace(earlier, kernel=replace(kernel, bend=None)))

    def condition(self, result: Fit, task: Task) -> Process:
        """Return the posterior."""
        specification, bend = self._specification(task), kernel_of(result).bend
        if self.is_linear and bend is not None:
            specification = replace(specification, trend=_BentLinear(bend))
        return condition(specification, result, task.runs)


# The names are those of stored files.
CANDIDATES = {
    "bent": Candidate("smooth, and livelier in some regions than in others", is_rational=True, fits_bends=True),
    "rival": Candidate("smooth, on the other scale of the positive inputs", is_rational=True, fits_bends=True),
    "straight": Candidate("smooth, with no input stretched", is_rational=True),
    "linear": Candidate("a linear trend with smooth departures", is_linear=True),
    "rough": Candidate("less smooth", CORRELATIONS["matern52"]),
    "product": Candidate("rough along each input by itself", CORRELATIONS["matern32_product"]),
    "additive": Candidate("mostly a sum of one effect for each input", WithAdditive()),
    "rotated_2": Candidate("led by its two steepest directions", is_rational=True, rotated=2),
    "rotated_4": Candidate("led by its four steepest directions", rotated=4),
    "ridge_1": Candidate("led by one weighted sum of the inputs", is_rational=True, ridges=1),
    "ridge_2": Candidate("led by two weighted sums of the inputs", is_rational=True, ridges=2),
    "ridge_3": Candidate("led by three weighted sums of the inputs", ridges=3),
    "rough_ridge": Candidate(
        "less smooth, and led by two weighted sums of the inputs", CORRELATIONS["matern52"], ridges=2
    ),
}
