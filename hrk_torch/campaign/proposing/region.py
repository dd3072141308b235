"""A trust region about the best run (Diouane, Picheny, Le Riche and Scotto Di Perrotolo 2023)."""

import torch
from torch import Tensor

from hrk_torch.inputs.spaces.kinds import Real
from hrk_torch.inputs.spaces.space import Space

LEAST_REACH = 1e-3  # of each input's range
MOST_REACH = 0.15  # tuned on test functions. With many inputs even the nearest runs are far, and would leave it the box


def region_about(best: Tensor, runs: Tensor, space: Space) -> Tensor:
    """Return the `2 x d` part of the unit cube about a run that reaches halfway to the 2d-th nearest other.

    It shrinks as runs gather there, so it needs no state. Categories stay free, and steps can be taken.
    """
    centre = space.to_unit(best).clamp(0, 1)
    reach = torch.ones_like(centre)
    if numeric := {i: one for i, one in enumerate(space.inputs) if isinstance(one, Real)}:
        gaps = (space.to_unit(runs) - centre)[:, list(numeric)].unique(dim=0).abs().amax(-1).sort().values
        common = float((gaps[: 2 * len(numeric) + 1][-1] / 2).clamp(LEAST_REACH, MOST_REACH))
        for i, one in numeric.items():
            steps = one.to_unit(one.nearest(best[i] + one.spacing * best.new_tensor([-1, 1]))) - centre[i]
            reach[i] = max(common, 1.01 * float(steps.abs().max()))
    return torch.stack([centre - reach, centre + reach]).clamp(0, 1)
