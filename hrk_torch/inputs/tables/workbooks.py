"""Reading a sheet of a workbook as the text of a table."""

import csv
import io
import os
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import xlrd
from python_calamine import CalamineError, CalamineWorkbook

from hrk_torch.inputs.arrays.checks import listing
from hrk_torch.inputs.tables.cells import name_key

MAX_UNPACKED = 400_000_000  # bytes
_XLSX_CELL = re.compile(rb"<c( [^>]*[^/>])>(.*?)</c>", re.DOTALL)
_XLSX_FORMULA = re.compile(rb"<f\b[^>]*?(?:/>|>([^<]*)</f>)\s*(?:<v[^>/]*>([^<]*)</v>)?")
_ODS_CELL = re.compile(rb"<table:table-cell( [^>]*[^/>])(?:/>|>(.*?)</table:table-cell>)", re.DOTALL)
_ODS_ERROR = re.compile(rb"<text:p>(#[A-Z][A-Z/0!?]+|Err:\d+)</text:p>")


def _text(cell: object) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if not isinstance(cell, float):
        return str(cell)
    if cell.is_integer() and abs(cell) < 1e15:
        return str(int(cell))
    return f"{cell}0" if re.fullmatch(r"-?\d+\.\d{3}", str(cell)) else str(cell)  # 1.234 could be a thousand and more


def _plain_xlsx(sheet: bytes, is_uncalculated: bool) -> bytes:
    """Make text of errors, and of formulas with no value. Some writers store 0 for each, and ask for a calculation."""
    sheet = re.sub(rb"<(/?)[\w.-]+:([cfv])\b", rb"<\1\2", sheet)  # some writers give every tag a prefix
    sheet = re.sub(rb'(<c [^>]*)t="e"', rb'\1t="str"', sheet)
    values = {value for _, value in _XLSX_FORMULA.findall(sheet)}
    missing = (None, b"", b"0") if is_uncalculated and values <= {b"", b"0"} else (None, b"")

    def as_text(cell: re.Match[bytes]) -> bytes:
        formula = _XLSX_FORMULA.search(cell[2])
        if formula is None or formula[2] not in missing or b't="str"' in cell[1]:
            return cell[0]
        return b'<c%s t="str"><v>=%s</v></c>' % (re.sub(rb' t="\w+"', b"", cell[1]), formula[1] or b"")

    return _XLSX_CELL.sub(as_text, sheet) if values else sheet


def _plain_ods(contents: bytes) -> bytes:
    """Do the same for OpenDocument, whose errors have a value of nothing or 0 beside their text."""

    def as_text(cell: re.Match[bytes]) -> bytes:
        error = _ODS_ERROR.search(cell[2] or b"")
        formula = re.search(rb'table:formula="(?:\w+:)?([^"]*)"', cell[1])
        has_value = cell[2] or re.search(rb'office:(\w+-)?value="', cell[1])
        if not (text := error or (None if has_value else formula)):
            return cell[0]
        repeats = b"".join(re.findall(rb' table:number-columns-repeated="\d+"', cell[1]))
        return b'<table:table-cell%s office:value-type="string"><text:p>%s</text:p></table:table-cell>' % (
            repeats,
            text[1],
        )

    return _ODS_CELL.sub(as_text, contents)


def _as_a_csv_would_show(raw: bytes) -> io.BytesIO:
    """Rewrite the cells of a zipped workbook that would read as empty or 0, and a failed run as a pending one."""
    source = zipfile.ZipFile(io.BytesIO(raw))
    result = io.BytesIO()
    if sum(part.file_size for part in source.infolist()) > MAX_UNPACKED:
        raise CalamineError(f"it unpacks to more than {MAX_UNPACKED // 10**6} MB")
    is_uncalculated = "xl/workbook.xml" in source.namelist() and b'fullCalcOnLoad="1"' in source.read("xl/workbook.xml")
    with zipfile.ZipFile(result, "w") as copy:
        for name in source.namelist():
            contents = source.read(name)
            if "worksheets/" in name and name.endswith(".xml"):
                contents = _plain_xlsx(contents, is_uncalculated)
            elif name == "content.xml":
                contents = _plain_ods(contents)
            copy.writestr(name, contents)
    return io.BytesIO(result.getvalue())


def _xls_value(cell: Any) -> object:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#ERROR")
    if cell.ctype == xlrd.XL_CELL_DATE:
        return f"date {cell.value}"  # which is no number, as in the other formats
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value


def _sheets(raw: bytes) -> dict[str, list[list[str]]]:
    """Calamine reads an error as an empty cell, and an .xls file cannot be rewritten first. So xlrd reads those."""
    rows: dict[str, Any]
    if raw.startswith(b"PK"):
        book = CalamineWorkbook.from_filelike(_as_a_csv_would_show(raw))
        rows = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    else:
        sheets = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO()).sheets()
        rows = {sheet.name: [list(map(_xls_value, row)) for row in sheet.get_rows()] for sheet in sheets}
    return {name: [[_text(cell) for cell in row] for row in sheet] for name, sheet in rows.items()}


def workbook_as_text(path: str | os.PathLike[str], raw: bytes, wanted: Sequence[str]) -> str:
    """Return the one sheet that has the wanted columns, or else the first, as CSV whose lines are its rows."""
    try:
        sheets = _sheets(raw)
    except Exception as error:  # a damaged file can fail in any of a dozen ways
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
