import math
import pickle
import sys

import pytest
import torch
from botorch.exceptions import ModelFittingError

import hrk_torch as hrk
from hrk_torch import analysis
from tests.helpers import box, close, covers, design, fitted, line, normal, surface, tensor


def test_scores_by_hand():
    lower, upper, truth = [0, 0, 0], [[1], [1], [1]], tensor([0.5, -1, 1.5])
    assert analysis.rmse([0.5, 2, 5.5], truth) == pytest.approx(math.sqrt(25 / 3))
    assert analysis.coverage(lower, upper, truth) == pytest.approx(1 / 3)
    assert analysis.interval_score(lower, upper, truth, 0.9) == pytest.approx(1 + 20 * 1.5 / 3)
    assert analysis.proper_score([1], [4], [3]) == pytest.approx(-1 - math.log(4))
    with pytest.raises(ValueError, match=r"mean is \(2, 1\), truth is \(3, 1\)"):
        analysis.rmse([1, 2], truth)


X = line(17, 0, 0.8)
FIELD = 4 * X + X * torch.sin(5 * X) + 0.02 * normal(17, 1)


@pytest.mark.parametrize("kernel", ["gaussian", "rational_quadratic"])
@pytest.mark.parametrize("theta", [0.2, 0.5, 1.0])
def test_figure_9_the_rational_estimate_stays_nearer_least_squares(kernel, theta):
    options = {"kernel": kernel, "lengthscale": theta / math.sqrt(2), "noise_variance": 0.02**2}
    rational, ordinary = (
        analysis.calibrate(lambda x, eta: eta * x, X, FIELD, [1.0], discrepancy=kind, **options)
        for kind in ("rational", "ordinary")
    )
    assert abs(rational.parameters - 4) < abs(ordinary.parameters - 4)


def test_the_predictor_corrects_the_bias():
    result, grid = analysis.calibrate(lambda x, eta: eta * x, X, FIELD, [1.0]), line(50, 0, 0.8)
    truth, prediction = 4 * grid + grid * torch.sin(5 * grid), result.predict(grid)
    assert analysis.rmse(prediction.mean, truth) < 0.02 < analysis.rmse(result.parameters * grid, truth) / 10
    covers(*prediction.interval(), truth, least=0.8)


def decay(x, parameters):
    return parameters[0] * torch.exp(-parameters[1] * x[:, 0])


@pytest.mark.parametrize("discrepancy", ["rational", "ordinary"])
def test_a_nonlinear_model_is_recovered_within_its_standard_errors(discrepancy):
    x, truth, errors = line(30, 0, 400), tensor([2e3, 0.007]), []
    for seed in range(10):
        result = analysis.calibrate(
            decay, x, decay(x, truth) + 30 * normal(30, seed=seed), [1e3, 0.02], discrepancy=discrepancy
        )
        errors.append((result.parameters - truth) / result.standard_errors)
        assert (result.standard_errors < 0.1 * truth).all()
    assert torch.stack(errors).abs().max() < 3
    assert 0.4 < torch.stack(errors).square().mean().sqrt() < 1.3


def test_parameters_that_cannot_be_told_apart_are_refused():
    with pytest.raises(ModelFittingError, match="cannot tell the parameters apart"):
        analysis.calibrate(lambda x, p: (p[0] + p[1]) * x, X, FIELD, [1.0, 1.0])


def test_the_plots_show_the_model():
    model = hrk.HRK(X, FIELD).fit()
    x, y = analysis.plot_fit(model, names=["$cost_"]).axes[0].lines[0].get_data()
    close(y, model.predict(x).mean)
    assert [text.get_text() for text in analysis.plot_slice(fitted("hetgp")).axes[0].texts] == [
        str(i) for i in range(1, 15)
    ]
    close(analysis.plot_leave_one_out(fitted("hrk")).axes[0].lines[0].get_ydata(), fitted("hrk").leave_one_out().mean)
    campaign = hrk.Campaign(box(2), goal="maximize", n_initial=6, seed=0).run(surface, 9, progress=False)
    left, right = analysis.plot_progress(campaign).axes
    assert left.lines[1].get_ydata()[-1] == campaign.best[1]
    assert list(right.lines[0].get_xdata()) == [6, 7, 8, 9]
    with pytest.raises(ValueError, match="Use plot_slice"):
        analysis.plot_fit(fitted("hrk"))


def test_a_plot_without_matplotlib_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.delitem(sys.modules, "hrk_torch.analysis.fonts", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        analysis.plot_slice(fitted("hrk"))


@pytest.mark.parametrize("emulator", [hrk.HRK, hrk.HomGP])
def test_an_emulator_can_be_the_physics(emulator):
    runs = tensor([0.0, 2.0]) + tensor([400.0, 8.0]) * design(40)
    model = emulator(runs, torch.exp(-runs[:, 0] * runs[:, 1] / 1e3)).fit()

    def physics(x, rate):
        return model.predict(torch.cat([x, rate.expand(len(x), 1)], -1)).mean

    x = line(25, 20, 380)
    result = analysis.calibrate(physics, x, torch.exp(-x * 7e-3) + 0.005 * normal(25, 1), [4.0])
    assert abs(result.parameters - 7) < min(3 * result.standard_errors, 0.3)
    close(pickle.loads(pickle.dumps(result.predict(x))).interval()[0], result.predict(x).interval()[0], 0)
