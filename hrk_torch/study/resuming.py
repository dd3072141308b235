"""Bringing a journal up to date with the runs' folders and the study file, before any run is made."""

import hashlib
import math
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import zip_longest

from botorch.exceptions import InputDataWarning

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.ledger import ENDED, Entry, Ledger
from hrk_torch.campaign.records.results import Result, with_result
from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.study.folders import Attempt, final_attempt
from hrk_torch.study.old_runs import OldRuns
from hrk_torch.study.outputs import Reading
from hrk_torch.study.program import Program, read_outputs
from hrk_torch.study.state import State
from hrk_torch.study.templates import blocks, fill


class ProgramChanged(ValueError):
    """The old runs may be of another simulator than the new ones would be."""


class Resumption:
    """A journal's runs, each with its tries.

    Args:
        ledger: The runs.
        spec: The study's goals and constraints.
        program: The study's program, in the ledger's space.
        state: What the runs were made with.
        tabled: The results of `start_from`, by their inputs, or None if there is no such table.
    """

    def __init__(self, ledger: Ledger, spec: GoalSpec, program: Program, state: State, tabled: OldRuns | None) -> None:
        self.ledger = ledger
        self.program = program
        self.state = state
        self.tabled = tabled
        self._with_result = partial(with_result, ledger, spec)
        found = program.results.attempts()
        self.attempts = {run.id: [one for one in found[run.id] if one.is_of(program.inputs(run))] for run in self._runs}
        from_table = {*(state.tabled or ()), *(run.id for run in self._runs if tuple(run.x) in (tabled or ()))}
        self._is_made_here = {run.id: bool(self.attempts[run.id]) or run.id not in from_table for run in self._runs}

    @property
    def _runs(self) -> list[Entry]:
        return [run for run in self.ledger.runs.values() if run.status != "withdrawn"]

    def _readable(self, run: Entry) -> Attempt | None:
        """Return the latest try whose program ended well."""
        for attempt in reversed(self.attempts[run.id]):
            if attempt.ending.get("status") == 0 or (not attempt.record and _ended_well_in_format_1(run)):
                return None if attempt.record.get("is_void") else attempt
        return None

    def _successes(self) -> list[Entry]:
        """Return the runs of the program that gave all their outputs, or that give them as they are now defined."""

        def is_success(run: Entry) -> bool:
            if run.status == "finished" and run.message is None:
                return True
            attempt = self._readable(run)
            return attempt is not None and self.program.read(attempt).message is None

        return [run for run in self._runs if self._is_made_here[run.id] and is_success(run)]

    def _changed_parts(self) -> list[str]:
        """Return the parts of the program that are not those of the old runs."""
        if self.state.command is None:
            return self._differing_templates()
        before = self.state.files
        now = self.program.digests
        files = [name for name in now | before if before.get(name) != now.get(name)]
        return files if self.state.command == self.program.command else ["program.command", *files]

    def _differing_templates(self) -> list[str]:
        """Release 0.2.0 kept no digests. Fill the templates again, and compare them with the latest success's."""
        tries = [(run, attempt) for run in self._successes() if (attempt := self._readable(run))]
        differing = []
        for run, attempt in tries[-1:]:
            values = self.program.values(run)
            for source in (one for one in self.program.sources if one.use == "templates" and one.digest):
                own = attempt.folder / source.name
                filled = (fill(block, values) for block in blocks(source.path))
                if own.is_file() and _digest(blocks(own)) != _digest(filled):
                    differing.append(source.name)
        return differing

    def _changed_outputs(self) -> list[Reading]:
        return [one for one in self.program.outputs if self.state.outputs.get(one.name) != one.definition]

    def _unreadable(self) -> Iterator[str]:
        """Name the outputs that are defined anew, but whose old values cannot be read again."""
        for output in (one for one in self._changed_outputs() if one.name in self.state.outputs):
            valued = (run for run in self._runs if self._is_made_here[run.id] and _has_value(run, output))
            if any(not self._has_file(run, output) for run in valued):
                yield f"outputs.{output.name} (whose {output.file} some old runs lack)"

    def _has_file(self, run: Entry, output: Reading) -> bool:
        attempt = self._readable(run)
        return attempt is not None and (attempt.folder / output.file).is_file()

    def check_program(self) -> None:
        """Refuse to mix the runs of two programs. With no success yet, void what the old program gave."""
        changed = self._changed_parts()
        doubts = [*changed, *self._unreadable()]
        if doubts and (successes := self._successes()):
            raise ProgramChanged(
                f"{listing(doubts)} has changed since {len(successes)} run(s) were made, so their results may be those "
                "of another simulator. If they still hold, pass --old-runs keep. To begin afresh, and keep them in a "
                'folder of their own, pass --old-runs set-aside. From Python, pass old_runs="keep" or "set-aside".'
            )
        if changed:
            self._void_old_runs()

    def _void_old_runs(self) -> None:
        self.program.results.end_programs()
        for attempts in self.program.results.attempts().values():  # also those of a journal that was deleted
            for attempt in attempts:
                attempt.void()
        for run in self._runs:
            if run.status == "finished" and self._is_made_here[run.id]:
                message = f"The program has changed since. {run.message}"
                self.ledger.record([run._replace(status="failed", y=None, message=message)])
            self.attempts[run.id] = [Attempt(attempt.folder) for attempt in self.attempts[run.id]]

    def update(self) -> None:
        """Record what has ended meanwhile, read changed outputs from the old folders, and take in the table."""
        revised = (self._revised(run) for run in self._runs if self._is_made_here[run.id])
        self.ledger.record([run for run in revised if run != self.ledger.runs[run.id]])
        if self.tabled is not None:
            self._follow_table(self.tabled)
        self.state.command = self.program.command
        self.state.files = self.program.digests
        self.state.outputs = {output.name: output.definition for output in self.program.outputs}

    def _revised(self, run: Entry) -> Entry:
        ended = final_attempt(self.attempts[run.id])
        if run.status == "pending" and ended is not None:
            return self._with_result(run, self.program.read(ended))
        names = [name for output in self.program.outputs for name in output.names]
        old = run.y if isinstance(run.y, dict) else {}
        changed = self._changed_outputs()
        if not changed and old.keys() <= set(names):
            return run
        values = {name: math.nan if (value := old.get(name)) is None else value for name in names}
        attempt = self._readable(run)
        if attempt is None and not old:
            return run
        message = run.message
        if attempt is not None:  # a value stays if its file is gone: `check_program` has then asked
            wanted = [one for one in self.program.outputs if one in changed or not _has_value(run, one)]
            result = read_outputs(
                attempt, [one for one in wanted if self._has_file(run, one) or not _has_value(run, one)]
            )
            assert isinstance(result.y, dict)
            values |= result.y
            message = result.message
        revised = self._with_result(run._replace(y=None), Result(values, message))
        return revised._replace(status="pending") if run.status == "pending" else revised

    def _follow_table(self, tabled: OldRuns) -> None:
        """Add the rows that the journal lacks, correct those that were taken before, and withdraw any that are gone."""
        at: dict[tuple[float, ...], list[Entry]] = {x: [] for x in tabled}
        for run in sorted(run for run in self._runs if tuple(run.x) in at):
            at[tuple(run.x)].append(run)
        present = []
        for x, results in tabled.items():
            for result, run in zip_longest(results, at[x][: len(results)]):
                if run is None:
                    (run,) = self.ledger.new_runs(self.ledger.box.new_tensor([x]))
                elif self._is_made_here[run.id] or run.status == "pending":
                    continue
                if (taken := self._with_result(run._replace(y=None), result)) != run:
                    self.ledger.record([taken])
                present.append(run.id)
        others = [run for run in self._runs if run.id not in present and run.status in ENDED]
        if gone := [run for run in others if not self._is_made_here[run.id]]:
            self.ledger.record([run._replace(status="withdrawn") for run in gone])
            _warn(f"start_from has lost the rows of run(s) {listing(run.id for run in gone)}, which are withdrawn.")
        unknown = [run.id for run in others if self._is_made_here[run.id] and not self.attempts[run.id]]
        if unknown and self.state.tabled is None:  # release 0.3.0 did not note which runs came from the table
            _warn(
                f"Run(s) {listing(unknown)} have neither a folder nor a row in start_from, and are kept. If you have "
                "corrected or deleted their rows, withdraw them: open the journal as a Campaign's path."
            )
        self.state.tabled = present

    def retry_failed(self) -> None:
        """Let no try that has failed stand for its run, which is about to be pending again."""
        found = self.program.results.attempts()
        for run in self._runs:
            if run.status in ENDED and run.message is not None:
                for attempt in found[run.id][-1:]:
                    attempt.spend()


def _ended_well_in_format_1(run: Entry) -> bool:
    """Folders of that format have no record. Its release wrote this word only where an output could not be read."""
    return run.status in ENDED and (run.message is None or run.message.startswith("No "))


def _warn(message: str) -> None:
    warnings.warn(message, InputDataWarning, stacklevel=2)


def _digest(texts: Iterable[str]) -> bytes:
    digest = hashlib.sha256()
    for text in texts:
        digest.update(text.encode("utf-8", "surrogateescape"))
    return digest.digest()


def _has_value(run: Entry, output: Reading) -> bool:
    return isinstance(run.y, dict) and run.y.get(output.names[-1]) is not None
