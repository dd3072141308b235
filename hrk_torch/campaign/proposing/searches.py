"""Ways to find the point that a criterion prefers. Each gives None where it does not apply, and the next is tried."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hrk_torch.acquisition.base import Criterion, Weighted
from hrk_torch.acquisition.lookahead import batch_after, look_ahead
from hrk_torch.acquisition.maximize import among_allowed, maximize
from hrk_torch.campaign.proposing.region import region_about
from hrk_torch.campaign.proposing.step import Step, Target
from hrk_torch.emulator.model import EXACT_TO, Emulator

Search = Callable[[Target, Step], Tensor | None]  # gives the `k x d` runs, at most the step's size

HORIZON = 2  # of the lookahead for noisy runs
# A poor fit is drawn to far corners, so towards an optimum only one step in a few searches everywhere: fewer while the
# runs are sparse. Both are tuned on test functions.
GLOBAL_EVERY = 2
SPARSE_GLOBAL_EVERY = 4


def weighted(target: Target, step: Step) -> Any:
    """Return the criterion, weighed by the chance of success."""
    if step.risk is None or not target.is_logarithm:
        return target.criterion
    return Weighted(target.criterion, step.risk.log_success)


@torch.no_grad()
def _best(options: Tensor, target: Target, step: Step) -> Tensor:
    options = among_allowed(options, step.allows)
    scores = torch.cat([weighted(target, step)(part[:, None]) for part in options.split(2048)])
    return options[scores.nan_to_num(-torch.inf).argmax(), None]


def in_pool(target: Target, step: Step) -> Tensor:
    """Score every point that is left."""
    return _best(step.domain.options(step.history.spent(step.noisy), step.rng), target, step)


def among_options(target: Target, step: Step) -> Tensor | None:
    """Score the points that the goal offers. A noisy step takes several, each in view of those before."""
    if target.options is None or not len(target.options):
        return None
    options = target.options
    runs = latest = step.repeated(_best(options, target, step))
    while len(runs) < step.size and isinstance(target.criterion, Criterion):
        target = target._replace(criterion=target.criterion.after(latest))
        latest = step.repeated(_best(options, target, step))
        runs = torch.cat([runs, latest])
    return runs[: step.size]


def with_lookahead(target: Target, step: Step) -> Tensor | None:
    """Choose a batch of new points and replicates, if runs are noisy."""
    criterion = target.criterion
    if not step.noisy or not isinstance(criterion, Criterion) or len(criterion.belief.sites) > EXACT_TO:
        return None
    score = weighted(target, step)
    space = step.domain.space
    first = look_ahead(score, space, HORIZON, step.rng, target.near, step.allows).X
    return batch_after(step.repeated(first), step.size, score, space, step.rng, target.near, step.allows)


def in_region(target: Target, step: Step) -> Tensor | None:
    """Search only about the best run, at most steps."""
    is_global = step.number % (SPARSE_GLOBAL_EVERY if target.is_sparse else GLOBAL_EVERY) == 0
    if target.centre is None or not isinstance(step.model, Emulator) or is_global:
        return None
    x = in_space(target, step, region_about(target.centre, step.history.started, step.domain.space))
    return x if step.allows(x) else None


def in_space(target: Target, step: Step, within: Tensor | None = None) -> Tensor:
    """Search everywhere, or within a part of the space's unit cube."""
    domain = step.domain
    score = weighted(target, step)
    return maximize(score, domain.space, domain.device, step.rng, target.near, step.allows, None, within, target.guide)


POOL_SEARCHES: tuple[Search, ...] = (in_pool,)
SPACE_SEARCHES: tuple[Search, ...] = (among_options, with_lookahead, in_region, in_space)
