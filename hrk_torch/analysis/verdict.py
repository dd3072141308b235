"""Whether to trust a model, and what to do next, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from hrk_torch.analysis.canvas import Subject, in_words
from hrk_torch.analysis.indices import Sensitivity
from hrk_torch.analysis.scores import LeftOut, coverage, rmse
from hrk_torch.emulator import Emulator
from hrk_torch.emulator.choosing.rare_levels import is_rare
from hrk_torch.emulator.notices import omissions
from hrk_torch.emulator.summary import choices_in_words, error_in_words, judged_responses
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.inputs.spaces.ties import Tie, ties_in_words
from hrk_torch.models.describe import row_numbering, rows_at, suspect_notes
from hrk_torch.models.validation import sweeps
from hrk_torch.support.words import count, percent

GRADES = (  # below each error, as a share of the response's standard deviation
    (0.05, "good", "The emulator is accurate"),
    (0.2, "good", "The emulator is good enough for most uses"),
    (0.5, "fair", "The emulator shows the main trends, but not the detail"),
    (torch.inf, "poor", "Do not rely on this emulator"),
)
CHANCE = 0.01  # of a false alarm about the intervals, and about the runs
NEGLIGIBLE = 0.01
MOST_SUSPECTS = 5
RUNS_PER_INPUT = 10
ENOUGH = 20  # left-out runs, to judge intervals by
FEWEST_AT_LAST_LEVEL = 6  # sites of a fidelity, to judge by
WORSE = 1.3  # times the error of all the runs, at which a level in a lower grade is not there by a hair
MOST_LEVELS = 12  # of which each gets a line. Of more, only those in doubt do
PLAIN_CHOICES = ("fidelity", "gradients")  # which a user can act on. The others go behind a fold


class Verdict(NamedTuple):
    """A grade (good, fair or poor), a headline, the sentences under each heading, and those for specialists."""

    grade: str
    headline: str
    notes: dict[str, list[str]]
    details: tuple[str, ...] = ()


class _Level(NamedTuple):
    """A category's level, a sentence about it, and whether the verdict on all the runs fails to hold there."""

    name: str
    note: str
    is_doubtful: bool
    is_unchecked: bool  # whether it has too few runs to judge its intervals by


def _share_missed(subject: Subject, left_out: LeftOut) -> float:
    """Return the error over the standard deviation. Where the response spans decades, both are of its logarithm."""
    predicted = left_out.predicted
    observed = left_out.observed
    every = judged_responses(subject.model)
    if subject.spans_decades and (predicted > 0).all():
        predicted = predicted.log()
        observed = observed.log()
        every = every.log()
    return rmse(predicted, observed) / float(every.std())


def _rank(share: float) -> int:
    return next(i for i, (limit, *_) in enumerate(GRADES) if share < limit)


def _accuracy(subject: Subject, left_out: LeftOut, noise: float) -> Iterator[str]:
    text = error_in_words(subject.model, left_out.observed[:, None], left_out.predicted[:, None], left_out.swept)
    if subject.spans_decades:
        text += " The response spans decades, and its few largest values decide the first figure. So the verdict goes "
        text += f"by its logarithm, in which the error is {_share_missed(subject, left_out):.1%} of the spread."
    if noise > 0.5 * rmse(left_out.predicted, left_out.observed):
        text += f" Much of that is scatter of about {noise:.2g} in the runs, which no smooth surface follows."
    yield text
    if left_out.swept is not None:
        yield (
            f"The runs are a sweep over {subject.space.labels[left_out.swept]}. On its levels they are predicted far "
            "better, but new runs fall between them. If it takes no other values, declare it a Categorical."
        )


def _is_too_narrow(left_out: LeftOut) -> bool:
    n = len(left_out.observed)
    share = coverage(left_out.lower, left_out.upper, left_out.observed)
    return share < 0.92 and stats.binom.cdf(round(share * n), n, 0.95) < CHANCE


def _intervals(left_out: LeftOut, levels: list[_Level]) -> str:
    n = len(left_out.observed)
    share = coverage(left_out.lower, left_out.upper, left_out.observed)
    text = f"The 95% intervals hold {round(share * n):,} of {count(n, 'left-out run')} ({share:.0%})"
    if _is_too_narrow(left_out):
        return f"{text}. They are too narrow, and so are the other intervals on this page."
    if n < ENOUGH:
        return f"{text}, which is too few runs to tell whether they are right."
    if others := [level.name for level in levels if level.is_doubtful or level.is_unchecked]:
        return f"{text}, but that does not show that they are right at {listing(others)}."
    if left_out.standardized.square().mean().sqrt() < 0.5:
        return f"{text}, and are wider than they need be."
    return f"{text}, " + ("as they should." if share >= 0.92 else "which is low, though it may be chance.")


def _levels(subject: Subject, left_out: LeftOut) -> Iterator[_Level]:
    """Judge each level of each category by its own left-out runs."""
    sites = subject.model.dataset.sites
    overall = _share_missed(subject, left_out)
    for i, (label, one) in enumerate(zip(subject.space.labels, subject.space.inputs, strict=True)):
        if not isinstance(one, Categorical) or one.ordered or i == subject.space.fidelity_column:
            continue
        counts = sites[:, i].long().bincount(minlength=len(one.levels))
        for index, (level, n, rare) in enumerate(
            zip(one.levels, counts.tolist(), is_rare(counts).tolist(), strict=True)
        ):
            name = f"{label} = {level}"
            own = left_out.at(sites[left_out.sites, i] == index)
            if rare:
                how = "was never run" if n == 0 else "was run only once" if n == 1 else f"has only {n} runs"
                yield _Level(name, f"{name} {how}, so predictions there are guesses from the other levels.", True, True)
            elif len(own.sites):
                yield _level(subject, name, own, overall)


def _level(subject: Subject, name: str, own: LeftOut, overall: float) -> _Level:
    n = len(own.sites)
    share = _share_missed(subject, own)
    held = round(n * coverage(own.lower, own.upper, own.observed))
    note = f"{name} is missed by {percent(share)} of the response's spread, and the intervals hold {held} of {n}"
    # Few runs can show by the size of their errors what they cannot by their count.
    squares = float(own.standardized.square().sum())
    is_narrow = _is_too_narrow(own) or (squares > 2 * n and stats.chi2.sf(squares, n) < CHANCE)
    note += ". They are too narrow there." if is_narrow else ", too few to judge them by." if n < ENOUGH else "."
    is_worse = _rank(share) > _rank(overall) and share > WORSE * overall
    return _Level(name, note, is_narrow or is_worse, n < ENOUGH)


def _suspects(subject: Subject, left_out: LeftOut) -> list[str]:
    """Describe the runs that contradict the others, and then those far outside their intervals."""
    model = subject.model
    notes = suspect_notes(subject.model)
    errors = left_out.standardized.abs()
    limit = max(stats.norm.isf(CHANCE / 2 / len(errors)), 4.0)
    most = min(int((errors > limit).sum()), MOST_SUSPECTS) if left_out.swept is None else 0
    for i in errors.argsort(descending=True)[:most].tolist():
        is_what = f"is {left_out.observed[i]:.6g}, where the others suggest {left_out.predicted[i]:.3g}"
        notes.setdefault(site := int(left_out.sites[i]), f"row {rows_at(model, site)} {is_what}")
    source = row_numbering(model).source
    sites = model.dataset.sites
    return [f"In {source}, {note} ({listing(in_words(subject.space, sites[i]))})." for i, note in notes.items()]


def _largest_effect(subject: Subject, indices: Sensitivity, i: int) -> str:
    """Say how far one input moves the prediction, at the worst of many designs."""
    designs = indices.variations.draw(128 if subject.model.is_solved_exactly else 32, np.random.default_rng(0))[0]
    ticks = subject.ticks(i, 3)
    X = designs.repeat(len(ticks), 1, 1)
    X[..., i] = ticks[:, None]
    low, high = indices.variations.model.predict(X).median[..., 0].aminmax(dim=0)
    Y = subject.model.dataset.Y
    if (Y > 0).all() or (Y < 0).all():
        return percent(float(((high - low) / low.abs().maximum(high.abs())).max()))
    return f"{float((high - low).max()):.2g}"


def _idle(indices: Sensitivity) -> list[int]:
    totals: Tensor = indices.total_interval[1][:, 0]
    varied = [one.kind is not None for one in indices.variations.inputs.values()]
    return [i for i, most in enumerate(totals.tolist()) if most < NEGLIGIBLE and varied[i]]


def _advice(subject: Subject, indices: Sensitivity | None, grade: str, is_noisy: bool) -> Iterator[str]:
    sites = subject.model.dataset.sites
    n, d = sites[subject.space.is_at_last_level(sites)].shape
    idle = [] if indices is None else _idle(indices)
    if grade == "good":
        yield "Use it within the range of the runs, and confirm any decision that matters with a new run."
    elif is_noisy:
        yield "Look for the scatter's cause: an input that is not in the table, a loose solver, or true randomness."
    if grade != "good":
        more = max(RUNS_PER_INPUT * (d - len(idle)), 2 * n) - n
        yield f"Add about {more:,} runs, chosen by “hrk-torch suggest” or a Campaign, or narrow the inputs' ranges."
    if indices is not None and idle and grade != "poor":
        effects = [f"{indices.names[i]} by up to {_largest_effect(subject, indices, i)}" for i in idle[:4]]
        yield (
            f"On average over the ranges, these inputs hardly matter: {listing(indices.names[i] for i in idle)}. At "
            f"single designs they still move {subject.output}: {', '.join(effects)}. Check yours before you fix one."
        )
    if len(subject.failed):
        yield f"{count(len(subject.failed), 'run')} failed, and the emulator only guesses where runs fail. See the map."


def _two_valued(subject: Subject) -> list[str]:
    """Return the real inputs that were run at only two values, other than the 0 and 1 of a switch."""
    sites = subject.model.dataset.sites
    columns = [i for i, levels in sweeps(subject.model).items() if len(levels) == 2]
    return [subject.space.labels[i] for i in columns if sites[:, i].unique().tolist() != [0, 1]]


@torch.no_grad()
def judge(subject: Subject, left_out: LeftOut, indices: Sensitivity | None, ties: list[Tie]) -> Verdict:
    """Return the verdict on one output. Tied inputs have no indices."""
    model = subject.model
    if not model.dataset.varies.any():
        return Verdict("poor", "Every run gave the same value", {"What to do next": ["Check the simulator's set-up."]})
    _, grade, headline = GRADES[_rank(_share_missed(subject, left_out))]
    noise = float(model.predict(model.dataset.sites[:100]).noise_variance.mean().sqrt())
    levels = list(_levels(subject, left_out))
    suspects = _suspects(subject, left_out)
    accuracy = list(_accuracy(subject, left_out, noise))
    advice = []
    limits = []
    if suspects:
        advice.append("Check the suspect runs. Correct or drop a mistake; if a run is right, add runs near it.")
    if doubtful := [level.name for level in levels if level.is_doubtful]:
        limits.append(f"at {listing(doubtful, 3)}")
        advice.append(f"Add runs at {listing(doubtful)}.")
    if ties:
        limits.append("away from the tie between its inputs")
        accuracy.append(f"{ties_in_words(ties, subject.space.labels)} These figures hold only where the tie does.")
        advice.append("Fit again without the input that follows from the others, or add runs that break the tie.")
    if (fidelity := subject.space.fidelity) is not None:
        at_last = int(subject.space.is_at_last_level(model.dataset.sites).sum())
        if at_last < FEWEST_AT_LAST_LEVEL:
            limits.append(f"at {fidelity.levels[-1]}, which has {count(at_last, 'run')}")
            advice.append(f"Add runs at {fidelity.levels[-1]}: only they can show how well it is predicted.")
    if two_valued := _two_valued(subject):
        limits.append(f"between the two values of {listing(two_valued, 3)}")
        advice.append(f"Add runs between the two values of {listing(two_valued)}, or declare a Categorical.")
    advice += _advice(subject, indices, grade, noise > 0.5 * rmse(left_out.predicted, left_out.observed))
    if limits and grade != "poor":
        grade = "fair"
        headline = f"{headline}, but do not rely on it {' or '.join(limits)}"
    if _is_too_narrow(left_out):
        grade = "fair" if grade == "good" else grade
        headline = f"{headline}. Its intervals are too narrow"

    chosen = {"model": repr(model)}
    if isinstance(model, Emulator):
        chosen = dict(choices_in_words(model, subject.output))
    plain = {what.capitalize(): [chosen.pop(what)] for what in PLAIN_CHOICES if what in chosen}
    notes = {
        "Accuracy": accuracy,
        "Intervals": [_intervals(left_out, levels)],
        "Each level": [level.note for level in levels if level.is_doubtful or len(levels) <= MOST_LEVELS],
        **plain,
        "Set aside": [omissions(model)] if omissions(model) else [],
        "Suspect runs": suspects or ["None."],
        "What to do next": advice,
    }
    details = tuple(f"{what.capitalize()}: {text}" for what, text in chosen.items())
    return Verdict(grade, headline, {heading: own for heading, own in notes.items() if own}, details)
