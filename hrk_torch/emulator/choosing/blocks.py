"""Which outputs are fitted together: the points of a curve, or scalars that the same runs have."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.choosing import curves, selection
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.runs.curves import LEAST_POINTS

# Says whether some outputs are to share a basis. None lets their runs decide.
Sharing = Callable[[list[int]], bool | None]


def _groups(count: int, named_curves: Sequence[list[int]]) -> list[list[int]]:
    """Keep other outputs, such as the time at which a curve ends, apart from the many points that would drown them."""
    groups = [points for points in named_curves if len(points) >= LEAST_POINTS]
    others = sorted(set(range(count)).difference(*groups))
    return [*groups, others] if others else groups


def _with_same_runs(outputs: list[int], y: Tensor) -> Iterator[list[int]]:
    """Part some outputs by the runs that have them."""
    is_given = y[outputs].isfinite()
    if is_given.all():
        yield outputs
        return
    pattern_of = is_given.unique(dim=0, return_inverse=True)[1].tolist()
    for pattern in dict.fromkeys(pattern_of):
        yield [output for output, own in zip(outputs, pattern_of, strict=True) if own == pattern]


def _given(runs: Runs, sites: Tensor | None) -> tuple[Runs, Tensor | None]:
    """Return the runs that a block has, and the places of some sites among theirs."""
    if runs.gradients is not None and runs.gradients.isnan().all():
        runs = replace(runs, gradients=None)
    is_given = runs.y[0].isfinite()
    if is_given.all():
        return runs, sites
    if sites is not None:
        sites = torch.isin(runs.groups.of_run[is_given].unique(), sites).nonzero()[:, 0]
    return runs.keeping(is_given), sites if sites is not None and len(sites) else None


def _select_block(
    runs: Runs, encoding: Encoding, setting: Setting, sites: Tensor | None, shares: bool | None
) -> Choices:
    runs, sites = _given(runs, sites)
    shared = None
    if len(runs.y) >= LEAST_POINTS and shares is not False:
        shared = curves.select(runs, encoding, setting, sites, may_decline=shares is None)
    return shared or selection.select(runs, encoding, candidate_warps(runs.y), setting, sites)


def select(
    runs: Runs,
    encoding: Encoding,
    setting: Setting,
    named_curves: Sequence[list[int]],
    sharing: Sharing,
    sites: Tensor | None = None,
) -> Choices:
    """Make the choices for a flat batch whose responses may be NaN, from the given sites or from all."""
    outputs = [own for group in _groups(len(runs.y), named_curves) for own in _with_same_runs(group, runs.y)]
    if len(outputs) == 1:
        return _select_block(runs, encoding, setting, sites, sharing(outputs[0]))
    parts = [
        _select_block(runs.of_members(own), of_outputs(encoding, own), setting, sites, sharing(own)) for own in outputs
    ]
    return Choices.joined(parts, outputs, encoding)
