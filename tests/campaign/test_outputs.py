"""Several outputs, constraints, failures, and taking runs back."""

import math

import numpy as np
import pytest
import torch

import hrk_torch as hrk
from hrk_torch.analysis import rmse
from hrk_torch.campaign.proposing import searches
from hrk_torch.campaign.proposing.region import region_about
from hrk_torch.core.likelihoods.probit import Probit
from hrk_torch.inputs.spaces.space import as_space
from tests.helpers import box, close, design, line, tensor

pytestmark = pytest.mark.usefixtures("held_choices")

SPACE = {"R": hrk.Real(1e2, 1e4, log=True), "V": (2, 12)}
LIMIT = {"goal": "maximize", "output": "gain", "constraints": {"power": (None, 0.02)}}


def circuit(run):
    return {"gain": run["V"] * 2000 / (2000 + run["R"]), "power": run["V"] ** 2 / run["R"]}


def campaign_of(**options):
    return hrk.Campaign(SPACE, **{"n_initial": 7, "seed": 0, **options})


def test_the_best_feasible_run_comes_near_the_known_optimum():
    campaign = campaign_of(**LIMIT).run(circuit, 14, progress=False)
    inputs, gain = campaign.best
    assert circuit(inputs)["power"] <= 0.02
    assert 0.99 * 10**0.5 < gain == circuit(inputs)["gain"] < campaign.Y[:, 0].max()  # at R = 2000, V = sqrt(40)
    assert torch.pdist(tensor([list(run.values()) for run in campaign.ask(3)]).log()).min() > 0


def test_with_no_feasible_run_it_says_so_and_looks_for_one():
    campaign, runs = campaign_of(**LIMIT, n_initial=4), [{"R": R, "V": V} for R in (100, 300) for V in (6, 11)]
    campaign.tell(runs, [circuit(run) for run in runs])
    with pytest.raises(ValueError, match="No run is feasible"):
        _ = campaign.best
    assert circuit(campaign.run(circuit, 10, progress=False).best[0])["power"] <= 0.02


def test_every_output_is_recorded_and_modelled_and_a_missing_one_loses_no_other(tmp_path):
    def patchy(run):
        return circuit(run) | ({"power": None} if run["V"] > 11 else {})

    with campaign_of(path=tmp_path / "runs.jsonl", n_initial=10) as campaign:
        campaign.run(patchy, 12, progress=False)
    campaign, test = campaign_of(path=tmp_path / "runs.jsonl"), [{"R": 1e3, "V": 5.0}, {"R": 3e3, "V": 9.0}]
    frame, prediction = campaign.to_frame(), campaign.model.predict(test)
    assert list(frame) == ["R", "V", "gain", "power", "run", "status", "message", "seed"]
    assert frame["gain"].notna().all()
    assert 0 < frame["power"].isna().sum() == (frame["V"] > 11).sum()
    assert campaign.model.output_names == ["gain", "power"]
    assert rmse(prediction.median / tensor([list(circuit(run).values()) for run in test]), torch.ones(2, 2)) < 0.03
    assert "power_mean" in prediction.to_frame()

    assert campaign.retry_failed() == frame["power"].isna().sum()
    campaign.run(lambda run: 1 / 0, 12, progress=False)  # a second try that fails takes nothing away
    assert campaign.to_frame()["gain"].equals(frame["gain"])
    campaign.retry_failed()
    assert campaign.run(circuit, 12, progress=False).Y.isfinite().all()
    assert isinstance(campaign.model, hrk.Emulator)
    assert campaign.model.output_names == ["gain", "power"]


def test_results_with_no_name_are_the_goals():
    campaign = campaign_of(**LIMIT)
    campaign.tell({"R": 500, "V": 3}, 2.4)
    campaign.tell({"V": [4], "R": [900]}, {"power": [0.017], "gain": [2.3]})
    assert campaign.to_columns()["gain"] == [2.4, 2.3]
    assert campaign.best == ({"R": 900, "V": 4}, 2.3)  # the first is not known to be feasible


def test_a_mended_wrapper_retries_its_failures_within_the_same_budget():
    campaign = campaign_of()
    with pytest.raises(RuntimeError, match="All of the last 3 runs failed"):
        campaign.run(lambda run: run["r"], 6, progress=False, patience=3)
    failed = [inputs for inputs, _ in campaign.failures]
    assert campaign.retry_failed() == 3
    assert campaign.run(circuit, 3, progress=False).to_frame()[["R", "V"]].to_dict("records") == failed
    assert not campaign.failures


def test_a_withdrawn_run_leaves_the_model_and_the_budget_but_not_the_journal(tmp_path):
    path = tmp_path / "runs.jsonl"
    with hrk.Campaign(box(1), n_initial=5, seed=0, path=path) as campaign:
        X = campaign.ask(6)
        campaign.tell(X[:5], X[:5] + tensor([[0], [0], [0], [0], [777]]))
        assert campaign.model.predict(X[4]).mean > 700
        campaign.withdraw(X[4:])
        with pytest.raises(ValueError, match="no run at row 1 of X"):
            campaign.withdraw(X[3:5])
        campaign.tell(X[4], X[4])
        close(campaign.model.predict(X[4]).mean, X[4], 1e-3)
    campaign = hrk.Campaign(box(1), path=path)
    assert (len(campaign.pending), len(campaign.run(lambda x: x, 6, progress=False).X)) == (0, 6)
    assert str(777 + float(X[4])) in path.read_text()


@pytest.mark.parametrize("write", ["{:.4f}".format, "{:.4g}".format, lambda x: np.float32(round(x, 4))])
def test_rounded_proposals_are_matched(write):
    campaign = hrk.Campaign(tensor([[0, 0.005, 1e3], [1, 0.05, 9e5]]), seed=0)
    X = tensor([[float(write(x)) for x in row] for row in campaign.ask(10).tolist()])
    campaign.tell(X, X[:, 0])
    assert not len(campaign.pending)
    assert torch.equal(campaign.X, X)


def test_a_point_that_is_only_near_a_proposal_is_another_run():
    campaign = hrk.Campaign({"x": (0, 1), "n": hrk.Integer(1, 1000)}, seed=0)
    campaign.add_pending({"x": 0.50004, "n": 503})
    campaign.tell([{"x": 0.5, "n": 500}, {"x": 0.500123, "n": 503}], [1.0, 2.0])
    assert len(campaign.pending) == 1


def test_a_probit_has_the_chances_that_importance_sampling_gives():
    X, x = line(7), tensor([[0.1], [0.6], [0.95]])
    has_label = tensor([0, 0, 1, 0, 1, 1, 1]).bool()
    probit = Probit(X, has_label)
    prior, both = probit.process.prior, torch.cat([X, x])
    covariance = prior.variance * prior.kernel(both[None], both[None])[0] + 300  # that stands for the flat mean
    latent = torch.randn(400_000, 10, dtype=torch.float64) @ torch.linalg.cholesky(covariance + 1e-9 * torch.eye(10)).T
    weights = torch.special.ndtr((2 * has_label - 1) * latent[:, :7]).prod(-1)
    close(torch.special.ndtr(probit.score(x)), weights @ torch.special.ndtr(latent[:, 7:]) / weights.sum(), 0.04)


def test_the_chance_of_failure_is_learnt_in_the_spaces_own_scales():
    space = SPACE | {"part": hrk.Categorical(["A", "B"])}
    campaign = hrk.Campaign(space, seed=0)
    X = hrk.designs.latin_hypercube(60, space, seed=0)
    assert campaign.failure_probability(X[:2]).tolist() == [[0.5], [0.5]]
    campaign.tell(X, torch.where(X[:, 0] < 250, math.nan, 1.0))
    chance = campaign.failure_probability({"R": [120, 600, 9e3], "V": [7, 7, 3], "part": ["A", "B", "A"]})
    assert chance[0] > 0.9
    assert (chance[1:] < 0.05).all()


def test_failures_that_strike_anywhere_rule_out_no_region():
    campaign, X = hrk.Campaign(box(2), seed=0), design(80)
    campaign.tell(X, torch.where(torch.rand(80) < 0.25, math.nan, 1.0))
    assert ((campaign.failure_probability(design(50, seed=1)) - 0.25).abs() < 0.2).double().mean() > 0.9


@pytest.mark.parametrize("goal", ["emulate", "minimize"])
def test_where_a_tenth_of_the_box_fails_at_most_a_tenth_of_the_adaptive_runs_do(goal):
    def simulator(x):
        return math.nan if x[0] < 0.1 else torch.sin(7 * x[1]) * torch.exp(-3 * x[0]) + (x[0] - 0.2).square()

    campaign = hrk.Campaign(box(2), goal=goal, seed=0).run(simulator, 50, progress=False)
    assert campaign.to_columns()["status"][20:].count("failed") <= 3


def test_noise_that_hides_the_response_does_not_stop_the_search_for_new_sites():
    rng = np.random.default_rng(1)
    campaign = hrk.Campaign(box(1), goal="minimize", noisy=True, seed=1)
    campaign.tell(line(10), 0.05 * line(10) + tensor([[1.0], [-1.0]] * 5))  # to a fit, this is noise and no more
    campaign.run(lambda x: math.sin(6 * x) + rng.normal(), 70, progress=False)
    assert len(campaign.X.unique()) > 20
    assert math.sin(6 * campaign.best[0]) < -0.7


REFUSALS = {
    "output and constraints need a space": lambda: hrk.Campaign(box(1), output="gain"),
    "constraints need goal": lambda: campaign_of(constraints={"power": (0, 1)}),
    "The constraint on 'p' is 3": lambda: campaign_of(goal="minimize", constraints={"p": 3}),
    r"The constraint on 'p' is \(2, 1\)": lambda: campaign_of(goal="minimize", constraints={"p": (2, 1)}),
    "Pass its name as output=": lambda: campaign_of(goal="minimize").run(circuit, 9, progress=False),
    "output 'log' is not one number": lambda: campaign_of().run(lambda run: {"a": 1, "log": "ok"}, 9, progress=False),
    "Y has the columns": lambda: hrk.Campaign(box(1)).tell([0.5], {"a": 1, "b": 2}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_named(message):
    with pytest.raises(ValueError, match=message):
        REFUSALS[message]()


def test_a_mistyped_output_stops_the_campaign_and_keeps_the_results():
    campaign = campaign_of(goal="maximize", output="gian")
    with pytest.raises(RuntimeError, match=r"no output 'gian' in the simulator's result, \{'gain'"):
        campaign.run(circuit, 50, progress=False, patience=4)
    assert len(campaign.X) == 4


@pytest.mark.parametrize("goal", ["emulate", "maximize"])
def test_a_small_discrete_space_is_run_once_over_even_where_it_fails(goal):
    def simulator(run):
        return math.nan if run["fins"] < 5 else run["fins"] + (run["alloy"] == "b")

    space = {"fins": hrk.Integer(2, 7), "alloy": hrk.Categorical(["a", "b"])}
    campaign = hrk.Campaign(space, goal=goal, n_initial=8, seed=0)
    with pytest.warns(UserWarning, match="stops short of its budget"):
        frame = campaign.run(simulator, 20, workers=2, progress=False).to_frame()
    assert len(frame) == len(frame.drop_duplicates(["fins", "alloy"])) == 12
    with pytest.raises(ValueError, match="Every point of the space has been tried"):
        campaign.ask()
    assert len(hrk.Campaign(space, noisy=True, seed=0).ask(14)) == 14


def test_the_trust_region_reaches_halfway_to_the_nearest_runs_on_each_inputs_own_scale():
    named = {"R": hrk.Real(1, 1e10, log=True), "fins": hrk.Integer(2, 5), "part": hrk.Categorical(["a", "b"])}
    space, runs = as_space(named), tensor([[10.0**k, 3, k % 2] for k in (9, 8, 8, 7, 6, 5, 4, 0)])
    low, high = space.from_unit(region_about(runs[0], runs, space))
    close([low[0], high[0]], [10**7.5, 1e10])  # half of the gap would be more than the most that it reaches
    low, _ = space.from_unit(region_about(runs[0], tensor([[10 ** (9 - k / 2), 3, 0] for k in range(9)]), space))
    close(low[0], 1e8)
    assert (low[1:].tolist(), high[1:].tolist()) == ([2, 0], [4, 1])
    low, high = space.from_unit(region_about(runs[0], runs[:1], space))
    assert 0.9e9 < low[0] < 1e9 < high[0] < 1.1e9
    assert (low[1:].tolist(), high[1:].tolist()) == ([2, 0], [4, 1])


def test_every_other_step_towards_an_optimum_is_near_the_best_run(monkeypatch):
    regions = []
    monkeypatch.setattr(searches, "region_about", lambda *args: regions.append(region_about(*args)) or regions[-1])
    campaign = campaign_of(**LIMIT).run(circuit, 11, progress=False)
    assert len(regions) == 2
    for x, (low, high) in zip(campaign.X[7::2], map(campaign.space.from_unit, regions), strict=True):
        assert ((low <= x) & (x <= high)).all()


def test_with_your_own_model_each_output_is_predicted_under_its_name(tmp_path):
    campaign = hrk.Campaign({"load": (100, 900)}, model=hrk.OrdinaryKriging, seed=0)
    load = torch.linspace(100, 900, 9, dtype=torch.float64)
    campaign.tell({"load": load}, {"sag": load.square() / 1e3, "cost": 3 * load})
    prediction = campaign.model.predict({"load": [450]})
    assert float(prediction["sag"].mean) == pytest.approx(202.5, rel=0.01)
    assert float(prediction["cost"].mean) == pytest.approx(1350, rel=0.01)
    with pytest.raises(ValueError, match=r"Save each of campaign\.model\.models"):
        campaign.model.save(tmp_path / "both.model")


def test_given_inputs_narrow_a_pool():
    pool = {"load": [100, 300, 500, 700], "day": [1, 2, 1, 2]}
    campaign = hrk.Campaign({"load": (100, 900), "day": hrk.Integer(1, 3)}, candidates=pool, seed=0)
    assert sorted(run["load"] for run in campaign.ask(2, at={"day": 2})) == [300, 700]
    with pytest.raises(ValueError, match="No candidate has"):
        campaign.ask(at={"day": 3})


def test_the_seconds_that_are_told_stand_for_a_fidelitys_costs():
    campaign = hrk.Campaign({"web": (2, 12), "mesh": hrk.Fidelity(["coarse", "fine"])}, seed=0)
    campaign.tell({"web": [3, 5, 7], "mesh": ["coarse", "coarse", "fine"]}, [1.0, 2.0, 3.0], seconds=[4, 6, 40])
    assert campaign._ledger.costs.of_level == [0.125, 1.0]
