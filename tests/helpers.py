import ctypes
import json
import multiprocessing
import subprocess
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from itertools import cycle
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import hrk_torch as hrk
from hrk_torch.designs import latin_hypercube
from hrk_torch.emulator.choosing import trials

DATA = Path(__file__).with_name("data")
# A server that has imported the package starts each child at once, and no threaded process is forked.
CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["hrk_torch.cli.analysing", "hrk_torch.cli.run", "tests.campaign.test_durability"])
THREADED_CLUSTER = {
    "n_workers": 2,
    "threads_per_worker": 1,
    "processes": False,
    "protocol": "tcp://",
    "host": "127.0.0.1",
    "dashboard_address": None,
}
RAW = {"input_transform": None, "outcome_transform": None}
EXACT = {
    "ordinary": hrk.OrdinaryKriging,
    "limit": hrk.LimitKriging,
    "rational": hrk.RationalKriging,
    "generalized": hrk.GeneralizedRationalKriging,
    "hrk": partial(hrk.HRK, noise="unlikely"),
    "shp": partial(hrk.SHP, draws=32),
}
NOISY = {
    "homgp": hrk.HomGP,
    "hetgp": hrk.HetGP,
    "homtp": hrk.HomTP,
    "hettp": hrk.HetTP,
    "hrk_constant": partial(hrk.HRK, noise="constant"),
    "hrk_varying": partial(hrk.HRK, noise="varying"),
    "generalized_varying": partial(hrk.GeneralizedRationalKriging, noise="varying"),
}
MODELS = EXACT | NOISY
EMULATORS = {"emulator": hrk.Emulator, "noisy_emulator": hrk.Emulator}
EVERY = MODELS | EMULATORS
# One model for each kind of `Process`, which is all that a criterion sees of it.
PROCESSES = ["hrk", "shp", "hettp", "emulator", "noisy_emulator"]
# The awkward units in which each model takes the slow tests.
FAR_FRAME_OF = dict(zip([*EVERY, "stock"], cycle(["tiny", "huge"])))


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def box(d):
    return tensor([[0.0] * d, [1.0] * d])


def design(n, d=2, seed=0):
    return latin_hypercube(n, box(d), seed)


def line(n, low=0.0, high=1.0):
    return torch.linspace(low, high, n, dtype=torch.float64)[:, None]


def normal(*shape, seed=0):
    values = torch.randn(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed), device="cpu")
    return values.to(torch.get_default_device())


def surface(X):
    return (torch.sin(7 * X[..., 0]) * torch.exp(-2 * X[..., 1]) + (X[..., 1] - 0.4).abs())[..., None]


def near_pairs(n):
    return torch.cat([line(n), line(n) + 1e-7])


def rough_wave(X):
    """A wave with a ripple too fine for any kernel, which `near_pairs` exposes."""
    return (5 * X).sin() + 0.05 * (1e10 * X * X).sin()


def is_noisy(name):
    return name in NOISY or name == "noisy_emulator"


def data(name, seed=0):
    """Exact runs, or for a noisy model replicates whose noise grows along the first input."""
    X = design(14, seed=seed)
    if not is_noisy(name):
        return X, surface(X)
    X = X.repeat(4, 1)[:-3]
    return X, surface(X) + 0.01 * 20 ** X[:, :1] * normal(len(X), 1, seed=seed)


@cache
def fitted(name):
    """A shared model: copy it before changing it."""
    return EVERY[name](*data(name)).fit()


@dataclass(frozen=True)
class Frame:
    """Units other than those of `data`: inputs are `low + width * x`, and outputs `unit * y`."""

    low: tuple
    width: tuple
    unit: float

    def at(self, X):
        return tensor(self.low) + tensor(self.width) * X

    @property
    def bounds(self):
        return self.at(box(2))

    def design(self, n, seed=0):
        return self.at(design(n, seed=seed))

    def surface(self, X):
        return self.unit * surface((X - tensor(self.low)) / tensor(self.width))

    def data(self, name, seed=0):
        X, Y = data(name, seed)
        return self.at(X), self.unit * Y

    @cache  # noqa: B019 (the frames live as long as the tests)
    def fitted(self, name):
        return EVERY[name](*self.data(name)).fit()


FRAMES = {
    "unit": Frame((0, 0), (1, 1), 1),
    "tiny": Frame((100, -7), (10, 0.5), 1e-9),
    "huge": Frame((-3e3, 0.2), (1e3, 0.05), 1e9),
}


@cache
def reference(name):
    return json.loads((DATA / f"{name}.json").read_text())


def close(actual, expected, tolerance=1e-8):
    """Assert that each value agrees to a share of its own size, or of the usual size if it is smaller than that."""
    actual, expected = (tensor(part).detach().cpu().squeeze() for part in (actual, expected))
    assert actual.shape == expected.shape
    sizes = expected.abs()
    usual = sizes[sizes > 0].median() if sizes.any() else 0.0
    excess = (actual - expected).abs() - tolerance * sizes.clamp_min(usual)
    assert (excess <= 0).all(), f"off by {((actual - expected).abs() / sizes.clamp_min(usual)).max():.2g}"


def close_to_largest(actual, expected, tolerance=1e-8):
    """Assert agreement to a share of the largest value. It is for estimates, whose error is as large near zero."""
    actual, expected = (tensor(part).detach().cpu().squeeze() for part in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * float(expected.abs().max()))


def covers(lower, upper, truth, least=0.9, widest=3.0):
    """Assert that 95% intervals hold enough, and are at most `widest` times as wide as their centres' errors need."""
    lower, upper, truth = (tensor(part).detach().flatten() for part in (lower, upper, truth))
    assert ((lower <= truth) & (truth <= upper)).double().mean() >= least
    assert (upper - lower).mean() <= widest * 2 * 1.96 * ((lower + upper) / 2 - truth).square().mean().sqrt()


def same_predictions(first, second, X, tolerance=1e-8):
    a, b = first.predict(X), second.predict(X)
    for field in ("mean", "variance", "noise_variance"):
        close(getattr(a, field), getattr(b, field), tolerance)


@contextmanager
def few_candidates():
    """Let an Emulator try only a few candidates, for time."""
    names = "bent", "linear", "gradients"
    with mock.patch.object(trials, "CANDIDATES", {name: trials.CANDIDATES[name] for name in names}):
        yield


def compiled(model, folder, **options):
    """Export a model as C, and return a function from points to their `3 x n x m` results and their n statuses."""
    path = folder / "my-delay.c"
    model.export(path, **options)
    flags = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-shared", "-fPIC"]
    subprocess.run(["cc", *flags, "-o", path.with_suffix(".so"), path, "-lm"], check=True)
    function = ctypes.CDLL(path.with_suffix(".so")).my_delay_predict
    function.argtypes = [np.ctypeslib.ndpointer(np.float64)] * 4

    def predict(X):
        points = np.array(tensor(X).tolist(), ndmin=2)
        results = np.empty((len(points), 3, model.num_outputs))
        statuses = [function(x, *own) for x, own in zip(points, results, strict=True)]
        return tensor(results).transpose(0, 1), statuses

    return predict


def hetgp_model(row):
    """Build the model of one row of hetgp.json, at its parameters."""
    ref = reference("hetgp")
    X, y, kind = tensor(ref["X"]), tensor(ref["y"]), row["model"]
    options = {"kernel": row["kernel"], "lengthscale": ref["lengthscale"], **RAW}
    if kind == "hetGP":  # log(lambda) is the smooth of delta, with the nugget g / replicates
        model = hrk.HetGP(X, y, nugget=1.0, **options)
        counts = (X[:, None] == tensor(ref["sites"])).all(-1).sum(0)
        noise, variance = model.noise_module, row["nu2"]
        noise.delta.data, noise.nugget = tensor(row["delta"]), row["g"] / counts.double()
        noise.lengthscale = tensor(row["noise_lengthscale"])
    elif kind == "homTP":  # g is absolute there
        variance = row["sigma2"]
        model = hrk.HomTP(X, y, nugget=row["g"] / variance, trend="zero", df=row["df"], **options)
    else:
        return hrk.HomGP(X, y, nugget=row["g"], trend="constant" if kind == "homGP" else "zero", **options).fit()
    model.covar_module.log_outputscale.data = tensor(variance).log()
    return model


def row_name(row):
    return f"{row['model']}-{row['kernel']}"
