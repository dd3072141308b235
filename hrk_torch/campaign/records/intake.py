"""From what a user tells, or a simulator gives, to checked entries of the ledger."""

import math
import warnings
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.records.ledger import Entry, Ledger
from hrk_torch.campaign.records.results import (
    by_name,
    check_outputs,
    read_told,
    warn_of_identical_replicates,
    warn_of_placeholders,
    warn_of_unknown_declarations,
    with_derivatives,
    with_errors,
    with_result,
    with_seconds,
)
from hrk_torch.inputs.arrays.checks import Array
from hrk_torch.inputs.arrays.frames import check_same_rows, column_names
from hrk_torch.inputs.runs.curves import with_curves_spread


@dataclass(frozen=True)
class Intake:
    """Takes results in.

    Attributes:
        ledger: Where they go.
        spec: Which outputs the goal is about.
        has_names: Whether results may be dicts.
        noisy: Whether replicates should differ.
        must_agree: Whether runs at equal inputs must give equal outputs.
    """

    ledger: Ledger
    spec: GoalSpec
    has_names: bool
    noisy: bool
    must_agree: bool

    @property
    def plain_name(self) -> str:
        """The name of a result that has none."""
        return self.ledger.plain_name(self.spec, self.ledger.output_names)

    def read(self, X: Array) -> Tensor:
        """Return checked points. With plain bounds, the first columns that come with names give the inputs theirs."""
        points = self.ledger.space.runs(X, "X", self.ledger.box.device).detach()
        is_unnamed = self.ledger.space.names is None and not self.ledger.space.constraints
        if is_unnamed and (names := column_names(X)) and len(names) == points.shape[-1]:
            self.ledger.name_inputs(names)
        return points

    def record(self, runs: list[Entry]) -> None:
        """Record runs that have ended, and warn of results that cannot be right."""
        before = self.ledger.history(self.spec)
        self.ledger.record(runs)
        after = self.ledger.history(self.spec)
        warn_of_placeholders(before, after)
        if len(after.X) and not len(before.X):
            warn_of_unknown_declarations(after)
        if self.noisy:
            warn_of_identical_replicates(self.ledger.with_status("finished"), runs)

    def tell(
        self, X: Array, Y: Array, message: str | None, gradients: Array | None, seconds: Array | None, sd: Array | None
    ) -> None:
        """Do the work of `Campaign.tell`."""
        Y = with_curves_spread(Y)
        check_same_rows({"X": X, "Y": Y, "gradients": gradients})
        X = self.read(X)
        if X.dim() != 2:
            raise ValueError(f"X has shape {tuple(X.shape)}. Pass `q x d` inputs, and one response for each row.")
        if self.has_names:
            Y = by_name(Y, self.ledger.space.labels, [*self.spec.outputs, *self.ledger.output_names])
        results = read_told(Y, len(X), self.has_names, message)
        check_outputs(self.ledger.output_names, column_names(Y) or ())
        if self.spec.directions and any(isinstance(result.y, float) and math.isfinite(result.y) for result in results):
            raise ValueError(f"Y has no names, but the goals are {list(self.spec.directions)}. Pass dicts or a frame.")
        if gradients is not None:
            results = with_derivatives(results, gradients, X, self.ledger.space, self.plain_name)
        if sd is not None:
            if not self.noisy:
                raise ValueError("A run with a standard error is noisy. Open the campaign with noisy=True, or drop sd.")
            results = with_errors(results, sd, self.plain_name)
        if seconds is not None:
            results = with_seconds(results, seconds)
        runs = list(map(partial(with_result, self.ledger, self.spec), self.ledger.match(X), results))
        if self.must_agree:
            history = self.ledger.history(self.spec, runs)
            remedy = "Nothing was recorded. Open the campaign with noisy=True."
            for name in history.given_outputs:
                history.data([name]).check_deterministic("Y, counted after the finished runs,", remedy)
        self.record(runs)

    def withdraw_left_behind(self) -> None:
        """Withdraw the pending runs that a change of the space has left outside it."""
        if outside := self.ledger.left_behind(self.ledger.with_status("pending")):
            self.ledger.record([run._replace(status="withdrawn") for run in outside])
            message = f"{len(outside)} pending run(s) lie outside the present space, and were withdrawn and not made."
            warnings.warn(f"{message} If they were made elsewhere, tell their results.", stacklevel=3)
