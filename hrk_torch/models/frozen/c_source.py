"""A `Predictor` as one C99 file. `model.c.jinja` has the algebra, and this module its tables."""

import json
import math
import textwrap
from collections.abc import Iterator
from importlib.resources import files
from operator import itemgetter
from typing import Any

import jinja2
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor

from hrk_torch.core.kernels.additive import WithAdditive
from hrk_torch.core.kernels.correlations import CORRELATIONS, Correlation
from hrk_torch.core.kernels.maps import LOG_REACH
from hrk_torch.core.numerics.batches import map_tensors
from hrk_torch.core.numerics.linalg import ROUNDING
from hrk_torch.core.numerics.student import unit_quantile
from hrk_torch.core.solvers.stack import Stack
from hrk_torch.models.frozen.description import Description
from hrk_torch.models.frozen.predictor import Predictor

KERNELS = CORRELATIONS | {"additive": WithAdditive()}
MOST_NUMBERS = 10_000_000  # about 240 MB of source


def render(template: str, **values: Any) -> str:
    """Fill one of the C templates."""
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    environment.filters.update(text=as_text, numbers=_numbers, number=_number)
    return environment.from_string(files(__package__).joinpath(template).read_text("utf-8")).render(**values)


def as_text(value: object) -> str:
    """Return a name or a level as JSON that cannot end a comment, open one, or hold a trigraph."""
    return json.dumps(value).replace("*", "\\u002a").replace("??", "?\\u003f")


def _number(value: float) -> str:
    return repr(float(value)) if math.isfinite(value) else "-DBL_MAX" if value < 0 else "DBL_MAX"


def _numbers(values: Tensor | list[float]) -> str:
    """Return an initialiser. C has no empty one."""
    words = [*map(_number, values.flatten().tolist() if isinstance(values, Tensor) else values)] or ["0"]
    return (
        "{\n"
        + textwrap.indent("\n".join(", ".join(words[i : i + 5]) + "," for i in range(0, len(words), 5)), "    ")
        + "\n}"
    )


def _candidates(predictor: Predictor) -> list[tuple[Stack, int]]:
    """Return each candidate's stack, and its place there."""
    return [(stack, k) for stack in predictor.stacks for k in range(stack.variance.shape[-2])]


def check_size(predictor: Predictor) -> None:
    """Refuse a model whose factors no compiler would take."""
    rows = predictor.weights.new_tensor([stack.whitened.factor.shape[-1] for stack, _ in _candidates(predictor)])
    size = int(((predictor.weights > 0) * rows * (rows + 1) / 2).sum())
    if size > MOST_NUMBERS:
        raise UnsupportedError(
            f"The model needs {size:,} numbers, and an exported one holds at most {MOST_NUMBERS:,}. Export fewer "
            "outputs with subset_output, fit fewer runs as chosen by designs.twin, or use freeze()."
        )


def _kernel_name(correlation: Correlation) -> str:
    """Name it by what it is, since a copy of a model has copies of these."""

    def kind(one: Any) -> tuple[type, int | None]:
        return type(one), getattr(getattr(one, "factor", one), "order", None)

    return next(name for name, one in KERNELS.items() if kind(one) == kind(correlation))


def _part(stack: Stack, k: int, member: int) -> dict[str, Any]:
    """Return the tables of one candidate of one member, without its padding."""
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
    return {
        "kernel": _kernel_name(group.correlation),
        "shares": [*group.shape[member, i].sigmoid().tolist(), 0.0, 0.0][:2],
        "sizes": [
            int(is_used.sum()),
            n,
            points.shape[-2],
            columns,
            len(bends),
            0 if tangents is None else len(tangents.site),
        ],
        "variance": float(stack.variance[member, k]),
        "tables": {
            "bends": torch.cat(bends) if bends else [],
            "centre": group.centre[member, i],
            "rows": rows[is_used],
            "points": points[member, i][:, is_used],
            "weights": [1.0] + [0.0] * points.shape[-2] if stack.weights is None else stack.weights[member, k],
            "tangent_sites": [] if tangents is None else tangents.site,
            "tangents": [] if tangents is None else tangents.vectors[member, 0][:, is_used],
            "factor": whitened.factor[lower[0], lower[1]],
            "residual": whitened.residual,
            "trend_factor": whitened.trend_factor[:columns, :columns],
            "trend_rows": whitened.trend_rows[:columns],
            "trend_scores": whitened.trend_scores[0, :columns],
        },
    }


def _warp(warp: Any, *index: int) -> list[float]:
    return [float(one[index]) for one in torch.broadcast_tensors(*warp)]


def _members(predictor: Predictor) -> Iterator[dict[str, Any]]:
    rewarping = predictor.rewarping
    departure = predictor.departure
    candidates = _candidates(predictor)
    for member, weights in enumerate(predictor.weights.tolist()):
        used = [k for k, weight in enumerate(weights) if weight > 0]
        yield {
            "parts": [_part(*candidates[k], member) for k in used],
            "weights": [weights[k] for k in used],
            "warps": rewarping
            and [_warp(rewarping.common, member, 0), *(_warp(rewarping.own, member, k) for k in used)],
            "departure": departure and _part(departure.stack, 0, member),
            "coefficients": departure and departure.coefficients[member],
        }


def c_source(predictor: Predictor, description: Description, name: str) -> str:
    """Return the text of the file, whose one function is `name_predict`."""
    members = list(_members(predictor))
    parts = [part for member in members for part in (*member["parts"], member["departure"]) if part]
    for i, part in enumerate(parts):
        part["name"] = f"part_{i}"
    return render(
        "model.c.jinja",
        name=name,
        about=description,
        predictor=predictor,
        members=members,
        parts=parts,
        kernels=list(KERNELS),
        columns=predictor.stacks[0].kernels.groups[0].rows.shape[-1],
        trend_is_bent=any(stack.trend_is_bent for stack in predictor.stacks),
        is_limit=predictor.stacks[0].is_limit,
        has_derivatives=any(stack.tangents for stack in predictor.stacks),
        largest=[max(1, *sizes) for sizes in zip(*(part["sizes"] for part in parts), strict=True)],
        warps=predictor.warp and [_warp(predictor.warp, j) for j in range(len(predictor.shift))],
        upper_z=unit_quantile(0.975, predictor.df),
        log_reach=LOG_REACH,
        rounding=ROUNDING,
    )
