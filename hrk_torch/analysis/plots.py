"""Plots. Each returns a matplotlib figure, and none touches pyplot's global state."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from hrk_torch.analysis.canvas import Subject, in_words, label, new_figure, numbers, position
from hrk_torch.analysis.indices import Sensitivity
from hrk_torch.analysis.sampling import affordable
from hrk_torch.analysis.scores import left_out_sites
from hrk_torch.inputs.arrays.checks import Array, listing
from hrk_torch.inputs.spaces.kinds import Categorical
from hrk_torch.models.validation import LeftOut

if TYPE_CHECKING:
    from matplotlib.figure import Figure, FigureBase

MOST_NUMBERED = 40  # runs in a plot. More numbers would hide what is behind them
MOST_DOTS = 2000  # likewise
MOST_BARS = 15
MOST_EFFECTS = 4
FAILED: dict[str, Any] = {
    "c": "k",
    "mec": "w",
    "marker": "X",
    "ms": 9,
    "ls": "",
    "label": "failed runs",
    "clip_on": False,
}


def plot_fit(
    model: Any,
    bounds: Array | None = None,
    names: Sequence[str] = ("x",),
    *,
    output: int | str | None = None,
    failed: Array | None = None,
) -> "Figure":
    """Draw a model with one input: its mean and 95% intervals above, and its scale below.

    Args:
        model: The fitted model, or a campaign.
        bounds: The `2 x 1` range to draw. The default is that of the runs.
        names: The input's name, if the model has none.
        output: The name or the position of the output, if there are several.
        failed: The inputs of runs that failed. A campaign brings its own.
    """
    subject = Subject.of(model, bounds, output, failed)
    figure = new_figure(7, 5)
    if (d := len(subject.space.inputs)) != 1:
        raise ValueError(f"plot_fit draws one input, and the model has {d}. Use plot_slice.")
    draw_fit(figure, subject if subject.space.names and names == ("x",) else _renamed(subject, names))
    return figure


def _renamed(subject: Subject, names: Sequence[str] | None) -> Subject:
    return subject if names is None else replace(subject, space=subject.space.renamed(names))


def draw_fit(figure: "FigureBase", subject: Subject) -> None:
    """Draw what `plot_fit` does."""
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1.2])
    model = subject.model
    grid = subject.ticks(0, 400)[:, None]
    x = numbers(grid)
    prediction = model.predict(grid)
    if prediction.noise_variance.any():
        band = map(numbers, prediction.interval(observation_noise=True))
        top.fill_between(x, *band, color="C1", alpha=0.15, lw=0, label="95% of new runs")
        bottom.plot(x, numbers(prediction.noise_variance.sqrt()), "C1", label="noise")
    top.fill_between(x, *map(numbers, prediction.interval()), color="C0", alpha=0.3, lw=0, label="95% interval")
    top.plot(x, numbers(prediction.mean), "C0", label="mean")
    top.plot(numbers(model.dataset.X), numbers(model.dataset.Y), "k.", label="runs")
    if len(subject.failed):
        top.plot(numbers(subject.failed), [0.02] * len(subject.failed), transform=top.get_xaxis_transform(), **FAILED)
    top.set_title(type(model).__name__)
    label(top.yaxis, subject.heading, is_log=subject.spans_decades)
    bottom.plot(x, numbers(model.scale(grid)), "C0", label="signal (scale)")
    bottom.set(ylabel="prior sd", ylim=(0, 1.1 * bottom.get_ylim()[1]))
    label(bottom.xaxis, subject.space.labels[0], subject.space.inputs[0])
    top.legend()
    bottom.legend()


def plot_slice(
    model: Any,
    bounds: Array | None = None,
    inputs: tuple[int | str, int | str] = (0, 1),
    at: Array | None = None,
    names: Sequence[str] | None = None,
    *,
    output: int | str | None = None,
    failed: Array | None = None,
) -> "Figure":
    """Draw the mean, the posterior standard deviation and the scale over two inputs. A few runs are numbered.

    Args:
        model: The fitted model, or a campaign.
        bounds: The `2 x d` box or the space to draw. The default is the model's own.
        inputs: The names or the positions of the two inputs that vary.
        at: A point that gives the other inputs, or a dict of some of them. The default is the centre.
        names: The names of all the inputs, if the model has none.
        output: The name or the position of the output, if there are several.
        failed: The inputs of runs that failed. A campaign brings its own.
    """
    subject = _renamed(Subject.of(model, bounds, output, failed), names)
    if (d := len(subject.space.inputs)) == 1 or len({position(i, subject.space.labels, "input") for i in inputs}) != 2:
        raise ValueError(f"inputs={inputs} must be two of the model's {d} input(s). For a single input, use plot_fit.")
    figure = new_figure(13, 4)
    draw_slice(figure, subject, [position(i, subject.space.labels, "input") for i in inputs], at)
    return figure


def draw_slice(figure: "FigureBase", subject: Subject, inputs: Sequence[int], at: Array | None, count: int = 3) -> None:
    """Draw the first few panels of `plot_slice`."""
    i, j = inputs
    model = subject.model
    space = subject.space
    held = subject.held_at(at)
    size = math.isqrt(affordable(model, 60**2, 20**2))
    across = subject.ticks(i, size)
    up = subject.ticks(j, size)
    grid = held.repeat(len(up), len(across), 1)
    grid[..., i] = across
    grid[..., j] = up[:, None]
    prediction = model.predict(grid)
    sites = numbers(model.dataset.sites[:MOST_DOTS, [i, j]])
    surfaces = {
        f"{subject.heading}, as predicted": (prediction.mean, "coolwarm", subject.spans_decades),
        "its uncertainty (sd)": (prediction.sd, "Oranges", subject.spans_decades),
    }
    if count > len(surfaces):
        surfaces["scale"] = model.scale(grid), "Greens", False
    shading = "nearest" if subject.is_stepped(i) or subject.is_stepped(j) else "gouraud"
    panels = figure.subplots(1, count, sharex=True, sharey=True)
    for panel, (title, (values, colours, is_log)) in zip(panels, surfaces.items(), strict=False):
        norm = "log" if is_log and (values > 0).all() else None
        mesh = panel.pcolormesh(numbers(across), numbers(up), numbers(values), cmap=colours, norm=norm, shading=shading)
        figure.colorbar(mesh, ax=panel)
        panel.plot(*sites.T, "k.", markersize=3, label="runs")
        for number, site in enumerate(sites if len(sites) <= MOST_NUMBERED else (), 1):
            panel.annotate(str(number), site, xytext=(2, 2), textcoords="offset points", fontsize=6)
        if len(subject.failed):
            panel.plot(*numbers(subject.failed[:MOST_DOTS, [i, j]]).T, **FAILED)
        panel.set_title(title, parse_math=False)
        label(panel.xaxis, space.labels[i], space.inputs[i])
    label(panels[0].yaxis, space.labels[j], space.inputs[j])
    if len(subject.failed):
        panels[0].legend()
    if others := in_words(space, held, inputs):
        note = f"Held at {listing(others, 12)}. Runs are drawn whatever their other inputs."
        figure.supxlabel(textwrap.fill(note, 50 * count), fontsize="medium", parse_math=False)


def plot_leave_one_out(model: Any, *, output: int | str | None = None) -> "Figure":
    """Draw leave-one-out predictions against the runs, their standardised errors, and those errors' quantiles."""
    figure = new_figure(13, 4)
    subject = Subject.of(model, output=output)
    draw_leave_one_out(figure, subject, left_out_sites(subject.model))
    return figure


def draw_leave_one_out(figure: "FigureBase", subject: Subject, left_out: LeftOut) -> None:
    """Draw what `plot_leave_one_out` does."""
    drawn = left_out.at(slice(None, None, math.ceil(len(left_out.sites) / MOST_DOTS)))
    observed, predicted, _, lower, upper, errors, *_ = drawn
    left, middle, right = figure.subplots(1, 3)
    n = len(observed)
    reach = torch.stack([predicted - lower, upper - predicted]).clamp_min(0).cpu().numpy()
    left.errorbar(numbers(observed), numbers(predicted), reach, fmt=".", elinewidth=0.6)
    left.plot(*[numbers(torch.stack(observed.aminmax()))] * 2, color="grey", lw=0.8)
    what = "runs" if left_out.swept is None else f"levels of {subject.space.labels[left_out.swept]}"
    left.set_title(f"Left-out {what}, with 95% intervals", parse_math=False)
    middle.axhspan(-1.96, 1.96, color="grey", alpha=0.15, lw=0)
    middle.plot(numbers(predicted), numbers(errors), ".")
    middle.set(title="95% should lie in the band", ylabel="standardised error")
    for axis, what in ((left.xaxis, "simulated"), (left.yaxis, "predicted"), (middle.xaxis, "predicted")):
        label(axis, f"{what} {subject.heading}", is_log=subject.spans_decades)
    normal = torch.special.ndtri((torch.arange(n, device=errors.device) + 0.5) / n)
    right.plot(numbers(normal), numbers(errors.sort().values), ".")
    right.axline((0, 0), slope=1, color="grey", lw=0.8)
    right.set(title="Against a normal distribution", xlabel="normal quantile", ylabel="standardised error")


def plot_sensitivity(result: Sensitivity, *, output: int | str = 0) -> "Figure":
    """Draw the ranked inputs of a `sensitivity`, above the main effects of those that matter most."""
    figure = new_figure(12, 7)
    j = position(output, result.variations.model.dataset.labels, "output")
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    draw_indices(top, result, j)
    draw_effects(bottom, result, j)
    return figure


def draw_indices(figure: "FigureBase", result: Sensitivity, output: int) -> None:
    """Draw the largest indices as bars."""
    axes = figure.subplots()
    order = result.ranked(output)[:MOST_BARS]
    kinds = {"in all": (result.total, *result.total_interval), "by itself": (result.first, *result.first_interval)}
    for shift, (kind, parts) in zip((-0.2, 0.2), kinds.items(), strict=True):
        value, lower, upper = (numbers(part[order, output]) for part in parts)
        axes.barh([i + shift for i in range(len(order))], value, 0.4, xerr=[value - lower, upper - value], label=kind)
    axes.set_yticks(range(len(order)), [result.names[i] for i in order], parse_math=False)
    axes.set(xlim=(0, 1), ylim=(len(order) - 0.4, -0.6))
    label(axes.xaxis, f"share of the variance of {result.variations.model.dataset.labels[output]}")
    axes.legend(loc="lower right")


def draw_effects(figure: "FigureBase", result: Sensitivity, output: int) -> None:
    """Draw the main effects of the first few inputs, on a shared axis."""
    subject = Subject.of(result.variations.model, output=output)
    inputs = result.variations.inputs
    ranked = (result.names[i] for i in result.ranked(output))
    names = [name for name in ranked if name in inputs and inputs[name].kind is not None][:MOST_EFFECTS]
    panels = figure.subplots(1, max(len(names), 1), sharey=True, squeeze=False)[0]
    for panel, name in zip(panels, names, strict=False):
        ticks, effect = result.main_effect(name)
        x = numbers(ticks)
        value, lower, upper = (numbers(part[:, output]) for part in effect)
        if isinstance(inputs[name].kind, Categorical):
            panel.errorbar(x, value, [value - lower, upper - value], fmt="o", capsize=4)
            panel.margins(x=0.3)
        else:
            panel.fill_between(x, lower, upper, alpha=0.3, lw=0)
            panel.plot(x, value)
        label(panel.xaxis, name, inputs[name].kind)
    label(panels[0].yaxis, f"mean of {subject.output}", is_log=subject.spans_decades)


def plot_summary(subject: Subject) -> "Figure":
    """Draw the fit, across the two inputs that change it most, above the leave-one-out diagnostics."""
    figure = new_figure(13, 8.5)
    model = subject.model
    X = subject.model.dataset.sites[:500]
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    if X.shape[-1] == 1:
        draw_fit(top, subject)
    else:
        is_changed = torch.eye(X.shape[-1], dtype=torch.bool, device=X.device)[:, None]
        changes = model.predict(torch.where(is_changed, X.roll(len(X) // 2, 0), X)).mean - model.predict(X).mean
        draw_slice(top, subject, sorted(changes.abs().mean((1, 2)).topk(2).indices.tolist()), None)
    draw_leave_one_out(bottom, subject, left_out_sites(model))
    return figure


class Progressing(Protocol):
    """What `plot_progress` needs of a campaign."""

    goal: str | dict[str, str]
    threshold: float | None
    n_initial: int

    def trace(self) -> tuple[str, Tensor, Tensor]: ...

    def error_history(self, points: int = ...) -> dict[int, float]: ...


def plot_progress(campaign: Progressing) -> "Figure":
    """Draw a campaign's responses in order, and how its leave-one-out error has changed."""
    figure = new_figure(11, 4)
    left, right = figure.subplots(1, 2)
    history = campaign.error_history()
    name, y, is_feasible = campaign.trace()
    order = torch.arange(1, len(y) + 1, device=y.device)
    left.axvspan(0.5, min(campaign.n_initial, len(y)) + 0.5, color="grey", alpha=0.15, lw=0, label="first design")
    left.plot(numbers(order[is_feasible]), numbers(y[is_feasible]), ".", label="runs")
    if campaign.goal in ("minimize", "maximize"):
        sign = -1 if campaign.goal == "minimize" else 1
        best = sign * torch.where(is_feasible, sign * y, -torch.inf).cummax(0).values
        left.step(numbers(order), numbers(best), where="post", label="best run so far")
    if (is_broken := y.isfinite() & ~is_feasible).any():
        left.plot(numbers(order[is_broken]), numbers(y[is_broken]), "o", color="grey", mfc="none", label="not feasible")
    if failed := order[y.isnan()].tolist():
        left.plot(failed, [0.02] * len(failed), transform=left.get_xaxis_transform(), **FAILED)
    if campaign.threshold is not None:
        left.axhline(campaign.threshold, color="C1", label="threshold")
    left.set_xlabel("runs")
    label(left.yaxis, name)
    left.legend()
    right.plot(list(history), list(history.values()), "o-")
    right.set(xlabel="finished runs", ylabel="leave-one-out RMSE", yscale="log" if all(history.values()) else "linear")
    return figure
