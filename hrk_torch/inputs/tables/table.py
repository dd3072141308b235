"""Reading a table of runs as people save it. Rows are numbered as a text editor numbers lines."""

import codecs
import csv
import io
import math
import os
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import torch
from botorch.exceptions import InputDataWarning
from torch import Tensor

from hrk_torch.inputs.arrays.checks import check_limit, listing
from hrk_torch.inputs.tables.cells import clean, level_key, name_key, readings, warn_of_like_levels
from hrk_torch.inputs.tables.summaries import summary_rows
from hrk_torch.inputs.tables.workbooks import workbook_as_text

MAX_BYTES = 200_000_000
HEADER_WITHIN = 200  # rows
MAX_COLUMNS = 25_000
FAILED = ("nan", "failed", "na", "n/a", "#n/a", "<na>")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Row(NamedTuple):
    """A row's number and its cleaned cells."""

    number: int
    cells: list[str]


def _read_text(path: str | os.PathLike[str], wanted: Sequence[str]) -> str:
    with open(path, "rb") as file:
        raw = file.read(MAX_BYTES + 1)
    if len(raw) > MAX_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB. Split it, or drop unused columns."
        )
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        return workbook_as_text(path, raw, wanted)
    encodings = [encoding for mark, encoding in _MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) / 4:  # UTF-16 without its mark
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            return raw.decode(encoding).rstrip("\x1a\x00")
        except UnicodeDecodeError:
            continue
    raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8 CSV.")


def _without_markdown(text: str) -> str:
    """Blank what is outside a code fence, and the rule under a Markdown table's header. Rows keep their numbers."""
    if "```" not in text and "~~~" not in text and "---" not in text:
        return text
    lines = re.split(r"\r\n?|\n", text)
    fences = [i for i, line in enumerate(lines) if re.fullmatch(r"\s*(```+|~~~+)\s*\w*\s*", line)]
    first, last = fences if len(fences) == 2 else (-1, len(lines))
    is_rule = re.compile(r"(?=.*\|)(?=.*---)[\s|:-]+").fullmatch
    return "\n".join(line if first < i < last and not is_rule(line) else "" for i, line in enumerate(lines))


def _rows(text: str, delimiter: str, limit: int | None = None) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    rows = []
    number = 1
    for cells in reader:
        if any(cleaned := [clean(cell) for cell in cells]):
            rows.append(Row(number, cleaned))
        if len(rows) == limit:
            break
        number = reader.line_num + 1
    return rows


def _spaced_rows(text: str, limit: int | None = None) -> list[Row]:
    """Return the rows of a table whose columns are parted by spaces. Dakota and NumPy put a mark before its header."""
    lines = (line.strip().replace("\t", " ") for line in io.StringIO(text, newline=None))
    return _rows("\n".join(re.sub(r"^[#%] *", "", line) for line in lines), " ", limit)


class _Header(NamedTuple):
    """A row that may be the header, under some delimiter. The greatest is the likeliest."""

    matches: int
    has_several: bool
    earliness: int
    width: int
    delimiter: str


def _without_comment_mark(row: Row, keys: set[str]) -> Row:
    """Take "# x" for x, if that is wanted."""
    first = row.cells[0].lstrip("#% ")
    is_marked = name_key(first) in keys and name_key(row.cells[0]) not in keys
    return Row(row.number, [first, *row.cells[1:]]) if is_marked else row


def _find_header(text: str, keys: set[str]) -> _Header | None:
    """Spaces part the columns only if that finds more of them, and the rows below are as long."""

    def header(row: Row, delimiter: str) -> _Header:
        matches = len(keys & set(map(name_key, _without_comment_mark(row, keys).cells)))
        return _Header(matches, sum(map(bool, row.cells)) > 1, -row.number, len(row.cells), delimiter)

    options = []
    errors = []
    for delimiter in ",;\t|":
        try:
            options += [header(row, delimiter) for row in _rows(text, delimiter, HEADER_WITHIN)]
        except csv.Error as error:  # under the wrong delimiter, a wide row is one cell that is too long
            errors.append(error)
    best = max(options, key=lambda option: option[:4], default=None)
    if best is None or best.matches < len(keys) or not best.has_several:
        with suppress(csv.Error):
            for row, below in pairwise([*(rows := _spaced_rows(text, HEADER_WITHIN)), *rows[-1:]]):
                spaced = header(row, " ")
                if len(below.cells) - spaced.width in (0, 1) and (best is None or spaced.matches > best.matches):
                    best = spaced
    if errors and (best is None or not best.matches):
        raise errors[0]
    return best


def _is_a_run(header: Row, rows: list[Row], is_first: bool) -> bool:
    """Say whether a supposed header has numbers just where the next row does. A first row may number the columns."""
    numbers = [cell for cell in header.cells if readings(cell)]
    counts = ([str(start + i) for i in range(len(numbers))] for start in (0, 1))
    if not numbers or (is_first and numbers in counts):
        return False
    below = rows[0].cells if rows else header.cells
    return all(bool(readings(a)) == bool(readings(b)) for a, b in zip(header.cells, below, strict=False) if a and b)


class Table:
    """A CSV, TSV, Markdown or Excel table, whose header is the first row that holds the most of the wanted names."""

    def __init__(self, path: str | os.PathLike[str], wanted: Sequence[str]) -> None:
        self.path = path
        text = _without_markdown(_read_text(path, wanted))
        keys = set(map(name_key, wanted))
        try:
            if (found := _find_header(text, keys)) is None:
                raise ValueError(f"{path} is empty. Give it a header row that names the columns.")
            self.delimiter = found.delimiter
            rows = _spaced_rows(text) if self.delimiter == " " else _rows(text, self.delimiter)
        except csv.Error as error:
            raise ValueError(
                f"{path} is not a readable table ({error}). Look for an unclosed quotation mark."
            ) from None
        header, *self.rows = (row for row in rows if row.number >= -found.earliness)
        if _is_a_run(header, self.rows, is_first=header is rows[0]):
            raise ValueError(
                f"{path} has no header: row {header.number} holds numbers as the rows below it do. Add a first row "
                "that names the columns."
            )
        self.header = _without_comment_mark(header, keys)
        self.names = self.header.cells
        check_limit(len(self.names), MAX_COLUMNS, "The table has {} columns", "Drop those that are not used.")
        for name in wanted:
            self.column(name)
        self._align()
        if self._has_row_of_units():
            del self.rows[0]
        self._set_aside_summaries()

    def _set_aside_summaries(self) -> None:
        """Drop rows such as "Total", which are no runs."""
        summaries = summary_rows([row.cells for row in self.rows])
        if summaries:
            named = listing(f"{self.rows[i].number} ({word!r})" for i, word in summaries.items())
            warnings.warn(
                f"{self.path}: row(s) {named} seem to sum up the others, and are set aside. Rename any that is a run.",
                InputDataWarning,
                stacklevel=3,
            )
            self.rows = [row for i, row in enumerate(self.rows) if i not in summaries]

    def _has_row_of_units(self) -> bool:
        """Whether the first row has no number, and a unit over at least one column that otherwise holds numbers."""
        if not self.rows or any(map(readings, self.rows[0].cells)):
            return False
        below = zip(self.rows[0].cells, *(row.cells for row in self.rows[1:20]), strict=True)
        units = [unit for unit, *cells in below if unit and (any(map(readings, cells)) or not cells)]
        return any(unit.casefold() not in FAILED and not unit.startswith("#") for unit in units)

    def _align(self) -> None:
        """Give every row the header's length."""
        width = len(self.names)
        extra = [row for row in self.rows if any(row.cells[width:])]
        if extra and self._has_row_names():
            self.names = ["", *self.names]
            width = width + 1
            extra = []
        if extra:
            raise ValueError(
                f"{self.path}, row {extra[0].number}, column {width + 1}: the row is longer than the header. "
                "Name that column, or look for a stray delimiter or an unquoted decimal comma."
            )
        for row in self.rows:
            if self.delimiter == " " and len(row.cells) < width:
                raise ValueError(
                    f"{self.path}, row {row.number}: the row is shorter than the header, and spaces cannot show which "
                    'cell is missing. Fill it, with "nan" for a failed run.'
                )
            later_lines = (line for cell in row.cells for line in cell.split("\n")[1:])
            if any(line.count(self.delimiter) >= max(width - 1, 1) for line in later_lines):
                raise ValueError(
                    f"{self.path}, row {row.number}: a quotation mark swallows the rows after it. Close or remove it."
                )
            row.cells[:] = (row.cells + [""] * width)[:width]

    def _has_row_names(self) -> bool:
        """Whether each row begins with a name that has no heading, as R's write.table leaves it."""
        labels = [row.cells[0] for row in self.rows]
        if any(len(row.cells) != len(self.names) + 1 for row in self.rows) or len(set(labels)) < len(labels):
            return False
        if self.delimiter == "," and any(map(readings, labels)):  # they could be the whole parts of decimals
            return len(labels) > 2 and labels == [str(i) for i in range(1, len(labels) + 1)]
        return all(label.isdecimal() or not readings(label) for label in labels)

    def column(self, name: str) -> int:
        """Return the position of the column with the given name."""
        found = [i for i, own in enumerate(self.names) if own == name] or [
            i for i, own in enumerate(map(name_key, self.names)) if own == name_key(name)
        ]
        if len(found) > 1:
            where = f"row {self.header.number}, columns {listing(i + 1 for i in found)}"
            raise ValueError(f"{self.path}, {where}: {name!r} names more than one column. Rename all but one.")
        if not found:
            raise ValueError(
                f"{self.path} has no column {name!r}. Row {self.header.number} has "
                f"{listing(map(repr, self.names), 30)}."
            )
        return found[0]

    def has_column(self, name: str) -> bool:
        """Say whether there is such a column."""
        return name in self.names or name_key(name) in map(name_key, self.names)

    def heading(self, name: str) -> str:
        """Return a column's name as the table spells it."""
        return self.names[self.column(name)]

    def filled_rows(self, name: str) -> list[int]:
        """Return the positions of the rows that have an entry in a column, if there is such a column."""
        if not self.has_column(name):
            return []
        column = self.column(name)
        return [i for i, row in enumerate(self.rows) if row.cells[column]]

    def with_rows(self, positions: Sequence[int]) -> "Table":
        """Return some of the rows, to be read by the decimal marks of them all."""
        _ = self._decimal_marks
        table = copy(self)
        table.rows = [self.rows[i] for i in positions]
        return table

    def numeric_columns(self) -> list[str]:
        """Return the names of the columns in which at least half the filled cells are numbers."""
        names = []
        for i, name in enumerate(self.names):
            filled = sum(bool(row.cells[i]) for row in self.rows)
            is_index = not name or re.fullmatch(r"Unnamed: \d+", name)  # R's row names, and pandas's
            if not is_index and (
                not self.rows or 0 < filled <= 2 * sum(bool(readings(row.cells[i])) for row in self.rows)
            ):
                names.append(name)
        return names

    def likely_categories(self) -> list[str]:
        """Return the names of the full columns of text that have several entries, each in three rows on average."""
        numeric = self.numeric_columns()
        columns = zip(*(row.cells for row in self.rows), strict=True)
        return [
            name
            for name, cells in zip(self.names, columns, strict=False)
            if name and name not in numeric and all(cells) and 1 < len(set(cells)) <= len(cells) / 3
        ]

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell can only be read with. A comma-separated table is taken to use points."""
        marks = {
            mark for row in self.rows for values in map(readings, row.cells) if len(values) == 1 for mark in values
        }
        return marks or ({"."} if self.delimiter == "," else set())

    def _number(self, row: int, column: int, remedy: str) -> float:
        cell = self.rows[row].cells[column]
        values = readings(cell)
        if len(values) > 1 and len(set(values.values())) > 1:
            marks = self._decimal_marks or {"," if self.delimiter == ";" else "."} & set(cell)
            values = {mark: values[mark] for mark in marks if mark in cell}
            if len(marks) != 1 or not values:
                remedy = "is ambiguous: its mark may be decimal or for thousands. Drop it, or add a decimal place."
                values = {}
        if not values:
            raise self._fault(row, column, remedy)
        return next(iter(values.values()))

    def _fault(self, row: int, column: int, remedy: str) -> ValueError:
        cell = self.rows[row].cells[column]
        where = f"{self.path}, row {self.rows[row].number}, column {column + 1} ({self.names[column]!r})"
        if cell.startswith("="):
            remedy += " It is a formula with no stored value: have a spreadsheet calculate the file, and save it."
        return ValueError(f"{where}: {repr(cell[:60]) if cell else 'an empty cell'} {remedy}")

    def levels(self, name: str) -> list[str]:
        """Return the distinct entries of a column of text."""
        column = self.column(name)
        if not (levels := sorted({level_key(row.cells[column]) for row in self.rows} - {""})):
            raise ValueError(f"{self.path} has nothing in column {name!r}. Fill it, or leave it out.")
        warn_of_like_levels(levels, f"{self.path}: column {name!r}")
        return levels

    def indices(self, name: str, levels: Sequence[object]) -> Tensor:
        """Return the position of each entry of a column among the levels."""
        column = self.column(name)
        index = {cell: self._level(cell, levels) for cell in {row.cells[column] for row in self.rows}}
        found = [index[row.cells[column]] for row in self.rows]
        if None in found:
            raise self._fault(found.index(None), column, f"is not one of the levels {listing(map(repr, levels), 30)}.")
        return torch.tensor(found, dtype=torch.float64)

    def _level(self, cell: str, levels: Sequence[object]) -> int | None:
        """Return the one level that a cell stands for, by the strictest comparison that finds any."""
        numbers = {value for mark, value in readings(cell).items() if mark in (self._decimal_marks or ".,")}
        comparisons: list[Callable[[str], object]] = [
            lambda level: level == cell,
            lambda level: level_key(level) == level_key(cell),
            lambda level: name_key(level) == name_key(cell),
            lambda level: readings(level).get(".") in numbers,
        ]
        for is_same in comparisons:
            if found := [i for i, level in enumerate(levels) if is_same(str(level))]:
                return found[0] if len(found) == 1 else None
        return None

    def points(self, names: Sequence[str], positive: bool = False) -> Tensor:
        """Return the `n x d` values of the given columns."""
        columns = [self.column(name) for name in names]
        remedy = "is not a finite number. Correct it, or leave the column out."
        values = [[self._number(row, column, remedy) for column in columns] for row in range(len(self.rows))]
        points = torch.tensor(values, dtype=torch.float64).view(len(values), len(columns))
        for row, column in (points <= 0).nonzero()[: int(positive)].tolist():
            raise self._fault(row, columns[column], "is not above 0, and the input is on a logarithmic scale.")
        return points

    def responses(self, name: str) -> list[float | None]:
        """Return each row's response: None for a pending run, and NaN for a failed one."""
        column = self.column(name)
        return [self._response(row, column) for row in range(len(self.rows))]

    def _response(self, row: int, column: int) -> float | None:
        cell = self.rows[row].cells[column]
        if not cell:
            return None
        if cell.casefold() in FAILED:
            return math.nan
        remedy = 'is not a finite number. Write "failed" for a failed run, or leave the cell empty for a pending one.'
        return self._number(row, column, remedy)
