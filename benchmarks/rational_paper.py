"""Figures 1 to 5, 8 and 9 of the rational kriging paper (Joseph 2025), with its nugget of 1e-6."""

import math

import numpy as np
import torch

from benchmarks.common import benchmark, header, on_unit_cube, row, sample, scores
from benchmarks.hrk_paper import LINE, draw_curve, panels
from hrk_torch import GeneralizedRationalKriging, OrdinaryKriging, RationalKriging, problems
from hrk_torch.analysis import calibrate

MODELS = {"OK": OrdinaryKriging, "RK": RationalKriging, "GRK": GeneralizedRationalKriging}
KERNELS = {"G": "gaussian", "RQ": "rational_quadratic"}


def beam(X):
    return -X * (1 - 2 * X**2 + X**3)


def gramacy_lee_1d(X):
    x = 0.5 + 2 * X
    return torch.sin(10 * math.pi * x) / (2 * x) + (x - 1) ** 4


def fit(name, kernel, X, function):
    return MODELS[name](X, function(X), kernel=kernel, nugget=1e-6).fit()


def random_design(n, d, seed):
    X = torch.tensor(np.random.default_rng(seed).random((n, d)))
    return (X - X.min()) / (X.max() - X.min()) if d == 1 else X


def simulate(settings, function, n, d, cases):
    """Return the RMSE, the interval score and the estimated mean for each case and seed, and the true mean."""
    (test, truth), results = sample(function, d, 1001, 9999), []
    for name, kernel in cases:
        models = [fit(name, kernel, random_design(n, d, seed), function) for seed in settings.seeds(50)]
        means = [float(m.outcome_transform.untransform(m.mean_module.coefficients.detach())[0]) for m in models]
        results.append([[*scores(m, test, truth)[:2], mean] for m, mean in zip(models, means, strict=True)])
    return np.array(results), float(truth.mean())


def compare(settings, name, functions):
    """Draw one row of boxplots for each function, and print the medians under the Gaussian kernel."""
    figure, axes = panels(len(functions), 3)
    labels = [f"{model}\n{kernel}" for kernel in KERNELS for model in MODELS]
    for three, (title, (function, n, d)) in zip(axes, functions.items(), strict=True):
        results, true_mean = simulate(settings, function, n, d, [(m, k) for k in KERNELS.values() for m in MODELS])
        for k, (panel, label) in enumerate(zip(three, ("RMSE", "interval score", "estimated mean"), strict=True)):
            panel.boxplot(results[..., k].T, tick_labels=labels, showfliers=False)
            panel.set(title=title, ylabel=label)
        three[2].axhline(true_mean, color="C3")
        row(title, *np.median(results[:3, :, 0], 1), *np.median(np.abs(results[:3, :, 2] - true_mean), 1))
    settings.save(figure, name)


@benchmark
def rational_kriging(settings):
    """Figures 1 to 5 and 8. The Buhmann function is left out, since the paper does not give its formula."""
    figure, axes = panels(1, 3)
    even = torch.linspace(0, 1, 11, dtype=torch.float64)[:, None]
    draw_curve(axes[0, 0], fit("OK", "gaussian", even, beam), even, beam, "Beam deflection")
    kernels = "gaussian", "matern12", "matern32"
    results, _ = simulate(settings, beam, 11, 1, [("OK", kernel) for kernel in kernels])
    for panel, k, label in ((axes[0, 1], 2, "estimated mean"), (axes[0, 2], 0, "RMSE")):
        panel.boxplot(results[..., k].T, tick_labels=kernels, showfliers=False)
        panel.set_ylabel(label)
    settings.save(figure, "rational_figure_1")

    (rough, rough_axes), (prior, prior_axes), wide = panels(1, 3), panels(1, 3), 2 * LINE - 0.5
    for left, right, name in zip(rough_axes[0], prior_axes[0], MODELS, strict=True):
        X = random_design(30, 1, 0)
        draw_curve(left, fit(name, "rational_quadratic", X, gramacy_lee_1d), X, gramacy_lee_1d, name)
        model = fit(name, "gaussian", even, beam)
        band = 2 * (model.scale(wide) / model.scale(even).mean())[:, 0]
        right.fill_between(wide[:, 0], -band, band, alpha=0.3)
        right.set(title=name, ylabel="95% prior band", ylim=(-6, 6))
    settings.save(rough, "rational_figure_2")
    settings.save(prior, "rational_figure_4")

    header("function", *(f"{name} RMSE" for name in MODELS), *(f"{name} error in the mean" for name in MODELS))
    compare(settings, "rational_figure_3", {"Beam": (beam, 11, 1)})
    rougher = {"Xiong": (on_unit_cube(problems.Xiong()), 30, 1), "Gramacy-Lee, one input": (gramacy_lee_1d, 30, 1)}
    compare(settings, "rational_figure_5", rougher)
    larger = settings.pick((problems.Borehole(), problems.Piston(), problems.OTLCircuit()), (problems.OTLCircuit(),))
    compare(settings, "rational_figure_8", {type(p).__name__: (on_unit_cube(p), 10 * p.dim, p.dim) for p in larger})


@benchmark
def rational_calibration(settings):
    """Figure 9: the slope of `eta x`, fitted to `4 x + x sin(5 x)`, across the discrepancy's lengthscales."""
    X = torch.linspace(0, 0.8, 17, dtype=torch.float64)
    y = 4 * X + X * torch.sin(5 * X) + 0.02 * torch.tensor(np.random.default_rng(0).standard_normal(17))
    least_squares, thetas = float(X @ y / (X @ X)), np.linspace(0.1, 1, settings.pick(10, 2))
    figure, axes = panels(1, 2)
    header(
        "kernel", "discrepancy", "least estimate", "greatest", f"mean distance from least squares, {least_squares:.2f}"
    )
    for panel, kernel in zip(axes[0], KERNELS.values(), strict=True):
        for discrepancy in ("ordinary", "rational"):
            options = {"discrepancy": discrepancy, "kernel": kernel, "noise_variance": 0.02**2}
            fits = (
                calibrate(lambda x, eta: eta * x, X, y, [1.0], lengthscale=t / math.sqrt(2), **options) for t in thetas
            )
            estimates = np.array([float(result.parameters) for result in fits])
            panel.plot(thetas, estimates, label=discrepancy)
            row(kernel, discrepancy, estimates.min(), estimates.max(), np.abs(estimates - least_squares).mean())
        panel.axhline(least_squares, color="C3", linestyle=":", label="least squares")
        panel.set(title=kernel, xlabel="theta", ylabel="estimate of eta")
        panel.legend()
    settings.save(figure, "rational_figure_9")
