"""Figures 2 to 9 of the HRK paper (Wang and Joseph 2025), with its Gaussian kernel and its criterion."""

from functools import partial

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from benchmarks import peers
from benchmarks.common import benchmark, header, on_unit_cube, row, sample, scores, timed, unit_box
from hrk_torch import ALM, HRK, Campaign, GeneralizedRationalKriging, OrdinaryKriging, problems
from hrk_torch.designs import latin_hypercube

MODELS = {  # the paper's "RK" is generalized rational kriging
    "OK": partial(OrdinaryKriging, kernel="gaussian"),
    "RK": partial(GeneralizedRationalKriging, kernel="gaussian"),
    "HRK": partial(HRK, kernel="gaussian", noise="unlikely"),  # as the other two, and the paper, take the runs
}
LINE = torch.linspace(0, 1, 400, dtype=torch.float64)[:, None]
oscillator = on_unit_cube(problems.Oscillator())


def panels(rows, columns):
    figure = Figure(figsize=(4 * columns, 3.2 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def draw_curve(axes, model, X, function, title):
    prediction = model.predict(LINE)
    axes.fill_between(LINE[:, 0], *(end[:, 0] for end in prediction.interval()), color="C3", alpha=0.2, lw=0)
    axes.plot(LINE, function(LINE), "k", LINE, prediction.mean, "C3", X, function(X), "C0.")
    axes.set_title(title)


def number(axes, points):
    for i, point in enumerate(points.tolist(), 1):
        axes.annotate(str(i), point, color="C0", ha="center", va="center")


def learn(name, function, X, steps, seed, **space):
    """Yield the campaign after the runs X, and after each step of Algorithm 2."""
    campaign = Campaign(
        **(space or {"bounds": unit_box(X.shape[1])}), n_initial=len(X), model=MODELS[name], acquisition=ALM, seed=seed
    )
    campaign.tell(X, function(X))
    for budget in range(len(X), len(X) + steps + 1):
        yield campaign.run(lambda x: function(x[None]), budget, progress=False)


def learning_curves(pair, title, designs, function, steps, test, **space):
    """Draw the median RMSE and interval score with their 5% and 95% quantiles, and print the last medians."""
    cells = []
    for name in ("OK", "HRK"):
        results = np.array(
            [
                [scores(c.model, *test(c))[:2] for c in learn(name, function, X, steps, seed, **space)]
                for seed, X in enumerate(designs)
            ]
        )
        low, middle, high = np.quantile(results, [0.05, 0.5, 0.95], axis=0)
        for k, (axes, label) in enumerate(zip(pair, ("RMSE", "interval score"), strict=True)):
            runs = len(designs[0]) + np.arange(steps + 1)
            axes.fill_between(runs, low[:, k], high[:, k], alpha=0.2)
            axes.plot(runs, middle[:, k], label=name)
            axes.set(title=title, xlabel="runs", ylabel=label, yscale="log")
        cells.append(middle[-1])
    pair[0].legend()
    row(title, *(cells[1] / cells[0]))


def function_curves(settings, pair, title, function, d, start, steps):
    designs = [latin_hypercube(start, unit_box(d), seed) for seed in settings.seeds()]
    test = sample(function, d, 1000, 9999)
    learning_curves(pair, title, designs, function, settings.pick(steps, 1), lambda _: test)


@benchmark
def hrk_oscillator(settings):
    """Figures 2 to 5, on the damped oscillator."""
    figure, axes = panels(2, 3)
    X = torch.linspace(0, 1, 10, dtype=torch.float64)[:, None]
    for (top, bottom), (name, build) in zip(axes.T, MODELS.items(), strict=True):
        model = build(X, oscillator(X)).fit()
        draw_curve(top, model, X, oscillator, name)
        bottom.plot(LINE, model.scale(LINE) / model.scale(LINE).max())
        bottom.set(ylabel="relative scale", ylim=(0, 1.05))
    settings.save(figure, "hrk_figure_2")

    figure, axes = panels(1, 2)
    cases = [(n, name) for n in (10, 20, 30, 40) for name in ("RK", "HRK")]
    fits = ([MODELS[name](*sample(oscillator, 1, n, seed)).fit() for seed in settings.seeds()] for n, name in cases)
    results = np.array([[scores(model, LINE, oscillator(LINE)) for model in models] for models in fits])
    for k, label in enumerate(("RMSE", "interval score")):
        axes[0, k].boxplot(results[..., k].T, tick_labels=[f"{name}\n{n}" for n, name in cases])
        axes[0, k].set(ylabel=label, yscale="log")
    settings.save(figure, "hrk_figure_3")
    header("runs", "median RMSE, HRK / RK", "interval score")
    for (n, _), ratios in zip(cases[::2], np.median(results[1::2], 1) / np.median(results[::2], 1), strict=True):
        row(n, *ratios[:2])

    figure, axes = panels(1, 2)
    for panel, name in zip(axes[0], ("RK", "HRK"), strict=True):
        *_, campaign = learn(name, oscillator, torch.linspace(0.1, 0.9, 5, dtype=torch.float64)[:, None], 10, 0)
        draw_curve(panel, campaign.model, campaign.X[:5], oscillator, name)
        number(panel, torch.cat([campaign.X, campaign.Y], -1)[5:])
        print(f"{name} put {int((campaign.X[5:] < 0.25).sum())} of 10 runs below 0.25")
    settings.save(figure, "hrk_figure_4")

    figure, axes = panels(1, 3)
    header("problem", "last median RMSE, HRK / OK", "interval score")
    function_curves(settings, axes[0, :2], "Oscillator", oscillator, 1, 10, 25)
    data = {n: sample(oscillator, 1, n, 0) for n in settings.pick((10, 50, 100, 200), (10,))}
    for name in ("OK", "HRK"):
        axes[0, 2].plot(
            data.keys(),
            [timed(lambda X, Y, name=name: MODELS[name](X, Y).fit(), *d, repeats=3)[1] for d in data.values()],
            "o-",
            label=name,
        )
    if settings.deep_gp:
        sizes = list(data)[:3]
        axes[0, 2].plot(sizes, [peers.deep_gp(settings, *data[n], LINE[:2])[0] for n in sizes], "o-", label="deep GP")
    axes[0, 2].set(xlabel="runs", ylabel="seconds to fit", yscale="log")
    axes[0, 2].legend()
    settings.save(figure, "hrk_figure_5")


@benchmark
def hrk_functions(settings):
    """Figures 6 and 7, on the test functions."""
    figure, axes = panels(1, 2)
    surface, grid = on_unit_cube(problems.GramacyLee()), torch.cartesian_prod(LINE[::7, 0], LINE[::7, 0])
    for panel, name in zip(axes[0], ("OK", "HRK"), strict=True):
        campaign = Campaign(unit_box(2), model=MODELS[name], acquisition=ALM, seed=0)
        campaign.run(surface, settings.pick(50, 21), progress=False)
        panel.tricontourf(*grid.T, surface(grid)[:, 0], 15, cmap="BrBG", alpha=0.5)
        panel.plot(*campaign.X[:20].T, "k.")
        number(panel, campaign.X[20:])
        panel.set_title(name)
    settings.save(figure, "hrk_figure_6")

    figure, axes = panels(3, 4)
    header("problem", "last median RMSE, HRK / OK", "interval score")
    names = "GramacyLee", "Cantilever", "OTLCircuit", "Piston", "DettePepelyshev", "Borehole"
    for pair, name in zip(axes.reshape(-1, 2), settings.pick(names, names[:1]), strict=False):
        problem = getattr(problems, name)()
        function_curves(settings, pair, name, on_unit_cube(problem), problem.dim, 10 * problem.dim, 30)
    settings.save(figure, "hrk_figure_7")


@benchmark
def hrk_sublimation(settings):
    """Figure 8, on an open stand-in for the paper's molecules."""
    (X, Y), (figure, axes) = problems.load_sublimation(), panels(1, 2)

    def among(points):
        return (X[:, None] == points).all(-1)

    def untried(campaign):
        rest = ~among(campaign.X).any(-1)
        return X[rest], Y[rest]

    header("problem", "last median RMSE, HRK / OK", "interval score")
    designs = [X[np.random.default_rng(seed).permutation(len(X))[:80]] for seed in settings.seeds()]
    learning_curves(
        axes[0],
        "Sublimation",
        designs,
        lambda P: Y[among(P).int().argmax(0)],
        settings.pick(55, 1),
        untried,
        candidates=X,
    )
    settings.save(figure, "hrk_figure_8")


@benchmark
def hrk_booster(settings):
    """Figure 9, on your own copy of the LGBB table, which must be a full grid. It is interpolated linearly."""
    if settings.lgbb is None:
        print("Skipped: pass --lgbb FILE.")
        return
    columns = ["mach", "alpha", "beta"]
    table = pd.read_csv(settings.lgbb, sep=r"[,\s]+", engine="python").rename(columns=lambda name: name.strip('"'))
    if missing := {*columns, "lift"} - set(table):
        raise SystemExit(f"{settings.lgbb} lacks the column(s) {sorted(missing)}.")
    lift, ticks = table.groupby(columns)["lift"].mean(), [np.unique(table[name]) for name in columns]
    if len(lift) != np.prod([len(t) for t in ticks]):
        raise SystemExit(
            f"{settings.lgbb} is not a full grid in {columns}. Use the filled-in table of the LGBB archive."
        )
    truth = RegularGridInterpolator(
        [(t - t[0]) / (t[-1] - t[0]) for t in ticks], lift.to_numpy().reshape([len(t) for t in ticks])
    )

    figure, axes = panels(1, 3)
    beta = ticks[2][np.abs(ticks[2] - 1).argmin()]
    axes[0, 0].contourf(*ticks[:2], lift.xs(beta, level="beta").unstack().T, 20)
    axes[0, 0].set(title=f"lift at beta = {beta:g}", xlabel="mach", ylabel="alpha")
    header("problem", "last median RMSE, HRK / OK", "interval score")
    function_curves(settings, axes[0, 1:], "Booster", lambda X: torch.tensor(truth(X.numpy()))[:, None], 3, 30, 40)
    settings.save(figure, "hrk_figure_9")
