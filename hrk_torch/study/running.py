"""Running a study to its end, or on from where it was stopped."""

import os
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from hrk_torch.campaign import Campaign
from hrk_torch.inputs.cells import write_table
from hrk_torch.inputs.files import replacing
from hrk_torch.study.file import read_study

PATIENCE = 5


def _write_results(campaign: Campaign, path: Path) -> None:
    columns = campaign.to_columns()
    rows = ([None if cell != cell else cell for cell in row] for row in zip(*columns.values(), strict=True))
    with replacing(path) as draft, open(draft, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        write_table(file, list(columns), rows)


def run_study(
    path: str | os.PathLike[str],
    *,
    workers: int = 1,
    executor: Executor | None = None,
    retry_failed: bool = False,
    progress: bool = True,
) -> Campaign:
    """Run the campaign that a study file describes, or resume it, and return it with its journal closed.

    For `study.toml`, the folder `study-results` beside it gets the journal, `results.csv`, and a folder for each run.

    Args:
        path: The study file.
        workers: How many runs to keep going at once.
        executor: Where the runs are made, such as Dask's `client.get_executor()`. Its workers must see the folder.
        retry_failed: Whether to make the failed runs again first.
        progress: Whether to show a progress bar.
    """
    study = read_study(path, is_local=executor is None)
    study.folder.mkdir(exist_ok=True)

    def write(campaign: Campaign) -> None:
        _write_results(campaign, study.folder / "results.csv")

    campaign = Campaign(study.program.space, path=study.folder / "journal.jsonl", **study.options)
    program = replace(study.program, space=campaign.space)  # which also has the levels of old runs
    with campaign, program.supervised():
        if retry_failed:
            campaign.retry_failed()
        try:
            return campaign.run(
                program,
                study.budget,
                executor=executor,
                workers=workers,
                progress=progress,
                patience=PATIENCE,
                callback=write,
            )
        finally:
            write(campaign)
