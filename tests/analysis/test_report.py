"""The report and the plots say what is so, by name."""

import math
import re
import warnings
from functools import cache
from html.parser import HTMLParser

import pytest
import torch

import hrk_torch as hrk
from hrk_torch import analysis
from hrk_torch.cli import main
from hrk_torch.support.words import number
from tests.helpers import close, design, line, normal

NAME = "<script>$p_</script>"
SPACE = {"T": (800, 1500), NAME: hrk.Real(0.5, 50, log=True), "fuel": hrk.Categorical(["<b>", "$H_"])}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def delay(run):
    return math.nan if run["T"] < 850 else math.exp(-run["T"] / 100) / run[NAME] * (1 + 0.1 * (run["fuel"] == "<b>"))


@cache
def campaign():
    return hrk.Campaign(SPACE, n_initial=24, seed=0).run(lambda run: {"<i>": delay(run)}, 24, progress=False)


def test_a_good_fit_gets_one_page_on_which_names_stay_text(tmp_path):
    assert analysis.report(campaign(), tmp_path / "a.html") == "<i>: The emulator is accurate."
    page, model = Page(tmp_path / "a.html"), campaign().model
    assert not page.tags & {"script", "b", "i"}
    assert [link[:22] for link in page.links if link[0] != "#"] == ["data:image/png;base64,"] * 4
    assert f"missed by {number(analysis.rmse(model.leave_one_out().mean, campaign().Y))}" in page.text
    assert f"Map over T and {NAME}" in page.text
    assert f"{len(campaign().failures)} runs failed" in page.text


def test_a_fit_to_noise_is_not_to_be_relied_on(tmp_path):
    model = hrk.HRK(design(20), normal(20, 1)).fit()
    assert analysis.report(model, tmp_path / "a.html").startswith("y: Do not rely")
    assert "Add about 20 runs" in Page(tmp_path / "a.html").text
    with pytest.raises(ValueError, match=r"End it in \.html"):
        analysis.report(model, tmp_path / "a.png")


def test_narrow_intervals_are_called_so(tmp_path):
    model = hrk.OrdinaryKriging(line(30), (9 * line(30)).sin() + 0.01 * normal(30, 1)).fit()
    model.covar_module.log_outputscale.data -= 5
    assert analysis.report(model, tmp_path / "a.html").endswith("Its intervals are too narrow.")


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_the_command_names_a_mistyped_row_as_the_file_does(tmp_path):
    rows = [f"{x},{math.sin(x) * (10 if i == 7 else 1)}" for i, x in enumerate(line(20, 0, 3)[:, 0].tolist())]
    (tmp_path / "runs.csv").write_text("\n".join(["x,y", "9,", *rows]))
    assert main(["report", str(tmp_path / "runs.csv"), "--response", "y", "--out", str(tmp_path / "a.html")]) == 0
    assert "In runs.csv, row 10 is 8.9" in Page(tmp_path / "a.html").text


def test_a_slice_takes_names_and_shows_scales_held_values_and_failures():
    figure = analysis.plot_slice(campaign(), inputs=(NAME, "T"), at={"fuel": "$H_"})
    panel, corner = figure.axes[0], {"T": 1500, NAME: 50, "fuel": "$H_"}
    assert (panel.get_xlabel(), panel.get_xscale(), panel.get_yscale()) == (NAME, "log", "linear")
    assert figure.get_supxlabel().startswith("Held at fuel = $H_.")
    close(panel.collections[0].get_array()[-1, -1], delay(corner), 0.03)
    close(panel.lines[1].get_ydata(), [run["T"] for run, _ in campaign().failures])
    assert analysis.plot_leave_one_out(campaign()).axes[0].get_yscale() == "log"
    with pytest.raises(ValueError, match="no input 'Temp'"):
        analysis.plot_slice(campaign(), inputs=("Temp", "fuel"))


def test_many_runs_are_not_numbered():
    X = design(60)
    assert not analysis.plot_slice(hrk.OrdinaryKriging(X, X.sum(-1)).fit()).axes[0].texts


def test_the_bars_are_the_indices():
    found = analysis.sensitivity(campaign().model, samples=99)
    bars = analysis.plot_sensitivity(found).axes[0]
    close([bar.get_width() for bar in bars.patches[:3]], found.total[:, 0].sort(descending=True).values)
    assert bars.get_yticklabels()[-1].get_text() == "fuel"


def test_progress_follows_the_goals_output_among_feasible_runs():
    study = hrk.Campaign({"x": (0, 9)}, goal="maximize", output="b", constraints={"a": (None, 3)}, seed=0)
    study.tell({"x": [1, 5, 2, 3, 4]}, {"a": [1, 5, math.nan, 3, 4], "b": [10, 50, math.nan, 30, 40]})
    lines = {line.get_label(): line for line in analysis.plot_progress(study).axes[0].lines}
    assert lines["best run so far"].get_ydata().tolist() == [10, 10, 10, 30, 30]
    assert (list(lines["not feasible"].get_xdata()), list(lines["failed runs"].get_xdata())) == ([2, 5], [3])


def test_a_sweep_is_judged_by_whole_levels(tmp_path):
    def function(X):
        return (7 * X[:, 0]).sin() * (1 + X[:, 1]) + (3 * X[:, 1]).cos()

    X, test = torch.cartesian_prod(line(4)[:, 0], line(15)[:, 0]), design(200)
    for kind in (hrk.Emulator, hrk.HRK):
        model = kind({"gap": 5 + X[:, 0], "speed": 900 * X[:, 1]}, function(X)).fit()
        prediction = model.predict({"gap": 5 + test[:, 0], "speed": 900 * test[:, 1]})
        assert analysis.rmse(prediction.mean, function(test)) > 0.2 * function(test).std()
        assert "Do not rely" in analysis.report(model, tmp_path / "a.html")
        assert "left out with their whole level of gap" in Page(tmp_path / "a.html").text


def test_each_level_gets_its_own_verdict(tmp_path):
    X, is_rare = design(60), torch.arange(60) < 10
    y = (3 * X[:, 0]).sin() + (2 * X[:, 1]).exp() + is_rare * 0.5 * (9 * X[:, 0]).sin() * (7 * X[:, 1]).cos()
    runs = {"x": X[:, 0], "z": X[:, 1], "kind": ["rare" if one else "usual" for one in is_rare]}
    with warnings.catch_warnings(action="ignore"):
        headline = analysis.report(hrk.Emulator(runs, y).fit(), tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert "do not rely on it at kind = rare" in headline
    assert "kind = usual is missed by" in text
    assert "as they should" not in text


def test_an_input_that_hardly_matters_on_average_is_not_said_to_be_idle(tmp_path):
    X = design(40)
    y = (5 * X[:, 0]).exp() + 0.5 * X[:, 1]  # where x1 is 0, x2 moves it from 1 to 1.5
    analysis.report(hrk.Emulator(X, y).fit(), tmp_path / "a.html")
    text = Page(tmp_path / "a.html").text
    assert "any value" not in text
    assert 25 < int(re.search(r"x2 by up to (\d+)%", text)[1]) < 40


@pytest.mark.parametrize("kind", [hrk.Emulator, hrk.HRK])
def test_an_output_that_is_constant_but_for_rounding_depends_on_nothing(kind):
    X = design(20)
    model = kind(X, (X[:, 0].sin().square() + X[:, 0].cos().square()) * (0.1 + X[:, 1]) / (0.1 + X[:, 1])).fit()
    assert model.dataset.Y.unique().numel() > 1
    assert not analysis.sensitivity(model, samples=256).total_interval[1].any()
