"""The chance that an output passes a threshold, however small, by importance sampling on the posterior's paths."""

import warnings
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.analysis.sampling import SCRAMBLES, Estimate, over_scrambles
from hrk_torch.core.numerics.geometry import sobol
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.numerics.rare import Proposal, Region, find_region
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.distributions import InputDistribution
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.extent import Extent
from hrk_torch.models.observations.base import Distribution
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate

PARTICLES = 1_000  # of each subset simulation
POINTS = 2**11  # in each scramble
PATHS = 200
DEPARTURE = 2.0  # standard deviations by which a path may pass the mean, for the second region that is sampled
MOSTLY = 0.5  # of the chance. If more lies beyond the runs, there is a warning


def chance_of_keeping(space: Space, distribution: InputDistribution) -> float:
    """Return the chance that some inputs keep a space's constraints."""
    if not space.constraints:
        return 1.0
    X = distribution.from_unit(sobol(2**16, len(space.inputs), 0, torch.device("cpu")))
    return float(space.keeps(X).double().mean())


@dataclass(frozen=True)
class Event:
    """That a model's one output is above a threshold or, with a sign of -1, below it.

    Attributes:
        model: The model.
        distribution: How its inputs vary.
        threshold: In the units of Y.
        sign: See above.
        has_noise: Whether the output is that of a new run.
        within: A space on whose constraints the chance is conditional.
    """

    model: Surrogate
    distribution: InputDistribution
    threshold: float
    sign: int = 1
    has_noise: bool = False
    within: Space | None = None

    def is_possible(self, X: Tensor) -> Tensor:
        """Say which points keep the constraints."""
        return torch.ones_like(X[:, 0], dtype=torch.bool) if self.within is None else self.within.keeps(X)

    def _margin(self, departure: float, Z: Tensor) -> Tensor:
        """Return how far past the threshold the output may be, given normal scores of the inputs and of the noise."""
        response = Response.of(self.model)
        X = self.model.reader(
            self.distribution.from_normal(Z[:, : len(self.distribution.inputs)]), "A sample of inputs"
        )
        outputs = response.at(X) if departure else response.central(X, self.has_noise)
        ends = (outputs.sample(way * departure, Z[:, -1] if self.has_noise else None)[:, 0] for way in (-1, 1))
        margin = torch.stack([self.sign * (end - self.threshold) for end in ends]).amax(0)
        if self.within is None or not self.within.constraints:
            return margin
        violation = self.within.rules.violations(X).sum(-1) * self.model.dataset.Y.std()
        return torch.where(violation > 0, margin.clamp_max(0) - violation, margin)

    def region(self, departure: float, count: int, rng: np.random.Generator) -> Region:
        """Find the normal scores of the inputs at which it holds, if the mean is off by so many standard deviations."""
        d = len(self.distribution.inputs)
        found = find_region(
            partial(self._margin, departure), count, d + self.has_noise, rng, self.model.dataset.X.device
        )
        return found._replace(points=found.points[:, :d])

    def _holds(self, on_paths: Distribution) -> Tensor:
        """Return the chance that it holds on each path at each point: 0 or 1, but for any noise."""
        if not self.has_noise:
            margins = self.sign * (on_paths.sample()[..., 0] - self.threshold)
            return (margins > 0).to(margins)
        above = on_paths.chance_above(self.threshold, True)[..., 0]
        return above if self.sign > 0 else 1 - above

    @torch.no_grad()
    def chance(self, level: float, seed: int, points: int = POINTS, paths: int = PATHS) -> Estimate:
        """Return the median of the paths' chances, with an interval that also has the Monte Carlo error."""
        rng = np.random.default_rng(seed)
        regions = [self.region(departure, min(PARTICLES, points), rng) for departure in (0.0, DEPARTURE)]
        proposal = Proposal.covering(regions, rng)
        functions = Response.of(self.model, merged=True).paths(paths, np.random.default_rng(seed), self.has_noise)
        chances = []
        for _ in range(SCRAMBLES):
            Z, weights = proposal.draw(points, rng)
            X = self.distribution.from_normal(Z)
            holds = self._holds(functions(self.model.reader(X, "A sample of inputs"))) * self.is_possible(X)
            chances.append(holds @ weights)
        self._warn_if_beyond_runs(X, weights * (holds.mean(0) > 0.5))
        possible = 1.0 if self.within is None else chance_of_keeping(self.within, self.distribution)
        found = over_scrambles(torch.stack(chances) / possible, level, rng)
        value, lower, upper = (part.clamp(0, 1) for part in found)
        unseen = 0.0 if regions[-1].is_reached else min(regions[-1].chance, 1 / (SCRAMBLES * points))
        return Estimate(value, lower, upper.clamp_min(unseen))

    def _warn_if_beyond_runs(self, X: Tensor, weights: Tensor) -> None:
        is_beyond = Extent.of(self.model, self.model.reach).excludes(X)
        shares = weights @ is_beyond.to(weights) / (weights.sum() + TINY)
        if names := [
            name for name, share in zip(self.distribution.inputs, shares.tolist(), strict=True) if share > MOSTLY
        ]:
            warnings.warn(
                f"Most of the chance lies where {listing(names)} is well outside the runs. It is a guess there, "
                'whatever its interval says. Add runs there, as a Campaign with goal="exceedance" does.',
                InputDataWarning,
                stacklevel=5,
            )
