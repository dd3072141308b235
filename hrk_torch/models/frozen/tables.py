"""A `Predictor` as the plain records that `algebra.c` reads, one member and one candidate at a time.

Each record becomes a struct of the same name, in lower case. A tensor becomes a flat array of doubles.
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.core.kernels.additive import EVERY_CORRELATION, name_of
from hrk_torch.core.kernels.maps import LOG_REACH, Encoder
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.calculus import MOMENT_NODES, normal_nodes
from hrk_torch.core.numerics.linalg import ROUNDING
from hrk_torch.core.numerics.student import unit_quantile
from hrk_torch.core.posterior.run_table import FARTHEST, SCORES
from hrk_torch.core.posterior.warp import WarpMap
from hrk_torch.core.solvers.stack import Stack
from hrk_torch.inputs.spaces.conditions import SAME_ENTRY, Existence
from hrk_torch.models.frozen.description import InputFacts
from hrk_torch.models.frozen.predictor import FrozenBlock, FrozenNoise, FrozenRuns, Predictor

NONE = torch.zeros(0, device="cpu")


class Part(NamedTuple):
    """One kriging model.

    Its points are its sites, and then any other anchors of its scale. Its observations are any derivatives, each along
    a tangent at one of the sites, and then the sites' values.
    """

    kernel: int
    scaled: int
    observations: int
    point_count: int
    trend: int
    bent: int
    derivatives: int
    trend_is_bent: int
    is_limit: int
    variance: float
    prior_variance: float
    shares: Tensor
    bends: Tensor
    centre: Tensor
    rows: Tensor
    points: Tensor
    weights: Tensor
    tangent_sites: Tensor
    tangents: Tensor
    factor: Tensor
    residual: Tensor
    trend_factor: Tensor
    trend_rows: Tensor
    trend_scores: Tensor


class Scatter(NamedTuple):
    """A `FrozenNoise`."""

    variance: float
    roughness: float
    field: Part | None
    field_variance: float
    given_count: int
    points: Tensor
    log_given: Tensor


class Transform(NamedTuple):
    """A `WarpMap`."""

    pole: float
    rate: float
    power: float
    gain: float
    offset: float
    steepness: float
    low: float
    high: float
    least: float
    most: float
    floor: float
    anchor: float


class Term(NamedTuple):
    """One candidate in a mixture."""

    weight: float
    part: Part
    scale: Transform | None
    scatter: Scatter | None


class Mix(NamedTuple):
    """The mixture of an output, or of a component."""

    term_count: int
    terms: list[Term]
    scale: Transform | None
    departure: Part | None
    coefficients: Tensor


class Quantiles(NamedTuple):
    """A `RunTable`, and what multiplies its variance. With no rows, a run is 0 or 1."""

    row_count: int
    means: Tensor
    quantiles: Tensor
    scale: float
    power: float
    offset: float
    is_whole: int
    field: Scatter | None


class Outcome(NamedTuple):
    """An output: a mixture of its own, or a weighted sum of the components from `first` on."""

    mix: Mix | None
    first: int
    component_count: int
    loadings: Tensor
    residual: float
    noise: float
    shift: float
    unit: float
    scale: Transform | None
    level_shifts: Tensor
    level_sizes: Tensor
    floor: float
    ceiling: float
    is_probit: int
    spread: Quantiles | None


class Need(NamedTuple):
    """The entries of which a parent must have one."""

    parent: int
    entry_count: int
    entries: Tensor


class Condition(NamedTuple):
    """An `Existence`."""

    column: int
    rest: float
    need_count: int
    needs: list[Need]


class Coding(NamedTuple):
    """An `Encoder`. Each column reads one input, and has a level of -1 unless it is the indicator of one."""

    column_count: int
    sources: Tensor
    levels: Tensor
    is_log: Tensor
    low: Tensor
    span: Tensor


class Tables(NamedTuple):
    """A whole model. `least` and `most` bound the inputs that are near the runs, or the indices of a category."""

    least: Tensor
    most: Tensor
    is_category: Tensor
    condition_count: int
    conditions: list[Condition]
    coding_count: int
    codings: list[Coding]
    level_input: int
    component_count: int
    components: list[Mix]
    outcomes: list[Outcome]
    nodes: Tensor
    node_weights: Tensor
    farthest: float
    upper_z: float
    log_reach: float
    rounding: float
    same_entry: float
    gives_chances: int = 0  # whether a yes/no output gets its chance of a 1, in place of that chance's median


RECORDS = (
    Part,
    Scatter,
    Transform,
    Term,
    Mix,
    Quantiles,
    Outcome,
    Need,
    Condition,
    Coding,
    Tables,
)  # each after those that it holds


def _numbers(values: list[float]) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _part(stack: Stack, k: int, member: int) -> Part:
    """Return one candidate of one member, without its padding."""
    groups = zip(stack.kernels.groups, stack.points, strict=True)
    group, points, i = [(group, points, i) for group, points in groups for i in range(group.count)][k]
    whitened = map_tensors(itemgetter((member, k)), stack.whitened)
    columns = int(stack.is_column.flatten(0, -2)[k].sum())
    rows = group.rows[member, i]
    n = len(whitened.factor)
    is_used = rows.any(-1)
    bends = [torch.cat([one[member, k] for one in bend]) for bend in stack.kernels.bends]
    lower = torch.tril_indices(n, n, device=rows.device)
    tangents = stack.tangents
    return Part(
        kernel=list(EVERY_CORRELATION).index(name_of(group.correlation)),
        scaled=int(is_used.sum()),
        observations=n,
        point_count=points.shape[-2],
        trend=columns,
        bent=len(bends),
        derivatives=0 if tangents is None else len(tangents.site),
        trend_is_bent=int(stack.trend_is_bent),
        is_limit=int(stack.is_limit),
        variance=float(stack.variance[member, k]),
        prior_variance=float(stack.prior_variance[member, k]),
        shares=group.shape[member, i].sigmoid(),
        bends=torch.cat(bends) if bends else NONE,
        centre=group.centre[member, i],
        rows=rows[is_used],
        points=points[member, i][:, is_used],
        weights=_numbers([1.0] + [0.0] * points.shape[-2]) if stack.weights is None else stack.weights[member, k],
        tangent_sites=NONE if tangents is None else tangents.site,
        tangents=NONE if tangents is None else tangents.vectors[member, 0][:, is_used],
        factor=whitened.factor[lower[0], lower[1]],
        residual=whitened.residual,
        trend_factor=whitened.trend_factor[:columns, :columns],
        trend_rows=whitened.trend_rows[:columns],
        trend_scores=whitened.trend_scores[0, :columns],
    )


def _scale(warp: WarpMap, *index: int) -> Transform:
    return Transform._make(float(one[index]) for one in torch.broadcast_tensors(*warp))


def _scatter(noise: FrozenNoise, member: int) -> Scatter:
    return Scatter(
        variance=float(noise.variance[member]),
        roughness=float(noise.roughness[member]),
        field=None if noise.field is None else _part(noise.field, 0, member),
        field_variance=0.0 if noise.field_variance is None else float(noise.field_variance[member]),
        given_count=0 if noise.given is None else noise.given.shape[-1],
        points=NONE if noise.points is None else noise.points[member],
        log_given=NONE if noise.given is None else noise.given[member].clamp_min(1e-100).log(),
    )


def _mix(block: FrozenBlock, member: int, of_run: bool) -> Mix:
    places = [(stack, k) for stack in block.stacks for k in range(stack.variance.shape[-2])]
    rewarping = block.rewarping
    departure = block.departure
    terms = [
        Term(
            weight,
            _part(*places[k], member),
            None if rewarping is None else _scale(rewarping.own, member, k),
            _scatter(block.noises[k], member) if of_run and block.noises else None,
        )
        for k, weight in enumerate(block.weights[member].tolist())
        if weight > 0
    ]
    return Mix(
        len(terms),
        terms,
        None if rewarping is None else _scale(rewarping.common, member, 0),
        None if departure is None else _part(departure.stack, 0, member),
        NONE if departure is None else departure.coefficients[member],
    )


def _spread(runs: FrozenRuns) -> Quantiles:
    if (table := runs.table) is None:
        return Quantiles(0, NONE, NONE, 0.0, 0.0, 0.0, 1, None)
    scale, power, offset = map(float, table.dispersion)
    field = None if runs.field is None else _scatter(runs.field, 0)
    return Quantiles(len(table.means), table.means, table.quantiles, scale, power, offset, int(table.is_whole), field)


def _latent_outcomes(block: FrozenBlock, components: list[Mix], of_run: bool) -> Iterator[Outcome]:
    """Yield a block's outputs in the model's units. Any components of theirs are added to the list."""
    latent = Outcome(None, len(components), 0, NONE, 0.0, 0.0, 0.0, 1.0, None, NONE, NONE, -math.inf, math.inf, 0, None)
    mixes = [_mix(block, member, of_run) for member in range(len(block.weights))]
    if block.basis is None:
        spread = _spread(block.runs) if of_run and block.runs else None
        yield from (latent._replace(mix=mix, spread=spread) for mix in mixes)
        return
    components += mixes
    for loadings, residual, noise in zip(*block.basis, strict=True):
        variances = {"residual": float(residual), "noise": of_run * float(noise)}
        yield latent._replace(component_count=len(mixes), loadings=loadings, **variances)  # type: ignore[arg-type]


def _in_units(outcome: Outcome, predictor: Predictor, j: int) -> Outcome:
    scale = None if predictor.warp is None else _scale(predictor.warp, j)
    outcome = outcome._replace(shift=float(predictor.shift[j]), unit=float(predictor.unit[j]), scale=scale)
    if (link := predictor.link) is not None:
        floor, ceiling, is_probit, _ = (float(part[j]) for part in link)
        outcome = outcome._replace(floor=floor, ceiling=ceiling, is_probit=int(is_probit))
    if predictor.levels is None:
        return outcome
    sizes = predictor.levels[1]
    return outcome._replace(level_shifts=sizes.shift[j], level_sizes=sizes.size[j])


def _coding(encoder: Encoder) -> Coding:
    count = encoder.low.shape[-1]
    numbers = list(range(count)) if encoder.numbers is None else encoder.numbers.tolist()
    categories = [] if encoder.categories is None else encoder.categories.tolist()
    levels = [] if encoder.levels is None else encoder.levels.tolist()
    is_log = torch.zeros_like(encoder.low) if encoder.is_log is None else encoder.is_log
    sources = _numbers(numbers + categories)
    return Coding(len(sources), sources, _numbers([-1] * count + levels), is_log, encoder.low, encoder.span)


def _condition(rule: Existence) -> Condition:
    needs = [Need(parent, len(entries), _numbers(list(entries))) for parent, entries in rule.needs]
    return Condition(rule.column, rule.rest, len(needs), needs)


def tables_of(predictor: Predictor, inputs: list[InputFacts], of_run: bool) -> Tables:
    """Return a model's tables. Only those `of_run` have its noise."""
    components: list[Mix] = []
    latent = [one for block in predictor.blocks for one in _latent_outcomes(block, components, of_run)]
    order = range(len(latent)) if predictor.order is None else predictor.order.tolist()
    nodes, node_weights = normal_nodes(MOMENT_NODES, _numbers([0.0])[0])
    return Tables(
        least=_numbers([one.least for one in inputs]),
        most=_numbers([one.most for one in inputs]),
        is_category=_numbers([one.levels is not None for one in inputs]),
        condition_count=len(predictor.existence),
        conditions=list(map(_condition, predictor.existence)),
        coding_count=len(predictor.encoders),
        codings=list(map(_coding, predictor.encoders)),
        level_input=-1 if predictor.levels is None else predictor.levels[0],
        component_count=len(components),
        components=components,
        outcomes=[_in_units(latent[place], predictor, j) for j, place in enumerate(order)],
        nodes=nodes,
        node_weights=node_weights,
        farthest=FARTHEST,
        upper_z=unit_quantile(0.975, predictor.df),
        log_reach=LOG_REACH,
        rounding=ROUNDING,
        same_entry=SAME_ENTRY,
    )


def records_in(value: object) -> Iterator[tuple[object, ...]]:
    """Yield every record within a value."""
    if isinstance(value, RECORDS):
        yield value
    if isinstance(value, tuple | list):
        for part in value:
            yield from records_in(part)


def constants_of(tables: Tables) -> dict[str, int]:
    """Return the sizes of the algebra's arrays, and the numbers of its kernels."""
    records = list(records_in(tables))
    parts = [one for one in records if isinstance(one, Part)]
    columns = tables.codings[-1].column_count if tables.codings else len(tables.least)
    sizes = {
        "INPUTS": len(tables.least),
        "OUTPUTS": len(tables.outcomes),
        "COLUMNS": columns,
        "NODES": MOMENT_NODES,
        "SCORES": SCORES,
        "MOST_COLUMNS": max(columns, len(tables.least)),
        "MOST_COMPONENTS": tables.component_count,
        "MOST_TERMS": max(one.term_count for one in records if isinstance(one, Mix)),
        "MOST_SCALED": max(one.scaled for one in parts),
        "MOST_POINTS": max(one.point_count for one in parts),
        "MOST_ROWS": max(one.observations for one in parts),
        "MOST_TREND": max(one.trend for one in parts),
    }
    kernels = {name.upper(): i for i, name in enumerate(EVERY_CORRELATION)}
    return {name: max(size, 1) for name, size in sizes.items()} | kernels
