"""Whether to trust a model, and what to do next, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from scipy import stats

from hrk_torch.analysis.canvas import Subject, in_words
from hrk_torch.analysis.indices import Sensitivity
from hrk_torch.analysis.scores import LeftOut, coverage, rmse
from hrk_torch.emulator import Emulator
from hrk_torch.emulator.summary import choices_in_words, count, error_in_words
from hrk_torch.inputs.checks import listing
from hrk_torch.models.describe import row_numbering, suspect_notes

GRADES = (  # below each error, as a share of the response's standard deviation
    (0.05, "good", "The emulator is accurate"),
    (0.2, "good", "The emulator is good enough for most uses"),
    (0.5, "fair", "The emulator shows the main trends, but not the detail"),
    (torch.inf, "poor", "Do not rely on this emulator"),
)
CHANCE = 0.01  # of a false alarm about the intervals, and about the runs
NEGLIGIBLE, MOST_SUSPECTS, RUNS_PER_INPUT = 0.01, 5, 10


class Verdict(NamedTuple):
    """A grade (good, fair or poor), a headline, and the sentences under each heading."""

    grade: str
    headline: str
    notes: dict[str, list[str]]


def _share_missed(subject: Subject, left_out: LeftOut) -> float:
    """Return the error over the standard deviation. Where the response spans decades, both are of its logarithm."""
    predicted, observed = left_out.predicted, left_out.observed
    if subject.spans_decades and (predicted > 0).all():
        predicted, observed = predicted.log(), observed.log()
    return rmse(predicted, observed) / float(observed.std())


def _accuracy(subject: Subject, left_out: LeftOut, noise: float) -> str:
    text = error_in_words(subject.model, left_out.observed[:, None], left_out.predicted[:, None])
    if subject.spans_decades:
        text += " The response spans decades, and its few largest values decide the first figure. So the verdict goes "
        text += f"by its logarithm, in which the error is {_share_missed(subject, left_out):.1%} of the spread."
    if noise > 0.5 * rmse(left_out.predicted, left_out.observed):
        text += f" Much of that is scatter of about {noise:.2g} in the runs, which no smooth surface follows."
    return text


def _intervals(left_out: LeftOut) -> tuple[bool, str]:
    n, share = len(left_out.observed), coverage(left_out.lower, left_out.upper, left_out.observed)
    text = f"The 95% intervals hold {round(share * n):,} of {count(n, 'left-out run')} ({share:.0%})"
    if share < 0.92 and stats.binom.cdf(round(share * n), n, 0.95) < CHANCE:
        return False, f"{text}. They are too narrow, and so are the other intervals on this page."
    if n < 20:
        return True, f"{text}, which is too few runs to tell whether they are right."
    is_wide = left_out.standardized.square().mean().sqrt() < 0.5
    return True, f"{text}, " + ("and are wider than they need be." if is_wide else "as they should.")


def _suspects(subject: Subject, left_out: LeftOut) -> list[str]:
    """Describe the runs that contradict the others, and then those far outside their intervals."""
    model, (source, numbers), notes = subject.model, row_numbering(subject.model), suspect_notes(subject.model)
    data, errors = model.dataset, left_out.standardized.abs()
    limit = max(stats.norm.isf(CHANCE / 2 / len(errors)), 4.0)
    for site in errors.argsort(descending=True)[: min(int((errors > limit).sum()), MOST_SUSPECTS)].tolist():
        rows = listing(numbers[row] for row in (data.groups.of_run == site).nonzero()[:, 0].tolist())
        is_what = f"is {left_out.observed[site]:.6g}, where the others suggest {left_out.predicted[site]:.3g}"
        notes.setdefault(site, f"row {rows} {is_what}")
    return [f"In {source}, {note} ({listing(in_words(subject.space, data.sites[i]))})." for i, note in notes.items()]


def _advice(subject: Subject, indices: Sensitivity, grade: str, is_noisy: bool) -> Iterator[str]:
    n, d = subject.model.dataset.sites.shape
    least = NEGLIGIBLE ** (1 + subject.spans_decades)  # the variance tells little of a response's small values
    idle = [name for name, most in zip(indices.names, indices.total_interval[1][:, 0], strict=True) if most < least]
    if grade == "good":
        yield "Use it within the range of the runs, and confirm any decision that matters with a new run."
    elif is_noisy:
        yield "Look for the scatter's cause: an input that is not in the table, a loose solver, or true randomness."
    if grade != "good":
        more = max(RUNS_PER_INPUT * (d - len(idle)), 2 * n) - n
        yield f"Add about {more:,} runs, chosen by “hrk-torch suggest” or a Campaign, or narrow the inputs' ranges."
    if idle and grade != "poor":
        yield f"Inputs that hardly matter can be held at any value: {listing(idle)}."
    if len(subject.failed):
        yield f"{count(len(subject.failed), 'run')} failed, and the emulator only guesses where runs fail. See the map."


@torch.no_grad()
def judge(subject: Subject, left_out: LeftOut, indices: Sensitivity) -> Verdict:
    """Return the verdict on one output."""
    model, spread = subject.model, float(left_out.observed.std())
    if spread <= 1e-13 * left_out.observed.abs().max():
        return Verdict("poor", "Every run gave the same value", {"What to do next": ["Check the simulator's set-up."]})
    error, (holds, intervals) = rmse(left_out.predicted, left_out.observed), _intervals(left_out)
    grade, headline = next(entry[1:] for entry in GRADES if _share_missed(subject, left_out) < entry[0])
    noise = float(model.predict(model.dataset.sites[:500]).noise_variance.mean().sqrt())
    suspects = _suspects(subject, left_out)
    advice = ["Check the suspect runs. Correct or drop a mistake; if a run is right, add runs near it."] * bool(
        suspects
    )
    advice += _advice(subject, indices, grade, noise > 0.5 * error)
    if not holds:
        grade, headline = "fair" if grade == "good" else grade, f"{headline}. Its intervals are too narrow"
    chosen = [repr(model)]
    if isinstance(model, Emulator):
        chosen = [f"{what.capitalize()}: {text}" for what, text in choices_in_words(model, subject.output)]
    notes = {
        "Accuracy": [_accuracy(subject, left_out, noise)],
        "Intervals": [intervals],
        "What was chosen": chosen,
        "Suspect runs": suspects or ["None."],
        "What to do next": advice,
    }
    return Verdict(grade, headline, notes)
