"""What each level of a fidelity is worth, in plain words."""

import torch
from torch import Tensor

from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.emulator.screening import unhelpful_level
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.support.words import count

LEAST_RUNS = 3  # of the last level, by which to judge the others
SLIGHT = 1.1  # times the error


def _error(model: Surrogate) -> float:
    """Return the root mean square left-out error at the last level, in the model's units."""
    process = model.process(merged=True)
    among = model.reader.space.is_at_last_level(model.dataset.sites).nonzero()[:, 0]
    sites = process.sites.at(among)
    errors = (sites.y - process.leave_one_out(among)[0]).masked_fill(sites.is_missing, torch.nan)
    return float(errors.square().nanmean().sqrt()) + TINY


def _gain(model: Surrogate, is_at_level: Tensor) -> str:
    factor = _error(model.with_runs(~is_at_level)) / _error(model)
    return f"make its errors {factor:.1f} times smaller" if factor > SLIGHT else "add little to the other runs"


def worth_of_levels(model: Surrogate) -> str:
    """Compare left-out errors at the last level with and without each other level, at the fitted parameters."""
    space = model.reader.space
    data = model.dataset
    assert space.fidelity is not None
    *cheaper, last = space.fidelity.levels
    levels = data.X[:, space.fidelity_column]
    at_last = int((levels == len(cheaper)).sum())
    notes = [f"Predictions are for {last}, which has {count(at_last, 'run')}."]
    if at_last < LEAST_RUNS:
        notes.append("That is too few to tell how it differs from the other levels, so they are guesses. Add some.")
    for index, level in enumerate(cheaper):
        is_at_level = levels == index
        set_aside = {one.row for one in data.omitted if one.reason == unhelpful_level(index)}
        if is_at_level.any() and at_last >= LEAST_RUNS:
            notes.append(f"The {count(int(is_at_level.sum()), 'run')} at {level} {_gain(model, is_at_level)}.")
        elif set_aside:
            notes.append(
                f"The {count(len(set_aside), 'run')} at {level} did not help to predict it, and were set aside."
            )
    return " ".join(notes)
