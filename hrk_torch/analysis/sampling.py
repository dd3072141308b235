"""How the inputs vary, for a sensitivity analysis or a propagation, and points drawn to match."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.core.numerics.geometry import sobol
from hrk_torch.core.posterior.paths import FEATURES, feature_count
from hrk_torch.core.solvers.vecchia import NEIGHBORS
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.distributions import InputDistribution, Variation, names_in, quantile_function
from hrk_torch.inputs.spaces.inferring import spanning
from hrk_torch.inputs.spaces.kinds import Categorical, Fidelity, Real, is_held
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.inputs.spaces.ties import find_ties, ties_in_words
from hrk_torch.models.extent import Extent
from hrk_torch.models.observations.response import Response
from hrk_torch.models.surrogate import Surrogate

SCRAMBLES = 8  # of the Sobol points. Their scatter gives the error of averaging over points
FEWEST_PATHS = 40
MOST_PATHS = 200
MOST_NUMBERS = 2**25  # that are held at once
MOST_CORRELATIONS = 2**27
FREE_EFFORT = 8  # that of an Emulator of one output. With more, fewer points are evaluated
SITES_PER_UNIT = 500  # as measured: the sites that double the effort
NEIGHBORS_EFFORT = 100  # and the effort of the usual neighbours
GAPS = 5.0  # runs may leave this many of their mean gaps at an end of a range
MOST_SLACK = 0.15  # but at most this share of it
MOST_SHOWN = 8  # entries of an estimate
NOTED = 0.005  # the chance of being beyond that, which gets a warning


class Estimate(NamedTuple):
    """A quantity, and the ends of its interval."""

    value: Tensor
    lower: Tensor
    upper: Tensor

    def __repr__(self) -> str:
        rows = zip(*(torch.as_tensor(part).flatten().tolist() for part in self), strict=True)
        return listing((f"{value:.4g} ({lower:.4g} to {upper:.4g})" for value, lower, upper in rows), MOST_SHOWN)


def estimate(draws: Tensor, level: float, value: Tensor | None = None) -> Estimate:
    """Sum up a quantity's draws, in the first dimension, by their median unless a value is given."""
    lower, middle, upper = (
        draws.new_tensor(np.quantile(draws.cpu().numpy(), p, axis=0)) for p in ((1 - level) / 2, 0.5, (1 + level) / 2)
    )
    value = middle if value is None else value
    return Estimate(value, lower.minimum(value), upper.maximum(value))


def over_scrambles(values: Tensor, level: float, rng: np.random.Generator) -> Estimate:
    """Sum up a quantity's `scrambles x paths x ...` values, with the uncertainty that both of those leave."""
    mean = values.mean(0)
    error = values.std(0) / math.sqrt(len(values))
    draws = mean + error * mean.new_tensor(rng.standard_t(len(values) - 1, mean.shape))
    return estimate(draws, level, estimate(mean, level).value)


def check_unbatched(model: object) -> None:
    """Refuse anything but one of our models, with no batch."""
    if not isinstance(model, Surrogate) or model.batch_shape:
        raise ValueError(
            "This needs one model of hrk_torch, with no batch. Of a list of models, pass one of its .models."
        )


def of_response(model: Surrogate, output: str) -> str:
    """Name what is analysed of an output: of a random one, that is its expected value."""
    return f"the expected value of {output}" if Response.of(model).is_random else output


def path_count(model: Surrogate, points: int) -> int:
    """Return how many paths to draw, if their values at some points, and at the sites, are to be held at once."""
    size = model.num_outputs * max(points, len(model.dataset.groups.first))
    return min(max(MOST_NUMBERS // size, FEWEST_PATHS), MOST_PATHS)


def effort(model: Surrogate) -> float:
    """Return about how many times longer the model's paths take at a point than those of one small process."""
    process = model.process().independent(model.sites()[..., :1, :])[0]
    count = process.num_processes
    members = process.prior.variance.numel()
    if not model.is_solved_exactly:
        return count * max(NEIGHBORS_EFFORT * (process.width * members / count / NEIGHBORS) ** 2, 1)
    return count * (feature_count(members) / FEATURES + len(model.dataset.groups.first) / SITES_PER_UNIT)


def affordable_means(model: Surrogate) -> int:
    """Return at how many points the mean alone takes a second or two. With neighbours it costs as much as a path."""
    return (
        MOST_CORRELATIONS // (model.process().num_processes * len(model.dataset.groups.first))
        if model.is_solved_exactly
        else 0
    )


def affordable(model: Surrogate, points: int, least: int = 1) -> int:
    """Return a number of points, or fewer if each takes long."""
    return max(min(points, int(points * FREE_EFFORT / effort(model))), min(least, points))


def own_space(model: Surrogate) -> Space:
    """Return an emulator's space, with logarithms where it takes them, or else the range of the runs."""
    if not isinstance(model, Emulator):
        return Space(tuple(map(spanning, model.dataset.X.T.cpu().numpy())), model.dataset.input_names)
    logged = model.logged_inputs
    inputs = (
        replace(one, log=True) if i in logged and isinstance(one, Real) and one.low > 0 else one
        for i, one in enumerate(model.space.inputs)
    )
    return replace(model.space, inputs=tuple(inputs))


@dataclass(frozen=True)
class Variations:
    """How a model's inputs vary."""

    model: Surrogate
    distribution: InputDistribution

    @property
    def inputs(self) -> dict[str, Variation]:
        """How each varies by itself, by name, in the model's order."""
        return self.distribution.inputs

    @classmethod
    def of(cls, model: Surrogate, inputs: Any) -> "Variations":
        """Read bounds, a space, or a dict or a list in which some inputs are distributions or are held."""
        check_unbatched(model)
        own = own_space(model)
        labels = own.labels
        if isinstance(inputs, Sequence) and any(map(quantile_function, inputs)):
            inputs = dict(zip(labels, inputs, strict=False)) if len(inputs) == len(labels) else dict(enumerate(inputs))
        if inputs is None and own.constraints:
            raise ValueError(
                f"Inputs that vary independently over their ranges would break {listing(map(repr, own.constraints))}. "
                "Pass inputs with ranges or distributions that keep that."
            )
        if inputs is None:  # the runs tell nothing of an input that they never changed
            columns = zip(labels, own.inputs, model.dataset.X.T, strict=True)
            inputs = {
                name: one if (x != x[0]).any() or isinstance(one, Fidelity) else one.value(float(x[0]))
                for name, one, x in columns
            }
        elif not isinstance(inputs, Mapping):
            pairs = zip(own.inputs, model.reader.region(inputs).inputs, strict=True)
            inputs = dict(zip(labels, (a if isinstance(a, Categorical) else b for a, b in pairs), strict=True))
        names = names_in(inputs)
        if own.names is not None:
            held = {
                name: one for name, one in zip(labels, own.inputs, strict=True) if is_held(one) and name not in names
            }
            inputs = held | dict(inputs)
        elif len(set(names)) == len(labels) and set(names) != set(labels):
            own = replace(own, names=tuple(map(str, names)))  # the model has no names, so they go by position
            inputs = {key if isinstance(key, tuple) else str(key): one for key, one in inputs.items()}
        return cls(model, InputDistribution.of(own, inputs))

    def draw(self, n: int, rng: np.random.Generator, sets: int = 1) -> Tensor:
        """Return `sets x n x d` scrambled Sobol points, whose sets are independent."""
        d = len(self.inputs)
        X = self.distribution.from_unit(
            sobol(n, sets * d, rng, self.model.dataset.X.device).view(n, sets, d).transpose(0, 1)
        )
        self.model.reader(X, "A sample of inputs")
        return X  # an input that does not exist keeps its draw, which it needs once the sets are mixed

    def outside(self, X: Tensor) -> dict[str, float]:
        """Return, for each input that has any, the share of some points that lie beyond the runs; and warn of them."""
        runs = self.model.dataset.sites
        shares = {}
        notes = []
        X = self.model.reader(X, "A sample of inputs")
        points = X.flatten(0, -2)
        beyond = Extent.of(self.model, min(GAPS / len(runs), MOST_SLACK)).excludes(points)
        for i, (name, one) in enumerate(zip(self.inputs, self.model.reader.space.inputs, strict=True)):
            seen = runs[:, i]
            is_outside = beyond[:, i]
            where = f"is outside the runs' {seen.min():.4g} to {seen.max():.4g}"
            if isinstance(one, Categorical):
                x = points[:, i]
                is_outside = (x < seen.min()) | (x > seen.max()) if one.ordered else ~torch.isin(x, seen)
                where = "is at a level that no run has"
            if share := float(is_outside.double().mean()):
                shares[name] = share
                notes.append(f"{name} {where} with a chance of {100 * share:.3g}%")
        if sum(shares.values()) > NOTED:
            warnings.warn(
                f"{'; '.join(notes)}. The model guesses there, whatever the intervals say. Narrow the inputs, or add "
                "runs there.",
                InputDataWarning,
                stacklevel=3,
            )
        space = self.model.reader.space
        if (share := 1 - float(space.keeps(X, are_rounded=True).double().mean())) > NOTED:
            warnings.warn(
                f"The inputs break {listing(map(repr, space.rules.broken_by(X.flatten(0, -2))))} with a chance of "
                f"{share:.1%}. The model guesses there, whatever the intervals say. Narrow the inputs.",
                InputDataWarning,
                stacklevel=3,
            )
        elif broken := [
            tie for tie in find_ties(space, runs) if tie.is_broken_by(X.flatten(0, -2)).double().mean() > NOTED
        ]:
            warnings.warn(
                f"{ties_in_words(broken, list(self.inputs))} Here they vary independently, so the result rests on "
                "points that no run is near, and is a guess whatever its intervals. Fit again without the input that "
                "follows from the others, or add runs that break the tie.",
                InputDataWarning,
                stacklevel=3,
            )
        return shares

    def __str__(self) -> str:
        return str(self.distribution)
