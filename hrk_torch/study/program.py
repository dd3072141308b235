"""An external program as a simulator: files in, a folder for each run, and numbers out."""

import math
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import torch
from filelock import FileLock

from hrk_torch.campaign.records.ledger import Entry
from hrk_torch.campaign.records.results import Result
from hrk_torch.campaign.running.runner import Simulator
from hrk_torch.inputs.spaces.kinds import Level
from hrk_torch.inputs.spaces.space import Space
from hrk_torch.study import keeper
from hrk_torch.study.environment import program_environment, users_settings
from hrk_torch.study.folders import Attempt, Results, final_attempt
from hrk_torch.study.outputs import Reading
from hrk_torch.study.sources import Source
from hrk_torch.study.templates import fill


class Unfinished(Exception):
    """A run could not be made, through no fault of its inputs."""


@dataclass
class Program(Simulator):
    """Runs a command, with no shell, in a new folder of the results.

    Attributes:
        space: The inputs.
        command: Its words, as the study file has them.
        home: The study file's folder.
        sources: The files of which it is made.
        outputs: What is read from a run's folder.
        timeout: In seconds.
        results: Where the runs are made.
        takes_seed: Whether each run needs a seed.
        settings: The user's values of the variables that Dask would set.
        resumed: The runs that were pending on resuming, whose tries count whatever files they were made with.
    """

    space: Space
    command: list[str]
    home: Path
    sources: list[Source]
    outputs: list[Reading]
    timeout: float | None
    results: Results
    takes_seed: bool
    settings: dict[str, str] = field(default_factory=users_settings)
    resumed: frozenset[int] = frozenset()

    @property
    def digests(self) -> dict[str, str]:
        """The SHA-256 of each of its files."""
        return {source.name: source.digest for source in self.sources}

    def inputs(self, run: Entry) -> dict[str, Level]:
        """Return the values that exist in a run."""
        return self.space.records(torch.tensor([run.x], dtype=torch.float64, device="cpu"))[0]

    def values(self, run: Entry) -> dict[str, object]:
        """Return what a run's marks are filled with."""
        return {"seed": run.seed, **self.space.values(torch.tensor([run.x], dtype=torch.float64, device="cpu"))[0]}

    def __call__(self, run: Entry) -> Result:
        """Make a run, unless a try at it has ended or goes on. That one is then awaited, and read."""
        try:
            return self.read(self._ended(run))
        except (Unfinished, OSError) as error:
            return Result(math.nan, complaint=f"Run {run.id} stays pending. {error}")

    def _ended(self, run: Entry) -> Attempt:
        lock = self.results.lock(run.id)
        lock.parent.mkdir(parents=True, exist_ok=True)
        own = None
        while True:
            with FileLock(lock):
                attempts = [one for one in self.results.attempts()[run.id] if one.is_of(self.inputs(run))]
                ended = final_attempt(attempts)
                if ended is not None and (run.id in self.resumed or ended.record["files"] == self.digests):
                    return ended
                for attempt in attempts[-1:]:
                    attempt.spend()
                    if attempt.folder == own:
                        _check_worth_another_try(attempt)
                own = self._prepared(run)
            self._keep(own, lock)

    def _prepared(self, run: Entry) -> Path:
        """Return a new folder with the run's files and its record."""
        if self.results.stop.exists():
            raise Unfinished("The study was stopped.")
        folder = self.results.new_folder(run.id)
        values = self.values(run)
        for source in self.sources:
            with suppress(FileNotFoundError):  # which the check below names
                source.place(folder, values)
            if source.has_changed:
                raise Unfinished(f"{source.name} changed while the study ran. Restore it, or run the study again.")
        record = {
            "inputs": self.inputs(run),
            "seed": run.seed,
            "command": self._command(folder, values),
            "files": self.digests,
            "timeout": self.timeout,
            "outputs": sorted({output.file for output in self.outputs}),
        }
        keeper.write_record(folder, record)
        return folder

    def _command(self, folder: Path, values: dict[str, object]) -> list[str]:
        """Name the program by its full path, if it is a file: Windows would look for it beside the study."""
        program, *arguments = (fill(word, values) for word in self.command)
        if Path(program).as_posix() in (source.name for source in self.sources if source.use != "command"):
            return [str(folder / program), *arguments]
        return [program if Path(program).name == program else str(self.home / program), *arguments]

    def _keep(self, folder: Path, lock: Path) -> None:
        command = [sys.executable, "-P", keeper.__file__, str(folder), str(lock), str(self.results.stop)]
        with open(folder / keeper.STDERR, "ab") as errors:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=errors,
                env=program_environment(self.settings),
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
        try:
            process.wait()
        except BaseException:
            self.results.stop.touch()
            process.wait()
            raise

    def read(self, attempt: Attempt) -> Result:
        """Return the result of a try that has ended."""
        if attempt.fault is not None:
            return Result(math.nan, attempt.message(attempt.fault))
        seconds = None if self.space.fidelity is None else attempt.record.get("seconds")
        return read_outputs(attempt, self.outputs)._replace(seconds=seconds)

    @contextmanager
    def supervised(self) -> Iterator[None]:
        """End the programs if the block is interrupted, wherever they run."""
        self.results.stop.parent.mkdir(exist_ok=True)
        self.results.stop.unlink(missing_ok=True)
        try:
            yield
        except (KeyboardInterrupt, SystemExit):
            self.results.stop.touch()
            raise


def _check_worth_another_try(attempt: Attempt) -> None:
    if attempt.ending.get("is_disk_full"):
        raise Unfinished(attempt.message("The disk is full. Make room, and run the study again."))
    if not attempt.ending:
        raise Unfinished(attempt.message("It was cut short, as by a shutdown or a full disk. Run the study again."))


def read_outputs(attempt: Attempt, outputs: list[Reading]) -> Result:
    """Return some outputs of a try whose program ended well, with NaN and a reason for any that is missing."""
    values: dict[str, float] = {}
    faults = []
    for output in outputs:
        try:
            values |= output.read(attempt.folder)
        except ValueError as error:
            values |= dict.fromkeys(output.names, math.nan)
            faults.append(f"No {output.name}: {error}.")
    return Result(values, attempt.message(" ".join(faults)) if faults else None)
