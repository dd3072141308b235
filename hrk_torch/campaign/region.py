"""A trust region about the best run (Diouane, Picheny, Le Riche and Scotto Di Perrotolo 2023)."""

from dataclasses import replace

from torch import Tensor

from hrk_torch.inputs.space import Input, Integer, Real, Space

LEAST_REACH = 1e-3  # of each input's range


def region_about(best: Tensor, runs: Tensor, space: Space) -> Space:
    """Return the box about a run that reaches halfway to the 2d-th nearest other: one for each of its faces.

    It shrinks as runs gather there, so it needs no state. Categories stay free.
    """
    numeric = [i for i, one in enumerate(space.inputs) if isinstance(one, Real)]
    if not numeric:
        return space
    centre = space.to_unit(best).clamp(0, 1)
    gaps = (space.to_unit(runs) - centre)[:, numeric].unique(dim=0).abs().amax(-1).sort().values
    reach = max(float(gaps[: 2 * len(numeric) + 1][-1]) / 2, LEAST_REACH)
    low, high = (space.from_unit((centre + step).clamp(0, 1)).tolist() for step in (-reach, reach))
    return replace(space, inputs=tuple(map(_narrowed, space.inputs, low, high)))


def _narrowed(one: Input, low: float, high: float) -> Input:
    if isinstance(one, Integer) and low == high:
        low, high = max(low - 1, one.low), min(high + 1, one.high)
    return replace(one, low=low, high=high) if isinstance(one, Real) and low < high else one
