import csv
import io
import os
import subprocess
import sys

import numpy as np
import pytest
import torch

import hrk_torch as hrk
from hrk_torch.cli import main
from tests.helpers import close, covers, data, design, near_pairs, rough_wave, surface, tensor

pytestmark = pytest.mark.usefixtures("held_choices", "quick_fits")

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


def test_a_category_that_is_left_out_by_default_is_pointed_out(command, tmp_path):
    rows = [[*row, "me", f"run {i}", ["H2", "CH4"][i % 2]] for i, row in enumerate(torch.cat([X, Y], 1).tolist())]
    runs = write(tmp_path / "runs.csv", ["a", "b", "y", "who", "remark", "fuel"], rows)
    err = command("suggest", runs)[2]
    assert err.count("looks like a category") == err.count("'fuel' looks like a category") == 1
    assert "category" not in command("suggest", runs, "--inputs", "a", "b")[2]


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
    prediction = hrk.Emulator(design(40), surface(design(40))).fit().predict(points)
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
    p = hrk.Emulator(X, Y).fit().predict(points)
    assert names == ["a", "b", "mean", "sd", "lower", "upper", "median"]
    close(
        values,
        torch.cat([points, p.mean, (p.variance + p.noise_variance).sqrt(), *p.interval(0.95, True), p.median], 1),
    )


def test_predict_says_when_runs_are_rough_and_covers_them(command, tmp_path):
    x = near_pairs(30)
    y = rough_wave(x)
    path = write(tmp_path / "rough.csv", ["a", "y"], torch.cat([x, y], 1).tolist())
    _, out, err = command("predict", path, path)
    assert "pass --noisy" in err
    covers(*parsed(out)[1][:, -3:-1].T, y, least=0.9)


@pytest.mark.parametrize("options", [(), ("--inputs", "a", "--noisy")])
def test_report_prints_scores_and_saves_plots(command, runs, tmp_path, options):
    status, out, _ = command("report", runs, "--out", tmp_path / "report.png", *options)
    assert status == 0
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    assert options or f"{hrk.analysis.rmse(hrk.Emulator(X, Y).fit().leave_one_out().mean, Y):.4g}" in out


def test_trouble_gets_a_message_and_a_status(command, runs, tmp_path):
    repeated = write(tmp_path / "repeated.csv", ["a", "y"], [[1, 2], [2, ""], [3, 5], [1, 3]])
    failures = {
        "No such file": ("suggest", tmp_path / "missing.csv"),
        "rows 2 and 5: 2 and 3), but the simulator is assumed to be deterministic. Pass --noisy": ("suggest", repeated),
        "row 2, column 4 ('who')": ("suggest", runs, "--bounds", "who=0:1"),
        "'me' is not one of the levels 'you', 'her'": ("suggest", runs, "--bounds", "who=you,her"),
        "-n is 100,000, and the limit is 2,000": ("suggest", runs, "-n", 100_000),
        "5,000 inputs, and the limit is 300": (
            "suggest",
            write(tmp_path / "wide.csv", [*range(5000), "y"], [[1] * 5001]),
        ),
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


def test_fit_writes_a_file_from_which_predict_gives_the_same_numbers(tmp_path, capsys):
    space = {"p": hrk.Real(0.5, 50, log=True), "fins": hrk.Integer(2, 9), "fuel": hrk.Categorical(["=H2", "CH4"])}
    bounds, table = ["--bounds", "p=0.5:50:log", "fins=2:9:int"], str(write(tmp_path / "runs.csv", [*space, "y"], []))
    assert main(["suggest", table, "--response", "y", "-n", "24", *bounds, "fuel=H2,CH4"]) == 0
    names, *rows = csv.reader(io.StringIO(capsys.readouterr().out))
    assert sum(float(p) < 5 for p, _, _ in rows) == 12
    assert {(fins in "23456789", fuel) for _, fins, fuel in rows} == {(True, "H2"), (True, "CH4")}

    rows = [[p, n, fuel.replace("H2", "=H2"), int(n) / float(p) * (3 if fuel == "H2" else 1)] for p, n, fuel in rows]
    write(table, [*names, "y"], rows)
    options, points = (
        ["--response", "y", "--inputs", "p", "fins", "fuel"],
        write(tmp_path / "new.csv", names, [[2, 4, "=H2"]]),
    )
    assert main(["fit", table, *options, "--out", model := str(tmp_path / "y.model")]) == 0
    assert "as its logarithm" in capsys.readouterr().out
    assert main(["predict", model, str(points)]) == main(["predict", table, str(points), *options]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[:2] == lines[2:]
    assert lines[1].startswith("2.0,4.0,'=H2,")
    assert float(lines[1].split(",")[-1]) == pytest.approx(6, rel=0.01)


def test_columns_that_look_like_outputs_or_run_numbers_get_a_warning(command, tmp_path):
    x = design(24)
    columns = torch.cat([torch.arange(24)[:, None] + 101, x, x.prod(-1, keepdim=True), surface(x), design(24, 1, 5)], 1)
    table = write(tmp_path / "runs.csv", ["k", "a", "b", "power", "y", "mass"], columns.tolist())
    warnings = [line for line in command("suggest", table)[2].splitlines() if "warning" in line]
    assert [line.split("warning: ")[1].split(":")[0].split(".")[0] for line in warnings] == [
        "'k' looks like a run number",
        "'power' looks like an output",
        "'mass' looks like an output",
        "The inputs are tied",
    ]
    assert "warning" not in command("suggest", table, "--inputs", "a,b")[2]


def test_a_suspect_run_is_named_by_its_row_in_the_file(command, tmp_path):
    x = design(40)
    y = (5 * x[:, :1]).sin() + x[:, 1:].square() + 10 * (torch.arange(40)[:, None] == 17)
    table = write(tmp_path / "runs.csv", ["a", "b", "y"], [[0.5, 0.5, "failed"], *torch.cat([x, y], 1).tolist()])
    assert f"warning: In {table}, row 20 is" in command("predict", table, table)[2]


def test_output_is_utf_8_whatever_the_code_page_and_help_needs_no_torch(tmp_path):
    (table := tmp_path / "runs.csv").write_text("Δp,y\n", encoding="utf-8")
    script = f"""
import contextlib, sys
from hrk_torch.cli import main
with contextlib.suppress(SystemExit):
    main(["suggest"])
assert "torch" not in sys.modules
sys.exit(main(["suggest", {str(table)!r}, "--response", "y", "--bounds", "\\u0394p=0:1"]))
"""
    result = subprocess.run(
        [sys.executable, "-c", script], env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True
    )
    assert (result.returncode, result.stdout.decode().splitlines()[0]) == (0, "Δp")


def test_several_responses_are_fitted_predicted_and_exported_at_once(tmp_path, capsys):
    table, model = tmp_path / "runs.csv", str(tmp_path / "both.model")
    table.write_text("\n".join(["x,lift,drag", *(f"{x},{3 * x},{'' if x == 4 else x * x}" for x in range(1, 10))]))
    (tmp_path / "new.csv").write_text("x\n4.5\n")
    assert main(["fit", str(table), "--response", "lift,drag", "--out", model]) == 0
    assert "drag has no value in row(s) 5" in capsys.readouterr().err
    assert main(["predict", model, str(tmp_path / "new.csv")]) == 0
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    close([float(row["lift_median"]), float(row["drag_median"])], [13.5, 20.25], 1e-3)
    assert main(["export", model, "--response", "drag", "--out", str(tmp_path / "drag.c")]) == 0
    assert '[0] "drag"' in (tmp_path / "drag.c").read_text()
    assert main(["report", str(table), "--response", "lift", "--response", "drag", "--out", "unwritten.html"]) == 1
    assert "takes one --response" in capsys.readouterr().err


def test_suggested_levels_that_look_like_formulas_stay_two(tmp_path, capsys):
    table = write(tmp_path / "runs.csv", ["x", "flag", "y"], [[1, "-O2", 1], [2, "-O3", 3], [3, "-O2", 4]])
    arguments = ["suggest", str(table), "--response", "y", "--inputs", "x", "flag", "-n", "3"]
    assert main(arguments) == 0
    rows = capsys.readouterr().out.splitlines()[1:]
    table.write_text(table.read_text() + "".join(f"{row},{5 + i}\n" for i, row in enumerate(rows)))
    assert main(["fit", *arguments[1:7], "--out", str(tmp_path / "a.model")]) == 0
    assert "'-O" in table.read_text()
    assert hrk.load(tmp_path / "a.model").space.inputs[1].levels == ("-O2", "-O3")


def test_a_second_output_that_depends_on_a_category_is_warned_of(tmp_path, capsys):
    rows = [[x, "ab"[i % 2], x + 2 * (i % 2), x * (1 + i % 2)] for i, x in enumerate(design(30, 1)[:, 0].tolist())]
    assert (
        main(["suggest", str(write(tmp_path / "runs.csv", ["x", "alloy", "mass", "y"], rows)), "--response", "y"]) == 0
    )
    assert "'mass' looks like an output: the columns before it predict it" in capsys.readouterr().err


def test_a_shuffled_run_number_or_an_output_before_the_response_gets_a_warning(command, tmp_path):
    rng = np.random.default_rng(0)
    heat, load = rng.uniform([30, 0.5], [110, 2.5], (24, 2)).T
    made = 80 / (1 + np.exp((70 - heat) / 12)) * load**0.3 * rng.lognormal(0, 0.2, 24)
    rows = np.c_[rng.permutation(24), heat, load, made / load, made]
    errors = command("suggest", write(tmp_path / "runs.csv", ["[n]", "heat", "load", "turns", "y"], rows))[2]
    assert "'[n]' looks like a run number" in errors
    assert "'turns' looks like an output" in errors
    assert "'load' looks" not in errors


@pytest.mark.parametrize("names", [["speed", "y", "dY/dSpeed"], ["SPEED", "Y", "DY/DSPEED"]])
def test_a_derivatives_column_may_have_any_case(command, tmp_path, names):
    runs = write(tmp_path / "runs.csv", names, [[s, s * s, 2 * s] for s in (0.5, 0.75, 1.25, 1.5, 2.5)])
    assert command("fit", runs, "--out", tmp_path / "model")[0] == 0
    assert hrk.load(tmp_path / "model").dataset.gradients.flatten().tolist() == [1, 1.5, 2.5, 3, 5]
