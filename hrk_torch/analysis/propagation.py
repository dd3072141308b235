"""What uncertain inputs do to the outputs, in each of many functions drawn from the posterior."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.analysis.exceedance import POINTS, Event
from hrk_torch.analysis.sampling import (
    FEWEST_PATHS,
    MOST_NUMBERS,
    SCRAMBLES,
    Estimate,
    Variations,
    affordable,
    estimate,
    of_response,
    over_scrambles,
    path_count,
)
from hrk_torch.core.posterior.paths import standard_normals
from hrk_torch.emulator.words.summary import MOST_OUTPUTS
from hrk_torch.inputs.arrays.checks import Array, as_tensor, check_count, check_finite, check_level
from hrk_torch.models.observations.base import Distribution
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.progress import tracked

ENOUGH = 1_000  # points on the rarer side of a threshold, which leave an error of 3% at most
POINTS_FOR_EACH = 16  # at which the paths are evaluated
LEAST_ON_PATHS = 128  # points of each scramble
MOST_RARE = 12  # outputs


@dataclass(frozen=True)
class Propagation:
    """The outputs' distribution. Each result has a `value`, and the `lower` and `upper` ends of its interval, all `m`.

    Attributes:
        mean: The outputs' means.
        sd: Their standard deviations.
        outside: For each input that has one, its chance of lying beyond the runs.
    """

    mean: Estimate
    sd: Estimate
    outside: dict[str, float]
    level: float
    variations: Variations = field(repr=False)
    _ordered: Tensor = field(repr=False)  # `paths x points x m`
    _has_noise: bool = field(repr=False)
    _seed: int = field(repr=False)

    def _shares(self, counts: Tensor) -> Tensor:
        """Draw the chances that could have given some counts of the points, under Jeffreys's prior."""
        hits = counts.cpu().numpy()
        return self._ordered.new_tensor(np.random.default_rng(0).beta(hits + 0.5, self._ordered.shape[1] - hits + 0.5))

    def quantile(self, probability: float) -> Estimate:
        """Return the value below which each output falls with the given probability."""
        check_level(probability, "probability")
        n = self._ordered.shape[1]
        if (tail := min(probability, 1 - probability)) * n < 5:
            raise ValueError(f"{n:,} points cannot show that quantile. Pass propagate samples={math.ceil(5 / tail)}.")
        places = (n * self._shares(torch.full_like(self._ordered[:, :1], probability * n))).long().clamp_max(n - 1)
        value = estimate(self._ordered[:, int(probability * n)], self.level).value
        return estimate(self._ordered.gather(1, places)[:, 0], self.level, value)

    def exceedance(self, threshold: Array) -> Estimate:
        """Return the chance that each output is above a threshold: one for all, or one for each.

        Where few of the points fall on one side, that side is sampled anew, which serves chances down to about 1e-12.
        Of many outputs, that is done for the twelve that come closest.
        """
        limit = as_tensor(threshold, "threshold", self._ordered.device).flatten()
        m = self._ordered.shape[-1]
        check_finite(limit[:, None], "threshold")
        if len(limit) not in (1, m):
            raise ValueError(f"threshold has {len(limit)} values for {m} output(s). Pass one, or one for each.")
        if Response.of(self.variations.model).is_random and not self._has_noise:
            warnings.warn(
                "That is the chance that the expected value of a run is above the threshold. For the chance that a run "
                "is, pass propagate observation_noise=True.",
                InputDataWarning,
                stacklevel=2,
            )
        counts = (self._ordered > limit).sum(1).to(limit)
        n = self._ordered.shape[1]
        above = counts.mean(0)
        found = torch.stack(estimate(self._shares(counts), self.level, above / n))
        fewer = above.minimum(n - above)
        rare = [j for j in fewer.argsort(descending=True, stable=True).tolist() if fewer[j] < min(ENOUGH, n / 10)]
        for j in tracked(rare[:MOST_RARE], "Sampling the tail"):
            found[:, j] = self._rare(j, float(limit.expand(m)[j]), is_above_rare=bool(above[j] < n / 2))
        return Estimate(*found)

    def _rare(self, output: int, threshold: float, is_above_rare: bool) -> Tensor:
        model = self.variations.model
        model = model if model.num_outputs == 1 else model.subset_output([output])
        event = Event(model, self.variations.distribution, threshold, 1 if is_above_rare else -1, self._has_noise)
        points = 2 ** int(math.log2(affordable(model, POINTS, 256)))
        value, lower, upper = event.chance(self.level, self._seed, points)
        return torch.stack([value, lower, upper] if is_above_rare else [1 - value, 1 - upper, 1 - lower])

    def __str__(self) -> str:
        rows = {"mean": self.mean, "sd": self.sd} | {f"{p:.0%} are below": self.quantile(p) for p in (0.05, 0.5, 0.95)}
        model = self.variations.model
        lines = []
        for j, output in enumerate(model.dataset.labels[:MOST_OUTPUTS]):
            what = f"a run's {output}, scatter included" if self._has_noise else of_response(model, output)
            lines.append(f"The distribution of {what}, with {self.level:.0%} intervals:")
            lines += ["  {:15}{:.4g} ({:.4g} to {:.4g})".format(k, *(x[j] for x in row)) for k, row in rows.items()]
        lines += [str(self.variations)]
        beyond = (f"{name} is beyond the runs with a chance of {100 * p:.3g}%." for name, p in self.outside.items())
        return "\n".join([*lines, *beyond])


def _on_paths(response: Response, paths: Callable[[Tensor], Distribution], X: Tensor) -> Tensor:
    """Return the latent values of the paths at `n x d` Sobol points, with the mean as a control variate.

    The mean is quick, and is taken at every point. The paths' departures from it are taken at the first few. Each other
    point borrows those of the one that has the same rank in the mean.
    """
    few = max(len(X) // POINTS_FOR_EACH, LEAST_ON_PATHS)
    on_paths = paths(X[:few]).latent.mean
    if len(X) <= few:
        return on_paths
    mean = response.central(X).latent.mean
    donors = mean[..., :few].argsort(-1).gather(-1, mean.argsort(-1).argsort(-1) * few // len(X))
    return mean + (on_paths - mean[..., :few]).take_along_dim(donors[None], -1)


@torch.no_grad()
def propagate(
    model: Surrogate,
    inputs: Any = None,
    *,
    observation_noise: bool = False,
    level: float = 0.95,
    samples: int | None = None,
    seed: int = 0,
) -> Propagation:
    """Return the outputs' means, quantiles and chances of exceeding, when the inputs are uncertain.

    Args:
        model: A fitted model.
        inputs: How the inputs vary, as for `sensitivity`. A tuple of names takes a SciPy multivariate distribution, or
            rows of measured values. One name may take a vector of those too.
        observation_noise: Whether the outputs are those of new runs, with their noise.
        level: The probability of the intervals.
        samples: At least how many points to evaluate. The default is 16,384, or fewer for many outputs.
        seed: The same seed gives the same result.

    Examples:
        >>> from scipy import stats
        >>> from hrk_torch import Emulator, analysis, designs
        >>> space = {"load": (100, 900), "length": (1, 3)}
        >>> load, length = (X := designs.maxpro(20, space, seed=0)).T
        >>> model = Emulator(X, {"sag": 1e-3 * load * length**3}, space=space).fit()
        >>> result = analysis.propagate(model, {"load": stats.norm(500, 50), "length": 2.0})
        >>> round(result.mean.value.item(), 1), round(result.sd.value.item(), 1)
        (4.0, 0.4)
    """
    check_level(level)
    variations = Variations.of(model, inputs)
    rng = np.random.default_rng(seed)
    samples = min(2**14, MOST_NUMBERS // (2 * FEWEST_PATHS * model.num_outputs) + 1) if samples is None else samples
    check_count(samples, "samples")
    n = 2 ** max(math.ceil(math.log2(samples / SCRAMBLES)), 4)
    X = torch.cat([variations.draw(n, rng)[0] for _ in range(SCRAMBLES)])
    outside = variations.outside(X)
    response = Response.of(model, merged=True)
    paths = response.paths(path_count(model, 2 * len(X)), np.random.default_rng(seed), of_run=False)
    points = model.reader(X, "A sample of inputs")
    if (points == points[0]).all():
        latent = paths(points[:1]).latent.mean
        latent = latent.expand(*latent.shape[:-1], len(points))
    else:
        latent = torch.cat([_on_paths(response, paths, part) for part in tracked(points.split(n), "Propagating")], -1)
    scatter = standard_normals(rng, latent, *latent.shape) if observation_noise else None
    values = response.given(points, latent, observation_noise).sample(scatter=scatter)
    by_scramble = values.unflatten(1, (SCRAMBLES, n)).transpose(0, 1)
    mean, sd = (over_scrambles(part, level, rng) for part in (by_scramble.mean(2), by_scramble.std(2)))
    ordered = values.sort(1).values
    return Propagation(mean, sd, outside, level, variations, ordered, observation_noise, seed)
