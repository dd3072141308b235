"""One verdict on a whole curve, for the report."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from hrk_torch.analysis.canvas import label, numbers
from hrk_torch.analysis.indices import sensitivity
from hrk_torch.analysis.reports.notes import Notes
from hrk_torch.analysis.sampling import affordable
from hrk_torch.inputs.runs.curves import CurveColumns, spread_points
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import LeftOut
from hrk_torch.models.verdict import ENOUGH, Verdict
from hrk_torch.support.words import count, number, percent

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

RANKED_POINTS = 8  # of a curve, at which the inputs are ranked
RANKING_SAMPLES = 2048  # for each input
EXAMPLES = {"a typical run": 0.5, "the worst run": 1.0}  # by their ranks in error


class LeftOutCurves(NamedTuple):
    """The `n x k` curves of the runs that gave them, and their predictions from the other runs. `spans` are `n x 2`."""

    name: str
    observed: Tensor
    predicted: Tensor
    lower: Tensor
    upper: Tensor
    spans: Tensor | None
    predicted_spans: Tensor | None

    @classmethod
    def of(cls, name: str, columns: CurveColumns, left_out: LeftOut) -> "LeftOutCurves":
        """Pick one curve from a model's left-out predictions."""
        whole = left_out.at(left_out.observed[:, columns.points].isfinite().all(-1))
        parts = [whole.observed, whole.predicted, whole.lower, whole.upper]
        spans = [part[:, columns.ends] if columns.ends else None for part in parts[:2]]
        return cls._make([name, *(part[:, columns.points] for part in parts), *spans])

    @property
    def errors(self) -> Tensor:
        """Each run's root mean square error."""
        return (self.predicted - self.observed).square().mean(-1).sqrt()


def notes_on_curve(verdict: Verdict, curves: LeftOutCurves) -> Notes:
    """Put the verdict on a curve into words."""
    if not verdict.varies:
        return Notes(verdict, {"What to do next": ["Check the simulator's set-up."]})
    own = verdict.accuracy
    accuracy = [
        f"Curves that were left out are missed by {number(own.error, 3)} (root mean square), which is "
        f"{percent(own.share)} of their usual difference from the mean curve. The worst is missed by "
        f"{number(curves.errors.max(), 3)}."
    ]
    if (ends := verdict.of_ends) is not None:
        accuracy.append(
            f"Their ends are missed by {number(ends.error, 3)}, which is {percent(ends.share)} of their spread."
        )
    intervals = f"The 95% intervals hold {own.coverage:.0%} of the points of {count(own.count, 'left-out curve')}."
    if own.is_too_narrow:
        intervals += " They are too narrow."
    elif own.count < ENOUGH:
        intervals += " That is too few runs to tell whether they are right."
    advice = f"Add about {own.count:,} runs, or narrow the inputs' ranges."
    if verdict.grade == "good":
        advice = "Use it within the range of the runs, and confirm any decision that matters with a new run."
    return Notes(verdict, {"Accuracy": accuracy, "Intervals": [intervals], "What to do next": [advice]})


def draw_curves(figure: "FigureBase", curves: LeftOutCurves) -> None:
    """Draw two left-out curves with their predictions, and the error along the curve."""
    *examples, last = figure.subplots(1, len(EXAMPLES) + 1)
    n, k = curves.observed.shape
    shares = torch.linspace(0, 1, k, dtype=curves.observed.dtype, device=curves.observed.device)

    def times(spans: Tensor | None, run: int) -> Tensor:
        return shares * (k - 1) if spans is None else torch.lerp(spans[run, 0], spans[run, 1], shares)

    for panel, (title, rank) in zip(examples, EXAMPLES.items(), strict=True):
        run = int(curves.errors.argsort()[round(rank * (n - 1))])
        predicted = numbers(times(curves.predicted_spans, run))
        panel.fill_between(predicted, numbers(curves.lower[run]), numbers(curves.upper[run]), alpha=0.3, lw=0)
        panel.plot(predicted, numbers(curves.predicted[run]), label="predicted")
        panel.plot(numbers(times(curves.spans, run)), numbers(curves.observed[run]), "k--", lw=1, label="simulated")
        panel.set_title(title)
        panel.locator_params(axis="x", nbins=4)
    label(examples[0].yaxis, curves.name)
    examples[0].legend()
    last.plot(numbers(shares), numbers((curves.predicted - curves.observed).square().mean(0).sqrt()))
    last.set(title="the error along the curve", xlabel="share of its span", ylim=(0, None))


def ranked_inputs(model: Surrogate, columns: CurveColumns) -> list[tuple[str, str, str, str]]:
    """Return each input's shares of the whole curve's variance (Lamboni, Monod and Makowski 2011), and of its end's."""
    points = spread_points(columns, RANKED_POINTS)
    part = model.subset_output([*points, *columns.ends[1:]])
    Y = part.dataset.Y
    indices = sensitivity(part, samples=affordable(part, RANKING_SAMPLES * (part.dataset.X.shape[-1] + 2)))
    variances = (Y - Y.nanmean(0)).square().nanmean(0)
    words = [one.words for one in indices.variations.inputs.values()]

    def rows(outputs: slice, suffix: str) -> list[tuple[str, str, str, str]]:
        weights = variances[outputs] / variances[outputs].sum()
        total, first = (one[:, outputs] @ weights for one in (indices.total, indices.first))
        order = total.argsort(descending=True).tolist()
        return [(indices.names[i] + suffix, f"{total[i]:.2f}", f"{first[i]:.2f}", words[i]) for i in order]

    if not columns.ends or not part.dataset.varies[-1]:
        return rows(slice(len(points)), "")
    return [*rows(slice(len(points)), ", for the shape"), *rows(slice(-1, None), ", for the end")]
