"""Plots. Each returns a matplotlib figure, and none touches pyplot's global state."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol

import torch
from torch import Tensor

from hrk_torch.analysis.scores import check_single, left_out_sites
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.designs.hypercubes import to_box
from hrk_torch.inputs.checks import Array, as_bounds, as_points
from hrk_torch.models.base import KrigingModel

if TYPE_CHECKING:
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


def _box(model: KrigingModel, bounds: Array | None) -> Tensor:
    check_single(model)
    X = model.dataset.X
    return input_box(X) if bounds is None else as_bounds(bounds, X.shape[-1], X.device)


def plot_fit(model: KrigingModel, bounds: Array | None = None, names: Sequence[str] = ("x",)) -> "Figure":
    """Draw a model with one input: its mean and 95% intervals above, and its scale below.

    Args:
        model: The fitted model.
        bounds: The `2 x 1` range to draw. The default is that of the runs.
        names: The input's name.
    """
    box, figure = _box(model, bounds), new_figure(7, 5)
    if box.shape[1] != 1:
        raise ValueError(f"plot_fit draws one input, and the model has {box.shape[1]}. Use plot_slice.")
    _draw_fit(figure, model, box, names)
    return figure


def _draw_fit(figure: "FigureBase", model: KrigingModel, box: Tensor, names: Sequence[str]) -> None:
    top, bottom = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1.2])
    grid = to_box(torch.linspace(0, 1, 400, dtype=box.dtype, device=box.device)[:, None], box)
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
    bottom.set_xlabel(names[0], parse_math=False)
    top.legend()
    bottom.legend()


def plot_slice(
    model: KrigingModel,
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
    box = _box(model, bounds)
    (i, j), d = inputs, box.shape[1]
    if i == j or not (0 <= i < d and 0 <= j < d):
        raise ValueError(f"inputs={inputs} must be two of the model's {d} input(s). For a single input, use plot_fit.")
    figure, centre = new_figure(13, 4), box.mean(0) if at is None else as_points(at, d, "at", box.device)
    _draw_slice(figure, model, box, (i, j), centre, names or [f"x{k + 1}" for k in range(d)])
    return figure


def _draw_slice(
    figure: "FigureBase", model: KrigingModel, box: Tensor, inputs: Sequence[int], at: Tensor, names: Sequence[str]
) -> None:
    (i, j), panels = inputs, figure.subplots(1, 3, sharex=True, sharey=True)
    ticks = to_box(torch.linspace(0, 1, 60, dtype=box.dtype, device=box.device)[:, None], box)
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
        panel.set_xlabel(names[i], parse_math=False)
    panels[0].set_ylabel(names[j], parse_math=False)


def plot_leave_one_out(model: KrigingModel) -> "Figure":
    """Draw leave-one-out predictions against the runs, their standardised errors, and those errors' quantiles."""
    figure = new_figure(13, 4)
    _draw_leave_one_out(figure, model)
    return figure


def _draw_leave_one_out(figure: "FigureBase", model: KrigingModel) -> None:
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


def plot_report(model: KrigingModel, box: Tensor, names: Sequence[str]) -> "Figure":
    """Draw the fit, across the two inputs in which it changes fastest, above the leave-one-out diagnostics."""
    figure = new_figure(13, 8.5)
    top, bottom = figure.subfigures(2, 1, squeeze=False)[:, 0]
    if len(names) == 1:
        _draw_fit(top, model, box, names)
    else:
        assert model.lengthscale is not None
        _draw_slice(top, model, box, sorted(model.lengthscale[0].argsort()[:2].tolist()), box.mean(0), names)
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
