"""How quickly a fitted Emulator answers: predictions, gradients and exports."""

import ctypes
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from benchmarks.browser import find_browser, open_browser
from benchmarks.common import benchmark, header, row, timed
from hrk_torch import HRK, Emulator, designs, problems

CALLS = 200
LOOP = """
#include "model.c"
void repeat(const double *x, int count)
{
    double y[3];
    for (int i = 0; i < count; i++) model_predict(x + i * INPUTS, y, y + 1, y + 2);
}
"""


def runs(problem, n, seed=0):
    X = designs.latin_hypercube(n, problem.bounds, seed)
    return X, problem(X)


class Kinked:
    """A response that no candidate suits, so that the mixture is as large as it gets."""

    bounds = torch.tensor([[1.0] * 5, [3.0] * 5], dtype=torch.float64)

    def __call__(self, X):
        return (X[:, 0] * X[:, 1]).minimum(X[:, 2] + X[:, 3] + X[:, 4].sqrt()) + (X[:, 0] - X[:, 4]).abs()


def in_c(model, X):
    """Return the seconds of one call of the exported function."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model.export(folder / "model.c")
        (folder / "loop.c").write_text(LOOP)
        subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-o", "loop.so", "loop.c", "-lm"], cwd=folder, check=True)
        repeat = ctypes.CDLL(folder / "loop.so").repeat
        repeat.argtypes = [np.ctypeslib.ndpointer(np.float64, flags="C"), ctypes.c_int]
        return timed(repeat, X.contiguous().numpy(), len(X), repeats=5)[1] / len(X)


def with_gradient(model, x):
    x = x.clone().requires_grad_()
    posterior = model.posterior(x)
    return torch.autograd.grad((posterior.mean + posterior.variance).sum(), x)


def ratio(ours, theirs, repeats):
    """Time two functions in turn, so that both meet the same machine."""
    pairs = [(timed(ours)[1], timed(theirs)[1]) for _ in range(repeats + 1)][1:]
    return float(np.divide(*np.median(pairs, 0)))


def interval(model, X):
    return model.predict(X).interval()


@benchmark
def prediction_time(settings):
    """An Emulator of 100 runs, over scikit-learn's predict(return_std=True); and its gradient, over HRK's."""
    header("function", "candidates", "one point", "30,000 points", "freeze", "C", "gradient")
    for problem in settings.pick(
        [problems.Cantilever(), problems.Piston(), problems.Borehole(), Kinked()], [problems.Xiong()]
    ):
        X, y = runs(problem, settings.pick(100, 12))
        many = runs(problem, settings.pick(30_000, CALLS), 1)[0]
        model, plain, x = Emulator(X, y).fit(), HRK(X, y).fit(), many[:1]
        kernel = ConstantKernel() * RBF(np.ptp(X.numpy(), axis=0))
        peer = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True, optimizer=None).fit(X.numpy(), y.numpy())
        one, calls = partial(peer.predict, x.numpy(), return_std=True), settings.pick(CALLS, 2)
        row(
            type(problem).__name__,
            len(model.choices().candidates),
            ratio(partial(interval, model, x), one, calls),
            ratio(partial(interval, model, many), partial(peer.predict, many.numpy(), return_std=True), 3),
            ratio(partial(model.freeze(), x), one, calls),
            in_c(model, many[:CALLS]) / timed(one, repeats=calls)[1],
            ratio(partial(with_gradient, model, x), partial(with_gradient, plain, x), calls),
        )


MOVE = """async (notch) => {
    const slider = document.querySelector("input[type=range]");
    await new Promise(requestAnimationFrame);
    const start = performance.now();
    slider.value = notch;
    slider.dispatchEvent(new Event("input"));
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
    return performance.now() - start;
}"""


@benchmark
def explorer_time(settings):
    """The explorer of 100 runs, eight inputs and three outputs: its size, and how soon a move is painted."""
    if find_browser() is None:
        print("Skipped: install Chromium.")
        return
    X, y = runs(problems.Borehole(), settings.pick(100, 12))
    U = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    model = Emulator(X, torch.stack([y, Kinked()(1 + 2 * U), (3 * U.sum(-1) * U[:, 0]).sin()], -1)).fit()
    settings.out.mkdir(parents=True, exist_ok=True)
    model.export(path := settings.out.absolute() / "explorer.html")
    with open_browser() as browser:
        page = browser.new_page(viewport={"width": 1400, "height": 1000})
        page.goto(path.as_uri())
        times = [page.evaluate(MOVE, notch) for notch in range(0, 200, settings.pick(5, 100))]
    candidates = sum(int((one.weight > 0).sum()) for one in model.choices().candidates.values())
    header("candidates in all", "MB", "milliseconds: median", "at worst")
    row(candidates, path.stat().st_size / 1e6, float(np.median(times)), max(times))
