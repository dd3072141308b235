"""A run's folder as its record: no run is made twice, and no two programs are mixed."""

import json
import os
import random
import shutil
import signal
import sys
import tracemalloc
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import pytest
from distributed import LocalCluster

import hrk_torch as hrk
from hrk_torch.cli import main
from hrk_torch.study import environment, keeper, outputs
from hrk_torch.study.program import Program
from hrk_torch.study.sources import Source
from tests.helpers import CONTEXT, DATA, THREADED_CLUSTER, close
from tests.study.test_study import command, has_ended, results, soon, written

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the programs are shell scripts")

# It notes each run that it completes, outside the results.
SCRIPT = "echo y = {{x}}; echo z = 7; echo {{x}} >> ../../../completed"
Y, Z = ({"pattern": rf"^{name} = (\S+)"} for name in "yz")


def study(folder, script=SCRIPT, program=(), **changes):
    (folder / "sim.sh").write_text(script)
    table = {"budget": 3, "n_initial": 40, "seed": 0, "inputs": {"x": {"low": 100, "high": 900}}, "outputs": {"y": Y}}
    return written(
        folder, table | {"program": {"command": ["sh", "sim.sh"], "templates": ["sim.sh"], **dict(program)}} | changes
    )


def run(path, **options):
    return hrk.run_study(path, progress=False, **options).to_columns()


def completed(folder):
    return [float(x) for x in (folder / "completed").read_text().split()] if (folder / "completed").exists() else []


def started(path, *arguments):
    (driver := CONTEXT.Process(target=command, args=(path, *arguments))).start()
    return driver


def test_a_changed_or_new_output_is_read_from_the_old_folders(tmp_path):
    x = run(study(tmp_path))["x"]
    assert run(study(tmp_path, outputs={"y": Z}))["y"] == [7] * 3
    assert run(study(tmp_path, outputs={"y": {"pattern": "typo (.)"}}))["status"] == ["failed"] * 3
    path = study(tmp_path, outputs={"y": Y, "z": Z}, goal="minimize", output="y", constraints={"z": {"high": 8}})
    assert hrk.run_study(path, retry_failed=True, progress=False).best == ({"x": min(x)}, min(x))
    assert "y" not in run(study(tmp_path, outputs={"z": Z}))
    assert completed(tmp_path) == x


def test_a_changed_output_whose_file_is_gone_is_not_mixed_in_silence(tmp_path):
    x = run(study(tmp_path))["x"]
    shutil.rmtree(tmp_path / "study-results" / "runs" / "0001")
    assert run(study(tmp_path))["y"] == x
    with pytest.raises(ValueError, match=r"outputs\.y \(whose stdout\.txt some old runs lack"):
        run(study(tmp_path, outputs={"y": Z}))
    assert run(study(tmp_path, outputs={"y": Z}), old_runs="keep")["y"] == [7, x[1], 7]


CHANGES = {
    "sim.sh": lambda folder: (folder / "sim.sh").write_text(SCRIPT.replace("y = ", "y = -")),
    "program.command": lambda folder: study(
        folder, program={"command": ["sh", "-e", "sim.sh"], "files": ["case"]}, budget=2
    ),
    "case/mesh": lambda folder: (folder / "case" / "mesh").write_text("finer"),
}


@pytest.mark.parametrize("part", CHANGES)
def test_a_changed_program_stops_the_study_and_offers_two_ways_on(tmp_path, part, capsys):
    (tmp_path / "case").mkdir()
    (tmp_path / "case" / "mesh").write_text("fine")
    path = study(tmp_path, program={"files": ["case"]}, budget=2)
    before = run(path)
    CHANGES[part](tmp_path)
    assert main(["run", str(path)]) == 1
    assert f"{part} has changed since 2 run(s)" in capsys.readouterr().err

    kept = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name} moved")) / "study.toml"
    assert run(kept, old_runs="keep") == run(kept) == before
    assert main(["run", str(path), "--old-runs", "set-aside"]) == 0
    assert len(completed(tmp_path)) == 4
    assert len(list((tmp_path / "study-results-old-1" / "runs").iterdir())) == len(results(tmp_path)) == 2


def test_a_program_with_no_success_is_mended_freely_and_what_it_gave_is_void(tmp_path):
    both = {"outputs": {"y": Y, "z": Z}, "budget": 2}
    assert run(study(tmp_path, "echo y = -{{x}}", **both))["y"][0] < 0
    assert run(study(tmp_path, **both))["status"] == ["failed"] * 2
    assert run(study(tmp_path, outputs={"y": Y}, budget=2))["status"] == ["failed"] * 2
    columns = run(study(tmp_path, **both), retry_failed=True)
    assert columns["y"] == columns["x"]


@pytest.mark.parametrize("deleted", [["journal.jsonl"], ["journal.jsonl", "study.json"]])
def test_the_folders_of_another_program_are_not_adopted_by_a_new_journal(tmp_path, deleted):
    run(study(tmp_path, budget=1))
    for name in "results.csv", *deleted:
        (tmp_path / "study-results" / name).unlink()
    assert run(study(tmp_path, SCRIPT.replace("y = ", "y = -"), budget=1))["y"][0] < 0


def test_a_file_that_is_edited_while_the_study_runs_stops_it(tmp_path):
    with pytest.raises(ValueError, match=r"Run 1 stays pending. sim\.sh changed while the study ran"):
        run(study(tmp_path, SCRIPT + "; echo '; true' >> ../../../sim.sh"))
    assert [row["status"] for row in results(tmp_path)] == ["finished", "pending"]


@pytest.mark.skipif(not shutil.which("awk"), reason="its program is an awk script")
def test_a_study_of_release_0_2_0_gains_outputs_and_notices_an_edit(tmp_path):
    path = shutil.copytree(DATA / "release-0.2.0" / "study", tmp_path / "study") / "wing.toml"
    script = path.with_name("wing.awk")
    script.write_text((original := script.read_text()).replace("sqrt", "log"))
    with pytest.raises(ValueError, match=r"wing\.awk has changed since 5 run"):
        run(path)
    script.write_text(original)
    path.write_text(path.read_text() + "again = { pattern = '^drag = (.+)' }\n")
    columns = run(path)
    assert json.dumps(columns["again"]) == json.dumps(columns["drag"])
    assert sorted(os.listdir(path.with_name("wing-results") / "runs")) == [f"{i:04}" for i in range(6)]


def test_a_folder_of_results_of_version_2_resumes_whole(tmp_path):
    path = shutil.copytree(DATA / "study-v2", tmp_path / "study") / "study.toml"
    assert run(path)["y"] == [240.879387728337, 900]  # the second had ended, but the journal did not know it
    assert not completed(path.parent)


@pytest.mark.filterwarnings("ignore")  # Dask's remarks on the lost clients
@pytest.mark.parametrize("where", ["locally", "on Dask"])
def test_a_study_that_is_killed_at_20_random_moments_completes_each_run_once(tmp_path, where):
    path, rng = study(tmp_path, "sleep 0.25; " + SCRIPT, budget=36), random.Random(0)
    with ExitStack() as stack:
        arguments = ["--workers", "2"]
        if where == "on Dask":
            arguments += ["--scheduler", stack.enter_context(LocalCluster(**THREADED_CLUSTER)).scheduler_address]
        for _ in range(20):
            driver = started(path, *arguments)
            driver.join(rng.uniform(0.05, 0.6))
            if driver.is_alive():
                os.kill(driver.pid, rng.choice([signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP]))
            driver.join()
        assert main(["run", str(path), *arguments]) == 0
    rows = results(tmp_path)
    assert [row["y"] for row in rows] == [row["x"] for row in rows]
    assert sorted(completed(tmp_path)) == sorted(float(row["x"]) for row in rows)
    assert len(rows) == 36


WAITS = "echo $$ > ../../../pid; while [ ! -e ../../../go ]; do sleep 0.02; done; "


def pid_of_the_program(folder):
    soon(lambda: (folder / "pid").exists() and (folder / "pid").read_text())
    return int((folder / "pid").read_text())


def test_after_a_hard_kill_a_program_keeps_its_time_out(tmp_path):
    driver = started(study(tmp_path, WAITS + SCRIPT, {"timeout": 1}, budget=1))
    pid = pid_of_the_program(tmp_path)
    driver.kill()
    driver.join()
    soon(lambda: "ending" in (tmp_path / "study-results" / "runs" / "0000" / keeper.RECORD).read_text())
    assert has_ended(pid)
    assert run(tmp_path / "study.toml")["message"][0].startswith("The program timed out")


@pytest.mark.parametrize("trap", ["", "trap 'exit 1' TERM; ", "trap 'echo y = 0; exit 0' TERM; "])
def test_a_shutdown_leaves_runs_pending(tmp_path, trap):
    driver = started(study(tmp_path, trap + WAITS + SCRIPT, budget=1))
    program = psutil.Process(pid_of_the_program(tmp_path))
    for process in program.parent(), program, psutil.Process(driver.pid):
        process.terminate()
    driver.join()
    assert results(tmp_path)[0]["status"] == "pending"
    (tmp_path / "go").touch()
    assert run(tmp_path / "study.toml")["y"] == completed(tmp_path)


def test_a_signal_fails_a_run_only_the_second_time(tmp_path):
    with pytest.raises(RuntimeError, match="signal 15"):
        run(study(tmp_path, "echo {{x}} >> ../../../completed; kill $$", budget=1))
    assert len(completed(tmp_path)) == 2


def test_a_full_disk_leaves_runs_pending(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    path = study(tmp_path, "[ -e ../../../go ] || { echo 'No space left on device' >&2; exit 1; }; " + SCRIPT)
    with pytest.raises(ValueError, match=r"stays pending\. The disk is full"):
        run(path)
    (tmp_path / "go").touch()
    with monkeypatch.context() as patch:
        patch.setattr(Source, "place", full)
        with pytest.raises(ValueError, match=r"stays pending.*No space left"):
            run(path)
        patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**12, free=0))
        assert keeper._is_disk_full(tmp_path, status=0)  # whose output may be cut short
    assert run(path)["status"] == ["finished"] * 3


def test_a_template_that_is_the_program_runs_filled_and_in_its_own_folder(tmp_path):
    script = f"#!{sys.executable} -S\nimport os\nopen(os.environ['PWD'] + '/y.json', 'w').write('[{{{{x:9.4f}}}}]')"
    path = study(tmp_path, script, {"command": ["./sim.sh"]}, outputs={"y": {"file": "y.json", "key": "0"}})
    (tmp_path / "sim.sh").chmod(0o755)
    columns = run(path)
    assert columns["y"] == [round(x, 4) for x in columns["x"]]
    folder = tmp_path / "study-results" / "runs" / "0000"
    assert json.loads((folder / keeper.RECORD).read_text())["command"] == [str(folder / "sim.sh")]


def test_folders_are_filled_copied_or_linked_and_large_files_need_little_memory(tmp_path):
    for name in "deck/empty", "data", "mesh":
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "deck" / "large").write_bytes(b"0 1 2 3\n" * 6_000_000 + b"y = {{x}}\n")
    (tmp_path / "deck" / "old.txt").write_text("z = 1")  # which the program does not write
    (tmp_path / "data" / "raw").write_text("{{2*x}}")
    (tmp_path / "mesh" / "cells").write_text("cells")
    program = {"templates": ["deck"], "files": ["data"], "links": ["mesh"], "command": ["cat", "deck/large"]}
    path = study(tmp_path, "", program, budget=1, outputs={"y": Y, "z": Z | {"file": "deck/old.txt"}})
    tracemalloc.start()
    columns = run(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6  # of 48 MB
    assert columns["y"] == columns["x"]
    assert "wrote no deck/old.txt" in columns["message"][0]
    folder = tmp_path / "study-results" / "runs" / "0000"
    assert ((folder / "data" / "raw").read_text(), (folder / "deck" / "empty").is_dir()) == ("{{2*x}}", True)
    assert (folder / "mesh" / "cells").samefile(tmp_path / "mesh" / "cells")


@pytest.mark.parametrize("padding", range(0, 40, 3))
def test_a_match_is_found_whole_across_blocks(tmp_path, monkeypatch, padding):
    monkeypatch.setattr(outputs, "BLOCK", 32)
    monkeypatch.setattr(outputs, "OVERLAP", 16)
    (tmp_path / "out").write_text("y\n= 1\n" + "." * padding + "\ny\n= 0.1234-105\nxy\n= 3" + "." * 70)
    assert outputs.Matched("y", "out", r"^y\n= (\S+)").read(tmp_path) == {"y": 0.1234e-105}


def test_the_manuals_patterns_take_no_other_number(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "studies.md").read_text()
    pattern = page.partition("passed = { pattern = '")[2].partition("'")[0].replace("passed", "gain")
    (tmp_path / "out").write_text("gain   = 2.5\r\nloop_gain = 3\ngain =\n4\n")
    assert outputs.Matched("gain", "out", pattern).read(tmp_path) == {"gain": 2.5}


def test_a_study_starts_from_a_table_once_and_follows_its_corrections(tmp_path):
    (tmp_path / "old.csv").write_text("x;note;y\n150,5;a;1\n950;b;failed\n300;c;\n")
    path = study(tmp_path, start_from="old.csv")
    assert run(path)["status"] == ["finished", "failed", "finished"]
    (tmp_path / "old.csv").write_text("x,y\n150.5,2\n950,failed\n300,3\n")
    columns = run(path)
    assert (columns["x"][::3], columns["y"][::3]) == ([150.5, 300], [2, 3])
    assert len(completed(tmp_path)) == 1


def test_a_table_that_we_did_not_write_is_never_lost(tmp_path):
    (folder := tmp_path / "study-results").mkdir()
    (folder / "results.csv").write_text("mine")
    with pytest.warns(Warning, match="kept as results-kept-1.csv"):
        run(study(tmp_path))
    (folder / "results.csv").write_text(edited := (folder / "results.csv").read_text() + "my note")
    with pytest.warns(Warning, match="kept as results-kept-2.csv"):
        run(study(tmp_path))
    run(study(tmp_path, budget=4))
    assert [path.read_text() for path in sorted(folder.glob("*kept*"))] == ["mine", edited]


def test_a_table_that_is_held_open_does_not_stop_the_study(tmp_path, monkeypatch):
    def as_on_windows(source, target, replace=os.replace):
        if Path(target).name == "results.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    run(study(tmp_path, budget=1))
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", as_on_windows)
        with pytest.warns(Warning, match="held open"):
            run(study(tmp_path))
    latest = (tmp_path / "study-results" / "results-latest.csv").read_text()
    run(study(tmp_path))
    assert [path.read_text() for path in (tmp_path / "study-results").glob("*.csv")] == [latest]


def test_our_own_table_is_read_with_its_failures(tmp_path, capsys):
    run(study(tmp_path, "case {{x}} in 9*) exit 1;; esac; " + SCRIPT + " # {{seed}}", budget=4))
    assert main(["suggest", str(tmp_path / "study-results" / "results.csv"), "--response", "y"]) == 0
    assert (
        "Inputs: x. Not used: run, status, message, seed.\nRuns: 3 finished, 0 pending, 1 failed."
        in capsys.readouterr().err
    )


@pytest.mark.parametrize(
    ("table", "columns"),
    [
        (
            "Circuit 1\nIndex time v(out)\n-----\n0 0 1\n1 1 3\n\fIndex time v(out)\n2 {{x}} 3",
            {"over": "time", "column": "V(out)"},
        ),
        ("# t, v\n0, 1\n1, 3\n{{x}}, 0.3D+01", {"column": "v"}),
        ("0;1,0\n1;3,0\n{{x}};3,0", {"column": 2}),
    ],
)
def test_a_curve_is_read_from_a_table_over_its_own_span(tmp_path, table, columns):
    path = study(tmp_path, table, {"command": ["cat", "sim.sh"]}, outputs={"v": columns | {"points": 3}}, budget=1)
    found = run(path)
    close([found[name][0] for name in ("v[0]", "v[1]", "v[2]", "v.start")], [1, 3, 3, 0])
    assert found["v.end"] == found["x"]


def test_a_deleted_or_corrected_row_of_the_table_is_withdrawn(tmp_path):
    (tmp_path / "old.csv").write_text("x,y\n150,1.54\n850,1.1\n500,0.194\n")
    path = study(tmp_path, start_from="old.csv", goal="minimize")
    run(path)
    (tmp_path / "old.csv").write_text("x,y\n150,1.54\n350,1.1\n")
    with pytest.warns(Warning, match=r"lost the rows of run\(s\) 1, 2"):
        campaign = hrk.run_study(path, progress=False)
    assert campaign.best == ({"x": 350}, 1.1)
    assert hrk.run_study(path, progress=False).X[:, 0].tolist() == campaign.X[:, 0].tolist()


def test_a_run_under_way_is_kept_when_the_old_runs_are(tmp_path):
    wait = "echo >> ../../../begun; [ -e ../../../completed ] && until [ -e ../../../go ]; do sleep 0.02; done\n"
    path = study(tmp_path, wait + SCRIPT, budget=2)
    driver = started(path)
    soon(lambda: (tmp_path / "begun").exists() and len((tmp_path / "begun").read_text()) == 2)
    os.kill(driver.pid, signal.SIGKILL)
    driver.join()
    (tmp_path / "sim.sh").write_text(wait + SCRIPT + " # a comment")
    call = Program.__call__

    def releasing(*arguments):
        (tmp_path / "go").touch()
        return call(*arguments)

    with mock.patch.object(Program, "__call__", releasing):
        assert run(path, old_runs="keep")["x"] == completed(tmp_path)


def test_a_time_out_lets_a_wrapper_cancel_its_job(tmp_path):
    script = "trap 'touch ../../../cancelled; exit' TERM; sleep 60 & wait # {{x}}"
    with pytest.raises(RuntimeError, match="timed out"):
        run(study(tmp_path, script, program={"timeout": 0.5}, budget=1))
    assert (tmp_path / "cancelled").exists()


def test_a_program_gets_the_users_threads_and_not_those_of_a_dask_worker(tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "5")
    monkeypatch.delenv("MKL_NUM_THREADS", raising=False)
    settings = environment.users_settings()
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("MKL_NUM_THREADS", "1")
    found = environment.program_environment(settings)
    assert found["OMP_NUM_THREADS"] == "5"
    assert "MKL_NUM_THREADS" not in found


def test_derivatives_may_have_short_names(tmp_path):
    path = study(tmp_path, "echo y = {{x}}; echo z = 1", outputs={"y": Y, "d_x": Z})
    campaign = hrk.run_study(path, progress=False)
    assert campaign.output_names == ["y"]
    assert campaign.model.dataset.gradients.flatten().tolist() == [1] * 3


@pytest.mark.parametrize("mark", ["{{x: 20}}", "{{x:=+10f}}", "{{x:> 010.5}}"])
def test_a_format_that_may_overflow_or_give_no_number_is_refused(tmp_path, mark):
    with pytest.raises(ValueError, match="x"):
        run(study(tmp_path, f"echo y = {mark}", inputs={"x": {"low": -1, "high": 1}}))
    assert not (tmp_path / "study-results" / "runs").exists()
