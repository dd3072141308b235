"""A new goal, and a new kind of output, are each one class and one entry in a registry."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from scipy import stats

import hrk_torch as hrk
from hrk_torch.campaign.goals import registry as goals
from hrk_torch.campaign.goals.base import Goal, with_pending
from hrk_torch.campaign.proposing.step import Target
from hrk_torch.emulator.choosing import blocks
from hrk_torch.emulator.kinds import registry as kinds
from hrk_torch.emulator.kinds.scattered import Scattered
from hrk_torch.models.observations.random_runs import RandomDistribution, RandomRuns

pytestmark = pytest.mark.usefixtures("held_choices")


class Explore(Goal):
    def target(self, step):
        return Target(with_pending(hrk.ALM, step.model, self.waiting(step.history)))


@dataclass(frozen=True, kw_only=True)
class PoissonDistribution(RandomDistribution):
    def _noise(self, mean, variance):
        return mean

    def _run(self, mean, variance, score):
        return mean.new_tensor(stats.poisson.ppf(torch.special.ndtr(score), mean))

    def run_above(self, threshold):
        mean = self.moments(False)[0]
        return mean.new_tensor(stats.poisson.sf(threshold, mean))


class PoissonRuns(RandomRuns):
    is_discrete = True

    def distribution(self, latent, units, X):
        return PoissonDistribution(latent, units, X)


class Poisson(Scattered):
    name = "poisson"

    @classmethod
    def suits(cls, series):
        return series.declared.kind == "count"

    def observations(self):
        return PoissonRuns()


def test_a_new_goal_runs_a_campaign(monkeypatch):
    monkeypatch.setitem(goals.GOALS, "explore", Explore)
    campaign = hrk.Campaign({"load": (100, 900)}, goal="explore", n_initial=4, seed=0)
    campaign.tell({"load": [100, 150, 200, 250]}, [1.0, 1.4, 1.1, 0.3])
    assert campaign.ask()[0]["load"] > 600


def test_a_new_kind_is_predicted_saved_analysed_and_refused_for_export(monkeypatch, tmp_path):
    monkeypatch.setitem(kinds.KINDS, "poisson", Poisson)
    monkeypatch.setattr(blocks, "KINDS", {"poisson": Poisson} | kinds.KINDS)  # the first that suits is taken
    rng = np.random.default_rng(0)
    load = rng.uniform(100, 900, 150)
    fitted = hrk.Emulator({"load": load}, {"lost": rng.poisson(load / 100)}, outputs={"lost": hrk.Output("count")})
    fitted.fit().save(tmp_path / "lost.model")

    model = hrk.load(tmp_path / "lost.model")
    prediction = model.predict({"load": [500]})
    assert float(prediction.mean) == pytest.approx(5, rel=0.15)
    assert float(prediction.exceedance(7)) == pytest.approx(stats.poisson.sf(7, float(prediction.mean)))
    spread = hrk.analysis.propagate(model, {"load": 500}, observation_noise=True, samples=256).sd.value
    assert float(spread) == pytest.approx(5**0.5, rel=0.15)
    with pytest.raises(UnsupportedError, match="whose runs are PoissonRuns"):
        model.freeze()
