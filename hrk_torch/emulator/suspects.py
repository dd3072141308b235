"""The runs of a fitted `Emulator` that the others contradict."""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.batches import flatten
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.choosing import outliers
from hrk_torch.emulator.choosing.tuning import Outliers
from hrk_torch.inputs.runs.dataset import Dataset
from hrk_torch.models.observations.response import Response

MOST_TRIED = 4  # of a curve's points: those in which some run stands out most


class Contradicted(NamedTuple):
    """A run of one member of the flattened batch, and the response that the other runs predict there."""

    member: int
    run: int
    expected: float


def contradicted_runs(
    response: Response,
    data: Dataset,
    runs: Runs,
    choices: Choices,
    noise: Noise,
    rule: Outliers,
    among: Tensor | None,
    skipped: Collection[int],
) -> list[Contradicted]:
    """Search the runs at some sites, or all. The runs and the choices are a flat batch.

    The `skipped` members have atoms, beside which any other run would stand out.
    """
    if len(skipped) == len(runs.y):
        return []
    errors = _left_out_errors(response, data, among).masked_fill(~data.varies.reshape(-1, 1, 1), 0.0)
    members = _worth_trying(errors, [curve.points for curve in data.curves.values()] if data.Y.dim() == 2 else [])
    shift = torch.zeros_like(runs.y)
    size = torch.ones_like(runs.y)
    if choices.sizes is not None:
        shift, size = choices.sizes.at(runs.X[:, runs.groups.of_run, choices.encoding.space.fidelity_column])
        runs = runs.rescaled((runs.y - shift) / size, 1 / size)
        errors[:, 1] /= size
    every = outliers.Member(runs, choices.encoding, choices.warp, errors)
    found = []
    for member in sorted(set(members).difference(skipped)):
        for run, expected in outliers.contradicted(of_outputs(every, [member]), noise, rule).items():
            restored = shift[member, run] + size[member, run] * expected
            found.append(Contradicted(member, run, float(restored)))
    return found


def _worth_trying(errors: Tensor, curves: list[list[int]]) -> list[int]:
    """Return every member but a curve's points, and those of its points in which some run stands out most."""
    members = set(range(len(errors))).difference(*curves)
    for points in curves:
        own = errors[points]
        is_large = own.abs() > own.nan_to_num(0.0).abs().max() / 10
        robust_scores = (outliers.robust_scores(own) * is_large).amax((-2, -1))
        members.update(points[i] for i in robust_scores.topk(min(MOST_TRIED, len(points))).indices.tolist())
    return sorted(members)


def _left_out_errors(response: Response, data: Dataset, among: Tensor | None) -> Tensor:
    """Return the `members x 2 x N` errors in the model's units and in the user's units, or NaN where not checked."""
    units = response.units
    y = units.responses(data.X, data.Y, None)[0]
    mean = y.new_full((*y.shape[:-1], len(data.groups.first)), torch.nan)
    mean[..., slice(None) if among is None else among] = response.process.leave_one_out(among)[0]
    mean = mean[..., data.groups.of_run]
    errors = y - mean, units.to_members(data.Y - units.values(data.X, mean))
    return flatten(torch.stack(errors, -2), y.shape[:-1])
