"""Keeping the workers of any `concurrent.futures.Executor` busy."""

import inspect
import math
import signal
import time
import traceback
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch

from hrk_torch.campaign.records.ledger import Entry
from hrk_torch.campaign.records.results import Result, read_returned, split_gradient, with_derivatives
from hrk_torch.inputs.spaces.space import Space


class Simulator(ABC):
    """Makes one run, on a worker."""

    takes_seed: bool

    @abstractmethod
    def __call__(self, run: Entry) -> Result: ...


@dataclass
class Function(Simulator):
    """A user's function of a dict of the inputs in a space or, unless it `is_named`, of a tensor on a device.

    `plain` is the name of a result that has none.
    """

    function: Callable[..., Any]
    space: Space
    is_named: bool
    device: str
    plain: str

    def __post_init__(self) -> None:
        own = self.function.forward if isinstance(self.function, torch.nn.Module) else self.function
        self.takes_seed = False
        with suppress(ValueError):  # compiled functions have no signature
            later = list(inspect.signature(own).parameters.values())[1:]
            self.takes_seed = "seed" not in getattr(own, "keywords", ()) and any(
                p.name == "seed" and p.kind in (p.KEYWORD_ONLY, p.POSITIONAL_OR_KEYWORD) for p in later
            )

    def __call__(self, run: Entry) -> Result:
        x = torch.tensor(run.x, dtype=torch.float64, device=self.device)
        inputs = self.space.records(x[None])[0] if self.is_named else x
        start = time.perf_counter()
        value = self.function(inputs, seed=run.seed) if self.takes_seed else self.function(inputs)
        seconds = None if self.space.fidelity is None else time.perf_counter() - start
        value, gradient = split_gradient(value)
        result = read_returned(value, self.is_named)._replace(seconds=seconds)
        if gradient is None or result.complaint is not None:
            return result
        try:
            return with_derivatives([result], gradient, x[None], self.space, self.plain)[0]
        except ValueError as error:
            return result._replace(
                complaint=f"The simulator returned a pair, of a result and its gradient, but {error}"
            )


def _simulate(simulator: Simulator, run: dict[str, Any], token: str) -> Result:
    """Make one run. The unique token stops Dask from serving a replicate out of its cache."""
    try:
        return simulator(Entry(**run))
    except (Exception, SystemExit) as error:
        if _is_from_a_signal(error):
            raise
        return Result(math.nan, f"{type(error).__name__}: {error}")


def _is_from_a_signal(error: BaseException) -> bool:
    """Say whether a signal's handler has asked the whole program to end."""
    handlers = {getattr(signal.getsignal(number), "__code__", None) for number in signal.valid_signals()}
    frames = traceback.walk_tb(error.__traceback__)
    return isinstance(error, SystemExit) and any(frame.f_code in handlers for frame, _ in frames)


class InProcess(Executor):
    """Runs each call at once, in the calling thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class Elastic(Executor):
    """An executor whose workers come and go. `count` says how many there are."""

    poll = 1.0  # seconds between two looks

    def __init__(self, executor: Executor, count: Callable[[], int]) -> None:
        self.executor = executor
        self.count = count

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self.executor.submit(function, *args, **kwargs)


class Driver:
    """Starts a run whenever a worker is free, and has each recorded as it ends."""

    def __init__(
        self, simulator: Simulator, executor: Executor, workers: int, record: Callable[[Entry, Result], None]
    ) -> None:
        self.simulator = simulator
        self.executor = executor
        self.workers = executor.count if isinstance(executor, Elastic) else lambda: workers
        self._poll = executor.poll if isinstance(executor, Elastic) else None
        self.record = record
        self._active: dict[Future[Result], Entry] = {}
        self._errors: list[BaseException] = []
        # Dask blames every task on a worker that dies. Each gets another try, with no other run beside it.
        self._blamed: list[Entry] = []
        self._on_trial: Entry | None = None

    def drive(self, next_run: Callable[[], Entry | None]) -> None:
        """Go on until `next_run` has no more.

        After an error, the runs under way are awaited and recorded before it is raised. After an interrupt, those
        that have ended are recorded, and the rest stay pending.
        """
        try:
            while True:
                try:
                    self._fill(next_run)
                except Exception as error:
                    self._errors.append(error)
                if not self._active:
                    break
                wait(self._active, self._poll, return_when=FIRST_COMPLETED)
                self._collect()
                if any(not isinstance(error, Exception | CancelledError) for error in self._errors):
                    break
        finally:
            self._collect()
            for future in self._active:
                future.cancel()
        for first in self._errors[:1]:
            raise _explained(first)

    def _fill(self, next_run: Callable[[], Entry | None]) -> None:
        workers = max(self.workers(), 1)
        while not self._errors and len(self._active) < (1 if self._blamed or self._on_trial else workers):
            self._on_trial = self._blamed.pop(0) if self._blamed else None
            if (run := self._on_trial or next_run()) is None:
                return
            self._active[self.executor.submit(_simulate, self.simulator, run._asdict(), uuid.uuid4().hex)] = run
            self._collect()

    def _collect(self) -> None:
        for future in [future for future in self._active if future.done()]:
            run = self._active[future]
            error = CancelledError() if future.cancelled() else future.exception()
            try:
                if error is None:
                    self.record(run, future.result())
                elif type(error).__name__ != "KilledWorker":
                    self._errors.append(error)
                elif run is self._on_trial:
                    self.record(run, Result(math.nan, f"KilledWorker: {error}"))
                else:
                    self._blamed.append(run)
            except Exception as trouble:
                self._errors.append(trouble)
            del self._active[future]
            self._on_trial = None


def _explained(error: BaseException) -> BaseException:
    names = {kind.__name__ for kind in type(error).__mro__}  # Dask's own, and asyncio's
    if not isinstance(error, BrokenExecutor) and not names & {"CancelledError", "ClosedClientError", "CommClosedError"}:
        return error
    broke = RuntimeError(
        "The executor broke, as when a worker is killed or the scheduler is lost. Finished runs are kept and the "
        "others are pending: call run again with a new executor, or tell NaN for a run that crashes its worker."
    )
    broke.__cause__ = error
    return broke
