"""The runs of a fitted `Emulator` that the others contradict."""

from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.numerics.batches import flatten, map_tensors
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Choices
from hrk_torch.emulator.choosing import outliers
from hrk_torch.emulator.choosing.tuning import Outliers
from hrk_torch.models.surrogate import Surrogate

MOST_TRIED = 4  # of the outputs that share a basis: those in which some run stands out most


class Contradicted(NamedTuple):
    """A run of one member of the flattened batch, and the response that the other runs predict there."""

    member: int
    run: int
    expected: float


def contradicted_runs(
    model: Surrogate, runs: Runs, choices: Choices, noise: Noise, rule: Outliers, among: Tensor | None
) -> list[Contradicted]:
    """Search the runs at some sites, or all. The runs and the choices are a flat batch."""
    errors = _left_out_errors(model, among).masked_fill(~model.dataset.varies.reshape(-1, 1, 1), 0.0)
    members = list(range(len(errors)))
    if model.process().couples_members:
        size = errors.nan_to_num(0.0).abs().amax((-2, -1), keepdim=True)
        standing = outliers.standing(errors) * (errors.abs() > size.max() / 10)
        members = standing.amax((-2, -1)).topk(min(MOST_TRIED, len(errors))).indices.tolist()
    shift = torch.zeros_like(runs.y)
    size = torch.ones_like(runs.y)
    if choices.sizes is not None:
        shift, size = choices.sizes.at(runs.X[:, runs.groups.of_run, choices.encoding.space.fidelity_column])
        runs = runs.rescaled((runs.y - shift) / size, 1 / size)
        errors[:, 1] /= size
    found = []
    for member in members:
        own = map_tensors(itemgetter([member]), outliers.Member(runs, choices.encoding, choices.warp, errors))
        far = outliers.contradicted(own, noise, rule)
        for run, expected in far.items():
            found.append(Contradicted(member, run, float(shift[member, run] + size[member, run] * expected)))
    return found


def _left_out_errors(model: Surrogate, among: Tensor | None) -> Tensor:
    """Return the `members x 2 x N` errors on the model's scale and in the user's units, or NaN where not checked."""
    data = model.dataset
    units = model.units
    y = units.runs(data).y
    mean = y.new_full((*y.shape[:-1], len(data.groups.first)), torch.nan)
    mean[..., slice(None) if among is None else among] = model.process(merged=True).leave_one_out(among)[0]
    mean = mean[..., data.groups.of_run]
    errors = y - mean, units.to_members(data.Y - units.values(data.X, mean))
    return flatten(torch.stack(errors, -2), model.member_shape)
