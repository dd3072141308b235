"""The state of a sequential experiment."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor
from tqdm.auto import tqdm

from hrk_torch.acquisition.belief import belief_of
from hrk_torch.acquisition.constrained import Limits
from hrk_torch.analysis.fronts import TradeOffs
from hrk_torch.analysis.sampling import Estimate
from hrk_torch.campaign.goals.base import Best, Evidence, left_out_error
from hrk_torch.campaign.goals.own import OwnCriterion
from hrk_torch.campaign.goals.registry import goal_of
from hrk_torch.campaign.presets import preset_of
from hrk_torch.campaign.proposing.domain import SpaceUsedUp
from hrk_torch.campaign.proposing.fidelities import FidelityPolicy
from hrk_torch.campaign.proposing.modeller import Modeller, NamedModels, without_contradicted
from hrk_torch.campaign.proposing.policy import Policy
from hrk_torch.campaign.proposing.risk import Risk
from hrk_torch.campaign.proposing.searches import POOL_SEARCHES, SPACE_SEARCHES
from hrk_torch.campaign.records.intake import Intake
from hrk_torch.campaign.records.ledger import ENDED, Entry, History, Ledger
from hrk_torch.campaign.records.results import (
    warn_of_missing_constraints,
)
from hrk_torch.campaign.records.resuming import checked_values
from hrk_torch.campaign.running.dispatcher import FIRST_FAILURES, Dispatcher, all_failed
from hrk_torch.campaign.running.runner import Function, Simulator
from hrk_torch.inputs.arrays.checks import Array, check_count, check_limit, check_number
from hrk_torch.inputs.arrays.frames import make_frame
from hrk_torch.inputs.runs.outputs import Output
from hrk_torch.inputs.spaces.kinds import Level
from hrk_torch.inputs.spaces.space import Space

MAX_BATCH = 2_000


class Campaign:
    """Chooses a simulator's runs one after another (Wang and Joseph 2025, Algorithm 2).

    Args:
        bounds: The `2 x d` box in which to choose runs, as a lower row and an upper row. Or a space: a dict from
            names to `Real`, `Integer`, `Categorical`, `Fidelity`, `(low, high)` or a held value.
            Runs are then dicts, both ways.
        candidates: An `n x d` pool from which to choose them instead. A space beside it says what its inputs are.
        input_constraints: What every proposal must keep, such as `["a + b + c == 1", "h_tip <= h_root"]`.
        goal: "emulate", "minimize", "maximize", "contour" or "exceedance". Or a dict from up to four outputs to
            "minimize" or "maximize", for their `front`; or from one output to a target value. A SciPy distribution in
            the space is an input that nobody chooses, and a `Real` may have a `scatter`.
        output: Which output the goal is about, if the simulator gives a dict. Without it, "emulate" serves them all.
        constraints: A dict from outputs to the `(low, high)` that a feasible run keeps, with None for an open end.
        threshold: The value of the contour, or that whose probability of exceedance is wanted.
        noisy: Whether equal inputs can give different responses. Runs may then be replicates.
        n_initial: The size of the first, space-filling design, counting runs already told. The default suits the
            goal, the number of inputs, and the budget that `run` is given.
        model: A callable from `(train_X, train_Y)` to a model. The default is `Emulator` with a space, and
            otherwise `HRK`, or `HetGP` if noisy.
        acquisition: A callable from the fitted model to a criterion. The model has the goal's outputs, and then the
            constrained ones. The default suits the goal.
        path: A journal, in which every proposal and result is kept. An existing one is resumed, with its seed, also in
            a space that has changed.
        earlier_values: For each input that is new to the journal, the value that its old runs had.
        seed: The same seed gives the same runs.
        outputs: What is known of some outputs, as for `Emulator`.
        reliability: The chance with which each constraint must hold, over the inputs' scatter and over a noisy
            simulator's runs; or a dict of them. Without it, a noisy output's expected value must keep its limits.
        quantile: That of the goal's output which counts, over the same. None is its mean.
        robust: Whether to set aside runs that the others contradict, as for `Emulator`. They stay on record.

    Examples:
        >>> campaign = Campaign({"gap": (0, 10)}, goal="minimize", seed=0)
        >>> inputs, value = campaign.run(lambda run: (run["gap"] - 3) ** 2, budget=10).best
        >>> round(inputs["gap"], 1)
        3.0
    """

    def __init__(
        self,
        bounds: Array | None = None,
        *,
        candidates: Array | None = None,
        input_constraints: Sequence[str] | None = None,
        goal: str | Mapping[str, str | float] = "emulate",
        output: str | None = None,
        constraints: Mapping[str, Limits] | None = None,
        threshold: float | None = None,
        noisy: bool = False,
        n_initial: int | None = None,
        model: Callable[[Tensor, Tensor], Model] | None = None,
        acquisition: Callable[[Model], AcquisitionFunction] | None = None,
        path: str | os.PathLike[str] | None = None,
        earlier_values: Mapping[str, Level] | None = None,
        seed: int | None = None,
        outputs: Mapping[str, Output] | None = None,
        reliability: float | Mapping[str, float] | None = None,
        quantile: float | None = None,
        robust: bool = False,
    ) -> None:
        self._goal = goal_of(goal, threshold, output, constraints, outputs, reliability, quantile, bounds)
        self._spec = spec = self._goal.spec
        for name, value in (("model", model), ("acquisition", acquisition)):
            if isinstance(value, torch.nn.Module) or not (value is None or callable(value)):
                raise TypeError(f"{name} must be a callable that builds one, such as a class, and not an instance.")
        for name, count in (("n_initial", n_initial), ("seed", seed)):
            if count is not None:
                check_count(count, name, 0)
        self._preset = preset_of(bounds, spec)
        domain = self._goal.domain(bounds, candidates, input_constraints)
        # This refuses too many inputs before a journal is begun.
        self._preset.builder(model, domain.space, noisy, robust)

        self._ledger = Ledger(domain, seed, path, checked_values(earlier_values, domain.space))
        self.bounds = self._ledger.box
        self.goal = dict(spec.directions) or spec.goal
        self.noisy = noisy
        self.threshold = spec.threshold
        domain = replace(domain, space=self.space) if self.space != domain.space else domain
        self._modeller = Modeller(
            self._preset.builder(model, domain.space, noisy, robust), model is not None, self._ledger
        )
        searches = POOL_SEARCHES if domain.whole is None else SPACE_SEARCHES
        policy = Policy if self.space.fidelity is None else FidelityPolicy
        own = None if acquisition is None else OwnCriterion(self._goal, acquisition)
        self._policy = policy(domain, self._goal, searches, self._modeller, noisy, n_initial or 0, own)
        self._intake = Intake(
            self._ledger, spec, self._preset.has_names, noisy, must_agree=not (noisy or robust or model)
        )
        self._is_robust = robust
        self._sizes_design = n_initial is None
        self._size_design(None)
        self._has_checked_sums = False

    @property
    def space(self) -> Space:
        """The inputs, in the order of the columns of `X`. It can be passed wherever a space is taken."""
        return self._ledger.space

    @property
    def n_initial(self) -> int:
        """The size of the first design."""
        return self._policy.n_initial

    @n_initial.setter
    def n_initial(self, size: int) -> None:
        check_count(size, "n_initial", 0)
        self._policy = replace(self._policy, n_initial=size)
        self._sizes_design = False

    def _size_design(self, budget: int | None) -> None:
        if self._sizes_design:
            self._policy = replace(self._policy, n_initial=self._policy.first_design(self._preset, budget))

    # ----- what has happened

    @property
    def X(self) -> Tensor:
        """The `n x d` inputs of the finished runs, in the order in which they finished."""
        return self._ledger.points("finished")

    @property
    def _history(self) -> History:
        return self._ledger.history(self._spec).without_placeholders()

    @property
    def Y(self) -> Tensor:
        """Their `n x m` outputs, with NaN for any that is missing."""
        return self._ledger.history(self._spec).Y

    @property
    def output_names(self) -> list[str]:
        """The names of the columns of `Y`. A response with no name is "y"."""
        return list(self._history.outputs)

    def to_frame(self) -> Any:
        """Return a frame with each run's inputs and outputs, and its `run` number, `status`, `message` and `seed`."""
        return make_frame(self.to_columns())

    def to_columns(self) -> dict[str, list[Any]]:
        """Return the same as a dict of lists, which needs no data frame library."""
        return self._ledger.columns(self._spec)

    @property
    def pending(self) -> Tensor:
        """The inputs of the runs that were asked for and have no result."""
        return self._ledger.points("pending")

    @property
    def failures(self) -> list[tuple[Any, str]]:
        """The input and the message of each failed run."""
        return [
            (self._in_users_form(self.bounds.new_tensor([run.x]))[0], run.message or "")
            for run in self._ledger.with_status("failed")
        ]

    @property
    def model(self) -> Model:
        """A model of all the outputs, fitted to all the finished runs."""
        history = self._history
        return (self._modeller.deciding if self.noisy else self._modeller.of)(history, history.given_outputs)

    def _model_of(self, name: str | None = None) -> Model:
        return self._modeller.of(self._history, [name or self._spec.target(self.output_names)])

    def _deciding_model_of(self, name: str) -> Model:
        """With noise, fitted values decide the answer. They are those of `model`."""
        names = self._history.given_outputs
        if not self.noisy or name not in names:
            return self._model_of(name)
        model = self.model
        if isinstance(model, NamedModels):
            return model.models[names.index(name)]
        return model if len(names) == 1 else model.subset_output([names.index(name)])

    @property
    def _evidence(self) -> Evidence:
        history = self._history
        model_of = self._deciding_model_of
        if self._is_robust and len(history.X) > 1:
            history = without_contradicted(history, map(model_of, self._spec.needed(self.output_names, 0)))
        domain = self._policy.domain
        return Evidence(history, model_of, domain, self.noisy, self.n_initial, self._ledger.seed, self._in_users_form)

    @property
    def best(self) -> Best:
        """The best feasible input in the space, and its response. With noise, fitted means stand for outputs.

        Under scatter it is a nominal design, which need not have been run, and the goal's mean or quantile there. The
        pair also has the value's 95% `interval`, and printing it says how sure it is.
        """
        return self._goal.best(self._evidence)

    @property
    def chances(self) -> dict[str, Estimate]:
        """For each constrained output, the chance that `best` keeps its limits, as a `value`, `lower` and `upper`.

        Without a `reliability`, it is the chance that the output's expected value does.
        """
        design = self._goal.best(self._evidence).design
        sure = Estimate(*self.bounds.new_ones(3))
        return dict.fromkeys(self._spec.constraints, sure) if design is None else design.chances

    @property
    def front(self) -> list[dict[str, Any]]:
        """The feasible runs in the space that no other beats in every goal, as dicts of their inputs and outputs.

        They go from the best in the first goal to the worst. With noise, fitted values stand for the outputs that the
        goals and the constraints name.
        """
        return self._goal.front(self._evidence)

    def trade_offs(self) -> TradeOffs:
        """Return the goals' values in the finished runs, which of those are feasible, and the front."""
        if not self._spec.directions:
            raise ValueError('A trade-off needs several goals, as in goal={"mass": "minimize", "stress": "minimize"}.')
        history = self._history
        values = torch.stack([history.outputs[name] for name in self._spec.directions], -1)
        is_feasible = self._spec.is_feasible(history.outputs) & self.space.holds(history.X)
        return TradeOffs(self._spec.directions, values, is_feasible, self.front)

    @torch.no_grad()
    def failure_probability(self, X: Array) -> Tensor:
        """Return the `n x 1` chances that a run at X fails, or lacks an output that the goal needs."""
        history = self._history
        names = self.output_names
        needed = (
            names if self._spec.implied(names) is None and not self._spec.directions else self._spec.needed(names, 0)
        )
        points = self.space.points(X, "X", self.bounds.device)
        risk = Risk(self.space, history.needing(needed))
        return risk.chance(points.flatten(0, -2)).view(*points.shape[:-1], 1)

    @torch.no_grad()
    def exceedance_probability(self, X: Array) -> Tensor:
        """Return the `n x 1` probabilities that the noise-free response at X is above the threshold."""
        if self.threshold is None:
            raise ValueError('exceedance_probability needs goal="contour" and a threshold.')
        return belief_of(self._model_of()).chance_above(X, self.threshold)

    @property
    def exceedance(self) -> Estimate:
        """The chance that the noise-free response is above the threshold, and the ends of its 95% interval."""
        return self._goal.exceedance(self._evidence)

    def _has_reached(self, target: float) -> bool:
        """Say whether the runs so far are within a `target_error`."""
        if self.space.is_at_last_level(self.X).sum() < max(self.n_initial, 3):
            return False
        return self._goal.has_reached(self._evidence, target)

    def trace(self) -> tuple[str, Tensor, Tensor]:
        """Return the goal's output, its value in each run that has ended or else NaN, and which are feasible."""
        return self._ledger.trace(self._spec)

    def error_history(self, points: int = 10) -> dict[int, float]:
        """Return the leave-one-out RMSE after various numbers of finished runs, by fitting `points` models."""
        check_count(points, "points")
        name = self._spec.needed(self.output_names, 0)[0]
        latest = self._model_of(name)
        data = self._history.data([name])
        count = len(data.X)
        errors = {}
        sizes = np.linspace(count, min(max(self.n_initial, 3), count), points).round().astype(int)
        for n in np.unique(sizes).tolist():
            model = latest if n == count else self._modeller.fit(data.map(itemgetter(slice(n))))
            errors[n] = left_out_error(model)
        return errors

    # ----- asking and telling

    def _in_users_form(self, X: Tensor) -> Any:
        """Return `q x d` points as the user writes them: as dicts, if the inputs have names."""
        return self._preset.in_users_form(X, self.space)

    def _propose(self, policy: Policy, least: int, most: int, budget: float = math.inf) -> list[Entry]:
        history = self._history
        if not self._has_checked_sums and self._policy.domain.whole is not None and len(self._ledger.told) > 2:
            self._has_checked_sums = True
            warn_of_missing_constraints(self.space, history.X)
        chosen = history.pending[:0]
        while len(chosen) < least:
            so_far = history._replace(pending=torch.cat([history.pending, chosen]))
            number = len(self._ledger.runs) + len(chosen)
            chosen = torch.cat([chosen, policy.propose(so_far, number, budget, most - len(chosen))])
        runs = self._ledger.new_runs(chosen)
        self._ledger.record(runs)
        return runs

    def ask(self, q: int = 1, *, at: Mapping[str, Level] | None = None) -> Any:
        """Return the next runs: `q x d`, or with a space q dicts. Until they are told, they steer others away.

        Args:
            q: How many. In a noisy campaign, a point that comes several times is meant to be run so often.
            at: The values of some inputs that are given today, for these runs alone.
        """
        check_count(q, "q")
        check_limit(q, MAX_BATCH, "q is {}", "Ask for fewer, run them, and ask again.")
        if not len(self.X) and len(self.failures) >= max(self.n_initial, FIRST_FAILURES):
            raise all_failed(len(self.failures), self.failures[-1][1])
        policy = replace(self._policy, domain=self._policy.domain.given(at)) if at else self._policy
        return self._in_users_form(self.bounds.new_tensor([run.x for run in self._propose(policy, q, q)]))

    def add_pending(self, X: Array) -> None:
        """Record `q x d` runs that were begun without asking, so that proposals keep away from them."""
        self._ledger.record(self._ledger.new_runs(self._intake.read(X).flatten(0, -2)))

    def tell(
        self,
        X: Array,
        Y: Array,
        message: str | None = None,
        *,
        gradients: Array | None = None,
        seconds: Array | None = None,
        sd: Array | None = None,
    ) -> None:
        """Record results, in any order, whether or not they were asked for.

        Args:
            X: `q x d` inputs. Those of a data frame or of dicts are matched by name.
            Y: Their q responses or, with a space, named outputs: a series goes by its name too. NaN marks an output
                as missing, or a run as failed.
            message: What went wrong in the failed ones.
            gradients: The outputs' derivatives in the inputs, as for `Emulator`.
            seconds: How long each run took. They stand for the costs of a `Fidelity` that states none.
            sd: Their standard errors, or a dict of those by output, with NaN where one is unknown. A simulator gives
                one as a further result, such as "sd(cost)".
        """
        self._intake.tell(X, Y, message, gradients, seconds, sd)

    def withdraw(self, X: Array) -> None:
        """Take back the run at each of X: a pending one, or else the latest result. The journal keeps its history."""
        self._ledger.withdraw(self._intake.read(X).flatten(0, -2))

    def retry_failed(self) -> int:
        """Make pending again the runs that failed or lack an output, and return their number. `run` then makes them."""
        faulty = [run for run in self._ledger.runs.values() if run.status in ENDED and run.message is not None]
        outside = self._ledger.left_behind(faulty)
        runs = [run._replace(status="pending", message=None) for run in faulty if run not in outside]
        self._ledger.record(runs)
        return len(runs)

    # ----- running a simulator

    def run(
        self,
        simulator: Callable[..., Any],
        budget: int,
        *,
        executor: Executor | None = None,
        workers: int = 1,
        progress: bool = True,
        target_error: float | None = None,
        patience: int = FIRST_FAILURES,
        callback: Callable[[Self], object] | None = None,
    ) -> Self:
        """Run the simulator, pending runs first, until the budget is spent.

        Args:
            simulator: A function from a tensor of shape `d`, or with a space from a dict, to a number or, with a
                space, a dict of numbers and curves. A curve is an array, or the pair `(times, values)`. If it raises,
                the run has failed. If it takes a `seed`, each run gets its own. It may return the pair of its result
                and its gradient.
            budget: The number of runs in all, counting earlier and failed ones. With a `Fidelity` it counts runs of
                the last level, and a cheaper run as its share of one.
            executor: Where the runs are made. The default is this thread or, for several workers, new threads.
            workers: How many runs to keep going at once.
            progress: Whether to show a progress bar.
            target_error: A leave-one-out RMSE, in the units of Y, at which to stop early. For an exceedance it is
                half the width of the chance's interval, as a share of the chance.
            patience: How many first runs may fail in the same way before it stops.
            callback: Is given the campaign after each result.

        Raises:
            RuntimeError: If every run fails, or the executor breaks. No finished run is lost.
        """
        check_count(budget, "budget", 0)
        check_count(workers, "workers")
        if not callable(simulator):
            raise TypeError("simulator must be a function from a tensor of shape `d` to a number.")
        target = None if target_error is None else check_number(target_error, "target_error")
        check_count(patience, "patience")
        if not isinstance(simulator, Simulator):
            device = str(self.bounds.device)
            simulator = Function(simulator, self.space, self._preset.has_names, device, self._intake.plain_name)

        self._size_design(budget)
        self._intake.withdraw_left_behind()

        def on_result(bar: "tqdm[Any]") -> None:
            if not bar.disable:
                bar.set_postfix_str(self._goal.progress(self._evidence), refresh=False)
            if callback is not None:
                callback(self)

        propose = partial(self._next_runs, budget, target)
        dispatcher = Dispatcher(self._ledger, self._spec, budget, patience, propose, self._intake.record)
        dispatcher.drive(simulator, executor, workers, progress, on_result)
        return self

    def _next_runs(self, budget: int, target_error: float | None) -> list[Entry]:
        if target_error is not None and self._has_reached(target_error):
            return []
        most = min(self._policy.step_size(self._history), max(budget - len(self._ledger.live), 1))
        try:
            return self._propose(self._policy, 1, most, budget)
        except SpaceUsedUp as error:
            warnings.warn(f"The campaign stops short of its budget. {error}", stacklevel=2)
            return []

    def close(self) -> None:
        """Free the journal for another writer. Deleting the campaign, or leaving a `with` block, does so too."""
        self._ledger.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        counts = f"finished={len(self.X)}, pending={len(self.pending)}, failed={len(self.failures)}"
        return f"Campaign(goal={self.goal!r}, inputs={self.bounds.shape[1]}, noisy={self.noisy}, {counts})"
