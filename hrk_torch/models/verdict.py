"""Whether to trust a model, as a record of numbers. `print`, the pages, the command and the exports each render it."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from hrk_torch.core.layout import is_rare
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.runs.curves import CurveColumns
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.spaces.ties import Tie, find_ties, undeclared
from hrk_torch.models.adapter.state import ModelState
from hrk_torch.models.observations.response import Response
from hrk_torch.models.validation import LeftOut, sweeps
from hrk_torch.support.words import count

DO_NOT_RELY = "Do not rely on this emulator"
GRADES = (  # below each error, as a share of the response's standard deviation
    (0.05, "good", "The emulator is accurate"),
    (0.2, "good", "The emulator is good enough for most uses"),
    (0.5, "fair", "The emulator shows the main trends, but not the detail"),
    (torch.inf, "poor", DO_NOT_RELY),
)
CHANCE = 0.01  # of a false alarm about the intervals, and about the runs
LOW_COVERAGE = 0.92
ENOUGH = 20  # left-out runs, to judge intervals by
FEWEST_AT_LAST_LEVEL = 6  # sites of a fidelity, to judge by
MUCH_SCATTER = 0.5  # of the error, from which it is worth telling apart
WORSE = 1.3  # times the error of all the runs, at which a level in a lower grade is not there by a hair
DECADES_FROM = 30.0  # the ratio of a response's ends below which it is not judged by its logarithm


def spans_decades(model: ModelState) -> Tensor:
    """Say which outputs do, and are modelled under a transform that is nearer their logarithm than themselves."""
    data = model.dataset
    units = model.units
    Y = torch.where(data.Y.isnan(), data.Y.nanmedian(0).values, data.Y)
    low, high = Y.aminmax(dim=0)
    least, most = units.responses(data.X, Y, None)[0].aminmax(dim=-1, keepdim=True)
    middle = units.values(data.X[:1], (least + most) / 2)[0]
    return (low > 0) & (DECADES_FROM * low < high) & (middle.square() < (low * high).sqrt() * (low + high) / 2)


def _judged_responses(model: ModelState) -> Tensor:
    """Return the responses against whose spread errors are measured: those at the last level of any fidelity."""
    is_last = model.reader.space.is_at_last_level(model.dataset.X)
    return model.dataset.Y[is_last] if 1 < is_last.sum() < len(is_last) else model.dataset.Y


def _root_mean_square(values: Tensor) -> float:
    return float(values.square().nanmean().sqrt())


def _spread(Y: Tensor) -> float:
    """Return the root of the outputs' mean variance. The shape that a curve has in every run earns no credit."""
    squares = (Y - Y.nanmean(0)).square().nansum(0)
    return float((squares / (Y.isfinite().sum(0) - 1)).nanmean().sqrt())


def _net_error(excess: Tensor, claimed: Tensor) -> float:
    """Return the error that a model claims, or more if its squared errors clearly exceed the scatter by more."""
    standard_error = float(excess.nan_to_num().std()) / len(excess) ** 0.5
    return max(float(excess.nanmean()) - standard_error, float(claimed.nanmean()), 0.0) ** 0.5


class Accuracy(NamedTuple):
    """How far left-out predictions of some outputs are from the runs.

    Attributes:
        count: The number of sites.
        error: The root mean square error.
        spread: The response's standard deviation, or 0 if it does not vary.
        log_share: For a response that spans decades, the error of its logarithm over the spread of that.
        relative: For a positive response, the median relative error.
        coverage: The share of the values that their 95% intervals hold.
        mean_square: That of the standardised errors.
        scatter: The root mean square of what the runs' scatter adds to each error.
        net: For a random simulator, the error of its expected value, and the standard deviation of that value.
        unit: That of the errors, if it was declared.
    """

    count: int  # type: ignore[assignment]
    error: float
    spread: float
    log_share: float | None
    relative: float | None
    coverage: float
    mean_square: float
    scatter: float
    net: tuple[float, float] | None
    unit: str | None

    @classmethod
    def of(cls, model: ModelState, left_out: LeftOut, outputs: list[int]) -> "Accuracy":
        """Measure it, given the left-out predictions of all the outputs."""
        observed, predicted, variance, lower, upper, standardized, noise, *_ = left_out.of_outputs(outputs)
        Y = _judged_responses(model)[:, outputs]
        log_share = None
        if len(outputs) == 1 and spans_decades(model)[outputs] and (predicted > 0).all():
            log_share = _root_mean_square((predicted / observed).log()) / _spread(Y.log())
        is_held = (lower <= observed) & (observed <= upper)
        error = _root_mean_square(observed - predicted)
        scatter = _root_mean_square(noise.sqrt())
        net = None
        if Response.of(model).is_random and scatter > MUCH_SCATTER * error and len(observed) > 1:
            net = _net_error((observed - predicted).square() - noise, variance - noise), _spread(predicted)
        return cls(
            count=len(observed),
            error=error,
            spread=_spread(Y) if model.dataset.varies[outputs].any() else 0.0,
            log_share=log_share,
            relative=None if (observed <= 0).any() else float((predicted / observed - 1).abs().nanmedian()),
            coverage=float(is_held.sum() / observed.isfinite().sum().double()),
            mean_square=_root_mean_square(standardized) ** 2,
            scatter=scatter,
            net=net,
            unit=model.dataset.declaration(outputs[0]).unit,
        )

    @property
    def share(self) -> float:
        """The error over the spread, by which it is graded."""
        if self.net is not None:
            return self.net[0] / self.net[1] if self.net[1] else math.inf
        if self.log_share is not None:
            return self.log_share
        return self.error / self.spread if self.spread else 0.0

    @property
    def rank(self) -> int:
        """Its place among the `GRADES`."""
        return next((i for i, (limit, *_) in enumerate(GRADES) if self.share < limit), len(GRADES) - 1)

    @property
    def held(self) -> int:
        """How many sites their intervals hold. The points of one curve err together, and count as one."""
        return round(self.coverage * self.count)

    @property
    def is_too_narrow(self) -> bool:
        """Whether the intervals hold fewer than chance could explain."""
        return self.coverage < LOW_COVERAGE and special.bdtr(self.held, self.count, 0.95) < CHANCE


class LevelVerdict(NamedTuple):
    """A category's level, the number of its sites, and its accuracy, unless it has too few to have one."""

    name: str
    sites: int
    accuracy: Accuracy | None
    overall: Accuracy

    @property
    def is_too_narrow(self) -> bool:
        """Whether its intervals are. Few runs can show by the size of their errors what they cannot by their count."""
        if (own := self.accuracy) is None:
            return False
        is_far = own.mean_square > 2 and special.chdtrc(own.count, own.count * own.mean_square) < CHANCE
        return own.is_too_narrow or is_far

    @property
    def is_doubtful(self) -> bool:
        """Whether the verdict on all the runs fails to hold there."""
        if (own := self.accuracy) is None:
            return True
        return self.is_too_narrow or (own.rank > self.overall.rank and own.share > WORSE * self.overall.share)

    @property
    def is_unchecked(self) -> bool:
        """Whether it has too few runs to judge its intervals by."""
        return self.accuracy is None or self.accuracy.count < ENOUGH


class Verdict(NamedTuple):
    """The verdict on one output, or on one curve.

    Attributes:
        accuracy: That of all the left-out runs.
        of_ends: That of where a curve starts and ends, if those vary.
        levels: The levels of the categories.
        ties: The inputs that never varied apart from one another.
        few_at_last_level: The last level of a fidelity and the number of its sites, if those are too few.
        two_valued: The real inputs that were run at only two values.
    """

    accuracy: Accuracy
    of_ends: Accuracy | None = None
    levels: tuple[LevelVerdict, ...] = ()
    ties: tuple[Tie, ...] = ()
    few_at_last_level: tuple[str, int] | None = None
    two_valued: tuple[str, ...] = ()

    @property
    def rank(self) -> int:
        """The place of its errors among the `GRADES`."""
        return max(self.accuracy.rank, 0 if self.of_ends is None else self.of_ends.rank)

    @property
    def doubtful_levels(self) -> list[str]:
        """The names of the levels at which it does not hold."""
        return [level.name for level in self.levels if level.is_doubtful]

    @property
    def limits(self) -> list[str]:
        """Where it does not hold, in words."""
        limits = []
        if self.doubtful_levels:
            limits.append(f"at {listing(self.doubtful_levels, 3)}")
        if self.ties:
            limits.append("away from the tie between its inputs")
        if self.few_at_last_level:
            level, sites = self.few_at_last_level
            limits.append(f"at {level}, which has {count(sites, 'run')}")
        if self.two_valued:
            limits.append(f"between the two values of {listing(self.two_valued, 3)}")
        return limits

    @property
    def varies(self) -> bool:
        """Whether the runs differ."""
        return self.accuracy.spread > 0 or self.of_ends is not None

    @property
    def grade(self) -> str:
        """Good, fair or poor."""
        grade = GRADES[self.rank][1] if self.varies else "poor"
        return "fair" if grade == "good" and (self.limits or self.accuracy.is_too_narrow) else grade

    @property
    def is_unreliable(self) -> bool:
        """Whether its headline is `DO_NOT_RELY`."""
        return self.varies and self.grade == "poor"

    @property
    def headline(self) -> str:
        """The verdict in a sentence or two, with no full stop."""
        if not self.varies:
            return "Every run gave the same value"
        headline = GRADES[self.rank][2]
        if self.limits and self.grade != "poor":
            headline += f", but do not rely on it {' or '.join(self.limits)}"
        return f"{headline}. Its intervals are too narrow" if self.accuracy.is_too_narrow else headline


def _levels(model: ModelState, left_out: LeftOut, output: int, overall: Accuracy) -> Iterator[LevelVerdict]:
    """Judge each level of each category by its own left-out runs."""
    space = model.reader.space
    sites = model.dataset.sites
    for i, (label, one) in enumerate(zip(space.labels, space.inputs, strict=True)):
        if not isinstance(one, Categorical) or one.ordered or i == space.fidelity_column:
            continue
        counts = sites[:, i].long().bincount(minlength=len(one.levels))
        for index, level in enumerate(one.levels):
            own = left_out.at(sites[left_out.sites, i] == index)
            if is_rare(counts)[index]:
                yield LevelVerdict(f"{label} = {level}", int(counts[index]), None, overall)
            elif own.observed[:, output].isfinite().any():
                yield LevelVerdict(f"{label} = {level}", int(counts[index]), Accuracy.of(model, own, [output]), overall)


def _two_valued(model: ModelState) -> Iterator[str]:
    """Yield the real inputs that were run at only two values, other than the 0 and 1 of a switch."""
    for i, levels in sweeps(model).items():
        if len(levels) == 2 and model.dataset.sites[:, i].unique().tolist() != [0, 1]:
            yield model.reader.space.labels[i]


def _few_at_last_level(model: ModelState) -> tuple[str, int] | None:
    space = model.reader.space
    sites = int(space.is_at_last_level(model.dataset.sites).sum())
    if space.fidelity is None or sites >= FEWEST_AT_LAST_LEVEL:
        return None
    return str(space.fidelity.levels[-1]), sites


@torch.no_grad()
def judge_outputs(model: ModelState, left_out: LeftOut, outputs: Sequence[int]) -> list[Verdict]:
    """Return the verdicts on some outputs, given the left-out predictions of all."""
    if not outputs:
        return []
    space = model.reader.space
    ties = tuple(undeclared(find_ties(space, model.dataset.sites), space))
    few_at_last_level = _few_at_last_level(model)
    two_valued = tuple(_two_valued(model))
    verdicts = []
    for output in outputs:
        accuracy = Accuracy.of(model, left_out, [output])
        levels = tuple(_levels(model, left_out, output, accuracy))
        verdicts.append(Verdict(accuracy, None, levels, ties, few_at_last_level, two_valued))
    return verdicts


@torch.no_grad()
def judge_curve(model: ModelState, left_out: LeftOut, curve: CurveColumns) -> Verdict:
    """Return the verdict on a curve, which is the worse of those on its values and on its ends."""
    ends = [end for end in curve.ends if model.dataset.varies[end]]
    of_ends = Accuracy.of(model, left_out, ends) if ends else None
    return Verdict(Accuracy.of(model, left_out, curve.points), of_ends, few_at_last_level=_few_at_last_level(model))
