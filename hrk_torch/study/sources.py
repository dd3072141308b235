"""The files of which a program is made, and putting them into a run's folder."""

import hashlib
import os
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hrk_torch.study.templates import write_filled

Use = Literal["templates", "files", "links", "command"]  # filled, copied, linked, or run where it is


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class Source:
    """A file or an empty folder, under its name in a run's folder, as it was when the study began."""

    name: str
    path: Path
    use: Use
    digest: str
    stamp: tuple[int, int]

    @classmethod
    def each(cls, name: str, path: Path, use: Use) -> Iterator["Source"]:
        """Yield a file, or all that a folder holds."""
        if not path.is_dir():
            yield cls(name, path, use, _digest(path), _stamp(path))
        elif not (entries := sorted(path.iterdir())):
            yield cls(name, path, use, "", (0, 0))
        else:
            for entry in entries:
                if entry.name != "__pycache__":  # which Python writes as it runs
                    yield from cls.each(f"{name}/{entry.name}", entry, use)

    @property
    def has_changed(self) -> bool:
        """Whether its contents are other than they were."""
        if not self.digest:
            return False
        return not self.path.is_file() or (_stamp(self.path) != self.stamp and _digest(self.path) != self.digest)

    def place(self, folder: Path, values: Mapping[str, object]) -> None:
        """Put it into a run's folder, in bounded memory."""
        if self.use == "command":
            return
        target = folder / self.name
        target.parent.mkdir(parents=True, exist_ok=True)
        if not self.digest:
            target.mkdir(exist_ok=True)
        elif self.use == "links":
            os.symlink(self.path, target)
        else:
            if self.use == "templates":
                write_filled(self.path, target, values)
            else:
                shutil.copyfile(self.path, target)
            target.chmod(self.path.stat().st_mode | 0o600)
