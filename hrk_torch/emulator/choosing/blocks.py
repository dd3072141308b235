"""Which outputs are fitted together: the points of a curve, or scalars that the same runs have."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from hrk_torch.core.fitting.specification import Noise
from hrk_torch.core.runs import Runs
from hrk_torch.emulator.choices import Choices, of_outputs
from hrk_torch.emulator.choosing import curves, selection
from hrk_torch.emulator.choosing.selection import Setting
from hrk_torch.emulator.choosing.transforms import transformed_runs
from hrk_torch.emulator.encoding import Encoding
from hrk_torch.emulator.forms import Task
from hrk_torch.emulator.kinds.base import Kind, Series
from hrk_torch.emulator.kinds.registry import KINDS
from hrk_torch.emulator.kinds.scattered import Scattered, misfits
from hrk_torch.emulator.warps import candidate_warps
from hrk_torch.inputs.runs.curves import LEAST_POINTS
from hrk_torch.inputs.runs.outputs import UNDECLARED, Output


class Plan(NamedTuple):
    """What is known of the outputs before they are fitted.

    Attributes:
        curves: The points of each curve.
        declared: What the user has said of some outputs.
        shared: The outputs that are to share a basis. None lets their runs decide.
        kinds: The outputs that are not ordinary. None lets their runs decide.
    """

    curves: Sequence[list[int]]
    declared: Mapping[int, Output]
    shared: frozenset[int] | None = None
    kinds: Mapping[int, type[Kind]] | None = None


def series_of(runs: Runs, output: int, plan: Plan, noise: Noise) -> Series:
    """Return one output of a flat batch."""
    own = _given(runs.of_members([output]), None)[0]
    return Series(own, plan.declared.get(output, UNDECLARED), noise.is_certain(own))


def evident_kinds(runs: Runs, plan: Plan, noise: Noise) -> dict[int, type[Kind]]:
    """Return the kinds that values or declarations show. Curves, and outputs with variances or gradients, have none."""
    if plan.kinds is not None:
        return dict(plan.kinds)
    kinds = {}
    for output in sorted(set(range(len(runs.y))).difference(*plan.curves)):
        series = series_of(runs, output, plan, noise)
        if series.runs.variance is None and series.runs.gradients is None:
            if kind := next((kind for kind in KINDS.values() if kind.suits(series)), None):
                kinds[output] = kind
        elif series.declared.kind in ("binary", "count"):
            raise UnsupportedError(
                f"An output that is declared {series.declared.kind} takes no train_Yvar and no gradients. Pass its "
                "single runs, or drop the declaration."
            )
    return kinds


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


def _select_ordinary(
    runs: Runs, encoding: Encoding, setting: Setting, sites: Tensor | None, shares: bool | None
) -> Choices:
    runs, sites = _given(runs, sites)
    shared = None
    if len(runs.y) >= LEAST_POINTS and shares is not False:
        shared = curves.select(runs, encoding, setting, sites, may_decline=shares is None)
    return shared or selection.select(runs, encoding, candidate_warps(runs.y), setting, sites)


def _not_gaussian(runs: Runs, choices: Choices, setting: Setting) -> list[int]:
    """Return the members whose runs are random in a way that an ordinary fit does not describe."""
    runs = _given(runs, None)[0]
    is_plain = runs.variance is None and runs.gradients is None and choices.encoding.space.fidelity is None
    if not is_plain or len(runs.y) >= LEAST_POINTS or not setting.noise.is_certain(runs):
        return []
    own = transformed_runs(runs, choices.encoding, choices.warp)
    among = setting.solver.checked(own.X)
    left_out = choices.posterior(Task(own, setting.noise, setting.solver), runs.y).left_out(among)
    return misfits(left_out, own.at(among), choices.warp).nonzero()[:, 0].tolist()


def select(runs: Runs, encoding: Encoding, setting: Setting, plan: Plan, sites: Tensor | None = None) -> Choices:
    """Make the choices for a flat batch whose responses may be NaN, from the given sites or from all."""
    kinds = evident_kinds(runs, plan, setting.noise)
    groups = ([output for output in group if output not in kinds] for group in _groups(len(runs.y), plan.curves))
    outputs = []
    parts = []
    for own in [own for group in groups if group for own in _with_same_runs(group, runs.y)]:
        some = runs.of_members(own)
        shares = None if plan.shared is None else own[0] in plan.shared
        choices = _select_ordinary(some, of_outputs(encoding, own), setting, sites, shares)
        others = _not_gaussian(some, choices, setting) if plan.kinds is None else []
        kinds |= {own[member]: Scattered for member in others}
        if kept := [member for member in range(len(own)) if member not in others]:
            outputs.append([own[member] for member in kept])
            parts.append(of_outputs(choices, kept).in_use() if others else choices)
    for output, kind in kinds.items():
        series = series_of(runs, output, plan, setting.noise)
        own_sites = _given(runs.of_members([output]), sites)[1]
        outputs.append([output])
        parts.append(kind.select(series, of_outputs(encoding, [output]), setting, own_sites))
    return Choices.joined(parts, outputs, encoding)
