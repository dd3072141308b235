"""An external program as a simulator: templates in, a folder for each run, and numbers out."""

import json
import math
import os
import re
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import psutil
import torch

from hrk_torch.campaign.ledger import Entry
from hrk_torch.campaign.results import Result
from hrk_torch.campaign.runner import Simulator
from hrk_torch.inputs.space import Space

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]+?)\s*\}\}")
STDOUT, STDERR = "stdout.txt", "stderr.txt"
TAIL = 600  # bytes of standard error that go into a message
_running: dict["subprocess.Popen[bytes]", Path] = {}  # in this process, with the folders of their studies
_starting = threading.Lock()  # a child that is forked while a script is being written would keep it from running


def fill(text: str, values: Mapping[str, object]) -> str:
    """Replace each `{{name}}` in one pass, so that no value is read as a placeholder."""
    return PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), text)


@dataclass(frozen=True)
class Template:
    """A file to write into each run's folder. Bytes that are not UTF-8 pass through as they are."""

    name: str
    text: str
    mode: int

    def write(self, folder: Path, values: Mapping[str, object]) -> None:
        """Write the file with the values in it."""
        path = folder / self.name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(fill(self.text, values).encode("utf-8", "surrogateescape"))
        path.chmod(self.mode)


@dataclass(frozen=True)
class Output:
    """Where a number is: in the last match of a pattern, or under a key of JSON, with dots between its parts."""

    file: str
    pattern: re.Pattern[str] | None
    key: str | None

    def read(self, folder: Path) -> float:
        """Return the number, or raise a `ValueError` that says why there is none."""
        source = "standard output" if self.file == STDOUT else self.file
        try:
            raw = (folder / self.file).read_bytes()
        except OSError:
            raise ValueError(f"the program wrote no {source}") from None
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
        if self.pattern is None:
            value = self._under_key(text, source)
        elif matches := self.pattern.findall(re.sub(r"\r\n?", "\n", text)):
            value = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", matches[-1])  # Fortran's exponent
        else:
            raise ValueError(f"nothing in {source} matches the pattern {self.pattern.pattern}")
        with suppress(TypeError, ValueError, OverflowError):
            if math.isfinite(number := float(value)):
                return number
        raise ValueError(f"{value!r:.60} in {source} is not a finite number")

    def _under_key(self, text: str, source: str) -> Any:
        assert self.key is not None
        try:
            value = json.loads(text)
            for part in [self.key] if isinstance(value, dict) and self.key in value else self.key.split("."):
                value = value[int(part)] if isinstance(value, list) else dict(value)[part]
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{source} is not JSON with the key {self.key}") from None
        return value


@dataclass
class Program(Simulator):
    """Runs a command, with no shell, in a new folder under `root`."""

    space: Space
    command: list[str]
    templates: list[Template]
    outputs: dict[str, Output]
    timeout: float | None
    root: Path
    takes_seed: bool

    def _new_folder(self, number: int) -> Path:
        """Never use one twice: an earlier try may have left results there, or be running still."""
        self.root.mkdir(parents=True, exist_ok=True)
        for attempt in count(1):
            with suppress(FileExistsError):
                (folder := self.root / (f"{number:04}" + f"-{attempt}" * (attempt > 1))).mkdir()
                break
        return folder

    def __call__(self, run: Entry) -> Result:
        values = {"seed": run.seed, **self.space.values(torch.tensor([run.x], dtype=torch.float64))[0]}
        folder = self._new_folder(run.id)
        if (fault := self._execute(folder, values)) is not None:
            return Result(math.nan, _message(fault, folder))
        outputs, faults = dict.fromkeys(self.outputs, math.nan), []
        for name, output in self.outputs.items():
            try:
                outputs[name] = output.read(folder)
            except ValueError as error:
                faults.append(f"No {name}: {error}.")
        return Result(outputs, _message(" ".join(faults), folder) if faults else None)

    def _execute(self, folder: Path, values: Mapping[str, object]) -> str | None:
        """Run the command, and return what went wrong."""
        command = [fill(word, values) for word in self.command]
        with _starting, open(folder / STDOUT, "wb") as out, open(folder / STDERR, "wb") as errors:
            for template in self.templates:
                template.write(folder, values)
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": errors}
            process = subprocess.Popen(command, cwd=folder, start_new_session=True, **streams)
            _running[process] = self.root
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            return f"The program timed out after {self.timeout:g} s."
        finally:
            _end_tree(process)
            del _running[process]
        if status:
            return f"The program ended with {'exit status' if status > 0 else 'signal'} {abs(status)}."
        return None

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """End, with the block, any of its runs that threads of this process still have going."""
        try:
            yield
        finally:
            with _starting:
                for process in [process for process, root in _running.copy().items() if root == self.root]:
                    _end_tree(process)


def _end_tree(process: "subprocess.Popen[bytes]") -> None:
    """Kill a process that is still running, with its group and with descendants that have left the group."""
    if process.poll() is not None:
        return
    members = []
    with suppress(psutil.Error):
        members = psutil.Process(process.pid).children(recursive=True)
    if os.name == "posix":
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    for member in members:
        with suppress(psutil.Error):
            member.kill()
    process.kill()
    process.wait()


def _message(fault: str, folder: Path) -> str:
    tail = ""
    with suppress(OSError), open(folder / STDERR, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - TAIL, 0))
        tail = " ".join(file.read().decode("utf-8", "replace").split())
    return fault + f" Standard error ends: {tail}" * bool(tail) + f" (see {folder.parent.name}/{folder.name})"
