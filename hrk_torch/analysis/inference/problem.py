"""The likelihood of some measurements, as a function of the normal scores of all that is unknown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.analysis.inference.errors import (
    Discrepancy,
    EmulatorErrors,
    LowRank,
    MeasurementNoise,
    emulator_errors,
    part_spreads,
)
from hrk_torch.analysis.inference.measurements import Measurements, read_measurements, with_own_sd
from hrk_torch.analysis.inference.outcomes import Outcomes
from hrk_torch.analysis.sampling import Variations, check_unbatched, own_space
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan, log_determinant, whiten
from hrk_torch.inputs.arrays.checks import check_choice, listing
from hrk_torch.inputs.spaces.constraints import Constraints
from hrk_torch.inputs.spaces.distributions import InputDistribution, names_in
from hrk_torch.inputs.spaces.kinds import Real, is_held
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate

DISCREPANCIES = ("rational", "ordinary")
PLAUSIBLE = 2.0  # the greatest normal score of the emulator's error, where the measurements are judged
PILOT_DRAWS = 256  # from the priors, of which the few that fit best show how the errors go together
LIKELY_DESIGNS = 16
MOST_NUMBERS = 2**22  # in the factors of the covariances that are held at once


def _priors(model: Surrogate, known: list[str], priors: Any) -> InputDistribution:
    """Return the distribution of all the inputs, in which the known ones are held at any value."""
    if not isinstance(priors, Mapping | None):
        raise ValueError('priors must be a dict from inputs to distributions or ranges, as in {"k": stats.norm(5, 1)}.')
    space = own_space(model)
    named = names_in(priors or {})
    if both := [name for name in named if name in known]:
        raise ValueError(f"{listing(both)} is in measured, and so is known. Leave it out there, or out of priors.")
    if unknown := [name for name in named if name not in space.labels]:
        raise ValueError(
            f"priors has {listing(map(repr, unknown))}, but the inputs are {list(space.labels)}. Match them."
        )
    inputs: dict[Any, Any] = {}
    for name, one, x in zip(space.labels, space.inputs, model.dataset.X.T, strict=True):
        low, high = map(float, x.aminmax())
        if name in named:
            continue
        if name in known or (low == high and not is_held(one)):
            inputs[name] = one.value(low)
        elif type(one) is Real and not one.step:
            inputs[name] = replace(one, low=low, high=high)
        else:
            inputs[name] = one
    return InputDistribution.of(space, inputs | dict(priors or {}))


def _is_free(distribution: InputDistribution, name: str, model: Surrogate) -> bool:
    variation = distribution.inputs[name]
    ends = variation.from_unit(model.dataset.X.new_tensor([1e-6, 1 - 1e-6]))
    return bool(ends[0] != ends[1])


def _rules(model: Surrogate, free: list[str]) -> Constraints:
    """Return the space's constraints, whose equalities settle some of the given inputs."""
    space = model.reader.space
    columns = {space.labels.index(name) for name in free}
    return Constraints(space.constraints, space.inputs, space.labels, space.conditions, may_depend=columns)


class Unknowns(NamedTuple):
    """The normal scores of the inputs that are inferred, and of the parameters of the three kinds of error."""

    inputs: Tensor
    error: Tensor
    noise: Tensor
    discrepancy: Tensor


@dataclass(frozen=True)
class InverseProblem:
    """What Bayesian calibration needs.

    Attributes:
        model: The emulator.
        measurements: What was measured.
        priors: How all its inputs vary beforehand.
        names: The inputs that are inferred.
        rules: The constraints between the inputs.
        noise: The measurements' noise.
        discrepancy: What the simulator may miss.
        errors: The emulator's own.
        averaged: How many runs of a random simulator a measurement is the mean of. It may be infinite.
        outcomes: The outputs whose measurements are single runs, and far from Gaussian.
    """

    model: Surrogate
    measurements: Measurements
    priors: Variations
    names: list[str]
    rules: Constraints
    noise: MeasurementNoise
    discrepancy: Discrepancy | None
    errors: EmulatorErrors | None = None
    averaged: float = 1.0
    outcomes: tuple[Outcomes, ...] = ()

    @classmethod
    def of(
        cls,
        model: Surrogate,
        measured: Any,
        noise_sd: Any,
        priors: Any,
        discrepancy: str | None,
        rng: np.random.Generator,
        averaged: float = 1.0,
    ) -> "InverseProblem":
        """Check the arguments of `infer`."""
        check_unbatched(model)
        if not model.is_fitted:
            raise ValueError("The model has not been fitted, so its parameters are guesses. Call model.fit() first.")
        measurements, noise_sd = with_own_sd(read_measurements(measured, model), noise_sd, model)
        distribution = _priors(model, measurements.known, priors)
        names = [name for name in distribution.inputs if _is_free(distribution, name, model)]
        if not names:
            raise ValueError("Every input is known or held, so there is nothing to infer. Leave some out of measured.")
        spreads = part_spreads(model, measurements)
        noise = MeasurementNoise.of(noise_sd, measurements, model.dataset.labels, spreads)
        if discrepancy is not None:
            check_choice(discrepancy, "discrepancy", DISCREPANCIES)
        gap = None if discrepancy is None else Discrepancy.of(discrepancy, measurements, spreads)
        rules = _rules(model, [name for name in names if name not in names_in(priors or {})])
        outcomes = tuple(Outcomes.each(model, measurements)) if averaged == 1 else ()
        problem = cls(
            model, measurements, Variations(model, distribution), names, rules, noise, gap, None, averaged, outcomes
        )
        return replace(problem, errors=problem._errors_where_likely(rng))

    def _errors_where_likely(self, rng: np.random.Generator) -> EmulatorErrors:
        Z = self.noise.spreads.new_tensor(rng.standard_normal((PILOT_DRAWS, self.dimension)))
        designs = self.designs(Z)
        median, sd = self._predicted(designs)
        variance = sd.square() + self._noise_sd(Z).square() + self.scatter(designs) + TINY
        deviance = ((self.measurements.values - median).square() / variance + variance.log()).nansum((1, 2))
        likely = deviance.masked_fill(~self._is_allowed(Z), torch.inf).argsort()[:LIKELY_DESIGNS]
        return emulator_errors(self.model, self.measurements, designs[likely], sd[likely])

    @property
    def dimension(self) -> int:
        """The number of unknowns."""
        return len(self.names) + 1 + self.noise.size + (0 if self.discrepancy is None else 2)

    def split(self, Z: Tensor) -> Unknowns:
        """Part `P x dimension` normal scores."""
        k = len(self.names)
        return Unknowns(*Z.tensor_split([k, k + 1, k + 1 + self.noise.size], -1))

    def columns(self, names: list[str]) -> list[int]:
        """Return the positions of some inputs among the model's."""
        return [list(self.priors.inputs).index(name) for name in names]

    def inputs(self, Z: Tensor, settings: Tensor | None = None) -> Tensor:
        """Return the `P x E x d` inputs of the experiments, or at other values of the known inputs.

        One that does not exist in an experiment has its value all the same.
        """
        settings = self.measurements.settings if settings is None else settings
        scores = Z.new_zeros(len(Z), len(self.priors.inputs))
        scores[:, self.columns(self.names)] = self.split(Z).inputs
        X = self.priors.distribution.from_normal(scores)[:, None].repeat(1, len(settings), 1)
        X[..., self.columns(self.measurements.known)] = settings
        return self.rules.solved(X)

    def _is_below_range(self, X: Tensor) -> Tensor:
        """Say which entries are not positive, though their input must be. A prior is cut off there."""
        return (X <= 0) & X.new_tensor([one.log for one in self.model.reader.space.inputs]).bool()

    def designs(self, Z: Tensor, settings: Tensor | None = None) -> Tensor:
        """Return the same as points that the model takes."""
        X = self.inputs(Z, settings)
        return self.model.reader(
            torch.where(self._is_below_range(X), self.model.dataset.X[0], X), "A sample of the priors"
        )

    def _is_allowed(self, Z: Tensor) -> Tensor:
        X = self.inputs(Z)
        keeps = self.model.reader.space.keeps(X, are_rounded=not self.rules.dependents)
        return (keeps & ~self._is_below_range(X).any(-1)).all(-1)

    def prior_quantiles(self, name: str, count: int) -> Tensor:
        """Return evenly spaced quantiles of an input's prior, in order."""
        variation = self.priors.inputs[name]
        even = (torch.arange(count).to(self.noise.spreads) + 0.5) / count
        values = variation.from_unit(even).sort().values
        return values[values > 0] if variation.kind is not None and variation.kind.log else values

    def outputs(self, X: Tensor) -> Callable[[Tensor | float], Tensor]:
        """Return the emulator's outputs at `n x d` points, as a function of the normal score of their error.

        The runs' scatter is part of that error, unless they are known to be random.
        """
        response = Response.of(self.model)
        outputs = response.at(X)
        if response.is_random:
            return outputs.sample
        latent = outputs.latent
        share = (latent.variance / (latent.total(True) + TINY)).clamp(0, 1)
        return lambda score: outputs.sample(score * share.sqrt(), score * (1 - share).sqrt())

    def _predicted(self, designs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `P x E x m` medians, and the standard deviations of their errors, in the units of Y."""
        outputs = self.outputs(designs.flatten(0, 1))
        lower, median, upper = (outputs(score).unflatten(0, designs.shape[:2]) for score in (-1.0, 0.0, 1.0))
        return median, (upper - lower).abs() / 2

    def scatter(self, designs: Tensor) -> Tensor:
        """Return the `P x E x m` variances that a random simulator's own scatter adds to the measurements."""
        response = Response.of(self.model)
        if not response.is_random or math.isinf(self.averaged):
            return designs.new_zeros(*designs.shape[:2], self.model.num_outputs)
        return response.at(designs.flatten(0, 1)).noise_variance().unflatten(0, designs.shape[:2]) / self.averaged

    def _noise_sd(self, Z: Tensor) -> Tensor:
        own_sd = self.measurements.own_sd
        return torch.where(own_sd.isnan(), self.noise.sd(self.split(Z).noise)[:, None], own_sd)

    def _residuals(self, Z: Tensor) -> tuple[Tensor, LowRank, Tensor]:
        """Return the `P x M` differences from the emulator's medians, their covariance, and P terms of the outcomes."""
        assert self.errors is not None
        is_given = self.measurements.is_given
        values = self.measurements.values
        unknowns = self.split(Z)
        designs = self.designs(Z)
        median, error_sd = self._predicted(designs)
        noise_sd = self._noise_sd(Z)
        residuals = values - median
        lacking = torch.zeros_like(Z[:, 0])
        for one in self.outcomes:
            residuals[..., one.output], own = one.gaussianized(
                designs, values[:, one.output], noise_sd[..., one.output]
            )
            lacking += own
        factor = self.errors.sizes(error_sd[:, is_given], unknowns.error)[..., None] * self.errors.usual.factor
        rest = self.errors.usual.rest + (noise_sd.square() + self.scatter(designs))[:, is_given]
        if self.discrepancy is not None:
            more = self.discrepancy.at(unknowns.discrepancy)
            factor = torch.cat([factor, more.factor], -1)
            rest = rest + more.rest
        return residuals[:, is_given], LowRank(factor, rest), lacking

    def _by_woodbury(self, Z: Tensor) -> Tensor:
        """Return the deviance's terms by Woodbury's identity, in the factor's few columns."""
        residuals, (factor, rest), lacking = self._residuals(Z)
        sd = rest.sqrt().clamp_min(1e-150)
        white = residuals / sd
        white_factor = factor / sd[..., None]
        root = cholesky_or_nan(add_diagonal(white_factor.mT @ white_factor, 1.0))
        explained = whiten(root, white_factor.mT @ white[..., None])[..., 0]
        misfit = (white.square().sum(-1) - explained.square().sum(-1)).clamp_min(0)
        return torch.stack([misfit, 2 * sd.log().sum(-1) + log_determinant(root) - 2 * lacking])

    def _deviance_terms(self, Z: Tensor) -> Tensor:
        """Return the P squared Mahalanobis distances of the measurements, above their covariances' log determinants."""
        assert self.errors is not None
        size = max(MOST_NUMBERS // self.errors.usual.factor.numel(), 1)
        return torch.cat([self._by_woodbury(part) for part in Z.split(size)], -1)

    def misfits(self, Z: Tensor) -> Tensor:
        """Return the P squared Mahalanobis distances, with no more error in the emulator than is plausible."""
        unknowns = self.split(Z)
        plausible = unknowns._replace(error=unknowns.error.clamp_max(PLAUSIBLE))
        return self._deviance_terms(torch.cat(plausible, -1))[0].nan_to_num(torch.inf)

    def log_likelihood(self, Z: Tensor) -> Tensor:
        """Return the P log likelihoods, up to a constant. Inputs that break the space's constraints have none."""
        values = (-self._deviance_terms(Z).sum(0) / 2).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        return values.masked_fill(~self._is_allowed(Z), -torch.inf)
