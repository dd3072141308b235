"""Runs that the others contradict.

A fit that has seen such a run explains it away, as noise, by a transform of the response, or as a local feature. Its
left-out error is still large, though. So runs are nominated by those errors, and tried by a fit that has not seen them.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.core.posterior.process import Process
from hrk_torch.core.posterior.warp import Warp
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choosing.selection import enough_sites
from hrk_torch.emulator.choosing.structures import SCOUT, EmbeddingStructure, Structure
from hrk_torch.emulator.choosing.transforms import choose_transforms, transformed_runs
from hrk_torch.emulator.choosing.tuning import Outliers
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.warps import candidate_warps

PLAIN = Structure()
NORMAL_MAD = 0.6745  # a normal distribution's median absolute deviation, in standard deviations


def robust_scores(errors: Tensor) -> Tensor:
    """Return the sizes of `... x N` errors in standard deviations, as their median gives those. NaN becomes 0."""
    usual = errors.abs().nanmedian(-1, keepdim=True).values / NORMAL_MAD
    return (errors.abs() / (usual + TINY)).nan_to_num(0.0)


def _nominees(errors: Tensor, rule: Outliers) -> Tensor:
    """Return a mask of the runs to try, given their `k x N` left-out errors under some transforms."""
    count = int(errors[0].isfinite().sum())
    if count < rule.least_runs:
        return torch.zeros_like(errors[0], dtype=torch.bool)
    sizes = robust_scores(errors)
    squares = errors.nan_to_num(0.0).square()
    shares = squares / (squares.sum(-1, keepdim=True) + TINY)
    sizes = (sizes * ((sizes > rule.nominated) & (shares >= rule.share))).amax(0)
    return (sizes > 0) & (sizes >= sizes.topk(max(count // rule.runs_for_each, 1)).values[-1])


class Member(NamedTuple):
    """One member of a fitted model, as a flat batch of one.

    Attributes:
        runs: Its runs, in the user's units.
        encoding: Its map of the inputs.
        warp: Its transform of the response.
        errors: `1 x 2 x N` left-out errors: under that transform, and in the user's units.
    """

    runs: Runs
    encoding: Encoding
    warp: Warp
    errors: Tensor


def contradicted(member: Member, noise: Noise, rule: Outliers) -> dict[int, float]:
    """Return the runs that are far from a fit to the rest, and what that fit predicts for them."""
    is_tried = _nominees(member.errors[0], rule)
    if not is_tried.any() or not (_at_first_sight(member, noise, is_tried)[1] > rule.worth_a_trial).any():
        return {}
    while is_tried.any():
        expected, distance = _under_transforms_of_the_rest(member, noise, is_tried)
        # The fit to the rest is a plain one. It must not convict a run that the whole model predicts far better.
        is_explained = (
            member.errors[0, 1, is_tried].abs() < rule.explained * (member.runs.y[0, is_tried] - expected).abs()
        )
        distance = distance.masked_fill(is_explained, 0.0).nan_to_num(0.0)
        is_far = distance > rule.distance
        if is_far.all():
            return dict(zip(is_tried.nonzero()[:, 0].tolist(), expected.tolist(), strict=True))
        # While sound runs are left out too, the fit is poorer than it need be. So the nearer half rejoin it first.
        is_tried = is_tried.masked_scatter(is_tried, distance > distance[~is_far].median())
    return {}


def _rest(member: Member, is_tried: Tensor) -> Runs:
    return replace(member.runs, variance=None).keeping(~is_tried & member.runs.y[0].isfinite())


def _at_first_sight(member: Member, noise: Noise, is_tried: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `_miss` of one quick fit to the rest, in the model's units."""
    rest = _rest(member, is_tried)
    encoding = member.encoding
    task = Task(transformed_runs(rest.at(enough_sites(rest, encoding)), encoding, member.warp), noise)
    structure = PLAIN
    if encoding.is_embedding:
        task = replace(task, noise=noise.assumed(), units=encoding.common_units)
        structure = EmbeddingStructure(spread=0.0)
    return _miss(member, is_tried, structure.condition(structure.fit(task), task), member.warp)


def _under_transforms_of_the_rest(member: Member, noise: Noise, is_tried: Tensor) -> tuple[Tensor, Tensor]:
    if member.encoding.is_embedding:  # whose inputs are too many to scout
        return _at_first_sight(member, noise, is_tried)
    rest = _rest(member, is_tried)
    warps = candidate_warps(rest.y)
    some = rest.at(enough_sites(rest, member.encoding))
    transforms = choose_transforms(some, member.encoding, warps, noise, lambda: None)
    warp = transforms.responses["likeliest"]
    process = SCOUT.condition(transforms.scouts["likelier"], Task(transformed_runs(some, member.encoding, warp), noise))
    return _miss(member, is_tried, process, warp)


def _miss(member: Member, is_tried: Tensor, process: Process, warp: Warp) -> tuple[Tensor, Tensor]:
    """Return the medians that a posterior predicts for some runs, and how many standard deviations those are off."""
    runs = member.runs
    marginals = process.marginals(member.encoding(runs.X[:, runs.groups.of_run[is_tried]]))
    y = runs.y[:, is_tried]
    sd = marginals.total(True).sqrt()
    # Beyond the rest, the warp may go on curving or go straight. A run must be far off either way.
    straight = warp._replace(is_positive=warp.is_positive & (y > 0).all())
    curved = straight.reaching(torch.zeros_like(warp.low))
    distance = torch.stack([(one.forward(y)[0] - marginals.mean).abs() / sd for one in (straight, curved)]).amin(0)
    return warp.inverse(marginals.mean)[0], distance[0]
