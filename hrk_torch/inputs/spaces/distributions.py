"""How uncertain inputs vary: each by itself, or some together. All are maps from the unit cube."""

import math
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from hrk_torch.inputs.arrays.checks import check_number, listing
from hrk_torch.inputs.spaces.kinds import Categorical, Fidelity, Held, Input, Real, as_input
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.support.words import number

FARTHEST = 7.0  # in standard deviations of an input's normal score: the ends of its range
TAIL = 1e-14  # the least chance at which a quantile is taken
DRAWN = 2**17  # rows that stand for a joint distribution of which only draws can be had


def quantile_function(given: Any) -> Callable[[Any], Any] | None:
    """Return that of a SciPy distribution of one variable, and None for anything else."""
    return getattr(given, "ppf", None) or getattr(given, "icdf", None)


class Variation(NamedTuple):
    """One input's quantile function, in words too. `kind` says how to draw its axis, and is None if it is held."""

    from_unit: Callable[[Tensor], Tensor]
    words: str
    kind: Input | None


def _uniform(one: Input) -> Variation:
    if isinstance(one, Held):
        return Variation(one.from_unit, f"held at {number(one.number, 6)}", None)
    if isinstance(one, Fidelity):
        return Variation(one.from_unit, f"held at {one.levels[-1]}", None)
    if isinstance(one, Categorical):
        return Variation(one.from_unit, f"uniformly among {listing(one.offered)}", one)
    scale = " in its logarithm" if one.log else ""
    steps = f", in steps of {number(one.step, 4)}" if one.step else ""
    return Variation(one.from_unit, f"uniformly{scale} from {number(one.low, 4)} to {number(one.high, 4)}{steps}", one)


def _distribution(name: str, inverse: Callable[[Any], Any], own: Input) -> Variation:
    """Return the variation of an input that has the given quantile function."""

    def quantiles(u: Tensor) -> Tensor:
        return u.new_tensor(inverse(u.clamp(TAIL, 1 - TAIL).cpu().numpy()))

    tails = torch.tensor([0.025, 0.975], dtype=torch.float64, device="cpu")
    try:
        low, high = quantiles(tails).tolist()
    except TypeError:
        low = high = math.nan
    if not math.isfinite(low + high):
        raise ValueError(f"inputs[{name!r}] has no finite quantiles. Give it its parameters, as in stats.norm(5, 1).")
    words = f"as given, with 95% from {number(low, 4)} to {number(high, 4)}"
    # Numbers can stand for levels that are all text only as their indices.
    if isinstance(own, Categorical) and not all(isinstance(level, str) for level in own.levels):
        return Variation(lambda u: _indices(name, quantiles(u), own), words, own)
    return Variation(quantiles, words, own)


def _indices(name: str, draws: Tensor, category: Categorical) -> Tensor:
    """Return the index of the level that each draw equals."""
    levels = draws.new_tensor([math.nan if isinstance(level, str) else level for level in category.levels])
    is_level, index = (draws[..., None] == levels).max(-1)
    if not is_level.all():
        raise ValueError(
            f"inputs[{name!r}] draws {draws[~is_level][0]:g}, which is none of the levels {list(category.levels)}. "
            "Pass a distribution on those, or a Categorical of some."
        )
    return index.to(draws)


def _variation(name: str, given: Any, own: Input) -> Variation:
    if inverse := quantile_function(given):
        return _distribution(name, inverse, own)
    if isinstance(given, Fidelity) and given == own:
        return _uniform(given)
    if isinstance(own, Categorical):
        levels = list(given.offered) if isinstance(given, Categorical) else [given]
        if not all(level in own.levels for level in levels):
            raise ValueError(
                f"inputs[{name!r}] is {given!r}. Pass one of {list(own.levels)}, or a Categorical of some."
            )
        some = Categorical(levels)
        indices = [own.levels.index(level) for level in levels]
        words = _uniform(some).words if len(levels) > 1 else f"held at {given}"
        return Variation(lambda u: u.new_tensor(indices)[some.from_unit(u).long()], words, own)
    if isinstance(given, int | float | np.number):
        return _uniform(Held(check_number(float(given), f"inputs[{name!r}]", -math.inf)))
    if isinstance(given, Categorical):
        raise ValueError(f"inputs[{name!r}] is a Categorical, but the model takes it as a number. Pass a range.")
    return _uniform(as_input(name, given))


class Joint(NamedTuple):
    """Some inputs that vary together. `from_unit` carries `... x k` independent uniform numbers to their values."""

    names: tuple[str, ...]
    from_unit: Callable[[Tensor], Tensor]
    words: str


def _elliptical(centre: Any, shape: Any, df: float, U: Tensor) -> Tensor:
    """Draw a multivariate normal or t, one coordinate after another (Rosenblatt 1952)."""
    u = U.clamp(TAIL, 1 - TAIL).cpu().numpy()
    z = stats.norm.ppf(u)
    for j in range(u.shape[-1] if math.isfinite(df) else 0):
        z[..., j] = stats.t.ppf(u[..., j], df + j) * np.sqrt((df + (z[..., :j] ** 2).sum(-1)) / (df + j))
    sd = np.sqrt(np.diag(shape))  # whose units may be far apart
    values, vectors = np.linalg.eigh(shape / np.outer(sd, sd))
    return U.new_tensor(centre + sd * (z @ (vectors * np.sqrt(values.clip(0))).T))


def _from_rows(rows: Tensor, U: Tensor) -> Tensor:
    return rows.to(U)[(U[..., 0] * len(rows)).long().clamp(0, len(rows) - 1)]


def _rows(names: tuple[str, ...], given: Any, own: Space) -> Tensor:
    """Return checked rows, in the order of their first principal component, so that near numbers give near rows."""
    inputs = (own.inputs[own.labels.index(name)] for name in names)
    part = Space(tuple(replace(one, only_if=None) if one.only_if else one for one in inputs), names)
    rows = part.points(given, f"inputs[{names if len(names) > 1 else names[0]!r}]").detach()
    if rows.dim() != 2 or len(rows) < 2:
        raise ValueError(f"The samples of {listing(names)} need two or more rows, with a column for each input.")
    scores = (rows - rows.mean(0)) / rows.std(0).clamp_min(1e-300)
    return rows[(scores @ torch.linalg.eigh(scores.T @ scores).eigenvectors[:, -1]).argsort()]


def _joint(names: tuple[str, ...], given: Any, own: Space) -> Joint:
    kind = type(given).__name__
    if kind in ("multivariate_normal_frozen", "multivariate_t_frozen"):
        centre, shape = (given.mean, given.cov) if kind == "multivariate_normal_frozen" else (given.loc, given.shape)
        if len(centre) != len(names) or not (np.diag(shape) > 0).all():
            raise ValueError(f"inputs[{names!r}] must have {len(names)} dimensions, each with a variance above 0.")
        return Joint(names, partial(_elliptical, centre, shape, getattr(given, "df", math.inf)), "jointly, as given")
    if hasattr(given, "rvs") or isinstance(given, stats.gaussian_kde):
        rng = np.random.default_rng(0)
        drawn = given.rvs(size=DRAWN, random_state=rng) if hasattr(given, "rvs") else given.resample(DRAWN, rng).T
        return Joint(names, partial(_from_rows, _rows(names, drawn, own)), "jointly, as given")
    rows = _rows(names, given, own)
    return Joint(names, partial(_from_rows, rows), f"as in {len(rows):,} samples")


def _marginal(joint: Joint, j: int, own: Input) -> Variation:
    """Return how one of some joint inputs varies by itself."""
    U = torch.as_tensor(np.random.default_rng(0).random((2**13, len(joint.names))), device="cpu")
    draws = joint.from_unit(U)[:, j, None].sort(0).values
    others = [name for name in joint.names if name != joint.names[j]]
    words = f"{joint.words}, with {listing(others)}" if others else joint.words
    return Variation(lambda u: _from_rows(draws, u[..., None])[..., 0], words, own)


def _is_sample(given: Any) -> bool:
    """Say whether it holds measured values of one input, and is not the pair of a range."""
    return isinstance(given, Sized) and not isinstance(given, str) and getattr(given, "ndim", 1) > 0 and len(given) > 2


def names_in(inputs: Mapping[Any, Any]) -> list[str]:
    """Return the names in the keys of a dict of inputs, of which some are tuples."""
    return [name for key in inputs for name in (key if isinstance(key, tuple) else [key])]


@dataclass(frozen=True)
class InputDistribution:
    """The distribution of all of a space's inputs. `inputs` has how each varies by itself, in the space's order."""

    inputs: dict[str, Variation]
    joints: tuple[Joint, ...] = ()

    @classmethod
    def of(cls, own: Space, given: Mapping[Any, Any]) -> "InputDistribution":
        """Read a dict that names each input once: by itself, or in a tuple of some that vary together."""
        labels = own.labels
        names = names_in(given)
        if sorted(map(str, names)) != sorted(labels):
            raise ValueError(
                f"inputs has {names}, but the model's inputs are {list(labels)}. Give each, once, a SciPy "
                "distribution, a range, or a value at which to hold it."
            )
        kinds = dict(zip(labels, own.inputs, strict=True))
        variations: dict[str, Variation] = {}
        joints = []
        for key, one in given.items():
            if isinstance(key, tuple) or _is_sample(one):
                joint = _joint(key if isinstance(key, tuple) else (key,), one, own)
                joints.append(joint)
                variations |= {name: _marginal(joint, j, kinds[name]) for j, name in enumerate(joint.names)}
            else:
                variations[key] = _variation(key, one, kinds[key])
        return cls({name: variations[name] for name in labels}, tuple(joints))

    def from_unit(self, U: Tensor) -> Tensor:
        """Carry `... x d` independent uniform numbers to the inputs."""
        X = torch.stack([one.from_unit(u) for one, u in zip(self.inputs.values(), U.unbind(-1), strict=True)], -1)
        for joint in self.joints:
            columns = [list(self.inputs).index(name) for name in joint.names]
            X[..., columns] = joint.from_unit(U[..., columns])
        return X

    def from_normal(self, Z: Tensor) -> Tensor:
        """Carry `... x d` independent standard normal numbers to the inputs."""
        return self.from_unit(torch.special.ndtr(Z))

    def __str__(self) -> str:
        is_dependent = any(len(joint.names) > 1 for joint in self.joints)
        lines = (f"  {name}: {one.words}" for name, one in self.inputs.items())
        return "\n".join(["The inputs vary:" if is_dependent else "The inputs vary independently:", *lines])


def variation_of(name: str, distribution: Any) -> Variation:
    """Return how a number with a SciPy distribution varies."""
    return _variation(name, distribution, Real(0, 1))


def range_of(name: str, distribution: Any) -> Real:
    """Return the range that holds all but the farthest tails of a distribution."""
    scores = torch.tensor([-FARTHEST, FARTHEST], dtype=torch.float64, device="cpu")
    return Real(*variation_of(name, distribution).from_unit(torch.special.ndtr(scores)).tolist())
