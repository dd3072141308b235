import csv
import io

import pytest
import torch

import hrk_torch as hrk
from hrk_torch.cli import main
from tests.helpers import close, data, design, near_pairs, rough_wave, surface, tensor

X, Y = data("hrk")
BOUNDS = "--bounds", "a=0:1", "b=0:1"


def write(path, names, rows):
    with open(path, "w", newline="") as file:
        csv.writer(file).writerows([names, *rows])
    return path


@pytest.fixture
def runs(tmp_path):
    return write(tmp_path / "runs.csv", ["a", "b", "y", "who"], [[*row, "me"] for row in torch.cat([X, Y], 1).tolist()])


@pytest.fixture
def command(capsys):
    def call(*arguments):
        status = main([*map(str, arguments), "--response", "y"])
        return status, *capsys.readouterr()

    return call


def parsed(text):
    names, *rows = csv.reader(io.StringIO(text))
    return names, tensor([list(map(float, row)) for row in rows])


def test_suggest_is_repeatable_says_what_it_used_and_leaves_the_file(command, runs):
    before = runs.read_bytes()
    status, out, err = command("suggest", runs, "-n", 3)
    assert (status, parsed(out)[0], parsed(out)[1].shape) == (0, ["a", "b"], (3, 2))
    assert "Inputs: a, b. Not used: who." in err
    assert command("suggest", runs, "-n", 3)[1] == out
    assert runs.read_bytes() == before


@pytest.mark.parametrize("response", ["", "failed"])
def test_pending_and_failed_rows_steer_suggestions_away(command, runs, response):
    first = parsed(command("suggest", runs, *BOUNDS)[1])[1]
    with open(runs, "a") as file:
        file.write("{},{},{},me\n".format(*first[0].tolist(), response))
    assert (parsed(command("suggest", runs, *BOUNDS)[1])[1] - first).norm() > 0.1


def test_goals(command, tmp_path):
    runs = write(tmp_path / "runs.csv", ["a", "b", "y"], torch.cat([design(40), surface(design(40))], 1).tolist())
    assert surface(parsed(command("suggest", runs, *BOUNDS, "--goal", "maximize")[1])[1]) > 0.8
    assert surface(parsed(command("suggest", runs, *BOUNDS, "--goal", "minimize")[1])[1]) < -0.2
    points = parsed(command("suggest", runs, *BOUNDS, "--goal", "contour", "--threshold", 0.8, "-n", 5)[1])[1]
    prediction = hrk.HRK(design(40), surface(design(40))).fit().predict(points)
    assert ((prediction.mean - 0.8).abs() < 2 * prediction.sd).all()  # the contour may pass through each


def test_an_empty_table_gets_a_first_design_and_formulas_stay_text(command, tmp_path):
    table = write(tmp_path / "runs.csv", ["=1+1", "b", "y"], [])
    bounds = "--bounds", "=1+1=-5:-3", "--bounds", "B=10:20"
    names, points = parsed(command("suggest", table, *bounds)[1])
    assert names == ["'=1+1", "b"]
    close(points.unique(dim=0), hrk.designs.maxpro(20, [[-5, 10], [-3, 20]], 0).unique(dim=0))
    write(table, [*names, "y"], [[*row, sum(row)] for row in points.tolist()])
    assert parsed(command("suggest", table, *bounds)[1])[0] == names


def test_predict_prints_the_models_numbers(command, runs, tmp_path):
    points = design(4, seed=2)
    names, values = parsed(
        command("predict", runs, write(tmp_path / "points.csv", ["B", "A"], points.flip(1).tolist()))[1]
    )
    prediction = hrk.HRK(X, Y).fit().predict(points)
    assert names == ["a", "b", "mean", "sd", "lower", "upper"]
    close(values, torch.cat([points, prediction.mean, prediction.variance.sqrt(), *prediction.interval()], 1))


def test_predict_says_when_runs_are_rough_and_covers_them(command, tmp_path):
    x = near_pairs(30)
    y = rough_wave(x)
    path = write(tmp_path / "rough.csv", ["a", "y"], torch.cat([x, y], 1).tolist())
    _, out, err = command("predict", path, path)
    assert "pass --noisy" in err
    assert hrk.analysis.coverage(*parsed(out)[1][:, -2:].T, y) > 0.9


@pytest.mark.parametrize("options", [(), ("--inputs", "a", "--noisy")])
def test_report_prints_scores_and_saves_plots(command, runs, tmp_path, options):
    status, out, _ = command("report", runs, "--out", tmp_path / "report.png", *options)
    assert status == 0
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    assert options or f"{hrk.analysis.rmse(hrk.HRK(X, Y).fit().leave_one_out().mean, Y):.4g}" in out


def test_trouble_gets_a_message_and_a_status(command, runs, tmp_path):
    repeated = write(tmp_path / "repeated.csv", ["a", "y"], [[1, 2], [2, ""], [3, 5], [1, 3]])
    failures = {
        "No such file": ("suggest", tmp_path / "missing.csv"),
        "rows 2 and 5: 2 and 3), but the simulator is assumed to be deterministic. Pass --noisy": ("suggest", repeated),
        "row 2, column 4 ('who')": ("suggest", runs, "--inputs", "a,who"),
        "no range for a": ("suggest", write(tmp_path / "empty.csv", ["a", "y"], [])),
        "needs finished runs": ("predict", tmp_path / "empty.csv", runs),
        "needs --threshold": ("suggest", runs, "--goal", "contour"),
        "-n=0 is not allowed": ("suggest", runs, "-n", 0),
        "the table of runs itself": ("report", runs, "--out", runs),
    }
    for message, arguments in failures.items():
        status, out, err = command(*arguments)
        assert (status, out) == (1, "")
        assert message in err
