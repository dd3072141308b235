"""The work that makes people wait, counted and not timed."""

import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import torch

import hrk_torch as hrk
from hrk_torch.campaign.proposing.modeller import Modeller
from hrk_torch.emulator.choosing import selection, trials
from hrk_torch.emulator.fitter import Fitter

BOUNDS = torch.tensor([[200.0, -3.0, 0.01], [900.0, 5.0, 0.05]], dtype=torch.float64)


def wear(X):
    return (X[:, 0] / 150).sin() + (X[:, 1] - 1).abs().pow(1.5) / 4 + (120 * X[:, 2]).cos()


@pytest.fixture(scope="module")
def runs():
    X = hrk.designs.latin_hypercube(30, BOUNDS, 0)
    return X, wear(X)


@pytest.fixture(scope="module")
def model(runs):
    return hrk.Emulator(*runs).fit()


def spying(owner, name):
    return mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def test_folds_are_one_batch_and_give_the_errors_of_a_loop(runs):
    together, in_turn = (hrk.Emulator(*runs).fit() for _ in range(2))
    with spying(selection, "select") as select:
        summary = str(together)
    assert select.call_count == 1
    with mock.patch.object(Fitter, "_suits_one_batch", return_value=False):
        assert str(in_turn) == summary


def test_a_saved_model_is_printed_and_exported_without_a_fit(model, tmp_path):
    model.save(tmp_path / "wear.model")
    with spying(selection, "select") as select:
        loaded = hrk.load(tmp_path / "wear.model")
        assert str(loaded) == str(model)
        loaded.export(tmp_path / "wear.c")
    assert not select.called


def test_ridges_are_not_tried_where_a_sum_is_far_ahead(runs):
    with spying(trials.Trials, "_try") as attempt:
        hrk.Emulator(*runs).fit()
    tried = [call.args[1] for call in attempt.call_args_list]
    assert trials.CANDIDATES["additive"] in tried
    assert trials.CANDIDATES["linear_ridge"] not in tried


def test_a_noisy_campaign_fits_far_fewer_models_than_it_makes_runs():
    rng = np.random.default_rng(0)

    def simulator(x):
        return float((x[0] - 30) ** 2 / 100 + rng.normal(0, 0.5))

    campaign = hrk.Campaign([[10.0], [60.0]], goal="minimize", noisy=True, seed=0)
    with spying(Modeller, "for_proposal") as fit:
        campaign.run(simulator, 150, progress=False)
    assert len(campaign.X) == 150
    assert 5 < fit.call_count < 45
    assert len(campaign.X.unique()) < 75
    assert float(campaign.best[0][0]) == pytest.approx(30, abs=3)


def test_propagation_by_a_control_variate_agrees_with_whole_paths(model):
    found = hrk.analysis.propagate(model, samples=2**15)
    values = model.sample_paths(300, 1)(hrk.designs.latin_hypercube(4000, model.reader.space.box(BOUNDS.device), 1))
    assert float(found.mean.value) == pytest.approx(float(values.mean()), abs=0.02)
    assert float(found.sd.value) == pytest.approx(float(values.std(1).mean()), rel=0.03)
    assert float(found.quantile(0.95).value) == pytest.approx(float(values.quantile(0.95, 1).mean()), abs=0.06)


def test_predicting_imports_no_analysis_and_no_campaign():
    program = "import sys, hrk_torch.cli.modelling; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", program], check=True, capture_output=True, text=True).stdout.split()
    assert "hrk_torch.emulator" in modules
    assert not {"hrk_torch.analysis", "hrk_torch.campaign", "matplotlib"} & set(modules)
