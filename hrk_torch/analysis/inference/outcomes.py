"""Measurements that are single outcomes of a random output whose runs are not Gaussian."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.analysis.inference.measurements import Measurements
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.models.observations.random_runs import RandomDistribution
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate

WINDOW = 0.15  # of a run's standard deviation: half the width over which a table's density is averaged
LEAST_CHANCE = 1e-6  # of an outcome, since the far tails of a table are guesses


class Outcomes(NamedTuple):
    """One such output, and the model of it alone.

    Each value enters the Gaussian likelihood as its normal score, and is then given its own probability in place of the
    normal density: a Gaussian copula, which keeps the emulator's errors correlated between experiments.
    """

    output: int
    response: Response
    is_discrete: bool

    @classmethod
    def each(cls, model: Surrogate, measurements: Measurements) -> list["Outcomes"]:
        """Return those that were measured."""
        return [
            cls(output, Response.of(model.subset_output([output])), runs.is_discrete)
            for output, runs in model.units.observations.random_outputs().items()
            if measurements.is_given[:, output].any()
        ]

    def gaussianized(self, designs: Tensor, values: Tensor, noise_sd: Tensor) -> tuple[Tensor, Tensor]:
        """Return the `P x E` residuals that stand for E values, and the P logarithms of what their density lacks."""
        runs = self.response.at(designs)
        assert isinstance(runs, RandomDistribution)
        sd = (runs.moments(True)[1] + noise_sd[..., None].square() + TINY).sqrt()
        half = torch.full_like(sd, 0.5) if self.is_discrete else (WINDOW * sd).maximum(3**0.5 * noise_sd[..., None])
        measured = values.nan_to_num()[:, None]
        low = runs.run_above(measured - half)
        high = runs.run_above(measured + half)
        score = -torch.special.ndtri(((low + high) / 2).clamp(LEAST_CHANCE, 1 - LEAST_CHANCE))
        density = (low - high + LEAST_CHANCE) / (2 * half)
        lacking = (density * sd).log() + score.square() / 2
        return (score * sd)[..., 0], (lacking[..., 0] * values.isfinite()).sum(-1)
