"""The state of a sequential experiment."""

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from hrk_torch.acquisition.belief import belief_of
from hrk_torch.analysis.scores import left_out_sites, rmse
from hrk_torch.campaign.ledger import Entry, Ledger
from hrk_torch.campaign.policy import GOALS, History, Policy, plain_model
from hrk_torch.campaign.runner import InProcess, Simulator, drive, with_result
from hrk_torch.core.numerics.geometry import input_box
from hrk_torch.core.numerics.student import log_cdf
from hrk_torch.emulator import Emulator
from hrk_torch.inputs.checks import (
    Array,
    as_columns,
    as_tensor,
    check_choice,
    check_count,
    check_limit,
    check_number,
)
from hrk_torch.inputs.dataset import Dataset
from hrk_torch.inputs.frames import check_same_rows, column_names
from hrk_torch.inputs.space import Space, as_space
from hrk_torch.models.surrogate import Surrogate

MAX_BATCH = 2_000
FIRST_FAILURES, FAILURES_IN_A_ROW = 10, 30  # that stop a campaign with no success, and one with some


class Campaign:
    """Chooses a simulator's runs one after another (Wang and Joseph 2025, Algorithm 2).

    Args:
        bounds: The `2 x d` box in which to choose runs, as a lower row and an upper row. Or a space: a dict from
            names to `Real`, `Integer`, `Categorical` or `(low, high)`. Runs are then dicts, both ways.
        candidates: An `n x d` pool from which to choose them instead.
        goal: "emulate", "minimize", "maximize" or "contour".
        threshold: The level of the contour.
        noisy: Whether equal inputs can give different responses. Runs may then be replicates.
        n_initial: The size of the first, space-filling design, counting runs already told. The default is 10 d.
        model: A callable from `(train_X, train_Y)` to a model. The default is `Emulator` with a space, and
            otherwise `HRK`, or `HetGP` if noisy.
        acquisition: A callable from the fitted model to a criterion. The default suits the goal.
        path: A journal, in which every proposal and result is kept. An existing one is resumed, with its seed.
        seed: The same seed gives the same runs.
    """

    def __init__(
        self,
        bounds: Array | None = None,
        *,
        candidates: Array | None = None,
        goal: str = "emulate",
        threshold: float | None = None,
        noisy: bool = False,
        n_initial: int | None = None,
        model: Callable[[Tensor, Tensor], Model] | None = None,
        acquisition: Callable[[Model], AcquisitionFunction] | None = None,
        path: str | os.PathLike[str] | None = None,
        seed: int | None = None,
    ) -> None:
        if (bounds is None) == (candidates is None):
            raise ValueError("Pass either bounds, to search a box, or candidates, to choose from a pool.")
        pool = None if candidates is None else as_columns(candidates, "candidates").detach().clone()
        if pool is not None and (pool.dim() != 2 or not pool.numel()):
            raise ValueError(f"candidates has shape {tuple(pool.shape)}. Pass an `n x d` array with at least one row.")
        check_choice(goal, "goal", GOALS)
        if (goal == "contour") != (threshold is not None):
            raise ValueError('goal="contour" needs a threshold, and no other goal takes one. Pass both or neither.')
        for name, value in (("model", model), ("acquisition", acquisition)):
            if isinstance(value, torch.nn.Module) or not (value is None or callable(value)):
                raise TypeError(f"{name} must be a callable that builds one, such as a class, and not an instance.")
        self._is_named = isinstance(bounds, Mapping | Space)
        space = as_space(bounds) if pool is None else replace(as_space(input_box(pool)), names=column_names(candidates))
        self.bounds = space.box(next((given.device for given in (pool, bounds) if isinstance(given, Tensor)), None))
        self.goal, self.noisy = goal, noisy
        self.threshold = None if threshold is None else check_number(threshold, "threshold", least=-torch.inf)
        self.n_initial = 10 * self.bounds.shape[1] if n_initial is None else n_initial
        seed = int(np.random.default_rng().integers(2**32)) if seed is None else seed
        check_count(self.n_initial, "n_initial", 0)
        check_count(seed, "seed", 0)

        self._ledger = ledger = Ledger(space, self.bounds.device, pool, int(seed), path)
        default: Any = partial(Emulator, space=space, noisy=noisy) if self._is_named else partial(plain_model, noisy)
        self._policy = Policy(
            space,
            self.bounds.device,
            pool,
            goal,
            self.threshold,
            noisy,
            self.n_initial,
            model,
            default,
            acquisition,
            ledger.seed,
        )
        self._fitted: tuple[int, Model] | None = None
        self._last_used: Model | None = None  # only proposals hand on a start, so that looking changes nothing

    # ----- what has happened

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the finished runs, in the order in which they finished."""
        return self._ledger.points("finished")

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` responses."""
        return self._ledger.responses()

    @property
    def pending(self) -> Tensor:
        """The inputs of the runs that were asked for and have no result."""
        return self._ledger.points("pending")

    @property
    def failures(self) -> list[tuple[Any, str]]:
        """The input and the message of each failed run."""
        return [
            (self._spoken(self.bounds.new_tensor([run.x]))[0], run.message or "")
            for run in self._ledger.with_status("failed")
        ]

    @property
    def model(self) -> Model:
        """A model fitted to all the finished runs."""
        X = self.X
        if not len(X):
            raise ValueError("No run has finished, so there is no model. Call run, or ask and then tell.")
        if self._fitted is None or self._fitted[0] != len(X):
            with self._seeded(len(X)):
                self._fitted = len(X), self._policy.fit(X, self.Y, self._last_used)
        model, names = self._fitted[1], self._ledger.space.names
        if isinstance(model, Surrogate) and model.dataset.input_names != names:
            model.hold(replace(model.dataset, input_names=names), model.process())
        return model

    @property
    def best(self) -> tuple[Any, float]:
        """The best input so far and its response. With noise, they are the site of best fitted mean and that mean."""
        if self.goal not in ("minimize", "maximize") or not len(self.X):
            raise ValueError('best needs goal="minimize" or goal="maximize", and a finished run.')
        X = self.X
        y = (self.model.posterior(X).mean.detach() if self.noisy else self.Y)[:, 0]
        index = y.argmin() if self.goal == "minimize" else y.argmax()
        return self._spoken(X[index, None])[0], float(y[index])

    @torch.no_grad()
    def exceedance_probability(self, X: Array) -> Tensor:
        """Return the `n x 1` probabilities that the noise-free response at X is above the threshold."""
        if self.threshold is None:
            raise ValueError('exceedance_probability needs goal="contour" and a threshold.')
        belief = belief_of(self.model)
        mean, variance = belief.process.moments(belief.units.points(belief.as_points(X, "X")))
        df = belief.process.df
        return log_cdf((mean - belief.level(self.threshold)) / (variance * (1 - 2 / df)).sqrt(), df).exp()[..., None]

    def error_history(self, points: int = 10) -> dict[int, float]:
        """Return the leave-one-out RMSE after various numbers of finished runs, by fitting `points` models."""
        check_count(points, "points")
        X, Y, latest = self.X, self.Y, self.model
        sizes = np.linspace(len(X), min(max(self.n_initial, 3), len(X)), points).round().astype(int)
        models = ((n, latest if n == len(X) else self._policy.fit(X[:n], Y[:n])) for n in np.unique(sizes).tolist())
        return {n: _left_out_error(model) for n, model in models}

    # ----- asking and telling

    def _spoken(self, X: Tensor) -> Any:
        """Return `q x d` points as the user speaks of them."""
        return self._ledger.space.records(X) if self._is_named else X

    def _read(self, X: Array) -> Tensor:
        """Return checked points. With plain bounds, the first columns that come with names give the inputs theirs."""
        points = self._ledger.space.points(X, "X", self.bounds.device).detach()
        if self._ledger.space.names is None and (names := column_names(X)) and len(names) == points.shape[-1]:
            self._ledger.name_inputs(names)
        return points

    @contextmanager
    def _seeded(self, step: int) -> Iterator[np.random.Generator]:
        """Give one step its random numbers. Users' parts may draw from torch's, which are then put back."""
        rng = np.random.default_rng([self._ledger.seed, step])
        own_parts = self._policy.model is not None or self._policy.acquisition is not None
        with torch.random.fork_rng(devices=[], enabled=own_parts):
            if own_parts:
                torch.default_generator.manual_seed(int(rng.spawn(1)[0].integers(2**62)))
            yield rng

    def _propose(self, q: int) -> list[Entry]:
        history = History(self.X, self.Y, self.pending, self._ledger.points("failed"))
        for step in range(len(self._ledger.runs), len(self._ledger.runs) + q):
            with self._seeded(step) as rng:
                if self._policy.needs_model(history):
                    self._last_used = self.model
                    x = self._policy.choose(self._last_used, history, rng)
                else:
                    x = self._policy.fill_space(history, rng)
            history = history._replace(pending=torch.cat([history.pending, x]))
        runs = self._ledger.new_runs(history.pending[-q:])
        self._ledger.record(runs)
        return runs

    def ask(self, q: int = 1) -> Any:
        """Return the next runs: `q x d`, or with a space q dicts. Until they are told, they steer others away."""
        check_count(q, "q")
        check_limit(q, MAX_BATCH, "q is {}", "Ask for fewer, run them, and ask again.")
        if not len(self.X) and len(self.failures) >= max(self.n_initial, FIRST_FAILURES):
            raise self._all_failed(len(self.failures))
        return self._spoken(self.bounds.new_tensor([run.x for run in self._propose(q)]))

    def add_pending(self, X: Array) -> None:
        """Record `q x d` runs that were begun without asking, so that proposals keep away from them."""
        self._ledger.record(self._ledger.new_runs(self._read(X).flatten(0, -2)))

    def tell(self, X: Array, Y: Array, message: str | None = None) -> None:
        """Record results, in any order, whether or not they were asked for.

        Args:
            X: `q x d` inputs. Those of a data frame or of dicts are matched by name.
            Y: Their q responses. NaN or infinity marks a run as failed.
            message: What went wrong in the failed ones.
        """
        check_same_rows({"X": X, "Y": Y})
        X, y = self._read(X), as_tensor(Y, "Y", self.bounds.device)
        if X.dim() != 2 or y.numel() != len(X):
            raise ValueError(
                f"X has shape {tuple(X.shape)} but Y has {tuple(y.shape)}. Pass one response for each row of X."
            )
        y = y.detach().flatten()
        if not self.noisy and self._policy.model is None and (ok := y.isfinite()).any():
            runs = Dataset(torch.cat([self.X, X[ok]]), torch.cat([self.Y, y[ok, None]]))
            runs.check_deterministic(
                "Y, counted after the finished runs,", "Nothing was recorded. Open the campaign with noisy=True."
            )
        self._ledger.record(
            [with_result(run, value, message) for run, value in zip(self._ledger.match(X), y.tolist(), strict=True)]
        )

    def _all_failed(self, count: int) -> RuntimeError:
        return RuntimeError(
            f"All of the last {count} runs failed, the latest with: {self.failures[-1][1]} "
            "Mend the simulator or the bounds; `failures` lists every message."
        )

    # ----- running a simulator

    def run(
        self,
        simulator: Simulator,
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        progress: bool = True,
        target_error: float | None = None,
    ) -> Self:
        """Run the simulator, pending runs first, until the budget is spent.

        Args:
            simulator: A function from a tensor of shape `d`, or with a space from a dict, to a number. If
                it raises, the run has failed.
            budget: The number of runs in all, counting earlier and failed ones.
            executor: Where the runs are made. The default is this thread or, for several workers, new threads.
            workers: How many runs to keep going at once.
            progress: Whether to show a progress bar.
            target_error: A leave-one-out RMSE, in the units of Y, at which to stop early.

        Raises:
            RuntimeError: If every run fails, or the executor breaks. No finished run is lost.
        """
        check_count(budget, "budget", 0)
        check_count(workers, "workers")
        if not callable(simulator):
            raise TypeError("simulator must be a function from a tensor of shape `d` to a number.")
        target = None if target_error is None else check_number(target_error, "target_error")
        ledger, waiting = self._ledger, self._ledger.with_status("pending")
        ended, failing = len(ledger.runs) - len(waiting), 0
        del waiting[max(budget - ended, 0) :]

        def hopeless() -> bool:
            return failing >= (FAILURES_IN_A_ROW if ledger.with_status("finished") else FIRST_FAILURES)

        def next_run() -> Entry | None:
            if hopeless():
                return None
            if waiting:
                return waiting.pop(0)
            if len(ledger.runs) >= budget:
                return None
            if target is not None and len(self.X) >= max(self.n_initial, 3) and _left_out_error(self.model) <= target:
                return None
            return self._propose(1)[0]

        def inputs(run: Entry) -> Any:
            return self._spoken(self.bounds.new_tensor([run.x]))[0] if self._is_named else run.x

        def record(run: Entry) -> None:
            nonlocal failing
            ledger.record([run])
            failing = failing + 1 if run.status == "failed" else 0
            bar.update()

        with ExitStack() as stack:
            bar = stack.enter_context(tqdm(total=max(budget, ended), initial=ended, unit="run", disable=not progress))
            if executor is None:
                executor = InProcess() if workers == 1 else ThreadPoolExecutor(workers)
                stack.callback(executor.shutdown, wait=False)
            drive(simulator, executor, workers, self.bounds.device, inputs, next_run, record)
        if hopeless() or (failing and not len(self.X)):
            raise self._all_failed(failing)
        return self

    def close(self) -> None:
        """Free the journal for another writer. Deleting the campaign, or leaving a `with` block, does so too."""
        if self._ledger.journal is not None:
            self._ledger.journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        counts = f"finished={len(self.X)}, pending={len(self.pending)}, failed={len(self.failures)}"
        return f"Campaign(goal={self.goal!r}, inputs={self.bounds.shape[1]}, noisy={self.noisy}, {counts})"


def _left_out_error(model: Model) -> float:
    observed, predicted, *_ = left_out_sites(model)
    return rmse(predicted, observed)
