"""Reading numbers and curves from the files that a program writes."""

import io
import json
import math
import re
from abc import ABC, abstractmethod
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from hrk_torch.inputs.runs.curves import curve_names, resampled
from hrk_torch.inputs.tables.cells import name_key, with_plain_exponent
from hrk_torch.study.keeper import STDOUT

BLOCK = 2**22  # characters that are read at once
OVERLAP = 2**18  # and the most that a match may span, in a file of several blocks


@dataclass(frozen=True)
class Reading(ABC):
    """Something that is read from one file of a run's folder."""

    name: str
    file: str

    @property
    def names(self) -> list[str]:
        """The campaign's outputs that it gives."""
        return [self.name]

    @property
    def definition(self) -> dict[str, Any]:
        """What decides its values."""
        return asdict(self)

    @property
    def _source(self) -> str:
        return "standard output" if self.file == STDOUT else self.file

    def read(self, folder: Path) -> dict[str, float]:
        """Return its values, or raise a `ValueError` that says why there are none."""
        try:
            with open(folder / self.file, "rb") as raw:
                encoding = "utf-16" if raw.peek(2)[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
                with io.TextIOWrapper(raw, encoding, "replace") as text:
                    return self._values(text)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            raise ValueError(f"the program wrote no {self._source}") from None

    @abstractmethod
    def _values(self, text: TextIO) -> dict[str, float]: ...

    def _finite(self, value: Any) -> dict[str, float]:
        with suppress(TypeError, ValueError, OverflowError):
            if math.isfinite(number := float(value)):
                return {self.name: number}
        raise ValueError(f"{value!r:.60} in {self._source} is not a finite number")


@dataclass(frozen=True)
class Matched(Reading):
    """The group of a pattern's last match."""

    pattern: str

    def _values(self, text: TextIO) -> dict[str, float]:
        pattern = re.compile(self.pattern, re.MULTILINE)
        last = None
        window = ""
        position = 0
        while True:
            block = text.read(BLOCK)
            window += block
            is_end = len(block) < BLOCK
            settled = len(window) if is_end else len(window) - OVERLAP  # a later match may yet go on
            for found in pattern.finditer(window, position):
                if found.start() > settled:
                    break
                last = found[1] or ""
                position = found.end()
            if is_end:
                break
            dropped = max(settled - OVERLAP, 0)
            window = window[dropped:]
            position = max(position, settled) - dropped
        if last is None:
            raise ValueError(f"nothing in {self._source} matches the pattern {self.pattern}")
        return self._finite(with_plain_exponent(last.strip()))


@dataclass(frozen=True)
class Keyed(Reading):
    """What is under a key of JSON, with dots between its parts."""

    key: str

    def _values(self, text: TextIO) -> dict[str, float]:
        try:
            value = json.load(text)
            for part in [self.key] if isinstance(value, dict) and self.key in value else self.key.split("."):
                value = value[int(part)] if isinstance(value, list) else dict(value)[part]
        except (ValueError, LookupError, TypeError):
            raise ValueError(f"{self._source} is not JSON with the key {self.key}") from None
        return self._finite(value)


@dataclass(frozen=True)
class Tabled(Reading):
    """A curve: one column of a table against another, each by its heading or by its number from 1.

    Lines that do not begin with a number are headings or remarks, and the last that has the headings counts.
    """

    column: str | int
    over: str | int
    points: int

    @property
    def names(self) -> list[str]:
        return curve_names(self.name, self.points)

    def _values(self, text: TextIO) -> dict[str, float]:
        numbers = np.frombuffer(array("d", self._pairs(text))).reshape(-1, 2)
        if not len(numbers):
            raise ValueError(f"{self._source} has no rows of numbers with the columns {self.over} and {self.column}")
        return resampled(self.name, numbers[:, 0], numbers[:, 1], self.points)

    def _positions(self, headings: list[str]) -> list[int] | None:
        keys = list(map(name_key, headings))
        try:
            return [one - 1 if isinstance(one, int) else keys.index(name_key(one)) for one in (self.over, self.column)]
        except ValueError:
            return None

    def _pairs(self, text: TextIO) -> Iterator[float]:
        positions = self._positions([])
        for number, line in enumerate(text, 1):
            cells = _cells(line)
            if not cells or _number(cells[0]) is None:
                positions = self._positions(_cells(line.lstrip("#%! "))) or positions
            elif positions is not None:
                for position in positions:
                    if position >= len(cells) or (value := _number(cells[position])) is None:
                        raise ValueError(f"line {number} of {self._source} has no number in column {position + 1}")
                    yield value


def _cells(line: str) -> list[str]:
    delimiter = next((mark for mark in ";," if mark in line), None)
    return [cell.strip().strip('"') for cell in line.split(delimiter)]


def _number(cell: str) -> float | None:
    with suppress(ValueError):
        return float(cell)
    with suppress(ValueError):
        return float(with_plain_exponent(cell.replace(",", ".")))  # a comma that is left is a decimal one
    return None
