"""What an exported model says of itself."""

from collections.abc import Iterator
from typing import NamedTuple

import torch

from hrk_torch.inputs.spaces.kinds import Categorical, Level
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.describe import output_labels
from hrk_torch.models.extent import Extent
from hrk_torch.models.validation import validate


class InputFacts(NamedTuple):
    """One input: the range of the runs, a typical value, and the values beyond which it is well outside them."""

    name: str
    low: float
    high: float
    typical: float
    least: float
    most: float
    levels: tuple[Level, ...] | None


class Description(NamedTuple):
    """A model's kind, its runs, its inputs, each output's name and left-out error, and what its intervals are of."""

    kind: str
    runs: int
    inputs: list[InputFacts]
    errors: list[tuple[str, float]]
    interval_of: str


def _inputs(model: ModelState) -> Iterator[InputFacts]:
    space = model.reader.space
    X = space.at_level(model.dataset.X)  # an FMU starts at the typical values, and the last level is what counts
    extent = Extent.of(model, model.reach)
    for i, (name, one) in enumerate(zip(space.labels, space.inputs, strict=True)):
        typical = float(X[:, i].median())
        if isinstance(one, Categorical):
            yield InputFacts(name, 0, one.high, typical, 0, one.high, tuple(one.levels))
        else:
            low, high = map(float, X[:, i].aminmax())
            yield InputFacts(name, low, high, typical, float(extent.least[0, i]), float(extent.most[0, i]), None)


@torch.no_grad()
def describe_for_export(model: ModelState, of_run: bool) -> Description:
    """Describe a model, whose intervals may be those of a new run."""
    left_out = validate(model)
    errors = (left_out.observed - left_out.predicted).square().nanmean(0).sqrt()
    named = list(zip(output_labels(model), errors.tolist(), strict=True))
    interval_of = "a new run" if of_run else "the noise-free response"
    return Description(type(model).__name__, len(model.dataset.X), list(_inputs(model)), named, interval_of)
