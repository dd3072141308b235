"""One call of `Campaign.run`: which run comes next, and when to stop."""

import re
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.ledger import Entry, Ledger
from hrk_torch.campaign.records.results import Result, aligned, with_result
from hrk_torch.campaign.running.runner import Driver, InProcess, Simulator
from hrk_torch.support.progress import bar as progress_bar

FIRST_FAILURES = 10  # that stop a campaign with no success
FAILURES_IN_A_ROW = 30  # that stop one with some
ROUNDING = 1e-9  # of a sum of costs


class AllFailed(RuntimeError):
    """So many runs have failed that the simulator must be at fault."""


def all_failed(count: int, message: str) -> AllFailed:
    """Return the error that stops a campaign."""
    return AllFailed(
        f"All of the last {count} runs failed, the latest with: {message} "
        "Mend the simulator or the bounds, and then retry the failed runs."
    )


class Dispatcher:
    """Hands out the pending runs and then new ones, until the budget is spent or the failures leave no hope.

    Args:
        ledger: The campaign's runs.
        spec: Which outputs a run must give to be of use.
        budget: The number of runs in all, or their cost in runs of the last level of a fidelity.
        patience: How many first runs may fail in the same way.
        propose: Records some new runs, or gives none to stop.
        store: Records some runs that have ended.
    """

    def __init__(
        self,
        ledger: Ledger,
        spec: GoalSpec,
        budget: int,
        patience: int,
        propose: Callable[[], list[Entry]],
        store: Callable[[list[Entry]], None],
    ) -> None:
        self.ledger = ledger
        self.spec = spec
        self.budget = budget
        self.patience = patience
        self.propose = propose
        self.store = store
        pending = ledger.with_status("pending")
        left = budget - self.ended + ROUNDING
        totals = accumulate(ledger.cost_of(pending))
        self._waiting = [run for run, total in zip(pending, totals, strict=True) if total <= left]
        self._failing: list[str] = []
        self._has_success = any(self._fault(run) is None for run in ledger.with_status("finished"))

    def drive(
        self,
        simulator: Simulator,
        executor: Executor | None,
        workers: int,
        progress: bool,
        on_result: Callable[["tqdm[Any]"], object],
    ) -> None:
        """Make the runs. After each, `on_result` is given the progress bar."""

        def record(run: Entry, result: Result) -> None:
            self._record(run, result)
            bar.update(round(self.ended) - bar.n)
            on_result(bar)

        with ExitStack() as stack:
            done = round(self.ended)
            bar = stack.enter_context(progress_bar(progress, total=max(self.budget, done), initial=done, unit="run"))
            if executor is None:
                executor = InProcess() if workers == 1 else ThreadPoolExecutor(workers)
                stack.callback(executor.shutdown, wait=False)
            Driver(simulator, executor, workers, record).drive(partial(self._next_run, simulator.takes_seed))
        if self._is_hopeless or (self._failing and not self._has_success):
            raise all_failed(len(self._failing), self._failing[-1])

    @property
    def ended(self) -> float:
        """What the runs that have ended cost."""
        return sum(self.ledger.cost_of([run for run in self.ledger.live if run.status != "pending"]))

    @property
    def _affords_a_run(self) -> bool:
        return sum(self.ledger.cost_of(self.ledger.live)) + 1 <= self.budget + ROUNDING

    def _fault(self, run: Entry) -> str | None:
        if run.status == "failed":
            return run.message
        given = run.y if isinstance(run.y, dict) else {self.spec.output: run.y}
        for name in self.spec.outputs:
            if name not in given:
                return f"There is no output {name!r} in the simulator's result, {run.y}."
            if given[name] is None:
                return run.message
        return None

    def _record(self, run: Entry, result: Result) -> None:
        """Keep whatever a run gave, and then raise any complaint about its form."""
        result = aligned(result, self.ledger.output_names)
        run = with_result(self.ledger, self.spec, run, result)
        if result.complaint is None or run.status == "finished":
            self.store([run])
            fault = self._fault(run)
            self._failing = [] if fault is None else [*self._failing, fault]
            self._has_success |= fault is None
        if result.complaint is not None:
            raise ValueError(result.complaint)

    @property
    def _is_hopeless(self) -> bool:
        count = len(self._failing)
        ways = {re.sub(r"[\d.eE+-]*\d", "", message) for message in self._failing}
        if self._has_success:
            return count >= FAILURES_IN_A_ROW
        return count >= (self.patience if len(ways) == 1 else max(self.patience, FIRST_FAILURES))

    def _next_run(self, needs_seed: bool) -> Entry | None:
        """Return the run to start, or None."""
        if self._is_hopeless or not (self._waiting or self._affords_a_run):
            return None
        self._waiting = self._waiting or self.propose()
        run = self._waiting.pop(0) if self._waiting else None
        if run is not None and needs_seed and run.seed is None:
            run = run._replace(seed=int(np.random.default_rng([self.ledger.seed, run.id, 1]).integers(1, 2**31)))
            self.ledger.record([run])
        return run
