"""The table of a study's results, which never takes the place of a file that the user made."""

import hashlib
import io
import warnings
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from botorch.exceptions import BotorchWarning

from hrk_torch.inputs.tables.cells import write_table
from hrk_torch.study.state import State
from hrk_torch.support.files import replacing

NAME = "results.csv"
SPARE = "results-latest.csv"


def as_csv(columns: dict[str, list[Any]]) -> bytes:
    """Return the file's contents."""
    text = io.StringIO()
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*columns.values(), strict=True))
    write_table(text, list(columns), rows)
    return text.getvalue().encode("utf-8", "backslashreplace")


def digest(contents: bytes) -> str:
    """Return what the state keeps of a table."""
    return hashlib.sha256(contents).hexdigest()


def unused(path: Path, word: str) -> Path:
    """Return a name beside a path that nothing has, such as results-kept-1.csv."""
    stem, suffix = (path.name, "") if path.is_dir() else (path.stem, path.suffix)
    options = (path.with_name(f"{stem}-{word}-{number}{suffix}") for number in count(1))
    return next(option for option in options if not option.exists())


class ResultsTable:
    """Writes `results.csv`, or a spare while another program holds that open, as spreadsheets do on Windows."""

    def __init__(self, folder: Path, state: State) -> None:
        self.folder = folder
        self.state = state
        self._is_held = False

    def write(self, columns: dict[str, list[Any]]) -> None:
        """Bring the table up to date."""
        contents = as_csv(columns)
        if self._replace(self.folder / NAME, contents):
            with suppress(OSError):
                if self._is_ours(self.folder / SPARE):
                    (self.folder / SPARE).unlink()
            return
        self._replace(self.folder / SPARE, contents)
        if not self._is_held:
            message = f"{NAME} is held open by another program. Until it is closed, the results go to {SPARE}."
            warnings.warn(message, BotorchWarning, stacklevel=2)
        self._is_held = True

    def _is_ours(self, path: Path) -> bool:
        return digest(path.read_bytes()) in self.state.tables.get(path.name, ())

    def _replace(self, path: Path, contents: bytes) -> bool:
        """Say whether the file could be written."""
        try:
            if path.exists() and not self._is_ours(path):
                kept = path.rename(unused(path, "kept"))
                message = f"{path.name} was not as the study wrote it, so it is kept as {kept.name}."
                warnings.warn(message, BotorchWarning, stacklevel=3)
            before = [digest(path.read_bytes())] if path.exists() else []
            self.state.tables[path.name] = [*before, digest(contents)]
            self.state.write(self.folder)  # first, so that after a crash the old table and the new are both known
            with replacing(path) as draft:
                draft.write_bytes(contents)
        except PermissionError:
            return False
        return True
