"""Keeping the workers of any `concurrent.futures.Executor` busy."""

import math
import uuid
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

import torch

from hrk_torch.campaign.ledger import Entry

Simulator = Callable[[Any], Any]  # takes a tensor of shape `d`, or a dict
Outcome = tuple[float, str | None]  # the response, or NaN and what went wrong


def with_result(run: Entry, y: float, message: str | None = None) -> Entry:
    """Return the run as finished or, if the response is not finite, as failed."""
    if math.isfinite(y):
        return run._replace(status="finished", y=y)
    return run._replace(status="failed", message=message or f"The response was {y}.")


def _simulate(simulator: Simulator, x: list[float] | dict[str, Any], device: str, token: str) -> Outcome:
    """Make one run, on a worker. The unique token stops Dask from serving a replicate out of its cache."""
    try:
        value = simulator(x if isinstance(x, dict) else torch.tensor(x, dtype=torch.float64, device=device))
        return float(value.item() if hasattr(value, "item") else value), None
    except Exception as error:
        return math.nan, f"{type(error).__name__}: {error}"


class InProcess(Executor):
    """Runs each call at once, in the calling thread."""

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def drive(
    simulator: Simulator,
    executor: Executor,
    workers: int,
    device: torch.device,
    inputs: Callable[[Entry], list[float] | dict[str, Any]],
    next_run: Callable[[], Entry | None],
    record: Callable[[Entry], None],
) -> None:
    """Start a run whenever a worker is free, and record each as it ends, until `next_run` has no more.

    Whatever interrupts this, the runs that have ended are recorded, and the rest stay pending.
    """
    active: dict[Future[Outcome], Entry] = {}

    def collect() -> None:
        for future in [future for future in active if future.done() and not future.cancelled()]:
            error = future.exception()
            if error is None:
                record(with_result(active[future], *future.result()))
            elif type(error).__name__ == "KilledWorker":  # Dask's word that this very run kills its workers
                record(with_result(active[future], math.nan, f"KilledWorker: {error}"))
            else:
                continue
            del active[future]

    try:
        while True:
            while len(active) < workers and (run := next_run()) is not None:
                active[executor.submit(_simulate, simulator, inputs(run), str(device), uuid.uuid4().hex)] = run
                collect()
            if not active:
                return
            done = wait(active, return_when=FIRST_COMPLETED).done
            collect()
            for future in done & active.keys():
                future.result()  # the executor failed, not the simulator
    except BrokenExecutor as error:
        raise RuntimeError(
            "The executor broke, as when a worker is killed. Finished runs are kept and the others are "
            "pending: call run again with a new executor, or tell NaN for a run that crashes its worker."
        ) from error
    finally:
        collect()
        for future in active:
            future.cancel()
