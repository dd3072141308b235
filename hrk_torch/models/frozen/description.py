"""What an exported model says of itself."""

from collections.abc import Iterator
from importlib.metadata import version
from typing import NamedTuple

import torch

from hrk_torch.inputs.runs.curves import CurveColumns
from hrk_torch.inputs.spaces.kinds import Categorical, Level, unit_of
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.extent import Extent
from hrk_torch.models.files.storage import checksum
from hrk_torch.models.observations.random_runs import BernoulliRuns
from hrk_torch.models.validation import LeftOut, validate
from hrk_torch.models.verdict import Verdict, judge_curve, judge_outputs

MOST_JUDGED = 30


class InputFacts(NamedTuple):
    """One input: the range of the runs, a typical value, and the values beyond which it is well outside them."""

    name: str
    low: float
    high: float
    typical: float
    least: float
    most: float
    levels: tuple[Level, ...] | None
    unit: str | None = None


class OutputFacts(NamedTuple):
    """One output: its left-out error, and the verdict on it or on its curve, as a grade and in words."""

    name: str
    unit: str | None
    is_chance: bool
    error: float
    grade: str
    verdict: str
    is_unreliable: bool


class Description(NamedTuple):
    """A model's kind, its runs, its inputs, its outputs, what its intervals are of, and what made it."""

    kind: str
    runs: int
    inputs: list[InputFacts]
    outputs: list[OutputFacts]
    interval_of: str
    version: str
    checksum: str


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
            yield InputFacts(
                name, low, high, typical, float(extent.least[0, i]), float(extent.most[0, i]), None, unit_of(one)
            )


def _verdicts(model: ModelState, left_out: LeftOut) -> dict[int, Verdict]:
    """Judge each curve as one. So many other outputs that they must be a field are judged together too."""
    verdicts: dict[int, Verdict] = {}
    for curve in model.dataset.curves.values():
        verdicts |= dict.fromkeys(curve.outputs, judge_curve(model, left_out, curve))
    others = [j for j in range(model.num_outputs) if j not in verdicts]
    if len(others) > MOST_JUDGED:
        return verdicts | dict.fromkeys(others, judge_curve(model, left_out, CurveColumns(others, [])))
    return verdicts | dict(zip(others, judge_outputs(model, left_out, others), strict=True))


def _outputs(model: ModelState) -> Iterator[OutputFacts]:
    left_out = validate(model)
    errors = (left_out.observed - left_out.predicted).square().nanmean(0).sqrt().tolist()
    verdicts = _verdicts(model, left_out)
    random = model.units.observations.random_outputs()
    for j, name in enumerate(model.dataset.labels):
        is_chance = isinstance(random.get(j), BernoulliRuns)
        unit = model.dataset.declaration(j).unit
        verdict = verdicts[j]
        yield OutputFacts(name, unit, is_chance, errors[j], verdict.grade, verdict.headline, verdict.is_unreliable)


@torch.no_grad()
def describe_for_export(model: ModelState, of_run: bool) -> Description:
    """Describe a model, whose intervals may be those of a new run."""
    return Description(
        kind=type(model).__name__,
        runs=len(model.dataset.X),
        inputs=list(_inputs(model)),
        outputs=list(_outputs(model)),
        interval_of="a new run" if of_run else "the noise-free response",
        version=version("hrk_torch"),
        checksum=checksum(model),
    )
