"""Runs with gradients: the algebra against a dense formula by autograd, and what users do with them."""

import shutil
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataWarning, UnsupportedError
from botorch.models.transforms import Log
from botorch.models.transforms.input import AppendFeatures
from torch.func import grad, jacrev, vmap

import hrk_torch as hrk
from hrk_torch.core import trends
from hrk_torch.core.kernels.correlations import CORRELATIONS
from hrk_torch.core.kernels.kernel import Stationary
from hrk_torch.core.kernels.maps import Bend
from hrk_torch.core.posterior import derivatives
from hrk_torch.core.posterior.prior import GradientModel, Prior, RationalDenominator
from hrk_torch.core.runs import Sites
from hrk_torch.core.solvers.gradients import GradientProcess
from tests.helpers import close, compiled, covers, design, normal, same_predictions, tensor
from tests.models.test_frozen import agrees

NAMES = ["p", "T", "gap"]
LOW, WIDTH = tensor([2e5, -40, 1e-4]), tensor([6e5, 90, 3e-4])


def response(x):
    u = (x - LOW) / WIDTH
    return 3e3 * torch.exp(torch.sin(3 * u[0] + u[1]) * (1 + u[1]) / 2 + 1.5 * (u[2] - 0.3) ** 2)


def runs(n, seed=0):
    X = LOW + WIDTH * design(n, 3, seed)
    return X, vmap(response)(X), vmap(grad(response))(X)


X, Y, G = runs(12)
TEST, TRUTH, _ = runs(200, seed=1)


def error(model):
    return float((model.predict(TEST).mean[:, 0] - TRUTH).square().mean().sqrt())


@cache
def fitted(kind, has_gradients=True):
    return kind(X, Y, gradients=G if has_gradients else None).fit()


# ----- the algebra

PROFILES = {
    "gaussian": lambda h: torch.exp(-h * h / 2),
    "rational_quadratic": lambda h: 1 / (1 + h * h / 2),
    "matern32": lambda h: (1 + 3**0.5 * h) * torch.exp(-(3**0.5) * h),
    "matern52": lambda h: (1 + 5**0.5 * h + 5 * h * h / 3) * torch.exp(-(5**0.5) * h),
    "blend": lambda h: (PROFILES["gaussian"](h) + PROFILES["matern32"](h)) / 2,
}


class Textbook:
    """Universal kriging on the values and the derivatives of `y = f beta + nu Z / d`, each covariance by autograd."""

    def __init__(self, name):
        self.sites = tensor([3.0, -7.0]) + tensor([2.0, 0.5]) * design(5)
        bend = Bend(tensor([4.0, -6.75]), tensor([2.0, 0.5]), tensor([0.9, -0.6]), tensor([0.5, 0.5]))
        shape = torch.zeros(CORRELATIONS[name].num_shape, dtype=torch.float64)
        kernel = Stationary(CORRELATIONS[name], tensor([1.1, 0.4]), shape, (bend,), tensor([[0.3], [-0.8]]))
        self.profile, self.weights = PROFILES[name], tensor([0.4, 0.1, 0.0, 0.7, 0.2, 0.3])
        exact = GradientModel(torch.eye(2, dtype=torch.float64), tensor(0.0), tensor(0.0), tensor([0.0, 0.0]))
        scale = RationalDenominator(self.sites, self.weights)
        self.prior = Prior(kernel, trends.linear, tensor(2.5), tensor(0.0), scale, gradients=exact)
        self.y, self.gradients = normal(5), normal(5, 2, seed=1)
        self.gradients[1, 0] = self.gradients[3] = torch.nan
        zeros = torch.zeros_like(self.y)
        self.process = GradientProcess.of(self.prior, Sites(self.sites, self.y, zeros, zeros, 5, self.gradients))

    def correlation(self, a, b):
        gap = self.prior.kernel.scaled(a[None]) - self.prior.kernel.scaled(b[None])
        return self.profile((gap.square().sum() + 1e-18).sqrt())

    def covariance(self, a, b):
        d = [self.weights[0] + vmap(self.correlation, (None, 0))(x, self.sites) @ self.weights[1:] for x in (a, b)]
        return 2.5 * self.correlation(a, b) / (d[0] * d[1])

    def predict(self, points, among):
        def with_derivatives(function):
            return lambda x, *more: torch.cat([function(x, *more)[..., None], jacrev(function)(x, *more)], -1)

        def pairs(function, first):
            return vmap(vmap(function, (None, 0)), (0, None))(first, self.sites)

        to_rows = with_derivatives(lambda b, a: self.covariance(a, b))
        K = pairs(with_derivatives(lambda a, b: to_rows(b, a)), self.sites).permute(0, 3, 1, 2).reshape(15, 15)
        k = pairs(lambda a, b: to_rows(b, a), points).flatten(1)
        F = vmap(with_derivatives(trends.linear))(self.sites).mT.flatten(0, 1)
        y = torch.cat([self.y[:, None], self.gradients], 1).flatten()
        kept = y.isfinite() & among.repeat_interleave(3)
        K, k, F, y = K[kept][:, kept], k[:, kept], F[kept], y[kept]
        system = torch.cat([torch.cat([K, F], 1), torch.cat([F.T, torch.zeros(3, 3)], 1)])
        right = torch.cat([k, trends.linear(points)], 1)
        solved = torch.linalg.solve(system, right.T)
        return solved[: len(y)].T @ y, vmap(self.covariance)(points, points) - (right * solved.T).sum(1)


@pytest.mark.parametrize("name", PROFILES)
def test_the_posterior_and_a_run_that_leaves_with_its_gradient_match_the_textbook(name):
    book = Textbook(name)
    points, every = book.sites.roll(1, 0).lerp(book.sites, 0.3), torch.ones(5, dtype=torch.bool)
    for ours, theirs in zip(book.process.moments(points), book.predict(points, every), strict=True):
        close(ours, theirs, 1e-5)
    without = book.predict(book.sites[1:2], torch.arange(5) != 1)
    for ours, theirs in zip(book.process.leave_one_out(), without, strict=True):
        close(ours[1], theirs, 1e-5)


@pytest.mark.parametrize("options", [{}, {"outcome_transform": Log(), "trend": "linear"}], ids=["plain", "log"])
def test_the_mean_has_the_given_gradients_in_the_users_units(options):
    model = hrk.HRK(X, Y, gradients=G, **options).fit() if options else fitted(hrk.HRK)
    points = X.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(model.predict(points).mean.sum(), points)
    close(slopes * WIDTH, G * WIDTH, 0.01)


def test_too_many_derivatives_are_projected_and_still_help(monkeypatch):
    monkeypatch.setattr(derivatives, "GRADIENTS", derivatives.GRADIENTS._replace(most_rows=24))
    model = hrk.OrdinaryKriging(X, Y, gradients=G).fit()
    assert model.process().count == 24
    assert error(model) < 0.7 * error(fitted(hrk.OrdinaryKriging, False))


# ----- using them


@pytest.mark.parametrize("kind", [hrk.Emulator, hrk.HRK, hrk.OrdinaryKriging])
def test_gradients_help_and_the_intervals_are_honest(kind):
    assert error(fitted(kind)) < 0.4 * error(fitted(kind, False))
    covers(*fitted(kind).predict(TEST).interval(), TRUTH)


@pytest.mark.parametrize("kind", [hrk.Emulator, hrk.HRK])
def test_paths_conditioning_criteria_and_files_all_know_of_them(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(hrk.Emulator, "is_cross_validated", False)
    model, points = fitted(kind), TEST[:6]
    prediction, paths = model.predict(points), model.sample_paths(400, seed=0)
    assert ((paths(points).mean(0) - prediction.mean).abs() < 0.3 * prediction.sd).all()
    assert ((paths(points).std(0) / prediction.sd - 1).abs() < 0.25).all()

    new, values, slopes = runs(2, seed=2)
    updated = model.condition_on_observations(new, values)
    steeper = model.condition_on_observations(new, values, gradients=slopes)
    assert (steeper.predict(new + 0.03 * WIDTH).sd < 0.6 * updated.predict(new + 0.03 * WIDTH).sd).all()
    for one in (model, updated, steeper):
        one.save(tmp_path / "model")
        same_predictions(hrk.load(tmp_path / "model"), one, points, 1e-4)

    criterion = hrk.IMSPE(model, points=points)
    before = hrk.IMSPE(updated, points=points).current
    close(criterion.criterion(new), before, 0.2 if kind is hrk.Emulator else 1e-4)  # a mixture's spread moves


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")
@pytest.mark.parametrize("kernel", [None, "matern52", "rational_quadratic"])
def test_the_frozen_module_and_the_c_agree(kernel, tmp_path, monkeypatch):
    monkeypatch.setattr(hrk.Emulator, "is_cross_validated", False)
    model = fitted(hrk.Emulator) if kernel is None else hrk.HRK(X, Y, gradients=G, kernel=kernel).fit()
    points, frozen = TEST[:8], model.freeze()
    agrees(model, points, vmap(frozen)(points), *frozen.interval(points))
    agrees(model, points, *compiled(model, tmp_path)(points)[0])


def test_frames_match_by_name_and_each_output_has_its_own():
    frame, outputs = pd.DataFrame(X.numpy(), columns=NAMES), {"lift": Y, "drag": -2 * Y}
    slopes = pd.DataFrame(G.numpy(), columns=NAMES)
    by_output = {"drag": -2 * slopes[["gap", "T"]], "lift": slopes[NAMES[::-1]]}
    expected = torch.stack([G, -2 * G], 1)
    expected[:, 1, 0] = torch.nan
    model = hrk.OrdinaryKriging(frame, outputs, gradients=by_output).fit()
    torch.testing.assert_close(model.dataset.jacobians, expected, equal_nan=True)
    same_predictions(model.subset_output([0]), fitted(hrk.OrdinaryKriging), TEST, 1e-3)
    assert hrk.Emulator(frame, Y, gradients=slopes[NAMES[::-1]].add_prefix("d_")).dataset.gradients.equal(G)


def test_a_category_and_missing_values_go_with_gradients():
    frame = pd.DataFrame(X.numpy(), columns=NAMES).assign(alloy=["a", "b"] * 6)
    values = (Y * tensor([1.0, 1.1] * 6)).index_fill(0, torch.tensor(3), torch.nan)
    slopes = pd.DataFrame((G * tensor([1.0, 1.1] * 6)[:, None]).numpy(), columns=NAMES)
    with pytest.warns(InputDataWarning, match="no value in row"):
        model = hrk.Emulator(frame, values, gradients=slopes).fit()
    predicted = model.predict(pd.DataFrame(TEST.numpy(), columns=NAMES).assign(alloy="a")).mean[:, 0]
    assert (predicted - TRUTH).square().mean().sqrt() < 0.6 * error(fitted(hrk.Emulator, False))


MISTAKES = {
    "T": lambda G: G * tensor([1, -1, 1]),
    "gap": lambda G: G * tensor([1, 1, 1e3]),
    "p, T": lambda G: G[:, [1, 0, 2]],
    "p, T, gap": lambda G: G.std(0) * normal(*G.shape),
}


@pytest.mark.parametrize(("kind", "names"), [(hrk.Emulator, "T"), *((hrk.HRK, names) for names in MISTAKES)])
def test_gradients_that_contradict_the_values_are_named_and_do_no_harm(kind, names):
    X, Y, G = runs(20)
    frame = pd.DataFrame(X.numpy(), columns=NAMES)
    with pytest.warns(InputDataWarning, match=f"gradients of y in {names} contradict"):
        model = kind(frame, Y, gradients=MISTAKES[names](G)).fit()
    assert error(model) < 1.1 * error(kind(X, Y).fit())


def test_gradients_that_are_noise_are_set_aside_though_no_input_stands_out(monkeypatch):
    monkeypatch.setattr("hrk_torch.core.solvers.with_gradients.suspect_inputs", lambda *arguments: [])
    many, values, gradients = runs(30)
    noise = gradients.std(0) * tensor(np.random.default_rng(0).normal(size=(30, 3)))
    alone = error(hrk.HRK(many, values).fit())
    with pytest.warns(InputDataWarning, match="contradict the values"):
        assert error(hrk.HRK(many, values, gradients=noise).fit()) < 1.15 * alone
    assert error(hrk.HRK(many, values, gradients=gradients).fit()) < 0.5 * alone


def test_idle_and_linear_inputs_raise_no_alarm():
    U, T = design(25, 4), design(100, 4, seed=1)

    def plain(u):
        return torch.sin(4 * u[0]) * u[1] + 2 * u[2] + 0 * u[3]

    models = (hrk.HRK(U, vmap(plain)(U), gradients=G).fit() for G in (None, vmap(grad(plain))(U)))
    alone, with_gradients = ((model.predict(T).mean[:, 0] - vmap(plain)(T)).std() for model in models)
    assert with_gradients < 0.2 * alone


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        (hrk.HRK, {"gradients": G.T}, r"shape \(3, 12\). Pass \(12, 3\) or \(12, 1, 3\)"),
        (hrk.HRK, {"gradients": G.index_fill(0, torch.tensor(4), torch.inf)}, r"infinite in row\(s\) 4"),
        (hrk.Emulator, {"gradients": {"d_z": Y}}, "'d_z', which name no input"),
        (hrk.HRK, {"gradients": G, "kernel": "matern12"}, "need one of the kernels"),
        (hrk.HRK, {"gradients": G, "neighbors": 5}, "need an exact model"),
        (hrk.HomTP, {"gradients": G}, "takes no gradients"),
    ],
)
def test_what_cannot_be_used_is_refused(kind, options, words):
    with pytest.raises((ValueError, UnsupportedError), match=words):
        kind(X, Y, **options)


def test_a_transform_that_mixes_the_inputs_is_refused():
    mixing = AppendFeatures(f=lambda X: X.sum(-1)[..., None, None], transform_on_train=True)
    with pytest.raises(UnsupportedError, match="each transformed by themselves"):
        hrk.HRK(X, Y, input_transform=mixing, gradients=G)


@pytest.mark.parametrize("kind", [hrk.HomGP, hrk.HetGP])
def test_gradients_help_a_model_of_noisy_runs(kind, tmp_path):
    (X, Y, G), (test, truth, _) = runs(15), runs(100, 1)
    Y = Y + 0.05 * Y.std() * normal(15)
    model = kind(X, Y, gradients=G).fit()
    errors = [hrk.analysis.rmse(one.predict(test).mean, truth) for one in (model, kind(X, Y).fit())]
    assert errors[0] < 0.4 * errors[1]
    covers(*model.predict(test).interval(), truth)
    model.save(tmp_path / "model")
    same_predictions(hrk.load(tmp_path / "model"), model, test, 1e-6)
