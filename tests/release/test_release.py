"""Programs and files of release 0.1.0 keep working. That release recorded everything in `RECORD`."""

import contextlib
import io
import json
import re
import shutil

import pytest
import torch

import hrk_torch as hrk
from hrk_torch.cli import main
from tests.helpers import DATA, close
from tests.release import surface
from tests.release.models import BUILDERS, points

RECORD = DATA / "release-0.1.0"
API, PREDICTIONS, COMMANDS, JOURNAL = (
    json.loads((RECORD / f"{name}.json").read_text()) for name in ("api", "predictions", "commands", "journal")
)


def accepts_old_calls(function, recorded):
    now = surface.parameters(function)
    by_name, positional = {p[0]: p for p in now}, [p for p in recorded if p[1].startswith("POSITIONAL")]
    assert [p[0] for p in now[: len(positional)]] == [p[0] for p in positional]
    for name, kind, default in recorded:
        assert by_name[name][1] == kind or by_name[name][1] == "POSITIONAL_OR_KEYWORD" != kind[:3]
        assert default in ("required", by_name[name][2])
    added = [p for p in now if p[0] not in {old[0] for old in recorded}]
    assert all(default != "required" or kind.startswith("VAR") for _, kind, default in added)


@pytest.mark.parametrize("path", API)
def test_a_public_name_takes_the_calls_that_it_took(path):
    found, recorded = surface.find(path), API[path]
    if recorded["call"] is not None:
        accepts_old_calls(found, recorded["call"])
    for name, call in recorded["members"].items():
        member = getattr(found, name)
        if call is not None:
            accepts_old_calls(member, call)
    assert path in surface.exported()


def predicts_as_recorded(model, name):
    for field, values in surface.predictions(model, points(model)).items():
        close(values, PREDICTIONS[name][field], 1e-4 if name.startswith("shp") else 1e-5)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_saved_model_predicts_as_it_did(name, tmp_path):
    model = hrk.load(RECORD / f"{name}.pt")
    predicts_as_recorded(model, name)
    model.save(tmp_path / "again")
    predicts_as_recorded(hrk.load(tmp_path / "again"), name)


@pytest.mark.parametrize("name", PREDICTIONS)
def test_a_state_dict_gives_a_new_model_the_old_predictions(name):
    model = BUILDERS[name]()
    model.load_state_dict(torch.load(RECORD / f"{name}.pt", weights_only=True)["state"])
    predicts_as_recorded(model, name)


@pytest.mark.parametrize("command", COMMANDS["flags"])
def test_a_command_keeps_its_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert set(COMMANDS["flags"][command]) <= set(re.findall(r"(?<![\w-])--?[a-z]+", capsys.readouterr().out))


@pytest.mark.parametrize("call", COMMANDS["calls"], ids=lambda call: " ".join(call["arguments"]))
def test_a_command_prints_the_columns_and_rows_that_it_did(call, tmp_path):
    shutil.copy(RECORD / "runs.csv", tmp_path)
    with contextlib.chdir(tmp_path), contextlib.redirect_stdout(io.StringIO()) as out:
        assert main(call["arguments"]) == 0
    lines = out.getvalue().splitlines()
    if call["arguments"][0] == "report":
        assert {line[:16] for line in call["lines"][1:]} <= {line[:16] for line in lines}
    else:
        assert lines[0].startswith(call["lines"][0])
        assert len(lines) == len(call["lines"])


def test_a_journal_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(RECORD / "journal.jsonl", tmp_path)
    with hrk.Campaign(candidates=JOURNAL["candidates"], path=path, n_initial=5) as campaign:
        assert campaign.X.tolist() == JOURNAL["X"]
        assert campaign.Y.tolist() == JOURNAL["Y"]
        assert campaign.pending.tolist() == JOURNAL["pending"]
        assert [[x.tolist(), message] for x, message in campaign.failures] == JOURNAL["failures"]
        assert len(campaign.run(lambda x: x[0] / 100, budget=10, progress=False).X) == 9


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

    model = hrk.load(RECORD / "hrk.pt")
    close(TotalVariance(model).criterion(points(model)[:, None]).sqrt(), PREDICTIONS["hrk"]["sd"], 1e-5)
