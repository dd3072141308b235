"""The state of a campaign's runs, kept in step with its journal."""

import hashlib
import os
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from hrk_torch.campaign.journal import Journal, Record
from hrk_torch.core.numerics.linalg import TINY
from hrk_torch.inputs.space import Space

Status = Literal["pending", "finished", "failed"]
SAME_POINT = 1e-6  # of each input's range: a result may come back through a text file, or as float32


class Entry(NamedTuple):
    """One run's record. A later one with the same id replaces it, so writing a record twice does no harm."""

    id: int
    x: list[float]
    status: Status = "pending"
    y: float | None = None
    message: str | None = None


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
        return self.box.new_tensor([run.x for run in self.with_status(status)]).view(-1, self.box.shape[1])

    def responses(self) -> Tensor:
        """Return the `n x 1` responses of the finished runs."""
        return self.box.new_tensor([run.y for run in self.with_status("finished")]).view(-1, 1)

    def new_runs(self, X: Tensor) -> list[Entry]:
        """Return pending runs at the given points, not yet recorded."""
        first = max(self.runs, default=-1) + 1
        return [Entry(first + i, x) for i, x in enumerate(X.tolist())]

    def match(self, X: Tensor) -> list[Entry]:
        """Return a run for each point: the nearest pending one that is as good as equal, or else a new one."""
        runs, waiting, points = (
            self.new_runs(X),
            self.with_status("pending"),
            self.space.to_unit(self.points("pending")),
        )
        slack = SAME_POINT * (1 + self.box.abs().amax(0) / (self.box[1] - self.box[0] + TINY) / 8)
        for i, x in enumerate(self.space.to_unit(X) if waiting else []):
            distance, nearest = ((points - x).abs() / slack).amax(-1).min(0)
            if distance <= 1:
                runs[i], points[nearest] = runs[i]._replace(id=waiting[nearest].id), torch.inf
        return runs
