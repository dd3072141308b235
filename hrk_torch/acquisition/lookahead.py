"""Replication-biased lookahead (Binois and Gramacy 2021, section 4)."""

from copy import copy
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.acquisition.base import Criterion, Weighted
from hrk_torch.acquisition.emulation import IMSPE
from hrk_torch.acquisition.maximize import Allowed, maximize
from hrk_torch.core.numerics.geometry import Seed
from hrk_torch.inputs.arrays.checks import Array, check_count
from hrk_torch.inputs.spaces.space import Space

MARGIN = 1e-3  # the share by which a path that explores first must be better: replicates are cheaper to model
NEARLY = 0.9  # of a new point's worth, at which a replicate is preferred later in a batch


class Lookahead(NamedTuple):
    """The outcome of `optimize_with_lookahead`.

    Attributes:
        X: The `1 x d` run to make next. A replicate is exactly an existing site.
        is_replicate: Whether it is one.
        path: The `(horizon + 1) x d` runs of the path that decided, which begins with X.
    """

    X: Tensor
    is_replicate: bool
    path: Tensor


class _Path:
    """A sequence of imagined runs after a criterion's own pending ones, and their worth so far."""

    def __init__(self, before: Criterion | Weighted, sites: Tensor, runs: Tensor, worth: float) -> None:
        self.before = before
        self.sites = sites
        self.runs = runs
        self.worth = worth

    @cached_property
    def criterion(self) -> Criterion | Weighted:
        """The criterion after these runs. `before` has met all but the last."""
        return self.before.after(self.runs[-1:]) if len(self.runs) else self.before

    @torch.no_grad()
    def then_best_of(self, options: Tensor) -> "_Path":
        scores = self.criterion(options[:, None])
        runs = torch.cat([self.runs, options[scores.argmax(), None]])
        return _Path(self.criterion, self.sites, runs, self.worth + float(self.criterion.worth(scores.max())))

    def then_replicates(self, count: int) -> "_Path":
        path = self
        for _ in range(count):
            new = path.runs[~(path.runs[:, None] == path.sites).all(-1).any(-1)]
            path = path.then_best_of(torch.cat([path.sites, new[:1]]))
        return path


def optimize_with_lookahead(acqf: Criterion, bounds: Array, horizon: int, seed: Seed = 0) -> Lookahead:
    """Choose between a new point and a replicate, by looking `horizon` runs ahead.

    Every path holds one new point and `horizon` replicates, each the best at its turn, with the kriging
    believer standing in for their results. The path on which the criterion adds up to most wins. With a
    horizon of 0 the best new point meets the best replicate. With -1, or with exact runs, the point is new.

    Args:
        acqf: One of this package's criteria, on a model with no batch.
        bounds: The `2 x d` box in which to search. Sites outside it are not replicated.
        horizon: The number of replicates on each path.
        seed: The seed of the searches' starting points.
    """
    check_count(horizon, "horizon", -1)
    if not isinstance(acqf, Criterion) or acqf.belief.process.sites.y.dim() != 1:
        raise TypeError(
            "acqf must be one of hrk_torch's criteria, on a model with no batch. Use optimize_acqf for others."
        )
    criterion = copy(acqf)
    if isinstance(criterion, IMSPE):
        criterion.horizon = 0  # the paths do the looking ahead
    return look_ahead(criterion, acqf.belief.reader.region(bounds), horizon, np.random.default_rng(seed))


def _repeatable(sites: Tensor, space: Space, allowed: Allowed | None) -> Tensor:
    box = space.box(sites.device)
    sites = sites[((sites >= box[0]) & (sites <= box[1])).all(-1) & space.holds(sites) & space.keeps(sites)]
    return sites if allowed is None else sites[allowed(sites)]


def look_ahead(
    criterion: Criterion | Weighted,
    space: Space,
    horizon: int,
    rng: np.random.Generator,
    near: Tensor | None = None,
    allowed: Allowed | None = None,
) -> Lookahead:
    """Do the work of `optimize_with_lookahead`, passing `near` and `allowed` on to each search."""
    sites = _repeatable(criterion.belief.sites, space, allowed)
    search = partial(maximize, space=space, device=sites.device, rng=rng, near=near, allowed=allowed)

    if horizon < 0 or not criterion.belief.is_noisy or not len(sites):
        runs = search(criterion)
    else:
        waiting = _Path(criterion, sites, sites[:0], 0.0)
        explore = waiting.then_best_of(search(criterion)).then_replicates(horizon)
        enough = explore.worth - MARGIN * abs(explore.worth)
        rivals = [waiting.then_replicates(1)] if horizon == 0 else []
        for later in range(horizon - 1, -1, -1):
            waiting = waiting.then_replicates(1)
            rivals.append(
                waiting.then_best_of(search(waiting.criterion, start=explore.runs[:1])).then_replicates(later)
            )
            if rivals[-1].worth >= enough:  # every rival begins with the same replicate
                break
        rival = max(rivals, key=lambda path: path.worth)
        runs = rival.runs if rival.worth >= enough else explore.runs
    return Lookahead(runs[:1], bool((sites == runs[0]).all(-1).any()), runs)


def batch_after(
    first: Tensor,
    count: int,
    criterion: Criterion | Weighted,
    space: Space,
    rng: np.random.Generator,
    near: Tensor | None,
    allowed: Allowed | None,
) -> Tensor:
    """Fill a batch of `count` runs that begins with some runs at one point, and takes as many at each further point.

    Each is the best new point, unless a replicate is worth nearly as much: that adds no site for the model to fit.
    """
    sites = _repeatable(criterion.belief.sites, space, allowed)
    runs = first
    while len(runs) < count:
        criterion = criterion.after(runs[-len(first) :])
        new = maximize(criterion, space, runs.device, rng, near, allowed)
        options = torch.cat([new, sites, runs[:: len(first)]])
        with torch.no_grad():
            scores = criterion(options[:, None]).nan_to_num(-torch.inf)
        worth = float(criterion.worth(scores[0]))
        is_enough = criterion.worth(scores[1:].max()) >= worth - (1 - NEARLY) * abs(worth)
        chosen = options[1 + scores[1:].argmax()] if is_enough else new[0]
        runs = torch.cat([runs, chosen.expand_as(first)])
    return runs[:count]
