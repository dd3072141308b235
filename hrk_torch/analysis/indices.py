"""Which inputs matter: Sobol indices and main effects, of functions drawn from the posterior."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from scipy.stats import sobol_indices
from torch import Tensor

from hrk_torch.analysis.sampling import (
    FEWEST_PATHS,
    MOST_NUMBERS,
    SCRAMBLES,
    Estimate,
    Variations,
    affordable,
    affordable_means,
    estimate,
    of_response,
    over_scrambles,
    path_count,
)
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.emulator.words.summary import MOST_OUTPUTS
from hrk_torch.inputs.arrays.checks import check_choice, check_count, check_level, listing
from hrk_torch.inputs.arrays.frames import make_frame
from hrk_torch.inputs.spaces.distributions import InputDistribution
from hrk_torch.models.observations.response import Response
from hrk_torch.models.paths import SamplePaths
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.progress import tracked

TICKS = 21  # values of an input, at which its main effect is taken
BACKGROUND = 64  # points of the other inputs, over which that averages

FLAT = 0.01  # of an output's standard deviation between the runs
FLAT_POINTS = 128


@dataclass(frozen=True)
class Sensitivity:
    """The shares of each output's variance that are due to each input. Every tensor is `d x m`.

    Attributes:
        names: The d inputs, or groups of them.
        first: The share that an input causes by itself.
        total: The share in which it has any part, with other inputs too. It is an average: an input near 0
            may still matter at some designs.
        first_interval: The lower and the upper ends, which carry emulator uncertainty and Monte Carlo error.
        total_interval: The same.
        outside: For each input that has one, its chance of lying beyond the runs.
        noise: For a random simulator, the `m` shares of a run's variance that are its own scatter. The indices are
            shares of the rest.
    """

    names: list[str]
    first: Tensor
    total: Tensor
    first_interval: tuple[Tensor, Tensor]
    total_interval: tuple[Tensor, Tensor]
    outside: dict[str, float]
    level: float
    variations: Variations = field(repr=False)
    _paths: SamplePaths = field(repr=False)
    noise: Tensor | None = None

    def ranked(self, output: int = 0) -> list[int]:
        """Return the inputs' positions, by falling total index."""
        return self.total[:, output].argsort(descending=True, stable=True).tolist()

    @torch.no_grad()
    def main_effect(self, name: str) -> tuple[Tensor, Estimate]:
        """Return k values of an input, and the `k x m` mean outputs at each, over all the other inputs."""
        check_choice(name, "name", [one for one in self.names if one in self.variations.inputs])
        is_expensive = affordable(self.variations.model, BACKGROUND) < BACKGROUND // 4
        X = self.variations.draw(BACKGROUND // 4 if is_expensive else BACKGROUND, np.random.default_rng(0))[0]
        ticks = torch.linspace(0.005, 0.995, TICKS // 2 if is_expensive else TICKS, dtype=X.dtype, device=X.device)
        ticks = self.variations.inputs[name].from_unit(ticks).unique()
        is_set = X.new_tensor([other == name for other in self.variations.inputs]).bool()
        points = torch.where(is_set, ticks[:, None, None], X)
        numbers_per_tick = self._paths.shape.numel() * len(X) * self.variations.model.num_outputs
        groups = points.split(max(MOST_NUMBERS // numbers_per_tick, 1))
        means = [
            self._paths(group.flatten(0, 1)).unflatten(1, (-1, len(X))).mean(2)
            for group in tracked(groups, "Main effect")
        ]
        return ticks, estimate(torch.cat(means, 1), self.level)

    def to_frame(self) -> Any:
        """Return a frame with a row for each output and input: the two indices, and the ends of their intervals."""
        outputs = self.variations.model.dataset.labels
        columns: dict[str, Any] = {"output": np.repeat(outputs, len(self.names)), "input": self.names * len(outputs)}
        for kind, parts in (
            ("first", (self.first, *self.first_interval)),
            ("total", (self.total, *self.total_interval)),
        ):
            for end, part in zip(("", "_lower", "_upper"), parts, strict=True):
                columns[kind + end] = part.T.flatten().cpu().numpy()
        return make_frame(columns)

    def rows(self, output: int = 0) -> list[tuple[str, str, str]]:
        """Return each input's name, and its total and first-order indices as text, from the one that matters most."""

        def text(value: Tensor, ends: tuple[Tensor, Tensor], i: int) -> str:
            return "{:.3f} ({:.3f} to {:.3f})".format(*(part[i, output] for part in (value, *ends)))

        return [
            (self.names[i], text(self.total, self.total_interval, i), text(self.first, self.first_interval, i))
            for i in self.ranked(output)
        ]

    def __str__(self) -> str:
        width = max(map(len, self.names)) + 2
        lines = []
        for j, output in enumerate(self.variations.model.dataset.labels[:MOST_OUTPUTS]):
            what = of_response(self.variations.model, output)
            lines.append(f"Shares of the variance of {what}, with {self.level:.0%} intervals:")
            lines += [f"  {a:{width}}{b:26}{c}" for a, b, c in [("", "in all", "by itself"), *self.rows(j)]]
            lines += [] if self.noise is None else [f"  {noise_in_words(float(self.noise[j]))}"]
        return "\n".join([*lines, str(self.variations)])


def noise_in_words(share: float) -> str:
    """Say how much of a run's variance the inputs do not explain."""
    return f"The simulator's own scatter is {share:.0%} of a run's variance. The inputs share the rest."


def _noise_shares(model: Surrogate, X: Tensor) -> Tensor | None:
    response = Response.of(model)
    if not response.is_random:
        return None
    outputs = response.at(model.reader(X, "X"))
    noise = outputs.noise_variance().mean(0)
    return noise / (noise + outputs.moments(False)[0].var(0) + TINY)


def _parts(paths: Callable[[Tensor], Tensor], members: Tensor, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `paths x 2 x d x m` first-order and total indices from two sets of points, and the variances."""
    n = len(A)
    d = len(members)
    mixed = torch.where(members[:, None], B, A)
    values = paths(torch.cat([A, B, *mixed])).unflatten(1, (-1, n)).permute(1, 0, 3, 2)
    f = values.flatten(1, 2).cpu().numpy()
    result = sobol_indices(func={"f_A": f[0], "f_B": f[1], "f_AB": f[2:]}, n=n)
    indices = A.new_tensor(np.stack([result.first_order, result.total_order])).view(2, *values.shape[1:3], d)
    return indices.permute(1, 0, 3, 2), values[:2].var((0, 3))[:, None, None]


def _pooled(indices: Tensor, variances: Tensor) -> Tensor:
    """Return a value for each scramble, whose mean is the ratio of the sums. A mean of ratios would be biased."""
    weights = (variances / variances.mean(0)).nan_to_num(1.0)
    mean = (weights * indices).mean(0)
    return mean + weights * (indices - mean)


def _indices(paths: Callable[[Tensor], Tensor], members: Tensor, points: list[Tensor], n: int) -> Tensor:
    """Return the indices in each scramble, from its first n points."""
    parts = zip(*(_parts(paths, members, *pair[:, :n]) for pair in tracked(points, "Sensitivity")), strict=True)
    return _pooled(*map(torch.stack, parts))


def _is_flat(model: Surrogate, values: Tensor) -> Tensor:
    """Say which outputs vary far less than the runs, and less than their error, given `paths x n x m` values."""
    Y = model.dataset.Y
    between_runs = (Y - Y.nanmean(0)).square().nanmean(0)
    between_points = values.mean(0).var(0)
    error = values.var(0).mean(0)
    return model.dataset.varies & (between_points < error) & (between_points < FLAT**2 * between_runs)


def _central(model: Surrogate, X: Tensor) -> Tensor:
    """Return the latent mean, carried to the units of Y, as if it were one path."""
    return Response.of(model).central(model.reader(X, "X")).sample()[None]


def _grouped(distribution: InputDistribution, groups: Mapping[str, Sequence[str]] | None) -> dict[str, list[str]]:
    """Return each group's inputs, in the order of their first. Every other input is a group of its own."""
    if not isinstance(groups, Mapping | None) or any(
        isinstance(own, str) or not own for own in (groups or {}).values()
    ):
        raise ValueError('groups must be a dict from names to lists of inputs, as in {"geometry": ["a", "b"]}.')
    listed = [name for own in (groups or {}).values() for name in own]
    if (
        len(set(listed)) < len(listed)
        or set(listed) - set(distribution.inputs)
        or set(groups or ()) & set(distribution.inputs)
    ):
        raise ValueError(
            f"groups={groups!r} is not allowed. Give each a name of its own, and list each of "
            f"{list(distribution.inputs)} in at most one."
        )
    group_of = {name: key for key, own in (groups or {}).items() for name in own}
    for joint in distribution.joints:
        if len({group_of.get(name, name) for name in joint.names}) > 1:
            raise ValueError(
                f"{listing(joint.names)} vary together, so the variance cannot be shared out between them. Put them "
                f'in one group, as in groups={{"joint": {list(joint.names)}}}.'
            )
    grouped: dict[str, list[str]] = {}
    for name in distribution.inputs:
        grouped.setdefault(group_of.get(name, name), []).append(name)
    return grouped


def _size(samples: int, sets: int) -> int:
    """Return the points of each set in each scramble: a power of two."""
    return 2 ** max(round(np.log2(samples / SCRAMBLES / sets)), 5)


@torch.no_grad()
def sensitivity(
    model: Surrogate,
    inputs: Any = None,
    *,
    groups: Mapping[str, Sequence[str]] | None = None,
    level: float = 0.95,
    samples: int | None = None,
    seed: int = 0,
) -> Sensitivity:
    """Return the first-order and total Sobol indices of the noise-free outputs. Print the result to see them ranked.

    Args:
        model: A fitted model.
        inputs: How the inputs vary: bounds, or a dict from each name to a SciPy distribution, to
            what a space takes, or to a value at which it is held. The default is uniform over the model's own box,
            in the logarithm where the model takes one.
        groups: A dict from new names to lists of inputs, each of which is ranked as one. Inputs that vary together,
            as `propagate` takes them, must be within one group.
        level: The probability of the intervals.
        samples: About how many points to evaluate. More narrow the intervals, until only the emulator's error is left.
            The default is 50,000, or more for many inputs. When each is expensive, as with many outputs, the paths
            get fewer and the mean corrects for that.
        seed: The same seed gives the same result.

    Examples:
        >>> from hrk_torch import Emulator, analysis, designs
        >>> space = {"load": (100, 900), "length": (1, 3)}
        >>> load, length = (X := designs.maxpro(20, space, seed=0)).T
        >>> model = Emulator(X, {"sag": 1e-3 * load * length**3}, space=space).fit()
        >>> analysis.sensitivity(model).ranked()  # the length, and then the load
        [1, 0]
    """
    check_level(level)
    variations = Variations.of(model, inputs)
    rng = np.random.default_rng(seed)
    grouped = _grouped(variations.distribution, groups)
    members = model.dataset.X.new_tensor(
        [[name in own for name in variations.inputs] for own in grouped.values()]
    ).bool()
    sets = len(grouped) + 2
    wanted = max(50_000, 1024 * sets)
    plenty = 0
    if samples is None:
        most = 4 * MOST_NUMBERS // model.num_outputs
        samples = min(affordable(model, wanted), most // FEWEST_PATHS)
        plenty = min(affordable_means(model), wanted, most)
        if samples < min(plenty, wanted // 4):  # expensive paths need only show how they differ from the mean
            samples = max(samples // 4, 1)
    check_count(samples, "samples")
    n = _size(samples, sets)
    more = _size(max(samples, plenty), sets)
    # With neighbours each path is expensive, and the Monte Carlo error is far above the emulator's.
    count = path_count(model, SCRAMBLES * n * sets // 4) if model.is_solved_exactly else FEWEST_PATHS
    paths = model.sample_paths(count, seed)
    points = [variations.draw(more, rng, 2) for _ in range(SCRAMBLES)]
    outside = variations.outside(torch.cat(points))
    indices = _indices(paths, members, points, n)
    if more > n:  # the mean is a control variate: it errs on few points much as the paths do, and is quick on many
        central = partial(_central, model)
        indices = (
            indices + (_indices(central, members, points, more) - _indices(central, members, points, n)).nan_to_num()
        )
    found = over_scrambles(indices, level, rng)
    (first, total), lower, upper = (part.clamp(0, 1) * model.dataset.varies for part in found)
    if (is_flat := _is_flat(model, paths(points[0][0, :FLAT_POINTS]))).any():
        first, total, lower = (part.masked_fill(is_flat, 0.0) for part in (first, total, lower))
        upper = upper.masked_fill(is_flat, 1.0)
        warnings.warn(
            f"{listing(compress(model.dataset.labels, is_flat.tolist()))} hardly varies with these inputs: by less "
            "than the emulator's own error. Its indices are given as 0. Let other inputs vary, or add runs.",
            InputDataWarning,
            stacklevel=2,
        )
    intervals = (lower[0], upper[0]), (lower[1], upper[1])
    noise = _noise_shares(model, torch.cat([pair[0, :FLAT_POINTS] for pair in points]))
    return Sensitivity(list(grouped), first, total, *intervals, outside, level, variations, paths, noise)
