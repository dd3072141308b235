"""One verdict on a whole curve, for the report."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from hrk_torch.analysis.canvas import label, numbers
from hrk_torch.analysis.indices import sensitivity
from hrk_torch.analysis.sampling import affordable
from hrk_torch.analysis.verdict import CHANCE, ENOUGH, GRADES, Verdict
from hrk_torch.inputs.runs.curves import CurveColumns, spread_points
from hrk_torch.models.surrogate import Surrogate
from hrk_torch.models.validation import Validation
from hrk_torch.support.words import count, percent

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
    def of(cls, name: str, columns: CurveColumns, validation: Validation) -> "LeftOutCurves":
        """Pick one curve from a model's left-out predictions."""
        prediction = validation.prediction
        is_whole = validation.observed[:, columns.points].isfinite().all(-1)
        parts = [part[is_whole] for part in (validation.observed, prediction.mean, *prediction.interval(0.95, True))]
        spans = [part[:, columns.ends] if columns.ends else None for part in parts[:2]]
        return cls._make([name, *(part[:, columns.points] for part in parts), *spans])

    @property
    def errors(self) -> Tensor:
        """Each run's root mean square error."""
        return (self.predicted - self.observed).square().mean(-1).sqrt()


def _share_missed(predicted: Tensor, observed: Tensor) -> float:
    """Return the error, over the differences between runs. The shape that all the curves share earns no credit."""
    return float(((predicted - observed).square().mean() / observed.var(0).mean()).sqrt())


def judge_curves(curves: LeftOutCurves) -> Verdict:
    """Return the verdict, which is the worse of those on the values and on where the curve starts and ends."""
    if not curves.observed.diff(dim=0).any():
        return Verdict("poor", "Every run gave the same curve", {"What to do next": ["Check the simulator's set-up."]})
    n = len(curves.observed)
    share = _share_missed(curves.predicted, curves.observed)
    accuracy = [
        f"Curves that were left out are missed by {curves.errors.square().mean().sqrt():.3g} (root mean square), which "
        f"is {percent(share)} of their usual difference from the mean curve. "
        f"The worst is missed by {curves.errors.max():.3g}."
    ]
    if curves.spans is not None and curves.predicted_spans is not None and curves.spans.diff(dim=0).any():
        of_span = _share_missed(curves.predicted_spans, curves.spans)
        error = (curves.predicted_spans - curves.spans).square().sum(-1).mean().sqrt()
        accuracy.append(f"Their ends are missed by {error:.3g}, which is {percent(of_span)} of their spread.")
        share = max(share, of_span)
    _, grade, headline = next(row for row in GRADES if share < row[0])

    held = float(((curves.lower <= curves.observed) & (curves.observed <= curves.upper)).double().mean())
    intervals = f"The 95% intervals hold {held:.0%} of the points of {count(n, 'left-out curve')}."
    if stats.binom.cdf(round(held * n), n, 0.95) < CHANCE:  # the points of one curve err together
        intervals += " They are too narrow."
        grade = "fair" if grade == "good" else grade
        headline += ". Its intervals are too narrow"
    elif n < ENOUGH:
        intervals += " That is too few runs to tell whether they are right."
    advice = f"Add about {n:,} runs, or narrow the inputs' ranges."
    if grade == "good":
        advice = "Use it within the range of the runs, and confirm any decision that matters with a new run."
    return Verdict(grade, headline, {"Accuracy": accuracy, "Intervals": [intervals], "What to do next": [advice]})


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
