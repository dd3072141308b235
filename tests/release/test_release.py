"""Programs and files of every release keep working. Each release recorded everything in its own folder."""

import contextlib
import io
import json
import re
import shutil

import pytest
import torch

import hrk_torch as hrk
from hrk_torch.cli import main
from hrk_torch.models.files import storage
from tests.helpers import DATA, close
from tests.release import surface
from tests.release.models import BUILDERS, SPACE, points

SUFFIXES = {"0.1.0": ".pt", "0.2.0": ".model", "0.3.0": ".model"}
pytestmark = pytest.mark.filterwarnings("ignore:X reaches well outside")


def folder(release):
    return DATA / f"release-{release}"


def recorded(release, name):
    return json.loads((folder(release) / f"{name}.json").read_text())


API, PREDICTIONS, COMMANDS = (
    {release: recorded(release, name) for release in SUFFIXES} for name in ("api", "predictions", "commands")
)


def each(records):
    return [(release, key) for release, record in records.items() for key in record]


def model_file(release, name):
    return folder(release) / f"{name}{SUFFIXES[release]}"


def accepts_old_calls(function, recorded):
    now = surface.parameters(function)
    by_name, positional = {p[0]: p for p in now}, [p for p in recorded if p[1].startswith("POSITIONAL")]
    assert [p[0] for p in now[: len(positional)]] == [p[0] for p in positional]
    for name, kind, default in recorded:
        assert by_name[name][1] in ([kind] if kind.startswith("VAR") else [kind, "POSITIONAL_OR_KEYWORD"])
        assert default in ("required", by_name[name][2])
    added = [p for p in now if p[0] not in {old[0] for old in recorded}]
    assert all(default != "required" or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda **options: 0, lambda options=None: 0),
        (lambda a, b=1: 0, lambda a, *, b=1: 0),
        (lambda a, b=1: 0, lambda a, b=2: 0),
        (lambda a: 0, lambda a, b: 0),
    ],
)
def test_a_broken_signature_is_noticed(before, after):
    with pytest.raises(AssertionError):
        accepts_old_calls(after, surface.parameters(before))


@pytest.mark.parametrize("release", API)
def test_every_public_name_takes_the_calls_that_it_took(release):
    assert set(API[release]) <= set(surface.exported())
    for path, entry in API[release].items():
        found = surface.find(path)
        if entry["call"] is not None:
            accepts_old_calls(found, entry["call"])


@pytest.mark.parametrize("release", API)
def test_every_class_keeps_each_member_without_an_underscore(release):
    pinned = {path: entry["members"] for path, entry in API[release].items() if entry["members"]}
    if (folder(release) / "members.json").exists():
        pinned |= recorded(release, "members")
    for path, members in pinned.items():
        found = surface.find(path)
        assert {name for name in members if not hasattr(found, name)} <= set(surface.members(found)), path
        for name, call in members.items():
            if call is not None:
                accepts_old_calls(getattr(found, name), call)


def test_left_out_sites_gives_the_responses_their_predictions_and_the_standardised_errors():
    model = hrk.load(model_file("0.2.0", "hrk"))
    observed, prediction, errors = model.left_out_sites()
    close(observed, model.dataset.Y)
    close(prediction.mean, PREDICTIONS["0.2.0"]["hrk"]["left_out"], 1e-5)
    close(errors, (observed - prediction.mean) / prediction.sd, 1e-6)
    close(model.left_out_sites(torch.tensor([2, 5]))[2], errors[[2, 5]])


def predicts_as_recorded(model, release, name):
    for field, values in PREDICTIONS[release][name].items():
        # A variance is a difference of nearly equal numbers, whose fifth digit depends on the processor.
        is_rounded = name.startswith("shp") or field == "sd"
        close(surface.READINGS[field](model, points(model)), values, 1e-4 if is_rounded else 1e-5)


@pytest.mark.parametrize(("release", "name"), each(PREDICTIONS))
def test_a_saved_model_predicts_as_it_did(release, name, tmp_path):
    model = hrk.load(model_file(release, name))
    predicts_as_recorded(model, release, name)
    model.save(tmp_path / "again")
    predicts_as_recorded(hrk.load(tmp_path / "again"), release, name)


@pytest.mark.parametrize(("release", "name"), [pair for pair in each(PREDICTIONS) if pair[1] in BUILDERS])
def test_a_state_dict_gives_a_new_model_the_old_predictions(release, name):
    model = BUILDERS[name]()
    model.load_state_dict(storage.read(model_file(release, name))["state"])
    predicts_as_recorded(model, release, name)


@pytest.mark.parametrize("release", COMMANDS)
def test_every_command_keeps_its_flags(release, capsys):
    for command, flags in COMMANDS[release]["flags"].items():
        with pytest.raises(SystemExit):
            main([command, "--help"])
        assert set(flags) <= set(re.findall(surface.FLAG, capsys.readouterr().out))


CALLS = {release: {" ".join(call["arguments"]): call for call in one["calls"]} for release, one in COMMANDS.items()}


@pytest.mark.parametrize(("release", "line"), each(CALLS))
@pytest.mark.usefixtures("held_choices", "quick_fits")
def test_a_command_prints_the_columns_and_rows_that_it_did(release, line, tmp_path):
    call = CALLS[release][line]
    for file in (*folder(release).glob("runs.csv"), *folder(release).glob("wear.model")):
        shutil.copy(file, tmp_path)
    with contextlib.chdir(tmp_path), contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(call["arguments"]) == 0
    lines = out.getvalue().splitlines()
    if line.startswith("report"):
        assert {line[:16] for line in call["lines"][1:]} <= {line[:16] for line in lines}
    elif line.startswith("export"):
        assert (tmp_path / call["arguments"][-1]).stat().st_size
    else:
        assert lines[0].startswith(call["lines"][0])
        assert len(lines) == len(call["lines"]) or line.startswith("fit")  # which prints prose


def test_a_journal_of_a_pool_opens_whole_and_goes_on(tmp_path):
    path, journal = shutil.copy(folder("0.1.0") / "journal.jsonl", tmp_path), recorded("0.1.0", "journal")
    with hrk.Campaign(candidates=journal["candidates"], path=path, n_initial=5) as campaign:
        assert campaign.X.tolist() == journal["X"]
        assert campaign.Y.tolist() == journal["Y"]
        assert campaign.pending.tolist() == journal["pending"]
        assert [[x.tolist(), message] for x, message in campaign.failures] == journal["failures"]
        assert len(campaign.run(lambda x: x[0] / 100, budget=10, progress=False).X) == 9


def begins_with(columns, expected):
    for name, values in expected.items():
        assert json.dumps(columns[name][: len(values)]) == json.dumps(values)  # as text, NaN equals NaN


@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_journal_of_a_space_opens_whole_and_goes_on(release, tmp_path):
    expected = recorded(release, "journal")
    with hrk.Campaign(SPACE, path=shutil.copy(folder(release) / "journal.jsonl", tmp_path)) as campaign:
        begins_with(campaign.to_columns(), expected)
        campaign.run(lambda run: {"delay": 1e3 / run["T"], "heat": run["p"]}, budget=8, progress=False)
        assert campaign.to_columns()["status"] == [*expected["status"][:-1], *["finished"] * 3]


@pytest.mark.skipif(not shutil.which("awk"), reason="its program is an awk script")
@pytest.mark.parametrize("release", ["0.2.0", "0.3.0"])
def test_a_study_resumes_whole_and_repeats_no_run(release, tmp_path):
    study = shutil.copytree(folder(release) / "study", tmp_path / "study") / "wing.toml"
    study.write_text(study.read_text().replace("budget = 6", "budget = 7"))
    columns = hrk.run_study(study, progress=False).to_columns()
    begins_with(columns, recorded(release, "study"))
    assert columns["run"] == list(range(7))
    assert len(list((study.parent / "wing-results" / "runs").iterdir())) == 7


def test_a_criterion_written_from_the_manual_still_works():
    from hrk_torch.acquisition.base import Criterion, in_order

    class TotalVariance(Criterion):
        def __init__(self, model, *, X_pending=None):
            super().__init__(model)
            self.X_pending = X_pending

        def _score(self, X):
            return in_order(self._process, X).variance.sum(-1).log()

        def _quantity(self, X):
            return self._score(X).exp() * self._observed.scale**2

    model = hrk.load(model_file("0.1.0", "hrk"))
    close(TotalVariance(model).criterion(points(model)[:, None]).sqrt(), PREDICTIONS["0.1.0"]["hrk"]["sd"], 1e-5)
