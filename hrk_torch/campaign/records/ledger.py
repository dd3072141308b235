"""The state of a campaign's runs, kept in step with its journal."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.campaign.goals.spec import GoalSpec
from hrk_torch.campaign.proposing.domain import Domain
from hrk_torch.campaign.records.costs import Costs
from hrk_torch.campaign.records.journal import Journal, Record
from hrk_torch.campaign.records.resuming import Resumed, resume
from hrk_torch.core.numerics.geometry import input_range
from hrk_torch.inputs.runs.curves import without_stand_ins
from hrk_torch.inputs.runs.dataset import Dataset, RowNames
from hrk_torch.inputs.runs.errors import find_errors
from hrk_torch.inputs.runs.gradients import find_derivatives, placeholder_rows
from hrk_torch.inputs.runs.outputs import Output, by_position, failure_codes, on_bounds
from hrk_torch.inputs.runs.placeholders import find_placeholders
from hrk_torch.inputs.spaces.kinds import SAME_POINT, Level

Status = Literal["pending", "finished", "failed", "withdrawn"]
ENDED = "finished", "failed"
ROUNDED = 0.01  # of each input's range: how far rounding may have moved a point


class Entry(NamedTuple):
    """One run's record. A later one with the same id replaces it, so writing a record twice does no harm."""

    id: int
    x: list[float]
    status: Status = "pending"
    y: float | dict[str, float | None] | None = None
    message: str | None = None
    seed: int | None = None
    seconds: float | None = None  # which only a space with a fidelity keeps


class History(NamedTuple):
    """The inputs of the finished, pending and failed runs, and each output of the first, with NaN where missing.

    `gradients` has the `n x d` derivatives of each output that has any, and `ids` the finished runs' numbers.
    `declared` is what the user has said of some outputs, and `sd` has the standard errors of any that have some.
    """

    X: Tensor
    outputs: dict[str, Tensor]
    pending: Tensor
    failed: Tensor
    gradients: dict[str, Tensor]
    ids: Tensor
    declared: Mapping[str, Output]
    sd: dict[str, Tensor]

    @property
    def started(self) -> Tensor:
        """The inputs of all runs."""
        return torch.cat([self.X, self.pending, self.failed])

    @property
    def given_outputs(self) -> list[str]:
        """The outputs of which some run gave a value."""
        return [name for name, y in self.outputs.items() if y.isfinite().any()]

    def spent(self, noisy: bool) -> Tensor:
        """Return the inputs at which a further run would tell nothing."""
        return self.failed if noisy else self.started

    def data(self, names: Sequence[str]) -> Dataset:
        """Return the finished runs, with some outputs and their gradients. Of one output, only those that gave it."""
        Y = torch.stack([self.outputs[name] for name in names], -1)
        gradients = None
        if any(name in self.gradients for name in names):
            unknown = torch.full_like(self.X, math.nan)
            gradients = torch.cat([self.gradients.get(name, unknown) for name in names], -1)
        is_kept = Y[:, 0].isfinite() | (len(names) > 1)
        row_names = RowNames("the campaign's table", self.ids[is_kept].cpu().numpy())
        declared = by_position(self.declared, names)
        Yvar = self.sd[names[0]].square()[:, None] if len(names) == 1 and names[0] in self.sd else None
        return Dataset(self.X, Y, Yvar, gradients=gradients, row_names=row_names, declared=declared).keeping(is_kept)

    @property
    def Y(self) -> Tensor:
        """The `n x m` outputs."""
        return torch.stack(list(self.outputs.values()), -1) if self.outputs else self.X[:, :0]

    def without_placeholders(self) -> "History":
        """Count a code for a failed run, such as -9999, as a missing output or gradient."""
        Y = self.Y
        declared = by_position(self.declared, list(self.outputs))
        is_failed = failure_codes(Y, declared) | (find_placeholders(Y) & ~on_bounds(Y, declared))
        outputs = dict(zip(self.outputs, Y.masked_fill(is_failed, math.nan).unbind(-1), strict=True))
        gradients = {
            name: values.masked_fill(placeholder_rows(values[:, None])[:, 0], math.nan)
            for name, values in self.gradients.items()
        }
        return self._replace(outputs=outputs, gradients=gradients)

    def keeping(self, is_kept: Tensor) -> "History":
        """Return it with only some of the finished runs."""
        outputs, gradients, sd = (
            {name: values[is_kept] for name, values in part.items()} for part in (self.outputs, self.gradients, self.sd)
        )
        return self._replace(X=self.X[is_kept], outputs=outputs, gradients=gradients, ids=self.ids[is_kept], sd=sd)

    def needing(self, names: Sequence[str]) -> "History":
        """Count the runs that lack any of some outputs as failed."""
        is_whole = torch.stack([self.outputs[name].isfinite() for name in names]).all(0)
        needed = self._replace(outputs={name: self.outputs[name] for name in names})
        return needed.keeping(is_whole)._replace(failed=torch.cat([self.failed, self.X[~is_whole]]))


def _last_place(value: float) -> float:
    """Return the unit of a number's last digit that is not zero."""
    single = np.float32(value) if abs(value) < 1e38 else value
    return 10.0 ** int(
        Decimal(str(single if float(single) == value else f"{value:.15g}")).normalize().as_tuple().exponent
    )


class Ledger:
    """Every run of a campaign, in the order of its latest change.

    Attributes:
        space: The given space, with what an existing journal adds to it: names, and the levels of its old runs.
    """

    def __init__(
        self, domain: Domain, seed: int | None, path: str | os.PathLike[str] | None, earlier_values: Mapping[str, Level]
    ) -> None:
        self.space = domain.space
        self.seed = int(np.random.default_rng().integers(2**32) if seed is None else seed)
        self.journal = None
        self.runs: dict[int, Entry] = {}
        self._asked: set[int] = set()  # the runs that were ever pending
        self._resumed = Resumed(self.space, [], set(), None)
        if path is not None:
            self.journal = self._open(path, domain.digest, earlier_values)
            self.seed = self.journal.header["seed"]
            self.space = self._resumed.space
            self._apply([Entry(**record) for record in self._resumed.runs])
            if self._resumed.change is not None:
                self.journal.append([self._resumed.change])
        self.box = self.space.box(domain.device)

    def _open(self, path: str | os.PathLike[str], digest: str | None, earlier_values: Mapping[str, Level]) -> Journal:
        def read(records: list[Record]) -> None:
            if records[0]["candidates"] != digest:
                raise ValueError(f"{path} was begun with different candidates, or none. Pass the same, or a new path.")
            self._asked = {record["id"] for record in records if record.get("status") == "pending"}
            try:
                self._resumed = resume(records, self.space, earlier_values)
            except ValueError as error:
                raise ValueError(f"{path} cannot be resumed in this space: {error}") from None

        header = {"bounds": self.space.box().tolist(), "candidates": digest, "seed": self.seed}
        return Journal(path, header | {"space": self.space.to_json()}, read)

    def close(self) -> None:
        """Free the journal for another writer."""
        if self.journal is not None:
            self.journal.close()

    def name_inputs(self, names: tuple[str, ...]) -> None:
        """Keep the names of plain bounds from now on."""
        space = replace(self.space, names=names)
        if self.journal is not None:
            self.journal.append([{"space": space.to_json(), "earlier_values": {}}])
        self.space = space

    def left_behind(self, runs: Sequence[Entry]) -> list[Entry]:
        """Return those of some runs that were asked for in an earlier space, and lie outside this one."""
        carried = [run for run in runs if run.id in self._resumed.carried]
        is_inside = self.space.holds(self.space.at_level(self._points(carried)))
        return list(compress(carried, (~is_inside).tolist()))

    def _apply(self, runs: list[Entry]) -> None:
        for run in runs:
            self.runs.pop(run.id, None)
            self.runs[run.id] = run
            if run.status == "pending":
                self._asked.add(run.id)

    def record(self, runs: list[Entry]) -> None:
        """Add or replace runs: on the disk first, and then here."""
        if self.journal is not None:
            self.journal.append([{k: v for k, v in run._asdict().items() if v is not None} for run in runs])
        self._apply(runs)

    def with_status(self, status: Status) -> list[Entry]:
        """Return the runs that have the given status."""
        return [run for run in self.runs.values() if run.status == status]

    @property
    def told(self) -> list[Entry]:
        """The finished runs that nobody had asked for."""
        return [run for run in self.with_status("finished") if run.id not in self._asked]

    def points(self, status: Status) -> Tensor:
        """Return their `n x d` inputs."""
        return self._points(self.with_status(status))

    def _points(self, runs: Sequence[Entry]) -> Tensor:
        return self.box.new_tensor([run.x for run in runs]).view(-1, self.box.shape[1])

    @property
    def live(self) -> list[Entry]:
        """The runs that count towards a budget."""
        return [run for run in self.runs.values() if run.status != "withdrawn"]

    @property
    def costs(self) -> Costs:
        """What a run costs at each level of the fidelity."""
        timed = [run for run in self.with_status("finished") if run.seconds is not None]
        return Costs.of(self.space, self._points(timed), [run.seconds or 0.0 for run in timed])

    def cost_of(self, runs: Sequence[Entry]) -> list[float]:
        """Return the cost of each of some runs, in runs of the fidelity's last level."""
        return self.costs.at(self._points(runs)).tolist()

    @property
    def output_names(self) -> list[str]:
        """The names that came with any results, in the order of the runs."""
        runs = sorted(run for run in self.with_status("finished") if isinstance(run.y, dict))
        return without_stand_ins(list(dict.fromkeys(name for run in runs for name in run.y)))  # type: ignore[union-attr]

    def plain_name(self, spec: GoalSpec, names: Sequence[str]) -> str:
        """Return the name of a result that has none: that of the goal's output."""
        others = find_derivatives(names, self.space).keys() | self.errors(spec, names).keys()
        return spec.implied([name for name in dict.fromkeys(names) if name not in others]) or "y"

    def _results(self, spec: GoalSpec, runs: Sequence[Entry], names: list[str]) -> dict[str, Tensor]:
        plain = self.plain_name(spec, names)
        rows = [run.y if isinstance(run.y, dict) else {plain: run.y} for run in runs]
        has_no_outputs = not names and not spec.directions
        if has_no_outputs or spec.output is not None or any(plain in row for row in rows):
            names = [*names, plain]
        names = list(dict.fromkeys([*names, *spec.directions, *spec.constraints]))
        table = np.array([[row.get(name) for name in names] for row in rows], dtype=float)  # None becomes NaN
        return dict(zip(names, self.box.new_tensor(table).view(len(rows), len(names)).unbind(-1), strict=True))

    def derivatives(self, spec: GoalSpec, names: Sequence[str]) -> dict[str, tuple[str, int]]:
        """Return those of some results that are derivatives. One that the spec names stays an output."""
        return {name: of for name, of in find_derivatives(names, self.space).items() if name not in spec.outputs}

    def errors(self, spec: GoalSpec, names: Sequence[str]) -> dict[str, str]:
        """Return the same for standard errors."""
        return {name: of for name, of in find_errors(names).items() if name not in spec.outputs}

    def history(self, spec: GoalSpec, more: Sequence[Entry] = ()) -> History:
        """Return the runs as tensors, with `more` finished ones."""
        runs = [*self.with_status("finished"), *(run for run in more if run.status == "finished")]
        names = [*self.output_names, *(name for run in more if isinstance(run.y, dict) for name in run.y)]
        X = self._points(runs)
        outputs = self._results(spec, runs, names)
        gradients: dict[str, Tensor] = {}
        for name, (output, j) in self.derivatives(spec, list(outputs)).items():
            gradients.setdefault(output, torch.full_like(X, math.nan))[:, j] = outputs.pop(name)
        sd = {output: outputs.pop(name).abs() for name, output in self.errors(spec, list(outputs)).items()}
        sd = {output: values for output, values in sd.items() if values.isfinite().any()}
        ids = X.new_tensor([run.id for run in runs], dtype=torch.long)
        return History(X, outputs, self.points("pending"), self.points("failed"), gradients, ids, spec.declared, sd)

    def trace(self, spec: GoalSpec) -> tuple[str, Tensor, Tensor]:
        """Return the goal's output, its value in each run that has ended or else NaN, and which are feasible."""
        outputs = self.history(spec).without_placeholders().outputs
        ended = [run for run in self.runs.values() if run.status in ENDED]
        name = spec.needed(list(outputs), 0)[0]
        is_finished = self.box.new_tensor([run.status == "finished" for run in ended])
        gaps = torch.full_like(is_finished, math.nan)
        outputs = {key: gaps.masked_scatter(is_finished.bool(), values) for key, values in outputs.items()}
        return name, outputs[name], spec.is_feasible(outputs) & self.space.holds(self._points(ended))

    def new_runs(self, X: Tensor) -> list[Entry]:
        """Return pending runs at the given points, not yet recorded."""
        first = max(self.runs, default=-1) + 1
        return [Entry(first + i, x) for i, x in enumerate(X.tolist())]

    def find(self, X: Tensor, runs: list[Entry]) -> list[Entry | None]:
        """Return, for each point, the first of the nearest runs that it equals but for rounding. None is used twice."""
        if not runs:
            return [None] * len(X)
        points = self._points(runs)
        found = list[Entry | None]()
        space = self.space
        units = space.to_unit(points)
        is_real = X.new_tensor([not one.is_discrete for one in space.inputs]).bool()
        slack = SAME_POINT * (1 + self.box.abs().amax(0) / input_range(self.box)[1] / 8)
        for x, unit in zip(X, space.to_unit(X), strict=True):
            gaps = (units - unit).abs()
            places = x.new_tensor([_last_place(value) for value in x.tolist()])
            is_same = (gaps <= slack) | (is_real & (gaps <= ROUNDED) & ((points - x).abs() < places))
            gap, nearest = gaps.masked_fill(~is_same, torch.inf).amax(-1).min(0)
            found.append(runs[nearest] if gap.isfinite() else None)
            units[nearest] += torch.inf if gap.isfinite() else 0
        return found

    def match(self, X: Tensor) -> list[Entry]:
        """Return a run at each point: a pending one that is as good as equal, or else a new one."""
        pairs = zip(self.new_runs(X), self.find(X, self.with_status("pending")), strict=True)
        return [new if old is None else old._replace(x=new.x) for new, old in pairs]

    def withdraw(self, X: Tensor) -> None:
        """Take back the run at each point: a pending one, or else the latest that has ended."""
        ended = [run for run in reversed(self.runs.values()) if run.status in ENDED]
        found = self.find(X, self.with_status("pending"))
        others = iter(self.find(X[[run is None for run in found]], ended))
        found = [run or next(others) for run in found]
        if None in found:
            raise ValueError(f"There is no run at row {found.index(None)} of X, so none was withdrawn. See to_frame().")
        self.record([run._replace(status="withdrawn") for run in found if run is not None])

    def columns(self, spec: GoalSpec) -> dict[str, list[Any]]:
        """Return a table of the runs in the order in which they began, without those that were withdrawn."""
        runs = sorted(self.live)
        outputs = self._results(spec, self.with_status("finished"), self.output_names)
        place = {run.id: i for i, run in enumerate(self.with_status("finished"))}
        inputs = self._points(runs)
        table: dict[str, list[Any]] = {}
        records = self.space.records(inputs)
        named: list[tuple[str, list[Any]]] = [(name, [one.get(name) for one in records]) for name in self.space.labels]
        for name, values in ((name, column.tolist()) for name, column in outputs.items()):
            named.append((name, [values[place[run.id]] if run.id in place else math.nan for run in runs]))
        fields = {"run": "id", "status": "status", "message": "message", "seed": "seed"}
        for name, values in [*named, *((name, [getattr(run, key) for run in runs]) for name, key in fields.items())]:
            while name in table:
                name += "_"
            table[name] = values
        return table
