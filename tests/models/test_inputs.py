"""Inputs that break Gaussian process software."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.transforms import Log, Normalize
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import hrk_torch as hrk
from tests.helpers import (
    EVERY,
    EXACT,
    MODELS,
    NOISY,
    box,
    close,
    close_to_largest,
    covers,
    data,
    design,
    fitted,
    line,
    near_pairs,
    rough_wave,
    same_predictions,
    surface,
    tensor,
)

POINTS = design(9, seed=8)
every_model = pytest.mark.parametrize("name", MODELS)
exact_models = pytest.mark.parametrize("name", EXACT)
may_collapse = pytest.mark.filterwarnings("ignore:SHP's importance sample")


@may_collapse
@exact_models
def test_a_steep_chirp_is_interpolated(name):
    X = line(200)
    y = torch.sin(60 * X**4)
    model = EXACT[name](X, y).fit()
    close(model.predict(X).mean, y, 1e-3)
    assert model.predict(line(777)).variance.isfinite().all()


@pytest.fixture(scope="module")
def bowl():
    campaign = hrk.Campaign(box(2), goal="minimize", n_initial=6, seed=0)
    return campaign.run(lambda x: (x - 0.3).square().sum(), 66, progress=False)


@may_collapse
@every_model
def test_points_that_cluster_at_a_minimum(name, bowl):
    assert bowl.best[1] < 1e-6
    model = MODELS[name](bowl.X, bowl.Y).fit()
    close_to_largest(model.predict(bowl.X).mean, bowl.Y, 1e-2)


def test_a_raised_nugget_is_visible():
    X = torch.cat([line(30), line(30)[4:5] + 1e-9])
    y = (20 * X).sin()
    y[-1] += 0.05
    model = hrk.HRK(X, y).fit()
    assert model.nugget > 1e-6
    assert f"nugget={float(model.nugget):.3g}" in repr(model)
    close(model.predict(line(99)).mean, (20 * line(99)).sin(), 0.05)


@pytest.mark.parametrize("model_class", [hrk.OrdinaryKriging, hrk.HRK])
def test_intervals_for_a_run_hold_the_roughness_that_a_raised_nugget_smooths(model_class):
    def outputs(X):
        return torch.cat([rough_wave(X), (5 * X).sin()], -1)

    X, points = near_pairs(40), design(400, seed=1)[:, :1]
    model = model_class(X, outputs(X)).fit()
    for prediction, truth in ((model.predict(points), outputs(points)), (model.leave_one_out(), outputs(X))):
        lower, upper = prediction.interval(observation_noise=True)
        covers(lower[:, 0], upper[:, 0], truth[:, 0], least=0.9)
        assert float(prediction.noise_variance[:, 0].mean()) == pytest.approx(0.05**2 / 2, rel=0.5)
        assert not prediction.noise_variance[:, 1].any()
    prediction = model.predict(points)
    close(model.posterior(points, observation_noise=True).variance, prediction.variance + prediction.noise_variance)
    rough = model.subset_output([0])
    sites = rough.transform_inputs(points)
    added = rough.likelihood(rough(sites), sites).variance - rough(sites).variance
    close(added * outputs(X)[:, 0].var(), prediction.noise_variance[:, 0], 1e-6)


@exact_models
def test_copies_are_merged_and_near_copies_survive(name):
    X, Y = data(name)
    same_predictions(
        EXACT[name](X[[*range(14), 3]], Y[[*range(14), 3]], outcome_transform=None).fit(),
        EXACT[name](X, Y, outcome_transform=None).fit(),
        POINTS,
    )
    X = torch.cat([X, X[3:4], X[5:6] + 1e-9])
    model = EXACT[name](X, surface(X)).fit()
    assert len(model.leave_one_out().mean) == 15
    close(model.predict(X).mean, surface(X), 1e-4)


@exact_models
def test_different_outputs_at_equal_inputs_are_refused(name):
    X, Y = data(name)
    with pytest.raises(ValueError, match=r'train_Y differs.*rows 3 and 14.*noise="constant"'):
        EXACT[name](torch.cat([X, X[3:4]]), torch.cat([Y, Y[3:4] + 1]), noise="none")
    with pytest.raises(ValueError, match="rows 3 and 14"):
        fitted(name).condition_on_observations(X[3:4], Y[3:4] + 1)


@every_model
@pytest.mark.parametrize(("n", "value"), [(1, 2.5), (2, 0.0), (9, 0.1), (9, -3e8)])
def test_a_constant_is_predicted_and_alm_still_explores(name, n, value):
    X = 0.5 * design(n)
    model = MODELS[name](X, torch.full((n, 1), value, dtype=torch.float64)).fit()
    prediction = model.predict(POINTS)
    assert (prediction.mean - value).abs().max() <= 1e-9 * (1 + abs(value))
    assert prediction.variance.isfinite().all()
    assert hrk.ALM(model)(tensor([[1.0, 1.0]])) > hrk.ALM(model)(X[:1]) + 1


@every_model
def test_two_rows_and_a_constant_column(name):
    for X in (design(2), torch.cat([design(12), torch.full((12, 1), 7.0)], -1)):
        prediction = MODELS[name](X, surface(X)).fit().predict(torch.cat([X, X + 0.05]))
        assert prediction.variance.isfinite().all()
        assert (prediction.mean[: len(X)] - surface(X)).abs().max() < (0.6 if name in NOISY else 1e-4)


@every_model
@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_do_not_matter(name, factor, shift):
    (X, Y), stretch = data(name), tensor([1e-3, 1e5])
    model = MODELS[name](X * stretch, Y * factor + shift).fit()
    posterior, expected = model.posterior(POINTS * stretch), fitted(name).posterior(POINTS)
    close((posterior.mean - shift) / factor, expected.mean, 1e-4)
    close(posterior.variance / factor**2, expected.variance, 1e-3)
    assert hrk.ALM(model)(POINTS[:, None] * stretch).argmax() == hrk.ALM(fitted(name))(POINTS[:, None]).argmax()


@every_model
def test_other_types_give_the_float64_result(name):
    X = (100 * design(12)).round()
    Y = (50 * surface(X / 100)).round()
    expected = MODELS[name](X, Y).fit()
    for other in (
        (X.float(), Y.float()),
        (X.long().numpy(), Y.int()[:, 0]),
        (pd.DataFrame(X.numpy()), pd.Series(Y[:, 0])),
    ):
        same_predictions(MODELS[name](*other).fit(), expected, 100 * POINTS, 1e-6)
    assert expected.posterior(X.float()).mean.dtype == torch.float64


def spoiled(values, row, value):
    values = values.clone()
    values[row] = value
    return values


X, Y = data("hrk")
REFUSALS = {
    r"train_X has NaN or infinity in row\(s\) 4": lambda: hrk.HRK(spoiled(X, 4, torch.nan), Y),
    r"train_Y has NaN or infinity in row\(s\) 2, 7": lambda: hrk.HetGP(X, spoiled(Y, [2, 7], torch.inf)),
    "train_X has 14 rows but train_Y has 13": lambda: hrk.HRK(X, Y[1:]),
    "train_X has no rows": lambda: hrk.HRK(X[:0], Y[:0]),
    "train_X must be a rectangular array of numbers": lambda: hrk.HRK([["a", 1]], [1]),
    "train_X has batch shape": lambda: hrk.HRK(X.repeat(2, 1, 1), Y.repeat(3, 1, 1)),
    r"train_Yvar is negative in row\(s\) 1": lambda: hrk.HRK(X, Y, spoiled(Y.abs(), 1, -1)),
    "train_Yvar has shape": lambda: hrk.HRK(X, Y, Y[1:].abs()),
    "train_Yvar gives the noise": lambda: hrk.HRK(X, Y, Y.abs(), noise="varying"),
    "SHP models exact runs": lambda: hrk.SHP(X, Y, Y.abs()),
    "after the outcome_transform": lambda: hrk.HRK(X, -Y.abs(), outcome_transform=Log()),
    "kernel='cubic' is unknown": lambda: hrk.HRK(X, Y, kernel="cubic"),
    "trend='cubic' is unknown": lambda: hrk.HRK(X, Y, trend="cubic"),
    "trend has 6 columns": lambda: hrk.HRK(X[:5], Y[:5], trend="quadratic"),
    "LimitKriging has only": lambda: hrk.LimitKriging(X, Y, trend="linear"),
    "noise='varying' is not allowed": lambda: hrk.HomGP(X, Y, noise="varying"),
    "lengthscale has shape": lambda: hrk.HRK(X, Y, lengthscale=[1, 2, 3]),
    "finite positive": lambda: hrk.HRK(X, Y, lengthscale=-1),
    "nugget=-1 is not allowed": lambda: hrk.HRK(X, Y, nugget=-1),
    "shrinkage=nan is not allowed": lambda: hrk.HRK(X, Y, shrinkage=float("nan")),
    "df=2 is not allowed": lambda: hrk.HomTP(X, Y, df=2),
    r"X has 3 column\(s\), but there are 2": lambda: fitted("hrk").predict(design(4, 3)),
    r"X has NaN or infinity in row\(s\) 1": lambda: fitted("hrk").predict(spoiled(X, 1, torch.nan)),
    "level=95 is not a probability": lambda: fitted("hrk").predict(X).interval(95),
    r"bounds are reversed.*column\(s\) 1": lambda: hrk.Campaign([[0, 1], [1, 0]]),
    "bounds are reversed": lambda: hrk.IMSPE(fitted("hrk"), box(2).flip(0)),
    "10,001 distinct rows, and the limit of an exact model is 10,000": lambda: hrk.SHP(line(10_001), line(10_001)),
    "2,000,001 distinct rows, and the limit is 2,000,000": lambda: hrk.HRK(line(2_000_001), line(2_000_001)),
    "SHP takes no neighbors": lambda: hrk.SHP(X, Y, neighbors=5),
    "neighbors=1 is not allowed": lambda: hrk.HRK(X, Y, neighbors=1),
    "neighbors=2500 would take far too long": lambda: hrk.HRK(line(3000), line(3000), neighbors=2500),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes())
        return result


def test_memory_stays_bounded_for_many_points():
    X, many = design(200, 6), design(100_000, 6)
    model = hrk.HRK(X, surface(X)).fit()
    with LargestTensor() as largest:
        prediction, variance = model.predict(many), model.posterior(many[:20_000]).variance
        hrk.ALM(model)(many[:20_000, None])
    assert largest.size < 10e6
    assert not prediction.mean.requires_grad
    close(variance[-5:], model.predict(many[19_995:20_000]).variance, 1e-4)


@exact_models
def test_conditioning_passes_through_the_new_point_in_raw_units(name):
    model = EXACT[name](10 * X, Y, input_transform=Normalize(2)).fit()
    new = tensor([[7.7, 2.2]])
    close(
        model.condition_on_observations(new, surface(new / 10) + 0.1).predict(new).mean, surface(new / 10) + 0.1, 1e-4
    )


def test_the_model_keeps_its_own_copy_and_takes_new_data():
    inputs = X.clone()
    model = EVERY["hrk"](inputs, Y).fit()
    inputs.zero_()
    same_predictions(model, fitted("hrk"), POINTS)
    model.set_train_data(POINTS, model.outcome_transform(surface(POINTS))[0][:, 0], strict=False)
    close(model.predict(POINTS).mean, surface(POINTS), 1e-6)


def test_no_global_state_changes():
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
        )

    before = state()
    for name in ("hrk", "shp", "hettp"):
        MODELS[name](*data(name)).fit().predict(POINTS).interval()
    hrk.Campaign(box(2), n_initial=5, model=hrk.OrdinaryKriging, acquisition=hrk.ALM, seed=0).run(
        surface, 7, progress=False
    )
    assert state() == before


cases = given(
    name=st.sampled_from(["ordinary", "limit", "rational", "generalized", "hrk"]),
    n=st.integers(3, 25),
    d=st.integers(2, 4),
    seed=st.integers(0, 1000),
)


@cases
def test_any_design_is_interpolated_with_positive_variances(name, n, d, seed):
    X = design(n, d, seed)
    prediction = EXACT[name](X, surface(X)).fit().predict(torch.cat([X, X + 1e-9, 3 * X - 1]))
    close(prediction.mean[:n], surface(X), 1e-3)
    assert (prediction.variance > 0).all()


@cases
def test_neither_the_order_of_rows_nor_the_units_matter(name, n, d, seed):
    X, points, order, unit = design(n, d, seed), design(5, d, 1), torch.randperm(n), 10.0 ** (seed % 17 - 8)
    expected = EXACT[name](X, surface(X)).fit().predict(points)
    shuffled = EXACT[name](unit * (X[order] + 3), surface(X[order]) / unit).fit().predict(unit * (points + 3))
    close(shuffled.mean * unit, expected.mean, 1e-3)
    close(shuffled.variance * unit**2, expected.variance, 1e-2)


@pytest.mark.parametrize("name", ["hrk", "shp", "hrk_varying"])
def test_inference_mode_leaves_a_model_that_still_has_gradients(name):
    model = MODELS[name](*data(name))
    with torch.inference_mode():
        model.fit().predict(POINTS)
    points = POINTS.clone().requires_grad_()
    gradients = [torch.autograd.grad(m.posterior(points).mean.sum(), points)[0] for m in (model, fitted(name))]
    close(*gradients)
