"""A study's folder of results, and the folders of its runs: each says what was run, and whether it ended."""

import json
import os
import re
import socket
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import psutil
from filelock import FileLock

from hrk_torch.inputs.arrays.checks import check_version
from hrk_torch.study import keeper

SAME_START = 5.0  # seconds, within which a process with a recorded id is the recorded one


@dataclass(frozen=True)
class Attempt:
    """One try at a run. It reads its record once. Folders of release 0.2.0 have none."""

    folder: Path

    @cached_property
    def record(self) -> dict[str, Any]:
        """What the study and the keeper wrote, or nothing."""
        path = self.folder / keeper.RECORD
        try:
            record = json.loads(path.read_text("utf-8"))
            version = record["version"]
        except FileNotFoundError:
            return {}
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{path} is damaged. Restore it, or delete it to have a pending run made again.") from None
        check_version(path, version, keeper.VERSION)
        return record

    def is_of(self, values: Mapping[str, object]) -> bool:
        """Say whether it may be a try at the run with some values, and not one of another journal."""
        return all(values.get(name, value) == value for name, value in self.record.get("inputs", {}).items())

    @property
    def ending(self) -> dict[str, Any]:
        """How it ended, or nothing if it was cut short or goes on."""
        return self.record.get("ending", {})

    @property
    def was_signalled(self) -> bool:
        """Whether it ended by a signal that asks a program to stop, as such or as a shell reports that."""
        return any(self.ending.get("status") in (-number, 128 + number) for number in keeper.SIGNALS)

    @property
    def fault(self) -> str | None:
        """What went wrong with the program, if it ended."""
        if status := self.ending.get("status"):
            return f"The program ended with {'exit status' if status > 0 else 'signal'} {abs(status)}."
        return self.ending.get("fault")

    def message(self, fault: str) -> str:
        """Return a fault with the end of standard error, and where to look."""
        tail = keeper.error_tail(self.folder)
        where = f"(see {self.folder.parent.name}/{self.folder.name})"
        return f"{fault} Standard error ends: {tail} {where}" if tail else f"{fault} {where}"

    def spend(self) -> None:
        """Mark it as no answer to a pending run."""
        if self.record and not self.record.get("is_spent"):
            self._mark({"is_spent": True})

    def void(self) -> None:
        """Mark it as a try of another program, which is never to be read."""
        self._mark({"is_spent": True, "is_void": True})

    def _mark(self, marks: dict[str, bool]) -> None:
        """Add to the record, and end the program if it has outlived its keeper."""
        process = self.record.get("process")
        if process and not self.ending and process["host"] == socket.gethostname():
            with suppress(psutil.Error):
                if abs(psutil.Process(process["pid"]).create_time() - process["started"]) < SAME_START:
                    keeper.end_tree(process["pid"])
        keeper.write_record(self.folder, self.record | marks)


def final_attempt(attempts: list[Attempt]) -> Attempt | None:
    """Return the last of some tries, if it settles a pending run.

    A signal may be a shutdown, so it fails a run only if it ended the try before too.
    """
    if not attempts:
        return None
    last = attempts[-1]
    if not last.ending or last.ending.get("is_disk_full") or last.record.get("is_spent"):
        return None
    is_first_signal = last.was_signalled and not any(one.was_signalled for one in attempts[-2:-1])
    return None if is_first_signal else last


@dataclass(frozen=True)
class Results:
    """The folder that holds all that a study writes."""

    root: Path

    @property
    def journal(self) -> Path:
        """The campaign's journal."""
        return self.root / "journal.jsonl"

    @property
    def stop(self) -> Path:
        """The file that tells every keeper to end its program, on whichever machine."""
        return self.root / "locks" / "stop"

    def lock(self, run: int) -> Path:
        """Return the lock that a run's keeper holds."""
        return self.root / "locks" / f"{run:04}.lock"

    def end_programs(self) -> None:
        """End those that an earlier study left running, and wait for their keepers."""
        self.stop.parent.mkdir(exist_ok=True)
        self.stop.touch()
        for run, attempts in self.attempts().items():
            if not attempts[-1].ending:
                with FileLock(self.lock(run)):
                    pass

    def attempts(self) -> dict[int, list[Attempt]]:
        """Return the tries at each run, in order."""
        numbered = []
        with suppress(FileNotFoundError):
            matches = (re.fullmatch(r"(\d{4,})(?:-(\d+))?", name) for name in os.listdir(self.root / "runs"))
            numbered = sorted((int(found[1]), int(found[2] or 1), found[0]) for found in matches if found)
        attempts = defaultdict(list)
        for run, _, name in numbered:
            attempts[run].append(Attempt(self.root / "runs" / name))
        return attempts

    def new_folder(self, run: int) -> Path:
        """Make a folder for a further try. None is used twice, since an earlier try may have left results there."""
        earlier = self.attempts()[run]
        number = int(earlier[-1].folder.name.partition("-")[2] or 1) + 1 if earlier else 1
        folder = self.root / "runs" / (f"{run:04}" if number == 1 else f"{run:04}-{number}")
        folder.mkdir(parents=True)
        return folder
