"""Many outputs, through a basis."""

from functools import cache

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.sampling import SobolQMCNormalSampler

import hrk_torch as hrk
from hrk_torch.analysis import coverage, rmse
from tests.helpers import DATA, FRAMES, close, covers, design, few_candidates, line, normal, same_predictions

FRAME, TIME = FRAMES["huge"], line(40).T
X, TEST = design(25), design(200, seed=1)


def pulse(U):
    return 1e6 * ((1 + U[:, 1:]) * (-((TIME - 0.3 - 0.4 * U[:, :1]) / 0.2).square()).exp() - 0.2)


@cache
def model():
    return hrk.Emulator(FRAME.at(X), pulse(X)).fit()


def test_a_travelling_pulse_shares_a_basis_and_is_predicted_honestly():
    prediction, truth = model().predict(FRAME.at(TEST)), pulse(TEST)
    assert "principal components of the outputs" in repr(model())
    assert rmse(prediction.mean, truth) < 0.01 * truth.std()
    covers(*prediction.interval(observation_noise=True), truth, least=0.9)


def test_what_the_basis_leaves_out_is_counted():
    def rough(U, seed):  # no component can predict its second term
        return U[:, :1] * TIME + 0.05 * normal(len(U), 40, seed=seed)

    exact, noisy = (hrk.Emulator(X, rough(X, 0), noisy=noisy).fit().predict(TEST) for noisy in (False, True))
    for prediction in (exact, noisy):
        assert 0.92 < coverage(*prediction.interval(observation_noise=True), rough(TEST, 1)) < 0.99
    covers(*noisy.interval(), TEST[:, :1] * TIME, least=0.9)
    close(noisy.noise_variance.mean().sqrt(), 0.05, 0.15)


def test_curves_that_span_decades_share_their_logarithms():
    def decay(U):
        return (1 + U[:, 1:]) * (-(2 + 10 * U[:, :1]) * (0.2 + TIME)).exp()

    fitted = hrk.Emulator(X, decay(X)).fit()
    assert "logarithms" in repr(fitted)
    assert (fitted.predict(TEST).median / decay(TEST) - 1).abs().max() < 0.01


def test_outputs_with_nothing_in_common_are_fitted_apart():
    x = line(30)
    assert "principal" not in repr(hrk.Emulator(x, (x * line(16, 2, 40).T + 9 * normal(16)).sin()).fit())


def test_samples_paths_and_sums_agree_on_how_outputs_move_together():
    points, weights = FRAME.at(TEST[:3]), (TIME[0] - 0.5).abs().lt(0.07).double()
    posterior = model().posterior(points)
    of_sum = model().posterior(points, posterior_transform=ScalarizedPosteriorTransform(weights)).variance[:, 0]
    for values in (posterior.rsample(torch.Size([600])), model().sample_paths(600, seed=0)(points)):
        assert (values.std(0) / posterior.variance.sqrt() - 1).abs().max() < 0.2
        assert ((values @ weights).var(0) / of_sum - 1).abs().max() < 0.3
    assert (of_sum / (posterior.variance @ weights)).max() > 1.5  # which would be 1 for independent outputs
    one = model().posterior(points[:, None], output_indices=[20])
    close(SobolQMCNormalSampler(torch.Size([1024]))(one).std(0), posterior.variance[:, 20].sqrt(), 0.15)


@pytest.mark.parametrize("outputs", [list(range(40)), [3, 30], [20]])
def test_any_of_the_outputs_predict_as_they_did_and_can_be_saved(outputs, tmp_path):
    part, points = model().subset_output(outputs), FRAME.at(TEST[:5])
    close(part.predict(points).mean, model().predict(points).mean[:, outputs], 1e-6)
    close(part.predict(points).variance, model().predict(points).variance[:, outputs], 1e-6)
    assert part.posterior(points).rsample().shape == part.sample_paths(1)(points).shape == (1, 5, len(outputs))
    part.save(tmp_path / "curves")
    same_predictions(hrk.load(tmp_path / "curves"), part, points)


def test_a_stored_basis_predicts_the_pulse():
    close(hrk.load(DATA / "model-v2-curves.model").predict(FRAME.at(TEST)).mean, pulse(TEST), 0.03)


def test_conditioning_takes_whole_curves(tmp_path):
    new = 1.2 * torch.ones(1, 2, dtype=torch.float64)
    before, after = model(), model().condition_on_observations(FRAME.at(new), pulse(new))
    errors = [rmse(one.predict(FRAME.at(new)).mean, pulse(new)) for one in (before, after)]
    assert errors[1] < 0.7 * errors[0]
    after.save(tmp_path / "curves")
    close(hrk.load(tmp_path / "curves").predict(FRAME.at(TEST)).mean, after.predict(FRAME.at(TEST)).mean, 1e-5)
    one = before.subset_output([20])
    with pytest.raises(UnsupportedError, match="Condition the whole model"):
        one.condition_on_observations(FRAME.at(new), pulse(new)[:, 20])
    criterion = hrk.ALM(one, X_pending=FRAME.at(new))
    assert criterion(FRAME.at(new)[None]) < hrk.ALM(one)(FRAME.at(new)[None])


def test_left_out_errors_are_those_of_a_fit_to_the_other_runs():
    def waves(X):
        return (9 * X[:, :1]).sin() * TIME + (5 * X[:, 1:]).cos() * TIME**2

    X = design(30)
    with few_candidates():
        model = hrk.Emulator(X, waves(X)).fit()
        ratio = rmse(model.leave_one_out().mean, waves(X)) / rmse(model.predict(TEST[:, :2]).mean, waves(TEST))
    assert 0.7 < ratio < 4  # a run that is left out leaves twice the gap


def test_a_point_at_which_every_curve_is_zero_is_predicted_so():
    X = 1 + design(16)
    Y = (3 * TIME * X[:, :1]).sin() + X[:, 1:] * TIME
    Y[:, 0] = 0.0
    with few_candidates():
        lower, upper = hrk.Emulator(X, Y).fit().predict(1 + design(5, seed=1)).interval()
    assert max(lower[:, 0].abs().max(), upper[:, 0].abs().max()) < 1e-5
