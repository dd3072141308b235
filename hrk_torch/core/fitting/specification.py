"""A model as a choice of each term of the equation, and `fit`, which estimates its parameters."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import torch
from torch import Tensor

from hrk_torch.core.fitting.deviance import Deviance
from hrk_torch.core.fitting.regression import Diagonal, Rule
from hrk_torch.core.fitting.search import NewtonSearch, Optimum, Search, Start
from hrk_torch.core.kernels.family import Family
from hrk_torch.core.numerics.batches import flatten, snapshot, unflatten
from hrk_torch.core.numerics.kriging import Kriging
from hrk_torch.core.posterior.derivatives import Observations
from hrk_torch.core.posterior.prior import Correlator, GradientModel, Prior, RationalDenominator, Sampling
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.runs import Runs, Sites
from hrk_torch.core.trends import Basis

NoiseState = dict[str, Tensor]  # what a noise has fitted beside the ratio. Only that noise knows the names


@dataclass(frozen=True)
class Fit:
    """The parameters of a batch of models. A member that could not be fitted has a variance of NaN.

    Attributes:
        kernel: The correlations of Z.
        variance: `batch` values of `nu^2`.
        ratio: `batch` values of g: the noise over `nu^2` where the noise is fitted, and otherwise the jitter.
        coefficients: The `batch x p` estimate of the trend.
        denominator: A rational scale.
        volatility: A volatile scale.
        noise: The noise's own state.
        parameters: How many parameters the runs have in effect determined, apart from the trend and the scale.
        gradients: How gradients are observed, if they are.
        has_fitted_noise: In which members the ratio is a noise that was fitted, and so has a size of its own.
    """

    kernel: Correlator
    variance: Tensor
    ratio: Tensor
    coefficients: Tensor
    denominator: RationalDenominator | None = None
    volatility: Sampling | None = None
    noise: NoiseState = field(default_factory=dict)
    parameters: Tensor | None = None
    gradients: GradientModel | None = None
    has_fitted_noise: Tensor | None = None

    def widened(self, signal: Tensor, noise: Tensor | float = 1.0) -> "Fit":
        """Multiply the signal's variance, and that of any fitted noise, each by its own factor.

        It is the one way to change either. Jitter and roughness are shares of the signal, and follow it.
        """
        assert self.has_fitted_noise is not None
        ratio = torch.where(self.has_fitted_noise, self.ratio * noise / signal, self.ratio)
        return replace(self, variance=self.variance * signal, ratio=ratio)


class Scale(ABC):
    """A kind of scale. It is fitted after the kernel."""

    is_held: ClassVar[bool] = False

    @property
    def rule(self) -> Rule | None:
        """What gives exact runs their denominators while the kernel is sought."""
        return None

    def parameters(self, denominator: RationalDenominator | None) -> Tensor | float:
        """Return how many parameters, in effect, it has fitted to the runs."""
        return 0.0

    @abstractmethod
    def fit_exact(self, optimum: Optimum) -> Fit:
        """Complete the fit of exact runs."""

    def fit_noisy(self, optimum: Optimum) -> RationalDenominator | None:
        """Return the scale under the noise of a stationary fit, or None to keep it constant."""
        return None

    def on_patches(self, denominator: RationalDenominator, patches: Optimum) -> list[RationalDenominator]:
        """Return the scales to choose from, given one that was fitted at the anchors alone."""
        return [denominator]

    def fit_with_derivatives(self, observations: Observations, kriging: Kriging) -> RationalDenominator | None:
        """Return the scale of exact runs with gradients, given their rows under a constant one."""
        return None


@dataclass(frozen=True)
class Noise(ABC):
    """A kind of noise. It sets the stages of a fit, and what a run adds to the function.

    Attributes:
        held: `batch` values at which to hold the ratio g.
    """

    held: Tensor | None = None

    name: ClassVar[str]
    is_exact: ClassVar[bool] = False  # whether equal inputs must give equal outputs
    may_be_exact: ClassVar[bool] = False  # whether a fit may find that they do
    is_presumed_absent: ClassVar[bool] = False  # whether it takes evidence to find any
    is_known: ClassVar[bool] = False  # whether the user gave the variances

    @abstractmethod
    def fit(self, specification: "Specification", runs: Runs, start: Start | None) -> Fit:
        """Fit a flat batch."""

    @abstractmethod
    def add_to(self, prior: Prior, fit: Fit, runs: Runs) -> Prior:
        """Give its noise to a prior whose jitter is the fit's ratio."""

    @abstractmethod
    def first_ratio(self, n: int) -> float:
        """Return the ratio of a model of n sites that is not fitted yet."""

    def first_state(self, runs: Runs) -> NoiseState:
        """Return the state of a model that is not fitted yet. A fit's has the same names."""
        return {}

    @abstractmethod
    def observed(self, runs: Runs, fit: Fit) -> tuple[Tensor, Diagonal]:
        """Return the sites' responses and what is added to R, holding what a fit has found out about the noise."""

    def is_certain(self, runs: Runs) -> bool:
        """Say whether some runs surely have noise."""
        return not self.is_exact

    def assumed(self) -> Self:
        """Return the same kind, with any doubt that there is noise put aside."""
        return self

    def simplest(self) -> "Noise":
        """Return the noise with any shape that it would fit put aside."""
        return self

    def reopened(self, fit: Fit) -> Fit:
        """Withdraw any verdict on whether there is noise, since further observations may overturn it."""
        return fit

    def revised(self, fit: Fit, deviance: Deviance) -> Fit:
        """Give a fit the ratio and the variance that were found under `observed`."""
        return replace(fit, ratio=deviance.ratio, variance=deviance.variance)

    def at(self, runs: Runs, sites: Tensor) -> Self:
        """Return the noise of `runs.at(sites)`."""
        return self

    def optimum_of(self, fit: Fit) -> Start:
        """Return where the search for a fit ended."""
        return Start(fit.kernel, fit.ratio)

    def restart(self, guide: Fit) -> Start:
        """Return the start that a fit of another kernel, or to some of the runs, gives."""
        return self.optimum_of(guide)

    def follow(self, process: Process, runs: Runs) -> Process:
        """Bring a posterior that has been conditioned up to date with all its runs."""
        return process


class Solver(ABC):
    """A way from a prior and the sites to a posterior."""

    @abstractmethod
    def condition(self, prior: Prior, sites: Sites) -> Process:
        """Return the posterior."""

    @property
    def is_kriging(self) -> bool:
        """Whether its predictor is the one that the prior's mean and covariance give."""
        return True

    def is_exact(self, n: int) -> bool:
        """Say whether it uses all of n sites at once."""
        return True

    def anchors(self, X: Tensor) -> Tensor | None:
        """Return the indices of the sites that hold the scale and the shape of the noise, or None for all."""
        return None

    def checked(self, X: Tensor) -> Tensor | None:
        """Return the indices of the sites by whose left-out errors to judge a fit, or None for all."""
        return None

    def fit(self, specification: "Specification", runs: Runs, start: Start | None) -> Fit:
        """Fit a flat batch."""
        return specification.noise.fit(specification, runs, start)

    def calibrated(self, specification: "Specification", fit: Fit, runs: Runs) -> Fit:
        """Correct the variance of a fit for any approximation in it."""
        return fit


@dataclass(frozen=True)
class Specification:
    """`y(x) = trend(x) + scale(x) * Z(x) + noise(x)`. Each tensor within has the batch shape of the runs.

    Attributes:
        search: Finds the kernel of Z.
        trend: The trend's columns.
        scale: The kind of scale.
        noise: The kind of noise.
        solver: Gives the posterior.
        df: The degrees of freedom of a Student-t process.
        variance: Values at which to hold `nu^2`. The other parameters are fitted as if it were free.
        widen: Whether to raise the variance for what fitting the kernel has hidden.
        inflation_power: The power to which the factor for fitted parameters is raised.
        magnitude: The size of the responses, which is all that sets the variance if they are constant.
        spent: How many parameters were fitted to the same runs beforehand.
    """

    search: Search
    trend: Basis
    scale: Scale
    noise: Noise
    solver: Solver
    df: float = math.inf
    variance: Tensor | None = None
    widen: bool = True
    inflation_power: float = 1.0
    magnitude: Tensor | float = 1.0
    spent: Tensor | float = 0.0

    @property
    def family(self) -> Family | None:
        """The named kernels that are searched, or None for a kernel of the user's own."""
        return self.search.family if isinstance(self.search, NewtonSearch) else None


@torch.no_grad()
def fit(specification: Specification, runs: Runs, guide: Fit | None = None) -> Fit:
    """Estimate the parameters of a batch, starting from another fit if there is one."""
    batch = runs.y.shape[:-1]
    start = None if guide is None else specification.noise.restart(guide)
    result = snapshot(unflatten(specification.solver.fit(*flatten((specification, runs, start), batch)), batch))
    return specification.solver.calibrated(specification, result, runs)


def prior_of(specification: Specification, fit: Fit, runs: Runs) -> Prior:
    """Return the equation at the fitted parameters."""
    prior = Prior(fit.kernel, specification.trend, fit.variance, fit.ratio, fit.denominator, fit.volatility)
    prior = replace(prior, df=specification.df, gradients=fit.gradients, layout=runs.layout)
    return specification.noise.add_to(prior, fit, runs)


def condition(specification: Specification, fit: Fit, runs: Runs) -> Process:
    """Return the posterior at the fitted parameters. The runs need not be those that were fitted."""
    prior = prior_of(specification, fit, runs)
    if prior.noise is not None:
        return specification.solver.condition(prior, runs.merge(runs.variances(prior.noise(runs.X))))
    sites = runs.merge(runs.variances(torch.zeros_like(runs.X[..., 0])))
    sites = sites._replace(scatter=torch.zeros_like(sites.y), num_runs=sites.y.shape[-1])  # exact copies are one run
    return specification.solver.condition(prior, sites)
