"""Plots. Each returns a matplotlib figure, and none touches pyplot's global state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from hrk_torch.analysis.scores import check_single, left_out_sites
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.checks import Array
from hrk_torch.inputs.space import Categorical, Input, Space
from hrk_torch.models.surrogate import Surrogate

if TYPE_CHECKING:
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure, FigureBase


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure, or say how to get matplotlib."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(
            "Plots need the plot extra. Run `pip install matplotlib`, or install hrk_torch[plot]."
        ) from error
    return Figure(figsize=(width, height), layout="constrained")


def _numbers(values: Tensor) -> Any:
    return values.detach().cpu().squeeze(-1).numpy() if values.dim() > 1 else values.detach().cpu().numpy()


def _space(model: Surrogate, bounds: Array | None) -> Space:
    """Return the region to draw. The default is an emulator's own space, and else the range of the runs."""
    check_single(model)
    own = model.space if isinstance(model, Emulator) else input_box(model.dataset.X)
    space = model.reader.region(own if bounds is None else bounds)
    return replace(space, names=model.dataset.input_names or space.names)


def _ticks(model: Surrogate, space: Space, count: int) -> Tensor:
    """Return `count x d` points that go evenly through each input."""
    X = model.dataset.X
    return space.from_unit(torch.linspace(0, 1, count, dtype=X.dtype, device=X.device)[:, None].expand(-1, X.shape[-1]))


def _label(axis: "Axis", one: Input, name: str) -> None:
    axis.set_label_text(name, parse_math=False)
    if isinstance(one, Categorical):
        axis.set_ticks(range(len(one.levels)), map(str, one.levels), parse_math=False)
    elif one.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]


def plot_fit(model: Surrogate, bounds: Array | None = None, names: Sequence[str] = ("x",)) -> "Figure":
    """Draw a model with one input: its mean and 95% intervals above, and its scale below.

    Args:
        model: The fitted model.
        bounds: The `2 x 1` range to draw. The default is that of the runs.
        names: The input's name.
    """
    space, figure = _space(model, bounds), new_figure(7, 5)
    if len(space.inputs) != 1:
        raise ValueError(f"plot_fit draws one input, and the model has {len(space.inputs)}. Use plot_slice.")
    _draw_fit(figure, model, space, space.names if space.names and names == ("x",) else names)
    return figure


def _draw_fit(figure: "FigureBase", model: Surrogate, space: Space, names: Sequence[str]) -> None:
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1.2])
    grid = _ticks(model, space, 400)
    x, prediction = _numbers(grid), model.predict(grid)
    if prediction.noise_variance.any():
        band = map(_numbers, prediction.interval(observation_noise=True))
        top.fill_between(x, *band, color="C1", alpha=0.15, lw=0, label="95% of new runs")
        bottom.plot(x, _numbers(prediction.noise_variance.sqrt()), "C1", label="noise")
    top.fill_between(x, *map(_numbers, prediction.interval()), color="C0", alpha=0.3, lw=0, label="95% interval")
    top.plot(x, _numbers(prediction.mean), "C0", label="mean")
    top.plot(_numbers(model.dataset.X), _numbers(model.dataset.Y), "k.", label="runs")
    top.set(title=type(model).__name__, ylabel="response")
    bottom.plot(x, _numbers(model.scale(grid)), "C0", label="signal (scale)")
    bottom.set(ylabel="prior sd", ylim=(0, 1.1 * bottom.get_ylim()[1]))
    _label(bottom.xaxis, space.inputs[0], names[0])
    top.legend()
    bottom.legend()


def plot_slice(
    model: Surrogate,
    bounds: Array | None = None,
    inputs: tuple[int, int] = (0, 1),
    at: Array | None = None,
    names: Sequence[str] | None = None,
) -> "Figure":
    """Draw the mean, the posterior standard deviation and the scale over two inputs, with the sites numbered.

    Args:
        model: The fitted model.
        bounds: The `2 x d` box to draw. The default is that of the runs.
        inputs: The two inputs that vary.
        at: A point that gives the other inputs. The default is the centre of the box.
        names: The names of all the inputs.
    """
    space = _space(model, bounds)
    (i, j), d = inputs, len(space.inputs)
    if i == j or not (0 <= i < d and 0 <= j < d):
        raise ValueError(f"inputs={inputs} must be two of the model's {d} input(s). For a single input, use plot_fit.")
    figure, centre = new_figure(13, 4), _ticks(model, space, 3)[1] if at is None else model.reader(at, "at")
    _draw_slice(figure, model, space, (i, j), centre, names or space.labels)
    return figure


def _draw_slice(
    figure: "FigureBase", model: Surrogate, space: Space, inputs: Sequence[int], at: Tensor, names: Sequence[str]
) -> None:
    (i, j), panels = inputs, figure.subplots(1, 3, sharex=True, sharey=True)
    ticks = _ticks(model, space, 60)
    grid = at.repeat(60, 60, 1)
    grid[..., i], grid[..., j] = ticks[None, :, i], ticks[:, None, j]
    prediction, sites = model.predict(grid), _numbers(model.dataset.sites[:, [i, j]])
    surfaces = {"mean": prediction.mean, "posterior sd": prediction.variance.sqrt(), "scale": model.scale(grid)}
    for panel, (title, values), colours in zip(
        panels, surfaces.items(), ("coolwarm", "Oranges", "Greens"), strict=True
    ):
        mesh = panel.pcolormesh(
            _numbers(ticks[:, i]), _numbers(ticks[:, j]), _numbers(values), cmap=colours, shading="gouraud"
        )
        figure.colorbar(mesh, ax=panel)
        panel.plot(*sites.T, "k.", markersize=3)
        for number, site in enumerate(sites[:150], 1):  # more would hide the surface
            panel.annotate(str(number), site, xytext=(2, 2), textcoords="offset points", fontsize=6)
        panel.set_title(title)
        _label(panel.xaxis, space.inputs[i], names[i])
    _label(panels[0].yaxis, space.inputs[j], names[j])


def plot_leave_one_out(model: Surrogate) -> "Figure":
    """Draw leave-one-out predictions against the runs, their standardised errors, and those errors' quantiles."""
    figure = new_figure(13, 4)
    _draw_leave_one_out(figure, model)
    return figure


def _draw_leave_one_out(figure: "FigureBase", model: Surrogate) -> None:
    (observed, predicted, _, lower, upper, errors), (left, middle, right) = left_out_sites(model), figure.subplots(1, 3)
    reach, n = torch.stack([predicted - lower, upper - predicted]).clamp_min(0).cpu().numpy(), len(observed)
    left.errorbar(_numbers(observed), _numbers(predicted), reach, fmt=".", elinewidth=0.6)
    left.axline((float(observed.mean()),) * 2, slope=1, color="grey", lw=0.8)
    left.set(title="Leave-one-out, with 95% intervals", xlabel="observed", ylabel="predicted")
    middle.axhspan(-1.96, 1.96, color="grey", alpha=0.15, lw=0)
    middle.plot(_numbers(predicted), _numbers(errors), ".")
    middle.set(title="95% should lie in the band", xlabel="predicted", ylabel="standardised error")
    normal = torch.special.ndtri((torch.arange(n, device=errors.device) + 0.5) / n)
    right.plot(_numbers(normal), _numbers(errors.sort().values), ".")
    right.axline((0, 0), slope=1, color="grey", lw=0.8)
    right.set(title="Against a normal distribution", xlabel="normal quantile", ylabel="standardised error")


def plot_report(model: Surrogate) -> "Figure":
    """Draw the fit, across the two inputs that change it most, above the leave-one-out diagnostics."""
    figure, space, X = new_figure(13, 8.5), _space(model, None), model.dataset.sites[:500]
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    if len(space.inputs) == 1:
        _draw_fit(top, model, space, space.labels)
    else:
        is_changed = torch.eye(X.shape[-1], dtype=torch.bool, device=X.device)[:, None]
        changes = model.predict(torch.where(is_changed, X.roll(len(X) // 2, 0), X)).mean - model.predict(X).mean
        inputs = sorted(changes.abs().mean((1, 2)).topk(2).indices.tolist())
        _draw_slice(top, model, space, inputs, _ticks(model, space, 3)[1], space.labels)
    _draw_leave_one_out(bottom, model)
    return figure


class Progressing(Protocol):
    """What `plot_progress` needs of a campaign."""

    goal: str
    threshold: float | None
    n_initial: int

    @property
    def Y(self) -> Tensor: ...

    def error_history(self, points: int = ...) -> dict[int, float]: ...


def plot_progress(campaign: Progressing) -> "Figure":
    """Draw a campaign's responses in order, and how its leave-one-out error has changed."""
    figure = new_figure(11, 4)
    left, right = figure.subplots(1, 2)
    history, y = campaign.error_history(), campaign.Y[:, 0]
    order = range(1, len(y) + 1)
    left.axvspan(0.5, min(campaign.n_initial, len(y)) + 0.5, color="grey", alpha=0.15, lw=0, label="first design")
    left.plot(order, _numbers(y), ".", label="runs")
    if campaign.goal in ("minimize", "maximize"):
        best = y.cummin(0) if campaign.goal == "minimize" else y.cummax(0)
        left.step(order, _numbers(best.values), where="post", label="best run so far")
    if campaign.threshold is not None:
        left.axhline(campaign.threshold, color="C1", label="threshold")
    left.set(xlabel="finished runs", ylabel="response")
    left.legend()
    right.plot(list(history), list(history.values()), "o-")
    right.set(xlabel="finished runs", ylabel="leave-one-out RMSE", yscale="log" if all(history.values()) else "linear")
    return figure
