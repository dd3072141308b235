"""Running a study to its end, or on from where it was stopped."""

import os
import warnings
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import replace
from typing import Literal

from botorch.exceptions import BotorchWarning

from hrk_torch.campaign import Campaign
from hrk_torch.campaign.proposing.domain import domain_of
from hrk_torch.campaign.records.ledger import Ledger
from hrk_torch.inputs.arrays.checks import check_choice
from hrk_torch.study import table
from hrk_torch.study.file import Study, read_study
from hrk_torch.study.old_runs import read_old_runs
from hrk_torch.study.resuming import ProgramChanged, Resumption
from hrk_torch.study.state import State

PATIENCE = 5
OLD_RUNS = ("keep", "set-aside")


def _resumed(study: Study, retry_failed: bool, keeps_old_runs: bool) -> tuple[State, frozenset[int]]:
    """Bring the journal up to date, and return what its runs are now made with, and which are pending."""
    results = study.program.results
    options = study.options
    results.root.mkdir(exist_ok=True)
    domain = domain_of(study.program.space, None, None)
    with closing(Ledger(domain, options.get("seed"), results.journal, options["earlier_values"])) as ledger:
        state = State.read(results.root)
        program = replace(study.program, space=ledger.space)
        if state.command is None:  # release 0.2.0 kept no digest of the table that it wrote
            state.tables[table.NAME] = [table.digest(table.as_csv(ledger.columns(study.spec)))]
        names = [name for output in program.outputs for name in output.names]
        noisy = options.get("noisy", False)
        tabled = None if study.start_from is None else read_old_runs(study.start_from, ledger.space, names, noisy)
        resumption = Resumption(ledger, study.spec, program, state, tabled)
        if not keeps_old_runs:
            resumption.check_program()
        resumption.update()
        if retry_failed:
            resumption.retry_failed()
        state.write(results.root)
        return state, frozenset(run.id for run in ledger.with_status("pending"))


def _set_aside(study: Study) -> None:
    results = study.program.results
    results.end_programs()
    kept = results.root.rename(table.unused(results.root, "old"))
    warnings.warn(f"The old runs are set aside in {kept.name}.", BotorchWarning, stacklevel=4)


def run_study(
    path: str | os.PathLike[str],
    *,
    workers: int = 1,
    executor: Executor | None = None,
    retry_failed: bool = False,
    old_runs: Literal["keep", "set-aside"] | None = None,
    progress: bool = True,
) -> Campaign:
    """Run the campaign that a study file describes, or resume it, and return it with its journal closed.

    For `study.toml`, the folder `study-results` beside it gets the journal, `results.csv`, and a folder for each run.

    Args:
        path: The study file.
        workers: How many runs to keep going at once.
        executor: Where the runs are made, such as Dask's `client.get_executor()`. Its workers must see the folder.
        retry_failed: Whether to make the failed runs again first.
        old_runs: What to do if the program has changed since they were made. The default is to stop.
        progress: Whether to show a progress bar.
    """
    study = read_study(path, is_local=executor is None)
    return carry_out(study, workers, executor, retry_failed, old_runs, progress)


def carry_out(
    study: Study, workers: int, executor: Executor | None, retry_failed: bool, old_runs: str | None, progress: bool
) -> Campaign:
    """Do the work of `run_study`."""
    if old_runs is not None:
        check_choice(old_runs, "old_runs", OLD_RUNS)
    try:
        state, pending = _resumed(study, retry_failed, old_runs == "keep")
    except ProgramChanged:
        if old_runs != "set-aside":
            raise
        _set_aside(study)
        state, pending = _resumed(study, retry_failed, False)

    results = study.program.results
    written = table.ResultsTable(results.root, state)

    def write(campaign: Campaign) -> None:
        written.write(campaign.to_columns())

    campaign = Campaign(path=results.journal, **study.options)
    program = replace(study.program, space=campaign.space, resumed=pending)  # the space has the levels of old runs too
    with campaign:
        if retry_failed:
            campaign.retry_failed()
        try:
            with program.supervised():
                campaign.run(
                    program,
                    study.budget,
                    executor=executor,
                    workers=workers,
                    progress=progress,
                    target_error=study.target_error,
                    patience=PATIENCE,
                    callback=write,
                )
        except BaseException:
            with suppress(OSError):  # a full disk must not hide the first error
                write(campaign)
            raise
        write(campaign)
    return campaign
