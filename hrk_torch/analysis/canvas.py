"""What the plots share: figures, axes under the model's own transforms, and the subject that is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from hrk_torch.analysis.sampling import check_unbatched, own_space
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.spaces.kinds import Categorical, Input, unit_of
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.verdict import spans_decades
from hrk_torch.support.words import number

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure, or say how to get matplotlib."""
    try:
        from hrk_torch.analysis.fonts import LegibleFigure
    except ImportError as error:
        raise ImportError(
            "Plots need the plot extra. Run `pip install matplotlib`, or install hrk_torch[plot]."
        ) from error
    return LegibleFigure(figsize=(width, height), layout="constrained")


def numbers(values: Tensor) -> Any:
    """Return an array, without a last dimension of 1."""
    return values.detach().cpu().squeeze(-1).numpy() if values.dim() > 1 else values.detach().cpu().numpy()


def with_unit(name: str, unit: str | None) -> str:
    """Return a heading."""
    return f"{name} ({unit})" if unit else name


def label(axis: "Axis", name: str, one: Input | None = None, is_log: bool = False) -> None:
    """Name an axis, and give it an input's levels or its logarithmic scale."""
    axis.set_label_text(with_unit(name, None if one is None else unit_of(one)), parse_math=False)
    if isinstance(one, Categorical):
        axis.set_ticks(range(len(one.levels)), map(str, one.levels), parse_math=False)
    elif is_log or (one is not None and one.log):
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]


def position(given: int | str, labels: Sequence[str], what: str) -> int:
    """Return where something is, given its name or its position."""
    if given in labels or given in range(len(labels)):
        return labels.index(given) if isinstance(given, str) else int(given)
    raise ValueError(f"The model has no {what} {given!r}. Pass one of {list(labels)}, or its position.")


@dataclass(frozen=True)
class Subject:
    """A model of one output, the region in which to draw it, and the `f x d` runs that failed."""

    model: Surrogate
    output: str
    space: Space
    failed: Tensor

    @classmethod
    def of(
        cls, source: Any, bounds: Array | None = None, output: int | str | None = None, failed: Array | None = None
    ) -> "Subject":
        """Read a model, or a campaign, which brings its own failures."""
        return next(cls.each(source, bounds, output, failed, most=1))

    @classmethod
    def each(
        cls, source: Any, bounds: Array | None, output: int | str | None, failed: Array | None, most: int
    ) -> Iterator["Subject"]:
        """Yield the given output or, if there are at most so many, each one."""
        if hasattr(source, "failures"):
            points = [point.tolist() if isinstance(point, Tensor) else point for point, _ in source.failures]
            failed = points if failed is None else failed
            source = source.model
        models = list(getattr(source, "models", [source]))
        for model in models:
            check_unbatched(model)
        parts = [(name, model, i) for model in models for i, name in enumerate(model.dataset.labels)]
        if output is not None:
            parts = [parts[position(output, [name for name, *_ in parts], "output")]]
        if len(parts) > most:
            raise ValueError(f"The model has {len(parts)} outputs. Pass one as output=, or see model.subset_output.")
        for name, model, i in parts:
            space = own_space(model) if bounds is None else model.reader.region(bounds)
            yield cls(
                model if model.num_outputs == 1 else model.subset_output([i]),
                name,
                replace(space, names=model.dataset.input_names or space.names),
                model.reader(failed, "failed") if failed is not None and len(failed) else model.dataset.X[:0],
            )

    @property
    def heading(self) -> str:
        """The output's name, with any unit."""
        return with_unit(self.output, self.model.dataset.declaration(0).unit)

    @property
    def spans_decades(self) -> bool:
        """Whether the response does, and is modelled under a transform that is nearer its logarithm than itself."""
        return bool(spans_decades(self.model))

    def ticks(self, i: int, count: int) -> Tensor:
        """Return up to `count` values that go evenly through an input."""
        X = self.model.dataset.X
        return self.space.inputs[i].from_unit(torch.linspace(0, 1, count, dtype=X.dtype, device=X.device)).unique()

    def is_stepped(self, i: int) -> bool:
        """Say whether an input has nothing between its values."""
        return self.space.inputs[i].is_discrete

    def held_at(self, at: Array | None) -> Tensor:
        """Return a point. Inputs that a dict leaves out are at their centres, or at their commonest levels."""
        if at is not None and not isinstance(at, Mapping):
            return self.model.reader(at, "at").flatten()
        X = self.model.dataset.X
        space = self.space
        is_category = X.new_tensor([isinstance(one, Categorical) for one in space.inputs]).bool()
        centre = space.from_unit(torch.full_like(X[0], 0.5))
        centre = torch.where((X % 1 == 0).all(0), centre.round(), centre)
        values = space.values(space.at_level(torch.where(is_category, X.mode(0).values, centre)[None]))[0]
        values |= {space.labels[position(key, space.labels, "input")]: value for key, value in (at or {}).items()}
        return replace(space, names=space.labels).points(values, "at", X.device)[0]


def in_words(space: Space, point: Tensor, skipped: Sequence[int] = ()) -> list[str]:
    """Return "name = value" for the inputs of a point."""
    values = space.records(point[None])[0].items()
    shown = [(name, value) for name, value in values if space.labels.index(name) not in skipped]
    return [
        f"{name} = {number(value, 4)}" if isinstance(value, float) else f"{name} = {value}" for name, value in shown
    ]
