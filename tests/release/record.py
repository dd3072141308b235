"""Pin a release: run `python -m tests.release.record 0.3.0` with that release installed, and commit the new folder."""

import contextlib
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
import warnings

import hrk_torch as hrk
from hrk_torch.cli import main
from tests.helpers import DATA
from tests.release import surface
from tests.release.models import BUILDERS, SPACE, points

COMMANDS = "fit", "predict", "suggest", "report", "run", "demo", "export", "infer"
CALLS = [
    ["fit", "runs.csv", "--response", "wear", "--out", "wear.model"],
    ["predict", "wear.model", "runs.csv", "--level", "0.9"],
    ["predict", "runs.csv", "runs.csv", "--response", "wear", "--noisy"],
    ["suggest", "runs.csv", "--response", "wear", "--bounds", "speed=100:140:int", "load=-1:-0.99", "-n", "2"],
    ["report", "runs.csv", "--response", "wear", "--out", "report.html"],
    ["export", "wear.model", "--out", "wear.c"],
]
STUDY = """budget = 6
n_initial = 5
seed = 1
goal = "maximize"
output = "lift"

[inputs]
speed = { low = 1, high = 90, log = true }
flap = { levels = ["up", "down"] }

[constraints]
drag = { high = 40 }

[program]
command = ["awk", "-f", "wing.awk"]
templates = ["wing.awk"]

[outputs]
lift = { pattern = 'lift = (\\S+)' }
drag = { pattern = 'drag = (\\S+)' }
"""
PROGRAM = """BEGIN {
    speed = {{speed}}; flap = "{{flap}}" == "down"
    if (speed < 2.5) { print "stalled" > "/dev/stderr"; exit 1 }
    print "lift = " (1 + flap) * sqrt(speed); print "drag = " (1 + 2 * flap) * speed / 2
}
"""


def api():
    """The exported names, and every public member of the classes among them."""
    found = {}
    for path in surface.exported():
        value = surface.find(path)
        found[path] = {
            "call": surface.parameters(value) if callable(value) else None,
            "members": surface.members(value) if inspect.isclass(value) else {},
        }
    return found


def models(folder):
    built = {name: build().fit() for name, build in BUILDERS.items()}
    built["emulator_part_of_curves"] = built["emulator_curves"].subset_output([2, 9])
    built["emulator_conditioned"] = built["emulator"].condition_on_observations(points(built["emulator"])[:1], [990.0])
    found = {}
    for name, model in built.items():
        model.save(folder / f"{name}.model")
        model, found[name] = hrk.load(folder / f"{name}.model"), {}
        for field, read in surface.READINGS.items():
            is_refitted = field == "left_out" and isinstance(model, hrk.Emulator)
            with contextlib.suppress(NotImplementedError):
                found[name] |= {} if is_refitted else {field: read(model, points(model)).tolist()}
    return found


def printed(arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.suppress(SystemExit):
        main(arguments)
    return out.getvalue()


def commands(folder):
    flags = {name: sorted(set(re.findall(surface.FLAG, printed([name, "--help"])))) for name in COMMANDS}
    shutil.copy(DATA / "release-0.1.0" / "runs.csv", folder)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copy(folder / "runs.csv", scratch)
        calls = [{"arguments": call, "lines": printed(call).splitlines()} for call in CALLS]
        shutil.copy("wear.model", folder)
    return {"flags": flags, "calls": calls}


def journal(folder):
    with hrk.Campaign(SPACE, path=folder / "journal.jsonl", seed=0) as campaign:
        runs = campaign.ask(7)
        campaign.tell(runs[:3], [{"delay": 1e3 / run["T"], "heat": run["p"]} for run in runs[:3]])
        campaign.tell(runs[3:4], [{"delay": 0.7, "heat": None}])
        campaign.tell(runs[4:5], [float("nan")], "Δp diverged")
        campaign.withdraw(runs[5:6])
        return campaign.to_columns()


def study(folder):
    folder.mkdir()
    (folder / "wing.toml").write_text(STUDY)
    (folder / "wing.awk").write_text(PROGRAM)
    with contextlib.chdir(folder):
        return hrk.run_study("wing.toml", progress=False).to_columns()


def record(folder):
    folder.mkdir()
    parts = {
        "api": api(),
        "predictions": models(folder),
        "commands": commands(folder),
        "journal": journal(folder),
        "study": study(folder / "study"),
    }
    for name, entries in parts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
        (folder / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for lock in folder.rglob("*.lock"):
        lock.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(DATA / f"release-{sys.argv[1]}")
