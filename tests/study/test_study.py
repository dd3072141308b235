import csv
import json
import os
import re
import shutil
import signal
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest
import torch
from distributed import LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import hrk_torch as hrk
from hrk_torch.cli import main
from hrk_torch.study.file import read_study
from hrk_torch.study.templates import fill
from tests.helpers import CONTEXT, THREADED_CLUSTER

pytestmark = pytest.mark.usefixtures("held_choices", "quick_fits")

AMPLIFIER = Path(__file__).parents[2] / "tutorials" / "amplifier"
ECHO = """
import json, sys
x, word = float(open("in.txt").read().split("=")[1]), sys.argv[1]
print("y = 0"); print(f"y = {2 * x:.9e}".replace("e", "D"))
json.dump({"all": [{"length": len(word)}], "word": word, "seed": int(sys.argv[2])}, open("out.json", "w"))
"""


def study_of(**changes):
    return {
        "budget": 3,
        "seed": 0,
        "inputs": {"x": {"low": 1, "high": 9e3, "log": True}, "word": {"levels": ["=a b; touch x $(id)", "{{x}}"]}},
        "program": {
            "command": [sys.executable, "-S", "sim.py", "{{word}}", "{{seed}}"],
            "templates": ["in.txt", "sim.py"],
        },
        "outputs": {"y": {"pattern": r"^y = (\S+)"}, "length": {"file": "out.json", "key": "all.0.length"}},
    } | changes


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(key)} = {toml(part)}" for key, part in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def written(folder, study, script=ECHO):
    (folder / "in.txt").write_bytes(b"x = {{ x }}\r\n")
    (folder / "sim.py").write_text(script)
    (folder / "study.toml").write_text(
        "\n".join(f"{toml(key)} = {toml(value)}" for key, value in study.items()), "utf-8"
    )
    return folder / "study.toml"


def results(folder):
    with open(folder / "study-results" / "results.csv", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_values_reach_the_program_as_text_and_its_numbers_come_back(tmp_path):
    columns = hrk.run_study(written(tmp_path, study_of(budget=4)), workers=2, progress=False).to_columns()
    assert columns["y"] == pytest.approx([2 * x for x in columns["x"]])
    assert columns["length"] == list(map(len, columns["word"]))
    for run, x, word, seed in zip(*(columns[key] for key in ("run", "x", "word", "seed")), strict=True):
        folder = tmp_path / "study-results" / "runs" / f"{run:04}"
        assert json.loads((folder / "out.json").read_text()) | {"all": 0} == {"all": 0, "word": word, "seed": seed}
        assert (folder / "in.txt").read_bytes() == f"x = {x!r}\r\n".encode()
        assert not (folder / "x").exists()
    assert {row["word"] for row in results(tmp_path)} == {"'=a b; touch x $(id)", "{{x}}"}


def test_a_wrapper_that_always_fails_stops_early_and_is_retried_once_mended(tmp_path, capsys):
    path = written(
        tmp_path, study_of(budget=40), "import sys; print('a' * 9000, file=sys.stderr); sys.exit('no licence')"
    )
    assert main(["run", str(path)]) == 1
    assert re.search(r"last 5 runs failed.*exit status 1.*a no licence.*--retry-failed", capsys.readouterr().err)
    assert max(len(row["message"]) for row in results(tmp_path)) < 800
    written(tmp_path, study_of(budget=5, goal="minimize", output="y"))
    assert main(["run", str(path), "--retry-failed"]) == 0
    assert [row["status"] for row in results(tmp_path)] == ["finished"] * 5
    assert f"gave {min(float(row['y']) for row in results(tmp_path)):.6g}" in capsys.readouterr().out


def test_a_missing_output_is_explained_and_the_others_are_kept(tmp_path):
    hrk.run_study(written(tmp_path, study_of(budget=1), "print('y = 4')"), progress=False)
    (row,) = results(tmp_path)
    assert (row["y"], row["length"], row["status"]) == ("4.0", "", "finished")
    assert "No length: the program wrote no out.json" in row["message"]


FAMILY = """
import subprocess
children = [subprocess.Popen(["sleep", "30"], start_new_session=alone) for alone in (False, True)]
open("../pids", "w").write(" ".join(str(child.pid) for child in children))
children[0].wait()
"""


def soon(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(pid):
    with suppress(psutil.NoSuchProcess):
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    return True


def command(*arguments):
    torch.set_num_threads(1)
    sys.exit(main(["run", *map(str, arguments)]))


@pytest.mark.parametrize("by", ["timeout", "kill"])
def test_a_time_out_or_a_stop_ends_the_whole_process_tree(tmp_path, by):
    study, pids = study_of(budget=1), tmp_path / "study-results" / "runs" / "pids"
    study["program"] |= {"timeout": 1.0} if by == "timeout" else {}
    (driver := CONTEXT.Process(target=command, args=(written(tmp_path, study, FAMILY), "--workers", 2))).start()
    soon(lambda: pids.exists() and pids.read_text())
    started = time.monotonic()
    if by == "kill":
        driver.terminate()
    driver.join()
    soon(lambda: all(map(has_ended, pids.read_text().split())))
    assert time.monotonic() - started < 25  # they did not end by themselves
    (row,) = results(tmp_path)
    assert (row["status"], row["message"][:21]) == (
        ("failed", "The program timed out") if by == "timeout" else ("pending", "")
    )


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.filterwarnings("ignore")  # Dask's remarks on the lost client
@pytest.mark.parametrize("where", ["locally", "on Dask"])
def test_a_real_circuit_is_optimised_killed_midway_and_resumed_with_no_run_lost(tmp_path, where):
    shutil.copytree(AMPLIFIER, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*-results"))
    path, journal = tmp_path / "study.toml", tmp_path / "study-results" / "journal.jsonl"
    path.write_text(path.read_text().replace("budget = 50", "budget = 24\nseed = 0"))

    def finished():
        lines = journal.read_text().split("\n")[1:-1] if journal.exists() else []
        return [run for run in map(json.loads, lines) if run["status"] == "finished"]

    with ExitStack() as stack:
        arguments = [path, "--workers", 2]
        if where == "on Dask":
            arguments += ["--scheduler", stack.enter_context(LocalCluster(**THREADED_CLUSTER)).scheduler_address]
        (driver := CONTEXT.Process(target=command, args=arguments)).start()
        soon(lambda: len(finished()) >= 9)
        os.kill(driver.pid, signal.SIGKILL)
        driver.join()
        before = finished()
        assert main(["run", *map(str, arguments)]) == 0
    rows = results(tmp_path)
    assert len(before) < 24
    assert finished()[: len(before)] == before
    assert sorted(run["id"] for run in finished()) == [int(row["run"]) for row in rows] == list(range(24))
    best = [max(float(row["gain"]) for row in part if float(row["power"]) <= 3e-3) for part in (rows[:14], rows)]
    assert best[1] > best[0]


MISTAKES = {
    "budjet is not a key. Did you mean budget": {"budjet": 3},
    "budget is '50'. Write a whole number": {"budget": "50"},
    "goal is 'max'": {"goal": "max"},
    "output must name the goal's output": {"goal": "maximize"},
    "inputs.x.high is missing": {"inputs": {"x": {"low": 1}}},
    "inputs.x: Real": {"inputs": {"x": {"low": 0, "high": 1, "log": True}}},
    "inputs.z reaches no run": {"inputs": study_of()["inputs"] | {"z": {"low": 0, "high": 1}}},
    "program.command has {{word}}": {"inputs": {"x": {"low": 0, "high": 1}}},
    "constraints.p is not among the outputs": {"constraints": {"p": {"high": 1}}},
    "outputs.y.pattern needs one pair": {"outputs": {"y": {"pattern": "y"}}},
    "outputs.y.pattern is not a regular": {"outputs": {"y": {"pattern": "("}}},
    "outputs.y.file is '../y'": {"outputs": {"y": {"key": "y", "file": "../y"}}},
    "program.command is 'python sim.py'. Write a list": {"program": {"command": "python sim.py"}},
    "program.command begins with 'python sim.py'": {"program": {"command": ["python sim.py"]}},
    "program.templates names 'gone'": {"program": {"command": ["sh"], "templates": ["gone"]}},
    **{
        f"program.command has {mark}, which {fault}": {
            "program": {"command": ["sh", "{{x}}{{word}}", mark]},
        }
        for mark, fault in {
            "{{2*x}}": "names an input, but would not be filled",
            "{{x | round}}": "names an input",
            "{{t:8.5f}}": "is not among the inputs",
            "{{x:8.5f}}": "is too narrow for 1",
            "{{x:.1f}}": "would give the program 1.4 for 1.43",
            "{{x:d}}": "has no format for its values",
            "{{word:.3f}}": "has no format",
        }.items()
    },
    "program.files names '.'": {"program": {"command": ["sh"], "files": ["."]}},
    "start_from is 'gone.csv'": {"start_from": "gone.csv"},
    "outputs.y.points is 1": {"outputs": {"y": {"column": 2, "points": 1}}},
    "program.timeout is 0": {"program": {"command": ["sh"], "timeout": 0}},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named_by_its_key_before_anything_runs(tmp_path, message):
    with pytest.raises(ValueError, match=re.escape(f"study.toml: {message}")):
        hrk.run_study(written(tmp_path, study_of(**MISTAKES[message])))
    assert not (tmp_path / "study-results").exists()


TEXT = st.text(st.characters(exclude_categories=["Cs", "Cc"]), max_size=6)
VALUES = st.recursive(
    st.booleans() | st.integers(-3, 2**62) | st.floats() | TEXT,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(TEXT, inner, max_size=2),
    max_leaves=3,
)


def places(table, path=()):
    for key, value in table.items():
        yield table, (*path, key)
        yield from places(value, (*path, key)) if isinstance(value, dict) else ()


@settings(max_examples=200)
@given(st.data(), VALUES)
def test_any_value_anywhere_is_read_or_refused_by_name(tmp_path_factory, data, value):
    study = study_of(goal="minimize", output="y", constraints={"length": {"low": 2}})
    table, path = data.draw(st.sampled_from(list(places(study))))
    table[path[-1]], refusal = value, None
    try:
        read = read_study(written(tmp_path_factory.mktemp("study"), study))
    except ValueError as error:
        refusal = str(error).partition("study.toml: ")[2]
    if refusal is None:
        assert len(hrk.Campaign(**read.options).bounds.T) == 2
    else:
        assert ".".join(path[:2]) in refusal or "reaches no run" in refusal


@given(
    st.lists(TEXT, min_size=1, unique=True), st.floats(1e-300, 1e200), st.sampled_from(["utf-8", "utf-8-sig", "utf-16"])
)
def test_a_study_gives_back_the_space_that_was_written(tmp_path_factory, levels, low, encoding):
    inputs = {"x": {"low": low, "high": 2 * low, "log": True}, "word": {"levels": levels}}
    path = written(tmp_path_factory.mktemp("study"), study_of(inputs=inputs))
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert read_study(path).program.space.inputs == (hrk.Real(low, 2 * low, log=True), hrk.Categorical(levels))


@given(st.text() | st.sampled_from(["{{b}}", r"\1", r"\g<0>"]), st.floats(allow_nan=False))
def test_a_value_is_written_as_it_is(word, number):
    assert fill("{{a}}|{{ b }}|{1,{2}}", {"a": word, "b": number}) == f"{word}|{number!r}|{{1,{{2}}}}"


def test_formats_and_literal_braces():
    values = {"t": 1.5, "n": 7, "a:b": "ab"}
    text = """{{t:8.5f}}|{{ n:4d }}|{{a:b:<4s}}|{{a:b}}|{{"{{"}}t}}|{{{t}}}|{{1, 2}}"""
    assert fill(text, values) == " 1.50000|   7|ab  |ab|{{t}}|{1.5}|{{1, 2}}"
