"""The state of a campaign's runs, kept in step with its journal."""

import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from hrk_torch.campaign.aim import Aim
from hrk_torch.campaign.journal import Journal, Record
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.inputs.placeholders import find_placeholders
from hrk_torch.inputs.space import Real, Space

Status = Literal["pending", "finished", "failed", "withdrawn"]
ENDED = "finished", "failed"
SAME_POINT = 1e-6  # of each input's range: a result may come back through a text file, or as float32
ROUNDED = 0.01  # of each input's range: how far rounding may have moved a point


class Entry(NamedTuple):
    """One run's record. A later one with the same id replaces it, so writing a record twice does no harm."""

    id: int
    x: list[float]
    status: Status = "pending"
    y: float | dict[str, float | None] | None = None
    message: str | None = None
    seed: int | None = None


class History(NamedTuple):
    """The inputs of the finished, pending and failed runs, and each output of the first, with NaN where missing."""

    X: Tensor
    outputs: dict[str, Tensor]
    pending: Tensor
    failed: Tensor

    @property
    def started(self) -> Tensor:
        """The inputs of all runs."""
        return torch.cat([self.X, self.pending, self.failed])

    def spent(self, noisy: bool) -> Tensor:
        """Return the inputs at which a further run would tell nothing."""
        return self.failed if noisy else self.started

    def runs_with(self, name: str) -> tuple[Tensor, Tensor]:
        """Return the `n x d` inputs and the `n x 1` values of the runs that gave an output."""
        is_given = self.outputs[name].isfinite()
        return self.X[is_given], self.outputs[name][is_given, None]

    def without_placeholders(self) -> "History":
        """Count a code for a failed run, such as -9999, as a missing output."""
        outputs = {
            name: y.masked_fill(find_placeholders(y[:, None])[:, 0], math.nan) for name, y in self.outputs.items()
        }
        return self._replace(outputs=outputs)

    def needing(self, names: Sequence[str]) -> "History":
        """Count the runs that lack any of some outputs as failed."""
        is_whole = torch.stack([self.outputs[name].isfinite() for name in names]).all(0)
        outputs = {name: self.outputs[name][is_whole] for name in names}
        return History(self.X[is_whole], outputs, self.pending, torch.cat([self.failed, self.X[~is_whole]]))


def _last_place(value: float) -> float:
    """Return the unit of a number's last digit that is not zero."""
    single = np.float32(value) if abs(value) < 1e38 else value
    return 10.0 ** int(
        Decimal(str(single if float(single) == value else f"{value:.15g}")).normalize().as_tuple().exponent
    )


class Ledger:
    """Every run of a campaign, in the order of its latest change."""

    def __init__(
        self, space: Space, device: torch.device, pool: Tensor | None, seed: int, path: str | os.PathLike[str] | None
    ) -> None:
        self.space, self.box, self.seed, self.journal = space, space.box(device), seed, None
        self.runs: dict[int, Entry] = {}
        if path is None:
            return
        digest = None if pool is None else hashlib.sha256(pool.cpu().numpy().astype("<f8").tobytes()).hexdigest()
        header = {"bounds": self.box.tolist(), "candidates": digest, "seed": seed}

        def check(stored: Record) -> None:
            if stored["candidates"] != digest:
                raise ValueError(f"{path} was begun with different candidates, or none. Pass the same, or a new path.")
            if stored["bounds"] != header["bounds"]:
                raise ValueError(
                    f"{path} was begun with different bounds, {stored['bounds']}. Pass those, or a new path."
                )

            own = (
                Space.from_json(stored["space"]) if "space" in stored else Space(space.inputs if space.is_plain else ())
            )
            if own.inputs != space.inputs or (own.names and space.names and own.names != space.names):
                inputs = dict(zip(own.labels, own.inputs, strict=True)) or "plain bounds"
                raise ValueError(f"{path} was begun with other inputs: {inputs}. Pass those, or a new path.")

        self.journal = Journal(path, header | ({"space": space.to_json()} if space.names else {}), check)
        self.seed, stored = self.journal.header["seed"], self.journal.header.get("space")
        if stored:
            self.space = Space.from_json(stored)
        else:
            self.name_inputs(space.names)
        self._apply([Entry(**record) for record in self.journal.records])

    def name_inputs(self, names: tuple[str, ...] | None) -> None:
        """Keep the inputs' names from now on, if there are any."""
        if names is not None:
            space = replace(self.space, names=names)
            if self.journal is not None:
                self.journal.amend_header({"space": space.to_json()})
            self.space = space

    def _apply(self, runs: list[Entry]) -> None:
        for run in runs:
            self.runs.pop(run.id, None)
            self.runs[run.id] = run

    def record(self, runs: list[Entry]) -> None:
        """Add or replace runs: on the disk first, and then here."""
        if self.journal is not None:
            self.journal.append([{k: v for k, v in run._asdict().items() if v is not None} for run in runs])
        self._apply(runs)

    def with_status(self, status: Status) -> list[Entry]:
        """Return the runs that have the given status."""
        return [run for run in self.runs.values() if run.status == status]

    def points(self, status: Status) -> Tensor:
        """Return their `n x d` inputs."""
        return self._points(self.with_status(status))

    def _points(self, runs: Sequence[Entry]) -> Tensor:
        return self.box.new_tensor([run.x for run in runs]).view(-1, self.box.shape[1])

    @property
    def count(self) -> int:
        """How many runs count towards a budget."""
        return len(self.runs) - len(self.with_status("withdrawn"))

    @property
    def output_names(self) -> list[str]:
        """The names that came with any results, in the order of the runs."""
        runs = sorted(run for run in self.with_status("finished") if isinstance(run.y, dict))
        return list(dict.fromkeys(name for run in runs for name in run.y))  # type: ignore[union-attr]

    def history(self, aim: Aim, more: Sequence[Entry] = ()) -> History:
        """Return the runs as tensors, with `more` finished ones. A result with no name is the goal's."""
        runs = [*self.with_status("finished"), *(run for run in more if run.status == "finished")]
        names = [*self.output_names, *(name for run in more if isinstance(run.y, dict) for name in run.y)]
        plain = aim.implied(list(dict.fromkeys(names))) or "y"
        rows = [run.y if isinstance(run.y, dict) else {plain: run.y} for run in runs]
        names += [plain] * (not names or aim.output is not None or any(plain in row for row in rows))
        outputs = {
            name: self.box.new_tensor([math.nan if row.get(name) is None else row[name] for row in rows])
            for name in dict.fromkeys([*names, *aim.constraints])
        }
        return History(self._points(runs), outputs, self.points("pending"), self.points("failed"))

    def trace(self, aim: Aim) -> tuple[str, Tensor, Tensor]:
        """Return the goal's output, its value in each run that has ended or else NaN, and which are feasible."""
        outputs = self.history(aim).without_placeholders().outputs
        ended = [run for run in self.runs.values() if run.status in ENDED]
        name = aim.needed(list(outputs), 0)[0]
        is_finished = self.box.new_tensor([run.status == "finished" for run in ended])
        gaps = torch.full_like(is_finished, math.nan)
        outputs = {key: gaps.masked_scatter(is_finished.bool(), values) for key, values in outputs.items()}
        return name, outputs[name], aim.is_feasible(outputs, name)

    def new_runs(self, X: Tensor) -> list[Entry]:
        """Return pending runs at the given points, not yet recorded."""
        first = max(self.runs, default=-1) + 1
        return [Entry(first + i, x) for i, x in enumerate(X.tolist())]

    def find(self, X: Tensor, runs: list[Entry]) -> list[Entry | None]:
        """Return, for each point, the first of the nearest runs that it equals but for rounding. None is used twice."""
        if not runs:
            return [None] * len(X)
        points, found, space = self._points(runs), list[Entry | None](), self.space
        units, is_real = space.to_unit(points), X.new_tensor([type(one) is Real for one in space.inputs]).bool()
        slack = SAME_POINT * (1 + self.box.abs().amax(0) / (self.box[1] - self.box[0] + TINY) / 8)
        for x, unit in zip(X, space.to_unit(X), strict=True):
            gaps, places = (units - unit).abs(), x.new_tensor([_last_place(value) for value in x.tolist()])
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

    def columns(self, aim: Aim) -> dict[str, list[Any]]:
        """Return a table of the runs in the order in which they began, without those that were withdrawn."""
        runs = sorted(run for run in self.runs.values() if run.status != "withdrawn")
        outputs = self.history(aim).outputs
        place, inputs = {run.id: i for i, run in enumerate(self.with_status("finished"))}, self._points(runs)
        table: dict[str, list[Any]] = {}
        named: list[tuple[str, list[Any]]] = [
            (name, [one.value(x) for x in column])
            for name, one, column in zip(self.space.labels, self.space.inputs, inputs.T.tolist(), strict=True)
        ]
        for name, values in ((name, column.tolist()) for name, column in outputs.items()):
            named.append((name, [values[place[run.id]] if run.id in place else math.nan for run in runs]))
        fields = {"run": "id", "status": "status", "message": "message", "seed": "seed"}
        for name, values in [*named, *((name, [getattr(run, key) for run in runs]) for name, key in fields.items())]:
            while name in table:
                name += "_"
            table[name] = values
        return table
