"""Reading one cell of a table, and writing one."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TextIO

from botorch.exceptions import InputDataWarning

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PLAIN = re.compile(r"-?\d{1,99}\.(\d\d?|\d{4,99})(e[+-]?\d\d?)?", re.ASCII).fullmatch  # most cells, and finite
_DECORATION = re.compile(r"[ *\0]|\.$|\x1b\[\d*m|</?\w+>|&nbsp;")  # as exports and pasting leave it on a level
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def clean(cell: str) -> str:
    """Strip padding and invisible marks."""
    return (cell if cell.isascii() else re.sub("[\ufeff\u200b\u200e\u200f]", "", cell)).strip()


def level_key(level: str) -> str:
    """Return the form in which levels are the same: spacing, Unicode's forms and `as_text`'s guard do not count."""
    level = clean(unicodedata.normalize("NFC", level))
    if level.startswith("'") and level[1:].startswith(_FORMULA_STARTS):
        level = level[1:]
    return " ".join(level.split())


def name_key(name: str) -> str:
    """Return the form in which column names are compared, in which case does not count either."""
    return level_key(unicodedata.normalize("NFKC", name)).casefold()


def warn_of_like_levels(levels: Iterable[object], name: str) -> None:
    """Warn of levels that may be one, spelt in two ways. They stay apart, since CO is not Co."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[_DECORATION.sub("", name_key(level))].append(level)
    if alike := [" and ".join(map(ascii, group)) for group in groups.values() if len(group) > 1]:
        warnings.warn(
            f"{name} has the levels {'; '.join(alike[:5])}, which are taken as different. If they are one, spell it "
            "one way.",
            InputDataWarning,
            stacklevel=3,
        )


def as_text(name: str) -> str:
    """Guard a name that a spreadsheet would take for a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) else name


def write_table(file: TextIO, names: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write CSV in which text stays text."""
    for row in chain([names], rows):
        line = io.StringIO()
        csv.writer(line).writerow(as_text(cell) if isinstance(cell, str) else cell for cell in row)
        file.write(line.getvalue().removesuffix("\r\n") + "\n")  # the writer quotes only the line ends that it uses


def _grouped(cell: str, mark: str) -> bool:
    """Whether `mark` could be separating thousands."""
    return (
        re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([^\d{re.escape(mark)}]\d*)?", cell) is not None
    )


def with_plain_exponent(number: str) -> str:
    """Rewrite Fortran's exponents: 0.1234D-05, and 0.1234-105, which has no room for its letter."""
    number = re.sub(r"(?<=[\d.,])[dD](?=[+-]?\d)", "e", number)
    return re.sub(r"^([+-]?\d?[.,]\d+)(?=[+-]\d{3}$)", r"\1e", number)


def _read(cell: str, decimal: str) -> float | None:
    """Return the number that a cell holds under one decimal mark, if any."""
    cell = cell.replace("\u2212", "-")
    cell = cell if re.search(r"[dD]\d", cell) else with_plain_exponent(cell)  # a cell such as 2D1 is a label
    for mark in ("," if decimal == "." else ".", " ", "\xa0", "\u202f", "'"):
        if mark in cell and _grouped(cell, mark):
            cell = cell.replace(mark, "")
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _NUMBER.fullmatch(cell) and math.isfinite(float(cell)) else None


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark with which it is a number. "1,234" has two."""
    if _PLAIN(cell):
        return {".": float(cell)}
    return {mark: value for mark in ".," if (value := _read(cell, mark)) is not None}
