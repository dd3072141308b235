"""One call of `Campaign.run`: which run comes next, and when to stop."""

import re
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from hrk_torch.campaign.aim import Aim
from hrk_torch.campaign.ledger import Entry, Ledger

FIRST_FAILURES, FAILURES_IN_A_ROW = 10, 30  # that stop a campaign with no success, and one with some
ROUNDING = 1e-9  # of a sum of costs


class AllFailed(RuntimeError):
    """So many runs have failed that the simulator must be at fault."""


def all_failed(count: int, message: str) -> AllFailed:
    """Return the error that stops a campaign."""
    return AllFailed(
        f"All of the last {count} runs failed, the latest with: {message} "
        "Mend the simulator or the bounds, and then retry the failed runs."
    )


class Shift:
    """Hands out the pending runs and then new ones, until the budget is spent or the failures leave no hope.

    Args:
        ledger: The campaign's runs.
        aim: Which outputs a run must give to be of use.
        budget: The number of runs in all, or their cost in runs of the last level of a fidelity.
        patience: How many first runs may fail in the same way.
        propose: Records a new run, or gives None to stop.
        seeded: Whether each run needs a seed.
    """

    def __init__(
        self, ledger: Ledger, aim: Aim, budget: int, patience: int, propose: Callable[[], Entry | None], seeded: bool
    ) -> None:
        self.ledger = ledger
        self.aim = aim
        self.budget = budget
        self.patience = patience
        self.propose = propose
        self.seeded = seeded
        self._waiting = ledger.with_status("pending")
        totals = accumulate(ledger.cost_of(self._waiting))
        left = budget - self.ended + ROUNDING
        self._waiting = [run for run, total in zip(self._waiting, totals, strict=True) if total <= left]
        self._failing: list[str] = []
        self._has_success = any(self._fault(run) is None for run in ledger.with_status("finished"))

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
        given = run.y if isinstance(run.y, dict) else {self.aim.output: run.y}
        for name in self.aim.outputs:
            if name not in given:
                return f"There is no output {name!r} in the simulator's result, {run.y}."
            if given[name] is None:
                return run.message
        return None

    def note(self, run: Entry) -> None:
        """Take account of a run that has ended."""
        fault = self._fault(run)
        self._failing, self._has_success = ([], True) if fault is None else ([*self._failing, fault], self._has_success)

    @property
    def _is_hopeless(self) -> bool:
        count = len(self._failing)
        ways = {re.sub(r"[\d.eE+-]*\d", "", message) for message in self._failing}
        if self._has_success:
            return count >= FAILURES_IN_A_ROW
        return count >= (self.patience if len(ways) == 1 else max(self.patience, FIRST_FAILURES))

    def next_run(self) -> Entry | None:
        """Return the run to start, or None."""
        if self._is_hopeless or not (self._waiting or self._affords_a_run):
            return None
        run = self._waiting.pop(0) if self._waiting else self.propose()
        if run is not None and self.seeded and run.seed is None:
            run = run._replace(seed=int(np.random.default_rng([self.ledger.seed, run.id, 1]).integers(1, 2**31)))
            self.ledger.record([run])
        return run

    def check(self) -> None:
        """Raise if it ended in failures."""
        if self._is_hopeless or (self._failing and not self._has_success):
            raise all_failed(len(self._failing), self._failing[-1])
