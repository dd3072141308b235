"""The verdict on an output, and what to do next, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from hrk_torch.analysis.canvas import Subject, in_words
from hrk_torch.analysis.indices import Sensitivity
from hrk_torch.analysis.reports.distribution_check import distribution_in_words
from hrk_torch.emulator import Emulator
from hrk_torch.emulator.words.notices import omissions
from hrk_torch.emulator.words.summary import choices_in_words, error_in_words
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.spaces.ties import ties_in_words
from hrk_torch.models.describe import row_numbering, rows_at, suspect_notes
from hrk_torch.models.observations.response import Response
from hrk_torch.models.validation import LeftOut
from hrk_torch.models.verdict import CHANCE, ENOUGH, GRADES, LOW_COVERAGE, MUCH_SCATTER, Accuracy, LevelVerdict, Verdict
from hrk_torch.support.words import count, number, percent

NEGLIGIBLE = 0.01
MOST_SUSPECTS = 5
RUNS_PER_INPUT = 10
MOST_LEVELS = 12  # of which each gets a line. Of more, only those in doubt do
PLAIN_CHOICES = ("fidelity", "gradients")  # which a user can act on. The others go behind a fold


class Notes(NamedTuple):
    """A verdict, the sentences under each heading, and those for specialists."""

    verdict: Verdict
    notes: dict[str, list[str]]
    details: tuple[str, ...] = ()


def _is_rough(accuracy: Accuracy) -> bool:
    """Say whether much of the error is scatter that nobody has declared."""
    return accuracy.net is None and accuracy.scatter > MUCH_SCATTER * accuracy.error


def _accuracy(subject: Subject, verdict: Verdict, swept: int | None) -> Iterator[str]:
    accuracy = verdict.accuracy
    text = error_in_words(subject.model, accuracy, swept)
    if accuracy.log_share is not None and accuracy.net is None:
        text += " The response spans decades, and its few largest values decide the first figure. So the verdict goes "
        text += f"by its logarithm, in which the error is {accuracy.log_share:.1%} of the spread."
    if _is_rough(accuracy):
        scatter = min(accuracy.scatter, accuracy.error)
        text += f" Much of that is scatter of about {number(scatter, 2)} in the runs, which no smooth surface follows."
    yield text
    if swept is not None:
        yield (
            f"The runs are a sweep over {subject.space.labels[swept]}. On its levels they are predicted far "
            "better, but new runs fall between them. If it takes no other values, declare it a Categorical."
        )
    if verdict.ties:
        yield f"{ties_in_words(verdict.ties, subject.space.labels)} These figures hold only where the tie does."


def _intervals(verdict: Verdict, is_discrete: bool) -> str:
    accuracy = verdict.accuracy
    share = accuracy.coverage
    text = f"The 95% intervals hold {accuracy.held:,} of {count(accuracy.count, 'left-out run')} ({share:.0%})"
    if accuracy.is_too_narrow:
        return f"{text}. They are too narrow, and so are the other intervals on this page."
    if accuracy.count < ENOUGH:
        return f"{text}, which is too few runs to tell whether they are right."
    if others := [level.name for level in verdict.levels if level.is_doubtful or level.is_unchecked]:
        return f"{text}, but that does not show that they are right at {listing(others)}."
    if is_discrete and share > 0.95:
        return f"{text}. Whole numbers fill an interval's ends, so that it holds more than it claims."
    if accuracy.mean_square < 0.25:
        return f"{text}, and are wider than they need be."
    return f"{text}, " + ("as they should." if share >= LOW_COVERAGE else "which is low, though it may be chance.")


def _level(level: LevelVerdict) -> str:
    if (own := level.accuracy) is None:
        how = {0: "was never run", 1: "was run only once"}.get(level.sites, f"has only {level.sites} runs")
        return f"{level.name} {how}, so predictions there are guesses from the other levels."
    note = f"{level.name} is missed by {percent(own.share)} of the response's spread, and the intervals hold "
    note += f"{own.held} of {own.count}"
    if level.is_too_narrow:
        return f"{note}. They are too narrow there."
    return f"{note}, too few to judge them by." if level.is_unchecked else f"{note}."


def _suspects(subject: Subject, left_out: LeftOut) -> list[str]:
    """Describe the runs that contradict the others, and then those far outside their intervals."""
    model = subject.model
    notes = suspect_notes(subject.model)
    errors = left_out.standardized.abs()
    limit = max(stats.norm.isf(CHANCE / 2 / len(errors)), 4.0)
    most = min(int((errors > limit).sum()), MOST_SUSPECTS) if left_out.swept is None else 0
    for i in errors.argsort(descending=True)[:most].tolist():
        is_what = f"is {number(left_out.observed[i], 6)}, where the others suggest {number(left_out.predicted[i], 3)}"
        site = int(left_out.sites[i])
        is_mean = len(model.dataset.Y[model.dataset.groups.of_run == site].unique()) > 1
        notes.setdefault(site, f"{'the mean of rows' if is_mean else 'row'} {rows_at(model, site)} {is_what}")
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
    return number(float((high - low).max()), 2)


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
        n = len(subject.model.dataset.X) if Response.of(subject.model).is_random else n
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


def _remedies(verdict: Verdict) -> Iterator[str]:
    """Say what would lift each of the verdict's limits."""
    if verdict.doubtful_levels:
        yield f"Add runs at {listing(verdict.doubtful_levels)}."
    if verdict.ties:
        yield "Fit again without the input that follows from the others, or add runs that break the tie."
    if verdict.few_at_last_level:
        yield f"Add runs at {verdict.few_at_last_level[0]}: only they can show how well it is predicted."
    if verdict.two_valued:
        yield f"Add runs between the two values of {listing(verdict.two_valued)}, or declare a Categorical."


@torch.no_grad()
def notes_on(subject: Subject, verdict: Verdict, left_out: LeftOut, indices: Sensitivity | None) -> Notes:
    """Put the verdict on one output into words. Tied inputs have no indices."""
    model = subject.model
    if not verdict.varies:
        return Notes(verdict, {"What to do next": ["Check the simulator's set-up."]})
    is_discrete = any(one.is_discrete for one in model.units.observations.random_outputs().values())
    is_discrete &= len(model.dataset.sites) == len(model.dataset.X)  # a mean of replicates is not
    suspects = _suspects(subject, left_out)
    advice = [*_remedies(verdict)]
    advice += _advice(subject, indices, GRADES[verdict.rank][1], _is_rough(verdict.accuracy))
    if suspects:
        advice.insert(0, "Check the suspect runs. Correct or drop a mistake; if a run is right, add runs near it.")
    chosen = dict(choices_in_words(model, subject.output)) if isinstance(model, Emulator) else {"model": repr(model)}
    plain = {what.capitalize(): [chosen.pop(what)] for what in PLAIN_CHOICES if what in chosen}
    levels = verdict.levels
    notes = {
        "Accuracy": list(_accuracy(subject, verdict, left_out.swept)),
        "Intervals": [_intervals(verdict, is_discrete)],
        "Distribution": list(distribution_in_words(model, subject.output)),
        "Each level": [_level(level) for level in levels if level.is_doubtful or len(levels) <= MOST_LEVELS],
        **plain,
        "Set aside": [omissions(model)] if omissions(model) else [],
        "Suspect runs": suspects or ["None."],
        "What to do next": advice,
    }
    details = tuple(f"{what.capitalize()}: {text}" for what, text in chosen.items())
    return Notes(verdict, {heading: own for heading, own in notes.items() if own}, details)
