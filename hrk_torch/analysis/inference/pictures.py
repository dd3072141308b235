"""A posterior as a figure, and as a page."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from hrk_torch.analysis.canvas import label, new_figure, numbers
from hrk_torch.analysis.inference.posterior import Posterior
from hrk_torch.analysis.pages import image, writing_page
from hrk_torch.inputs.spaces.kinds import Categorical

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, FigureBase

MOST_INPUTS = 6
MOST_PANELS = 4
BINS = 30


def plot_posterior(posterior: Posterior, inputs: list[str] | None = None) -> "Figure":
    """Draw each inferred input's distribution over its prior, and below those, each pair.

    Args:
        posterior: What `infer` returned.
        inputs: The inputs to draw. The default is all, or the six of which most was learned.
    """
    names = _most_learned(posterior) if inputs is None else list(inputs)
    if not names or set(names) - set(posterior.names):
        raise ValueError(f"inputs={inputs!r} is not allowed. Pass a list of some of {posterior.names}.")
    figure = new_figure(2 + 1.8 * len(names), 1.5 + 1.8 * len(names))
    draw_pairs(figure, posterior, names)
    return figure


def _most_learned(posterior: Posterior) -> list[str]:
    spreads = posterior.problem.split(posterior.scores).inputs.std(0)
    return [posterior.names[j] for j in sorted(spreads.argsort()[:MOST_INPUTS].tolist())]


def _few_log_ticks(axis: "Axis", low: float, high: float) -> None:
    """Mark three round values. Within a decade or so, matplotlib's own labels overlap on a narrow panel."""
    if high < 100 * low:
        digits = 2 if high > 2 * low else 4
        values = [float(f"{value:.{digits}g}") for value in np.geomspace(low, high, 7)[1::2]]
        axis.set_ticks(values, [f"{value:g}" for value in values])
        axis.set_ticks([], minor=True)


def draw_pairs(figure: "FigureBase", posterior: Posterior, names: list[str]) -> None:
    """Draw what `plot_posterior` does."""
    panels = figure.subplots(len(names), len(names), sharex="col", squeeze=False)
    draws = dict(zip(posterior.names, posterior.draws.T.cpu().numpy(), strict=True))
    variations = posterior.problem.priors.inputs
    for i, name in enumerate(names):
        kind = variations[name].kind
        panel = panels[i, i]
        prior = numbers(posterior.problem.prior_quantiles(name, 1000))
        low = min(prior.min(), draws[name].min())
        high = max(prior.max(), draws[name].max())
        edges: Any = np.geomspace(low, high, BINS) if kind is not None and kind.log else np.linspace(low, high, BINS)
        if isinstance(kind, Categorical):
            edges = np.arange(len(kind.levels) + 1) - 0.5
        panel.stairs(np.histogram(prior, edges)[0] / len(prior), edges, color="0.85", fill=True, label="beforehand")
        panel.stairs(np.histogram(draws[name], edges)[0] / len(draws[name]), edges, color="C0", lw=2, label="now")
        panel.set_yticks([])
        label(panels[-1, i].xaxis, name, kind)
        if kind is not None and kind.log:
            _few_log_ticks(panels[-1, i].xaxis, low, high)
        for j, other in enumerate(names):
            if j > i:
                panels[i, j].remove()
            elif j < i:
                panels[i, j].plot(draws[other], draws[name], ".", markersize=2, alpha=0.3)
                label(panels[i, j].yaxis, name if j == 0 else "", kind)
                panels[i, j].set_ylim(edges[0], edges[-1])
                panels[i, j].tick_params(which="both", labelleft=j == 0)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper right")


def draw_fit(figure: "FigureBase", posterior: Posterior) -> None:
    """Draw the measurements among the predictions: a panel for each curve, and one for all other outputs."""
    measurements = posterior.problem.measurements
    prediction = posterior.predict()
    lower, upper = prediction.interval(observation_noise=True)
    parts = measurements.measured_parts
    curves = {name: own for name, own in list(parts.items()) if len(own) > 1}
    curves = dict(list(curves.items())[: MOST_PANELS - 1])
    others = [own[0] for own in parts.values() if len(own) == 1 and measurements.own_sd[:, own].isnan().all()]
    panels = figure.subplots(1, len(curves) + bool(others), squeeze=False)[0]
    for panel, (name, own) in zip(panels, curves.items(), strict=False):
        for i in range(len(measurements.values)):
            panel.fill_between(range(len(own)), numbers(lower[i, own]), numbers(upper[i, own]), alpha=0.3, lw=0)
            panel.plot(numbers(measurements.values[i, own]), "k.", markersize=3)
        label(panel.yaxis, name)
        panel.set_xlabel("point of the curve")
    if others:
        gaps = ((measurements.values - prediction.median) / ((upper - lower) / 2))[:, others]
        panel = panels[-1]
        labels = posterior.problem.model.dataset.labels
        panel.axhspan(-1, 1, color="C0", alpha=0.3, lw=0)
        panel.plot(gaps.T.cpu().numpy(), "k.")
        ticks = range(0, len(others), len(others) // 16 + 1)
        panel.set_xticks(ticks, [labels[others[k]] for k in ticks], rotation=45, ha="right", parse_math=False)
        panel.set_ylabel("measured less predicted,\nin half-widths of the band")


def write_page(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write an HTML page that needs no other file."""
    with writing_page(path, "inference/page.html") as fields:
        names = _most_learned(posterior)
        grade = "poor"
        if posterior.explains:
            grade = "good" if posterior.converged else "fair"
        fields |= {
            "findings": posterior.findings,
            "verdict": posterior.verdict,
            "grade": grade,
            "pairs": image(min(3 + 1.5 * len(names), 11), draw_pairs, posterior, names),
            "fit": image(3.8, draw_fit, posterior),
        }
