"""The three reasons for which a measurement differs from the emulator at the true inputs.

They are the emulator's own error, the measurement's noise, and any discrepancy between the simulator and reality.
Each adds `W W' + diag(v)` to the covariance of the M measured values.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hrk_torch.analysis.inference.measurements import Measurements
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.core.numerics.linalg import TINY, add_diagonal, cholesky_or_nan, diagonal
from hrk_torch.core.posterior.prior import rational_denominator
from hrk_torch.core.scales.rules import normalize_weights, regularized_weights
from hrk_torch.inputs.arrays.checks import check_number, listing
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import left_out_errors

MOST_RANK = 96
# The mean and the standard deviation of the logarithm of an unknown factor on the emulator's error. The second is about
# that by which new runs' errors scatter on the real tables. The first was chosen on those tables.
ERROR_EXCESS = 0.5
ERROR_UNCERTAINTY = 0.5
LEAST_OWN = 1e-3  # the share of each variance that stays on the diagonal
PATTERNS = 16  # of the outputs, and as many of their errors, along which an error that was not seen may lie
# By judgement. The priors of a noise that is inferred and of a discrepancy are even in the logarithm, over these
# multiples of the output's standard deviation between the runs.
NOISE_RANGE = (1e-3, 1.0)
DISCREPANCY_RANGE = (1e-2, 2.0)
LENGTHSCALES = (0.1, 0.2, 0.4, 0.8, 1.6)  # of the discrepancy, in ranges of the settings
VALUES_FOR_OWN_NOISE = 4


class LowRank(NamedTuple):
    """The covariance `factor factor' + diag(rest)`, whose tensors are `batch x M x k` and `batch x M`."""

    factor: Tensor
    rest: Tensor

    @classmethod
    def of(cls, covariance: Tensor) -> "LowRank":
        """Keep the leading eigenvectors, and the whole diagonal."""
        values, vectors = torch.linalg.eigh(covariance)
        needed = int((values.cumsum(-1) > LEAST_OWN * values.sum(-1, keepdim=True)).sum(-1).max().clamp(1, MOST_RANK))
        factor = (vectors * ((1 - LEAST_OWN) * values).clamp_min(0).sqrt()[..., None, :])[..., -needed:]
        return cls(factor, (diagonal(covariance) - factor.square().sum(-1)).clamp_min(0))

    def scaled(self, sd: Tensor) -> "LowRank":
        """Return the covariance of the values times `batch x M` factors."""
        return LowRank(sd[..., None] * self.factor, sd.square() * self.rest)


class EmulatorErrors(NamedTuple):
    """The emulator's errors in the M measured values. They are one function, which more values cannot average away.

    Attributes:
        usual: Their covariance where the inputs are likely.
        sd: The standard deviations that the emulator claims there.
    """

    usual: LowRank
    sd: Tensor

    def sizes(self, sd: Tensor, score: Tensor) -> Tensor:
        """Return the `P x M` multiples of the usual errors, given the claimed sds and the factor's normal scores.

        Their geometric mean is never below 1. Otherwise the M terms of the determinant would draw the posterior to
        where the emulator is surest, and inputs that absorb some of its error would pass for a better emulator.
        Among many values each follows its own sd only in part, or every one of those would count as evidence.
        """
        claimed = ((sd + TINY) / (self.sd + TINY)).log()
        overall = claimed.mean(-1, keepdim=True)
        doubted = (overall + ERROR_EXCESS + ERROR_UNCERTAINTY * score).clamp_min(0)
        return (min(PATTERNS / sd.shape[-1], 1) * (claimed - overall) + doubted).exp()


def _leading(rows: Tensor, most: int) -> Tensor:
    """Return the leading right singular vectors, but none that rounding alone has made."""
    _, values, vectors = torch.linalg.svd(rows, full_matrices=False)
    return vectors[values >= 1e-8 * values[0]][:most]


def _between_outputs(model: Surrogate, sd: Tensor) -> Tensor:
    """Return the covariance of the outputs' standardised errors, given their usual standard deviations.

    It is that of the n left-out runs, with no variance below what the intervals claim. Those runs cannot show a
    pattern that holds less than about 1 / n of the error. So every leading pattern of the errors or of the outputs
    themselves has that much more, however many points a curve is cut into.
    """
    errors = left_out_errors(model).nan_to_num(0.0, 0.0, 0.0)
    errors = errors * (errors.square().mean(0) + TINY).rsqrt().clamp_min(1)
    Y = model.dataset.Y
    signals = ((Y - Y.nanmean(0)) / (sd + TINY)).nan_to_num(0.0, 0.0, 0.0)
    patterns = _leading(torch.cat([_leading(rows, PATTERNS) for rows in (errors, signals)]), 2 * PATTERNS).T
    seen = errors.T @ errors / len(errors)
    return seen + min(seen.trace() / len(errors), seen.trace() / patterns.shape[1]) * patterns @ patterns.T


def emulator_errors(model: Surrogate, measurements: Measurements, designs: Tensor, sd: Tensor) -> EmulatorErrors:
    """Measure how the errors go together, given some `P x E x d` likely designs and the `P x E x m` sds there.

    Between experiments they do as in the posterior.
    """
    covariance = Response.of(model).covariances(designs)[0].flatten(0, -3)
    own_sd = diagonal(covariance).sqrt()
    between_experiments = (covariance / (own_sd[:, :, None] * own_sd[:, None, :] + TINY)).mean(0)
    usual = sd.median(0).values
    between_outputs = _between_outputs(model, usual.mean(0))
    experiment, output = measurements.is_given.nonzero().T
    standardized = LowRank.of(between_experiments[experiment][:, experiment] * between_outputs[output][:, output])
    return EmulatorErrors(standardized.scaled(usual[measurements.is_given]), usual[measurements.is_given])


def part_spreads(model: Surrogate, measurements: Measurements) -> Tensor:
    """Return each output's standard deviation between the runs. The points of a curve share their root mean square."""
    Y = model.dataset.Y
    variances = (Y - Y.nanmean(0)).square().nanmean(0)
    for own in measurements.parts.values():
        variances[own] = variances[own].mean()
    return torch.where(variances > 0, variances.sqrt(), Y.abs().nanmean(0).clamp_min(1e-30))


def _log_even(ends: tuple[float, float], Z: Tensor) -> Tensor:
    return ends[0] * (ends[1] / ends[0]) ** torch.special.ndtr(Z)


class MeasurementNoise(NamedTuple):
    """The measurements' noise.

    Attributes:
        given: The `m` standard deviations, with NaN for those that are inferred.
        parameter: Which parameter sets each of those, as a multiple of its spread.
        spreads: Those spreads.
    """

    given: Tensor
    parameter: Tensor
    spreads: Tensor

    @classmethod
    def of(cls, noise_sd: Any, measurements: Measurements, outputs: list[str], spreads: Tensor) -> "MeasurementNoise":
        """Read a user's argument. Parts with few values share one parameter, since none could have its own."""
        given = torch.full_like(spreads, math.nan)
        parameter = torch.zeros_like(spreads).long()
        if hasattr(noise_sd, "items"):
            places = measurements.parts | {name: [j] for j, name in enumerate(outputs)}
            for name, sd in _checked(dict(noise_sd.items()), places).items():
                given[places[name]] = sd
        elif noise_sd is not None:
            given[:] = check_number(noise_sd, "noise_sd")
        needs_noise = measurements.is_given & measurements.own_sd.isnan()
        unknown = {
            name: own for name, own in measurements.parts.items() if (needs_noise[:, own] & given[own].isnan()).any()
        }
        if unknown and noise_sd is not None and (missing := [name for name in unknown if name not in noise_sd]):
            raise ValueError(f"noise_sd has nothing for {listing(missing)}. Give a number, or None to infer it.")
        keys = [name if needs_noise[:, own].sum() >= VALUES_FOR_OWN_NOISE else None for name, own in unknown.items()]
        for key, own in zip(keys, unknown.values(), strict=True):
            parameter[own] = list(dict.fromkeys(keys)).index(key)
        is_inferred = needs_noise.any(0) & given.isnan()
        return cls(torch.where(is_inferred, math.nan, given.nan_to_num()), parameter, spreads)

    @property
    def size(self) -> int:
        """The number of its parameters."""
        return int(self.parameter.max()) + 1 if self.given.isnan().any() else 0

    def sd(self, Z: Tensor) -> Tensor:
        """Return the `P x m` standard deviations, given the `P x size` normal scores of its parameters."""
        if not self.size:
            return self.given.expand(len(Z), -1)
        return torch.where(self.given.isnan(), self.spreads * _log_even(NOISE_RANGE, Z)[:, self.parameter], self.given)


def _checked(noise_sd: Mapping[Any, Any], places: Mapping[str, list[int]]) -> dict[str, float]:
    if unknown := [name for name in map(str, noise_sd) if name not in places]:
        raise ValueError(
            f"noise_sd has {listing(map(repr, unknown))}, but the outputs are {listing(places)}. Match them."
        )
    return {str(name): check_number(sd, f"noise_sd[{name!r}]") for name, sd in noise_sd.items() if sd is not None}


class Discrepancy(NamedTuple):
    """A Gaussian process for each part, over the known inputs and along a curve. All share a lengthscale and a size.

    The rational one has the scale `1 / r(x)'c` of Joseph (2025, section 4.2), under which the estimates depend less on
    the lengthscale. `covariances` has a leading dimension for the `LENGTHSCALES`.
    """

    covariances: LowRank

    @classmethod
    def of(cls, kind: str, measurements: Measurements, spreads: Tensor) -> "Discrepancy":
        """Work out the covariance at each lengthscale."""
        experiment, output = measurements.is_given.nonzero().T
        covariances = spreads.new_zeros(len(LENGTHSCALES), len(output), len(output))
        for own in measurements.measured_parts.values():
            rows = torch.isin(output, output.new_tensor(own)).nonzero()[:, 0]
            X = torch.cat([measurements.settings[experiment[rows]], output[rows, None].to(spreads)], -1)
            sites, site = (X / input_range(X)[1]).unique(dim=0, return_inverse=True)
            scaled = sites / sites.new_tensor(LENGTHSCALES)[:, None, None]
            R = CORRELATIONS["gaussian"](scaled, scaled, scaled[:, 0, :0])
            if kind == "rational" and len(sites) > 1:
                weights = regularized_weights(R, cholesky_or_nan(add_diagonal(R, 1e-8))).weights
                d = rational_denominator(R, normalize_weights(R, weights))
                R = R / (d[:, :, None] * d[:, None, :])
            covariances[:, rows[:, None], rows] = R[:, site][:, :, site]
        return cls(LowRank.of(covariances).scaled(spreads[output]))

    def at(self, Z: Tensor) -> LowRank:
        """Return the covariances, given the `P x 2` normal scores of the size and the lengthscale."""
        index = (torch.special.ndtr(Z[:, 1]) * len(LENGTHSCALES)).long().clamp_max(len(LENGTHSCALES) - 1)
        factor, rest = self.covariances
        return LowRank(factor[index], rest[index]).scaled(self.size(Z)[:, None])

    def size(self, Z: Tensor) -> Tensor:
        """Return its standard deviation, over that of the output between the runs."""
        return _log_even(DISCREPANCY_RANGE, Z[:, 0])
