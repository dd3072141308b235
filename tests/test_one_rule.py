"""Decisions that every part of the package must take alike."""

import shutil
from functools import cache

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.exceptions import BotorchWarning, InputDataWarning
from botorch.models.transforms import Log

import hrk_torch as hrk
from hrk_torch.campaign.proposing import searches
from hrk_torch.cli import main
from hrk_torch.models.files import storage
from tests.helpers import close, compiled, covers, design, few_candidates, line, normal, surface, tensor


def rough(X):
    """A deterministic simulator whose solver leaves a ripple."""
    return 2e3 + 100 * (X / 20).sin() + 5 * (1e6 * X).sin()


POINTS = 100 + 100 * design(200, 1, seed=1)


@cache
def of_rough_runs():
    X = 100 + 100 * design(70, 1)
    with few_candidates():
        return hrk.Emulator({"gap": X[:, 0]}, {"flow": rough(X)[:, 0]}).fit()


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_every_interval_of_a_rough_simulator_holds_its_new_runs(tmp_path, capsys):
    model = of_rough_runs()
    interval = torch.stack(model.predict(POINTS).interval())
    covers(*interval, rough(POINTS), widest=1.3)
    close(torch.stack(model.freeze().interval(POINTS)), interval)
    with few_candidates():
        close(compiled(model, tmp_path)(POINTS)[0][1:], interval)
    model.save(tmp_path / "flow.model")
    (tmp_path / "points.csv").write_text("\n".join(["gap", *map(repr, POINTS[:, 0].tolist())]))
    assert main(["predict", str(tmp_path / "flow.model"), str(tmp_path / "points.csv")]) == 0
    rows = [line.split(",") for line in capsys.readouterr().out.splitlines()[1:]]
    close(tensor([list(map(float, row[3:5])) for row in rows]).T, interval, 1e-6)


def test_runs_that_are_known_to_be_random_leave_their_noise_out_of_the_response():
    X = 100 + 100 * design(70, 1)
    with few_candidates():
        lower, upper = hrk.Emulator(X, rough(X), noisy=True).fit().predict(POINTS).interval()
    covers(lower, upper, 2e3 + 100 * (POINTS / 20).sin(), least=0.85, widest=2)


def test_a_model_of_an_earlier_release_keeps_its_intervals_until_it_is_fitted_again(tmp_path, monkeypatch):
    X = 100 + 100 * design(70, 1)
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", 3)
        hrk.OrdinaryKriging(X, rough(X)).fit().save(tmp_path / "old")
    hrk.load(tmp_path / "old").save(tmp_path / "again")
    model = hrk.load(tmp_path / "again")
    prediction = model.predict(POINTS)
    close(prediction.interval()[1] - prediction.mean, 1.959964 * prediction.sd, 1e-6)
    covers(*model.fit().predict(POINTS).interval(), rough(POINTS), widest=1.3)


def test_a_run_that_was_set_aside_stays_in_the_file_and_is_judged_again(tmp_path):
    X = design(30)
    Y = 5 + surface(X)
    Y[4] = 50.0
    with few_candidates():
        with pytest.warns(InputDataWarning, match=r"50 in row\(s\) 4, which the other runs contradict"):
            hrk.Emulator(X, Y, robust=True).fit().save(tmp_path / "model")
        model = hrk.load(tmp_path / "model")
        assert len(model.dataset.X) == 29
        model.robust = False
        model.fit_quietly()
    assert torch.equal(model.dataset.Y, Y)
    assert not model.dataset.omitted


def test_a_stored_model_opens_once_its_candidates_are_no_longer_tried(tmp_path, monkeypatch):
    model = of_rough_runs()
    with few_candidates():
        model.save(tmp_path / "model")
    monkeypatch.setattr("hrk_torch.emulator.words.summary.CANDIDATES", {})
    monkeypatch.setattr("hrk_torch.emulator.choosing.selection.CANDIDATES", {})
    loaded = hrk.load(tmp_path / "model")
    close(loaded.predict(POINTS).mean, model.predict(POINTS).mean)
    assert "smooth, with a" in str(loaded)


@pytest.mark.parametrize(
    "options",
    [
        {"goal": "minimize", "output": "cost", "constraints": {"wait": (None, 1.5)}},
        {"goal": {"cost": "minimize", "wait": "minimize"}},
    ],
    ids=["constraints", "front"],
)
def test_a_noisy_campaign_looks_ahead_whatever_its_goal(options, monkeypatch):
    found = []
    look_ahead = searches.look_ahead
    monkeypatch.setattr(searches, "look_ahead", lambda *given: found.append(look_ahead(*given)) or found[-1])
    x = line(8, 10, 20).repeat(2, 1)
    campaign = hrk.Campaign({"staff": (10, 20)}, noisy=True, n_initial=0, seed=0, **options)
    campaign.tell(x, {"cost": (x + 0.3 * normal(16, 1))[:, 0], "wait": (20 / x + 0.02 * normal(16, 1, seed=1))[:, 0]})
    with few_candidates():
        (run,) = campaign.ask()
    assert len(found[0].path) == 3
    assert run["staff"] == float(found[0].X)
    assert "constraints" not in options or run["staff"] == pytest.approx(20 / 1.5, abs=1)


def test_a_subclass_of_an_analytic_criterion_is_warned_of_a_skewed_posterior():
    class Mine(LogExpectedImprovement):
        def forward(self, X):
            return self.model.posterior(X).variance.sum((-2, -1))

    model = hrk.HRK(design(12), surface(design(12)).exp(), outcome_transform=Log()).fit()
    with pytest.warns(BotorchWarning, match="Mine takes the posterior for a Gaussian"):
        Mine(model, 0.0)(model.dataset.X[:1, None])
