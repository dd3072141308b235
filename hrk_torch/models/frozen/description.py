"""What an exported model says of itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from hrk_torch.inputs.spaces.kinds import Categorical, Level
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.describe import output_labels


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
    """A model's kind, its runs, its inputs, and each output's name and root mean square left-out error."""

    kind: str
    runs: int
    inputs: list[InputFacts]
    errors: list[tuple[str, float]]


@torch.no_grad()
def describe_for_export(model: ModelState, squared_errors: Tensor) -> Description:
    """Describe a model, given each output's mean squared left-out error."""
    space = model.reader.space
    X = space.at_level(model.dataset.X)  # an FMU starts at the typical values, and the last level is what counts
    logged = getattr(model, "logged_inputs", [])
    inputs = []
    for i, (name, one) in enumerate(zip(space.labels, space.inputs, strict=True)):
        low = float(X[:, i].min())
        high = float(X[:, i].max())
        typical = float(X[:, i].median())
        if isinstance(one, Categorical):
            inputs.append(InputFacts(name, 0, one.high, typical, 0, one.high, tuple(one.levels)))
        elif i in logged:
            factor = (high / low) ** model.reach
            inputs.append(InputFacts(name, low, high, typical, low / factor, high * factor, None))
        else:
            slack = model.reach * (high - low)
            inputs.append(InputFacts(name, low, high, typical, low - slack, high + slack, None))
    errors = list(zip(output_labels(model), squared_errors.sqrt().tolist(), strict=True))
    return Description(type(model).__name__, len(X), inputs, errors)
