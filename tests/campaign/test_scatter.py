"""Design under scatter, noisy answers, given inputs, target values and robust campaigns, against known optima."""

import json
import sys
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataWarning
from scipy import optimize, special, stats

import hrk_torch as hrk
from hrk_torch import Campaign, Categorical, Fidelity, Integer, Real, analysis
from hrk_torch.analysis.design.draws import WeightedDraws
from hrk_torch.cli import main
from hrk_torch.core.numerics.trust_region import descend
from tests.helpers import DATA, tensor

pytestmark = pytest.mark.usefixtures("held_choices", "quick_fits")

LOAD = stats.norm(46e3, 4e3)
BAR = {"area": Real(150, 500, relative_scatter=0.03, unit="mm²"), "load": LOAD}
LIGHTEST = {"goal": "minimize", "output": "mass", "constraints": {"stress": (None, 200)}}


def bar(run):
    return {"mass": 0.0078 * run["area"], "stress": run["load"] / run["area"]}


def bar_reliability(area, strength=200):
    return special.ndtr((strength * area - 46e3) / np.hypot(0.03 * strength * area, 4e3))


def lightest(reliability, strength=200):
    return optimize.brentq(lambda area: bar_reliability(area, strength) - reliability, 150, 600)


@cache
def bar_campaign():
    return Campaign(BAR, reliability=0.999, seed=0, **LIGHTEST).run(bar, 14, progress=False)


@cache
def bar_model():
    space = {"steel": Categorical(["S235", "S355"]), "load": (25e3, 70e3), "area": (120, 560)}
    X = hrk.designs.maxpro(36, space, 0)
    steel, load, area = X.T
    Y = {"mass": 0.0078 * area * (1 + 0.2 * steel), "stress": load / area / (1 + 0.5 * steel)}
    return hrk.Emulator(X, Y, space=space).fit()


def test_a_descent_finds_a_corner_between_curved_limits():
    def functions(U):
        x, y = U.T
        return torch.stack([1e4 * (x + 2 * y), 1e-3 * (x * y - 0.08), 0.5 - x], -1)

    found = descend(functions, tensor([0.9, 0.9]), tensor([0.0, 0.0]), 1e-4, 30)
    assert found.point.tolist() == pytest.approx([0.4, 0.2], abs=3e-3)
    assert not found.violation


@pytest.mark.parametrize("chance", [0.1, 1e-3, 1e-6])
def test_weighted_draws_give_a_far_quantile(chance):
    index = stats.norm.isf(chance)
    draws = WeightedDraws.plain(2048, 6, np.random.default_rng(0), torch.device("cpu"))
    draws = draws.towards(index, torch.full((6,), -index / 6**0.5, dtype=torch.float64))
    values = draws.scores.sum(-1)[None] / 6**0.5
    assert float((draws.near_quantile(values, chance) * values).sum()) == pytest.approx(-index, abs=0.03)


def test_the_lightest_reliable_bar():
    campaign = bar_campaign()
    design, mass = campaign.best
    assert list(design) == ["area"]
    assert design["area"] == pytest.approx(lightest(0.999), rel=0.005)
    assert mass == pytest.approx(0.0078 * design["area"], rel=1e-3)
    chance = campaign.chances["stress"]
    assert chance.lower - 1e-5 <= bar_reliability(design["area"]) <= chance.upper + 1e-5
    assert chance.upper - chance.lower < 4e-4
    assert "stress keeps its limits with a chance of 0.99" in repr(campaign.best)


def test_runs_go_near_the_limit_that_binds():
    campaign = bar_campaign()
    assert (campaign.Y[campaign.n_initial :, 1] - 200).abs().median() < 20


def test_the_report_has_the_design(tmp_path):
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        analysis.report(bar_campaign(), tmp_path / "page.html", output="stress")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "The best design" in page
    assert "mm²" in page
    assert "keeps its limits with a chance" in page


def test_a_model_answers_with_steps_and_categories():
    space = BAR | {"area": Real(150, 500, step=10, relative_scatter=0.03), "steel": Categorical(["S355", "S235"])}
    design = analysis.optimize(bar_model(), space, reliability=0.999, **LIGHTEST)
    assert design.inputs == {"area": 10 * np.ceil(lightest(0.999, 300) / 10), "steel": "S355"}


def test_a_model_answers_without_scatter():
    space = {"area": (150, 500), "load": 46e3, "steel": "S235"}
    design = analysis.optimize(bar_model(), space, **LIGHTEST)
    assert design.inputs["area"] == pytest.approx(230, rel=0.003)
    target = analysis.optimize(bar_model(), space, goal={"stress": 150})
    assert target.inputs["area"] == pytest.approx(46e3 / 150, rel=0.003)


def test_it_says_when_no_design_is_reliable_enough():
    with pytest.raises(ValueError, match=r"No design is known.*stress.*'area': 260"):
        analysis.optimize(
            bar_model(), {"area": (150, 260), "load": LOAD, "steel": "S235"}, reliability=0.999, **LIGHTEST
        )


@pytest.mark.parametrize("quantile", [None, 0.9])
def test_a_narrow_well_is_given_up_for_a_wide_one(quantile):
    def wells(run):
        x = run["gap"] * 1e3
        return -1.3 * np.exp(-((x - 2) ** 2) / 0.3) - np.exp(-((x - 7) ** 2) / 6)

    space = {"gap": Real(0, 0.01, scatter=stats.uniform(-0.001, 0.002))}
    campaign = Campaign(space, goal="minimize", quantile=quantile, seed=0).run(wells, 17, progress=False)
    assert campaign.best[0]["gap"] == pytest.approx(0.007, abs=2e-4)
    assert campaign.best[1] == pytest.approx(-0.947 if quantile is None else -0.874, abs=0.02)


def test_constraints_between_inputs_failures_and_workers():
    def simulator(run):
        if run["width"] > 36:
            raise RuntimeError("the mesh folds")
        return {"mass": run["width"] * run["depth"], "stress": 6e5 / (run["width"] * run["depth"] ** 2)}

    space = {"width": Real(5, 40), "depth": Real(10, 60, scatter=0.5)}
    campaign = Campaign(space, input_constraints=["depth <= 3 * width"], reliability=0.977, seed=0, **LIGHTEST)
    design = campaign.run(simulator, 18, workers=2, progress=False).best[0]
    depth = optimize.brentq(lambda depth: depth / 3 * (depth - 0.5 * stats.norm.ppf(0.977)) ** 2 - 3000, 10, 60)
    assert design["depth"] <= 3 * design["width"]
    assert design["width"] * design["depth"] == pytest.approx(depth**2 / 3, rel=0.02)


def test_a_fidelity():
    def simulator(run):
        outputs = bar(run)
        return outputs | {"stress": outputs["stress"] * (0.9 if run["mesh"] == "coarse" else 1)}

    space = BAR | {"mesh": Fidelity(["coarse", "fine"], costs=[1, 3])}
    campaign = Campaign(space, reliability=0.99, seed=0, **LIGHTEST).run(simulator, 11, progress=False)
    assert len(campaign.X) > 11
    assert campaign.best[0]["area"] == pytest.approx(lightest(0.99), rel=0.015)


def test_the_cheapest_staffing_that_meets_the_target_on_nine_days_in_ten():
    """Nine days in ten need 2.3 mean waits within 30, and so 8 staff."""

    def day(run, seed):
        return {
            "cost": 200 * run["staff"],
            "wait": np.random.default_rng(seed).exponential(13 * 1.5 ** (7.5 - run["staff"])),
        }

    options = {"output": "cost", "constraints": {"wait": (None, 30)}, "reliability": 0.9, "noisy": True}
    campaign = Campaign({"staff": Integer(3, 14)}, goal="minimize", seed=0, **options)
    for _ in range(4):
        runs = campaign.ask(75)
        campaign.tell(runs, [day(run, len(campaign.X) + i) for i, run in enumerate(runs)])
    assert campaign.best[0] == {"staff": 8}
    assert float(campaign.chances["wait"].value) == pytest.approx(stats.expon.cdf(30, scale=13 / 1.5**0.5), abs=0.04)


@pytest.mark.parametrize(
    ("space", "options", "words"),
    [
        (BAR, LIGHTEST, "reliability=0.999"),
        (BAR, LIGHTEST | {"reliability": 0.001}, "not that of failing"),
        (BAR, LIGHTEST | {"reliability": {"mass": 0.9}}, "one for each of stress"),
        (BAR, {"goal": "minimize", "reliability": 0.9}, "there are none"),
        ({"area": BAR["area"]}, {}, "need one goal"),
        ({"load": LOAD}, {"goal": "minimize"}, "nothing to design"),
        ({"x": (0, 1)}, {"goal": {"a": 440, "b": "minimize"}}, "only goal"),
        ([[0], [1]], {"robust": True}, "needs a space"),
    ],
)
def test_a_question_that_makes_no_sense_is_refused(space, options, words):
    with pytest.raises(ValueError, match=words):
        Campaign(space, **options)


def test_a_study_file_states_it(tmp_path, capsys):
    script = "import json,sys; a,f=map(float,sys.argv[1:]); print(json.dumps({'mass': 0.0078*a, 'stress': f/a}))"
    (tmp_path / "bar.toml").write_text(
        f"""
budget = 11
seed = 0
goal = "minimize"
reliability = 0.999
[inputs]
area = {{ low = 150, high = 500, relative_scatter = {{ distribution = "norm", scale = 0.03 }}, unit = "mm2" }}
load = {{ distribution = "norm", loc = 46e3, scale = 4e3 }}
[constraints]
stress = {{ high = 200 }}
[program]
command = {json.dumps([sys.executable, "-S", "-c", script, "{{area}}", "{{load}}"])}
[outputs]
mass = {{ key = "mass", low = 0, unit = "kg" }}
stress = {{ key = "stress" }}
"""
    )
    assert main(["run", str(tmp_path / "bar.toml")]) == 0
    printed = capsys.readouterr().out
    assert float(printed.split("area = ")[1].split()[0]) == pytest.approx(lightest(0.999), rel=0.01)
    assert "stress keeps its limits" in printed


def test_the_command_line_states_it(tmp_path, capsys):
    table = tmp_path / "runs.csv"
    campaign = bar_campaign()
    np.savetxt(table, np.c_[campaign.X, campaign.Y], delimiter=",", header="area,load,mass,stress", comments="")
    flags = "--response mass,stress --bounds area=150:500 load=2e4:8e4 --goal minimize --constraints stress=:200"
    flags += " --reliability 0.999 --scatter area=3% --uncertain load=norm:46e3:4e3"
    assert main(["suggest", str(table), *flags.split()]) == 0
    assert float(capsys.readouterr().err.split("area = ")[1].split()[0]) == pytest.approx(lightest(0.999), rel=0.01)


# ----- noisy answers


def test_a_noisy_winner_comes_with_its_interval_and_its_chances():
    rng = np.random.default_rng(0)
    x = np.linspace(100, 200, 40)
    campaign = Campaign({"x": (100, 200)}, goal="maximize", output="y", constraints={"z": (None, 150)}, noisy=True)
    campaign.tell(x[:, None], {"y": x / 10 + rng.normal(0, 1, 40), "z": x + rng.normal(0, 10, 40)})
    best = campaign.best
    lower, upper = best.interval
    assert lower < best[0]["x"] / 10 < upper < lower + 1.5
    assert 0.5 <= campaign.chances["z"].value < 0.99
    assert "95% interval" in repr(best)


def test_standard_errors_weigh_the_runs_and_survive_the_journal(tmp_path):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 10, 36)
    sd = np.tile([0.01, 3.0, np.nan], 12)
    y = (x - 4) ** 2 / 10 + np.nan_to_num(sd, nan=2.0) * rng.normal(size=36)
    options = {"goal": "minimize", "noisy": True, "path": tmp_path / "runs.jsonl", "seed": 0}
    with Campaign({"x": (0, 10)}, **options) as campaign:
        campaign.tell(x[:, None], {"cost": y}, sd={"cost": sd})
    with Campaign({"x": (0, 10)}, **options) as campaign:
        assert campaign.output_names == ["cost"]
        assert campaign.model.predict({"x": x[:-2]}).mean[:, 0].numpy() == pytest.approx(
            (x[:-2] - 4) ** 2 / 10, abs=0.06
        )
        assert campaign.best[0]["x"] == pytest.approx(4, abs=0.3)
        with pytest.raises(ValueError, match="0 or more"):
            campaign.tell([[1.0]], {"cost": 1.0}, sd={"cost": -1})
    with pytest.raises(ValueError, match="noisy=True"):
        Campaign({"x": (0, 10)}).tell([[1.0]], [1.0], sd=[0.1])


def test_a_journal_of_version_4_resumes(tmp_path):
    path = tmp_path / "runs.jsonl"
    path.write_bytes((DATA / "journal-v4.jsonl").read_bytes())
    with Campaign({"T": Real(900, 1500, unit="K")}, noisy=True, path=path) as campaign:
        assert campaign.Y.tolist() == [[4.1], [3.2]]
        assert campaign.to_columns()["sd(cost)"][0] == 0.3


def test_a_batch_says_that_replicates_are_meant(tmp_path, capsys):
    x = np.repeat([1, 2, 3], 4)
    y = (x - 2) ** 2 + np.random.default_rng(0).normal(0, 0.3, 12)
    np.savetxt(table := tmp_path / "runs.csv", np.c_[x, y], delimiter=",", header="x,y", comments="")
    flags = "--response y --bounds x=1:3:int --noisy --goal minimize -n 4"
    assert main(["suggest", str(table), *flags.split()]) == 0
    assert "meant as replicates" in capsys.readouterr().err


# ----- given inputs, target values and wrong runs


def test_a_given_input_gets_the_best_of_the_others():
    space = {"ambient": (0, 40), "flow": (1, 9), "fluid": Categorical(["oil", "water"])}
    campaign = Campaign(space, goal="minimize", n_initial=0, seed=0)
    X = hrk.designs.maxpro(30, space, 0)
    campaign.tell(X, (X[:, 1] - 2 - X[:, 0] / 8) ** 2 + X[:, 0] / 4 + X[:, 2])
    (run,) = campaign.ask(at={"ambient": 32, "fluid": "water"})
    assert (run["ambient"], run["fluid"]) == (32, "water")
    assert run["flow"] == pytest.approx(6, abs=0.2)
    assert campaign.ask()[0]["ambient"] < 5
    for at, words in [({"ambient": 50}, "Widen"), ({"wind": 1}, "some of ambient"), ({"fluid": "air"}, "one of")]:
        with pytest.raises(ValueError, match=words):
            campaign.ask(at=at)


@pytest.mark.parametrize("options", [{}, LIGHTEST | {"reliability": 0.9}])
def test_a_given_input_holds_in_the_first_design_and_after(options):
    campaign = Campaign(BAR if options else {"area": (150, 500), "load": (3e4, 6e4)}, n_initial=5, seed=0, **options)
    for load in np.linspace(4e4, 5e4, 7).tolist():
        (run,) = campaign.ask(at={"load": load})
        assert run["load"] == load
        campaign.tell(run, bar(run))


def test_a_target_value():
    def string(run):
        return {"frequency": np.sqrt(run["tension"] / 6e-4) / (2 * run["length"])}

    campaign = Campaign({"tension": (30, 120), "length": (0.25, 0.7)}, goal={"frequency": 440}, seed=0)
    design, frequency = campaign.run(string, 14, progress=False).best
    assert frequency == string(design)["frequency"] == pytest.approx(440, abs=0.2)


def test_a_robust_campaign_does_not_name_a_wrong_run_as_best():
    X = hrk.designs.maxpro(24, {"a": (10, 20), "b": (1, 2)}, 0)
    y = 50 + (X[:, 0] - 13) ** 2 + 5 * X[:, 1]
    y[y.argsort()[15]] /= 10
    campaign = Campaign({"a": (10, 20), "b": (1, 2)}, goal="minimize", robust=True, n_initial=0, seed=0)
    campaign.tell(X, y)
    with pytest.warns(InputDataWarning, match="set aside"):
        assert campaign.best[1] == y.sort().values[1]
    assert campaign.ask()[0]["a"] == pytest.approx(13, abs=1)


@pytest.mark.parametrize("space", [None, {"a": (0, 10), "b": (0, 10)}])
def test_further_input_constraints_join_the_models_own(space):
    own = Campaign({"a": (0, 10), "b": (0, 10)}, input_constraints=["a + b <= 10"]).space
    X = hrk.designs.maxpro(15, own, seed=0)
    model = hrk.Emulator(X, {"gain": X @ tensor([1, 2])}, space=own).fit()
    design = analysis.optimize(model, space, goal="maximize", input_constraints="a >= 1")
    assert design.inputs == pytest.approx({"a": 1, "b": 9}, abs=0.02)

    region = Campaign({"a": (0, 10), "b": (0, 10)}, input_constraints=["a >= 1"]).space
    assert set(model.reader.region(region).constraints) == {"a + b <= 10", "a >= 1"}
