"""Runs one program, and writes in its folder how it ended: `python keeper.py FOLDER LOCK STOP`.

It is a process of its own, so a run keeps its time-out and its record whatever becomes of the study that began it. It
imports nothing of the package, and so starts at once.
"""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

FORMAT = "hrk_torch.run"
VERSION = 1
RECORD = ".hrk-run.json"
STDOUT = "stdout.txt"
STDERR = "stderr.txt"

POLL = 0.1  # seconds
GRACE = 1.0  # seconds that a program is given to finish, once the study is stopped
CLEANING_UP = 5.0  # seconds between SIGTERM and SIGKILL
LINGER = 0.3  # seconds after a failure, within which a stop shows that a shutdown caused it
LEAST_FREE = 2**16  # bytes. With fewer, the outputs may be cut short
TAIL = 600  # bytes of standard error that go into a message
SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGHUP") if hasattr(signal, name)]


def write_record(folder: Path, record: dict[str, Any]) -> None:
    """Replace a folder's record, so that a crash leaves the old one or the new."""
    draft = folder / f"{RECORD}.{os.getpid()}"
    with open(draft, "w", encoding="utf-8") as file:
        json.dump({"format": FORMAT, "version": VERSION, **record}, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    os.replace(draft, folder / RECORD)


def error_tail(folder: Path) -> str:
    """Return the end of a run's standard error, on one line."""
    with suppress(OSError), open(folder / STDERR, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - TAIL, 0))
        return " ".join(file.read().decode("utf-8", "replace").split())
    return ""


def end_tree(pid: int) -> None:
    """End a process that leads a group, with that group and with descendants that have left it.

    They are asked first, so that a wrapper can cancel its job, and are killed if they do not end.
    """
    import psutil

    def is_alive(member: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return member.is_running() and member.status() != psutil.STATUS_ZOMBIE
        return False

    members = []
    with suppress(psutil.Error):
        leader = psutil.Process(pid)
        members = [leader, *leader.children(recursive=True)]
    for member in members:
        with suppress(psutil.Error):
            member.terminate()
    deadline = time.monotonic() + CLEANING_UP
    while any(map(is_alive, members)) and time.monotonic() < deadline:
        time.sleep(POLL / 10)
    if os.name == "posix":
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
    for member in members:
        with suppress(psutil.Error):
            member.kill()


def _is_disk_full(folder: Path, status: int) -> bool:
    usage = shutil.disk_usage(folder)
    complains = any(words in error_tail(folder) for words in ("No space left on device", "Disk quota exceeded"))
    return (usage.free < LEAST_FREE < usage.total) or (status != 0 and complains)


def _sync(folder: Path, names: list[str]) -> None:
    """Put the outputs on the disk before the record says that they are whole."""
    for name in names:
        with suppress(OSError), open(folder / name, "rb+") as file:
            os.fsync(file.fileno())


class Keeper:
    """The watch over one run. A signal to it is a shutdown, and the file `stop` is the study's own wish."""

    def __init__(self, folder: Path, stop: Path) -> None:
        self.folder = folder
        self.stop = stop
        self.is_signalled = False
        for number in SIGNALS:
            signal.signal(number, lambda *_: setattr(self, "is_signalled", True))

    @property
    def is_stopped(self) -> bool:
        """Whether a shutdown or the study has asked for the run to end."""
        return self.is_signalled or self.stop.exists()

    def keep(self) -> None:
        """Make the run, unless another try has taken its place, and record an ending that is the run's own."""
        record = json.loads((self.folder / RECORD).read_text("utf-8"))
        if record.get("is_spent") or self.is_stopped:
            return
        try:
            process = self._start(record["command"])
        except OSError as error:
            ending: dict[str, Any] | None = {"fault": f"The program could not be started ({error})."}
        else:
            try:
                record["process"] = {"host": socket.gethostname(), "pid": process.pid, "started": time.time()}
                write_record(self.folder, record)
                ending = self._watch(process, record["timeout"])
                record["seconds"] = time.time() - record["process"]["started"]
            finally:
                if process.poll() is None:
                    end_tree(process.pid)
                    process.wait()
        if ending is not None:
            _sync(self.folder, record["outputs"])
            write_record(self.folder, record | {"ending": ending})

    def _start(self, command: list[str]) -> "subprocess.Popen[bytes]":
        environment = os.environ | {"PWD": str(self.folder)}
        with open(self.folder / STDOUT, "wb") as out, open(self.folder / STDERR, "wb") as errors:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": errors}
            return subprocess.Popen(command, cwd=self.folder, env=environment, start_new_session=True, **streams)

    def _watch(self, process: "subprocess.Popen[bytes]", timeout: float | None) -> dict[str, Any] | None:
        """Return how the program ended, or None if it was cut short."""
        waiter = threading.Thread(target=process.wait, daemon=True)
        waiter.start()
        deadline = time.monotonic() + (timeout or float("inf"))
        while waiter.is_alive() and not self.is_stopped:
            if time.monotonic() > deadline:
                return {"fault": f"The program timed out after {timeout:g} s."}
            waiter.join(POLL)
        waiter.join(GRACE)
        status = process.returncode
        if status:
            time.sleep(LINGER)
        # A program that is signalled may save what it has, and end with a status of 0.
        if status is None or self.is_signalled or (status and self.is_stopped):
            return None
        return {"is_disk_full": True} if _is_disk_full(self.folder, status) else {"status": status}


def main(folder: str, lock: str, stop: str) -> None:
    """Hold the run's lock for as long as it goes on, so that whoever wants it waits, and does not make it again."""
    keeper = Keeper(Path(folder), Path(stop))
    with FileLock(lock):
        keeper.keep()


if __name__ == "__main__":
    main(*sys.argv[1:])
