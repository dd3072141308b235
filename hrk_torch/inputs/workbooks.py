"""Reading a sheet of a workbook as the text of a table."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Sequence

from python_calamine import CalamineError, CalamineWorkbook

from hrk_torch.inputs.cells import name_key
from hrk_torch.inputs.checks import listing

MAX_UNPACKED = 400_000_000  # bytes


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e15 else f"{cell:.16e}"  # neither form is ambiguous
    return str(cell)


def _with_errors_as_text(raw: bytes) -> io.BytesIO:
    """Mark the error cells of an .xlsx file as text. They would read as empty, and a failed run as a pending one."""
    source, result = zipfile.ZipFile(io.BytesIO(raw)), io.BytesIO()
    if sum(part.file_size for part in source.infolist()) > MAX_UNPACKED:
        raise CalamineError(f"it unpacks to more than {MAX_UNPACKED // 10**6} MB")
    with zipfile.ZipFile(result, "w") as copy:
        for name in source.namelist():
            contents = source.read(name)
            copy.writestr(
                name, re.sub(rb'(<c [^>]*)t="e"', rb'\1t="str"', contents) if "worksheets/" in name else contents
            )
    return io.BytesIO(result.getvalue())


def _sheets(raw: bytes) -> dict[str, list[list[str]]]:
    book = CalamineWorkbook.from_filelike(_with_errors_as_text(raw) if raw.startswith(b"PK") else io.BytesIO(raw))
    rows = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    return {name: [[_text(cell) for cell in row] for row in sheet] for name, sheet in rows.items()}


def workbook_as_text(path: str | os.PathLike[str], raw: bytes, wanted: Sequence[str]) -> str:
    """Return the one sheet that has the wanted columns, or else the first, as CSV whose lines are its rows."""
    try:
        sheets = _sheets(raw)
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{path} is not a readable workbook ({error}). Save the sheet as CSV, and pass that."
        ) from None
    keys = set(map(name_key, wanted))
    found = [name for name, rows in sheets.items() if any(keys <= set(map(name_key, row)) for row in rows[:200])]
    if len(found) > 1:
        raise ValueError(f"{path} has the columns on several sheets: {listing(map(repr, found))}. Save one by itself.")
    text = io.StringIO()
    rows = sheets[found[0]] if found else next(iter(sheets.values()), [])
    csv.writer(text, lineterminator="\n").writerows([" ".join(cell.splitlines()) for cell in row] for row in rows)
    return text.getvalue()
