"""The command that runs a study."""

import argparse
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager

from hrk_torch import demo
from hrk_torch.campaign import Campaign
from hrk_torch.campaign.running.dispatcher import AllFailed
from hrk_torch.campaign.running.runner import Elastic
from hrk_torch.cli import note
from hrk_torch.inputs.arrays.checks import check_count, require
from hrk_torch.study.file import read_study
from hrk_torch.study.running import carry_out


@contextmanager
def _executor(args: argparse.Namespace) -> Iterator[tuple[Executor | None, int]]:
    """Give the executor, and the number of runs to keep going."""
    if args.scheduler is None:
        yield None, args.workers or 1
        return
    with require("distributed", "dask", "--scheduler").Client(args.scheduler) as client:
        if args.workers is None:
            yield Elastic(client.get_executor(), lambda: sum(client.nthreads().values())), 1
        else:
            yield client.get_executor(), args.workers


def run_command(args: argparse.Namespace) -> None:
    """Run the study, and print how it ended."""
    if args.workers is not None:
        check_count(args.workers, "--workers")
    study = read_study(args.study, is_local=args.scheduler is None)
    table = os.path.relpath(study.program.results.root / "results.csv")
    note(f"The results go to {table}. If this stops, run it again to resume.")
    with _executor(args) as (executor, workers), _interrupted_when_terminated():
        try:
            campaign = carry_out(study, workers, executor, args.retry_failed, args.old_runs, progress=True)
        except AllFailed as error:
            raise RuntimeError(f"{error} For that, add --retry-failed.") from None
    print(f"{len(campaign.X)} runs finished and {len(campaign.failures)} failed.")
    if isinstance(campaign.goal, dict):
        _print_front(campaign)
    elif campaign.goal in ("minimize", "maximize", "target"):
        _print_best(campaign)
    elif campaign.goal == "exceedance":
        print(f"The chance of exceeding {campaign.threshold:g}, with its 95% interval: {campaign.exceedance}")


def _print_best(campaign: Campaign) -> None:
    try:
        best = campaign.best
    except ValueError as error:
        print(error)
        return
    if best.design is not None:
        print(best.design)
        return
    print(f"The best feasible run gave {best[1]:.6g}:")
    for name, cell in campaign.front[0].items():
        print(f"  {name} = {cell}")


def _print_front(campaign: Campaign) -> None:
    table = campaign.trade_offs().table()
    if len(table) == 1:
        print("No run is feasible yet. Make more runs, or loosen the constraints.")
        return
    print(f"No other feasible run beats these in every goal{', as fitted' if campaign.noisy else ''}:")
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))


@contextmanager
def _interrupted_when_terminated() -> Iterator[None]:
    """Let `kill` end the running programs too, as Ctrl-C does."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGTERM, signal.signal(signal.SIGTERM, signal.default_int_handler))
        yield


def demo_command(args: argparse.Namespace) -> None:
    """Run the demonstration."""
    demo.run(args.out)
