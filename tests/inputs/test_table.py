import csv
import io
import math
import re
import tempfile
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter
import xlwt
from botorch.exceptions import InputDataWarning
from hypothesis import given, settings
from hypothesis import strategies as st

import hrk_torch as hrk
from hrk_torch.inputs.tables.cells import write_table
from hrk_torch.inputs.tables.table import MAX_BYTES, Table

CLEAN = "speed,température,yield\n0.5,120,1.25\n1.75,80,\n-2e-3,95,failed\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()
CELLS = [[0.5, 120, 1.25], [1.75, 80, None], [-2e-3, 95, "failed"]]


def workbook(**sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": SEMICOLONS.encode(),
    "Excel's hint": f"sep=;\n{SEMICOLONS}".encode(),
    "quoted decimal commas": CLEAN.replace("0.5", '"0,5"').replace("1.25", '"1,25"').replace("1.75", '"1,75"').encode(),
    "titles": f"yield\nRuns, March; final\n\n{CLEAN}".encode(),
    "blank rows": CLEAN.replace("\n", "\n\n , ,\n").encode(),
    "padding and case": CLEAN.replace("yield", " YIELD\xa0").replace(",", " , ").replace("failed", "NaN").encode(),
    "trailing delimiters": CLEAN.replace("\n", ",\n").encode(),
    "a short row": CLEAN.replace("80,", "80").encode(),
    "R's write.csv": "\n".join([f'"",{HEADER}', *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]).encode(),
    "R's write.table": "\n".join([HEADER, *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))]).encode(),
    "notes": "\n".join([f"{HEADER},note", *(f'{row},"two\nlines, here"' for row in ROWS)]).encode(),
    "a row of units": CLEAN.replace("yield\n", "yield\nm/s,[°C],\n").encode(),
    "a code fence": f"Here are the runs, with yield:\n\n```csv\n{CLEAN}```\nAny more, just ask.".encode(),
    "Markdown": "\n".join(
        ["```", *(f"| {row.replace(',', ' | ')} |" for row in (HEADER, ":---,---:,---", *ROWS)), "```"]
    ).encode(),
    **{word: CLEAN.replace("failed", word).encode() for word in ("NA", "N/A", "#N/A")},
    "a workbook": workbook(Notes=[["nothing"]], Runs=[["March"], [], HEADER.split(","), *CELLS]),
    "other minus and exponent": CLEAN.replace("-2e-3", "\u22122D-3").encode(),
}


def read(contents):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "runs.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        table = Table(path, ["yield"])
    names = [name for name in table.numeric_columns() if name != table.names[table.column("yield")]]
    return names, table.points(names).tolist(), table.responses("yield")


@pytest.mark.parametrize("form", FORMS)
def test_tables_as_people_save_them(form):
    names, X, y = read(FORMS[form])
    assert (names, X, y[:2]) == (["speed", "température"], [[0.5, 120], [1.75, 80], [-0.002, 95]], [1.25, None])
    assert math.isnan(y[2])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x,yield\n1.234,1\n", 1.234),
        ("x\tyield\n1.234\t1\n", 1.234),
        ("x;yield\n1,234;1\n", 1.234),
        ("x\tyield\n1,234\t0,5\n", 1.234),
        ('x,yield\n"1,234.5",1\n', 1234.5),
        ("x;yield\n1.234,5;1\n", 1234.5),
        ("x;yield\n1 234,5;1\n", 1234.5),
    ],
)
def test_marks_that_the_table_settles(text, value):
    assert read(text)[1] == [[value]]


REFUSALS = {
    "x\tyield\n1,234\t1\n": r"row 2, column 1 \('x'\): '1,234' is ambiguous",
    'x,yield\n"1,234",0.5\n': "row 2, column 1 .* is ambiguous",
    "x;yield\n1.234;0,5\n": "row 2, column 1 .* is ambiguous",
    "Title\n\nx,yield\n1,2\n3,oops\n": r"row 5, column 2 \('yield'\): 'oops' is not a finite number",
    "x,yield\n1,2\n#DIV/0!,3\n": "row 3, column 1",
    "x,yield\n1,2\n,3\n": "row 3, column 1 .* an empty cell",
    "x,yield\n1,1e999\n": "row 2, column 2",
    "x,yield\n1,none\n": 'Write "failed"',
    "x,yield\n1,2\n0,5,3\n": "row 3, column 3: the row is longer than the header",
    "x,yield\n1,5,3\n2,5,4\n": "row 2, column 3: the row is longer than the header",
    'x,yield,note\n1,2,"open\n3,4,fine\n': "row 2: a quotation mark",
    "x,Yield,YIELD\n1,2,3\n": "columns 2, 3: 'yield' names more than one",
    "x,y\n1,2\n": "has no column 'yield'. Row 1 has 'x', 'y'",
    "x z yield\n1 2 3\n4 5\n": "row 3: the row is shorter than the header",
    "\n": "is empty",
    "PK\x03\x04": "Save the sheet as CSV",
    "x,yield\n#REF!,failed\n1,2\n": "row 2, column 1",
}


@pytest.mark.parametrize("text", REFUSALS)
def test_trouble_is_located(text):
    with pytest.raises(ValueError, match=REFUSALS[text]):
        read(text)


def test_a_large_file_is_refused():
    with pytest.raises(ValueError, match="limit of 200 MB"):
        read(bytes(MAX_BYTES + 1))


@settings(max_examples=100)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), min_size=1, max_size=5),
    dialect=st.sampled_from([(",", "."), ("\t", "."), (";", ","), (";", ".")]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
)
def test_any_numbers_are_read_exactly(rows, dialect, encoding, quoting):
    rows = [*rows, (0.5, 0.5)]
    with tempfile.TemporaryFile("w+", newline="") as file:
        cells = [[repr(value).replace(".", dialect[1]) for value in row] for row in rows]
        csv.writer(file, delimiter=dialect[0], quoting=quoting).writerows([["µ", "yield"], *cells])
        file.seek(0)
        assert read(file.read().encode(encoding)) == (["µ"], [[x] for x, _ in rows], [y for _, y in rows])


@settings(max_examples=300)
@given(st.text(alphabet='01.,;\t\n\r"e- \x00x', max_size=30))
def test_any_text_is_read_or_refused_by_name(text):
    try:
        _, X, y = read(f"x,yield\n{text}")
    except ValueError as error:
        assert "runs.csv" in str(error)  # noqa: PT017
    else:
        assert len(X) == len(y)


def test_a_workbooks_error_cells_are_not_pending_runs_and_its_sheet_is_not_guessed():
    assert math.isnan(read(workbook(Runs=[["x", "yield"], [1, "#N/A"], [2, 3]]))[2][0])
    with pytest.raises(ValueError, match="several sheets: 'A', 'B'"):
        read(workbook(A=[["x", "yield"], [1, 2]], B=[["x", "yield"], [1, 3]]))


@settings(max_examples=40)
@given(
    rows=st.lists(st.tuples(*[st.floats(-1e300, 1e300).map(lambda x: float(f"{x:.14e}"))] * 2), min_size=1, max_size=4),
    units=st.sampled_from([[], [("m/s", "kg")], [("-", "")]]),
    form=st.sampled_from(["workbook", "Markdown"]),
)
def test_any_numbers_are_read_exactly_from_workbooks_and_markdown(rows, units, form):
    cells = [("µ", "yield"), *units, *rows, (0.5, 0.5)]
    lines = [f"|{a}|{b}|" for a, b in (cells[0], ("---", "---"), *cells[1:])]
    names, X, y = read(workbook(Runs=cells) if form == "workbook" else "\n".join(lines))
    assert (names, X[:-1], y[:-1]) == (["µ"], [[x] for x, _ in rows], [y for _, y in rows])


@pytest.mark.parametrize(
    "text",
    [
        "# x z yield\n1.0e+00 2.0e+00 0.1234-105\n",
        "%x      z    yield \n  1      2 \t  1.234e-106 \n",
        'Runs of March\n"x" "z" "yield"\n"1" 1 2 1.234e-106\n',
    ],
)
def test_columns_parted_by_spaces(text):
    assert read(text) == (["x", "z"], [[1, 2]], [1.234e-106])


def test_thousands_of_columns():
    names, X, y = read(
        "\n".join(",".join(row) for row in ([*map("c{}".format, range(7000)), "yield"], [f"{1 / 3:.18e}"] * 7001))
    )
    assert (len(names), X[0][-1], y) == (7000, 1 / 3, [1 / 3])


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("x,yield\n1,2\nSubtotal:,2\n3,4\nMax,4\n", r"3 \('Subtotal:'\), 5"),
        ("case,x,yield\nlow,1,2\nmax,3,4\n2b,3,4\nAverage,2,3\nMin,1,2\n", r"5 \('Average'\), 6"),
        ("grade,x,yield\naverage,1,2\ngood,3,4\nTOTAL,4,6\n", r"4 \('TOTAL'\) seem"),
    ],
)
def test_rows_that_sum_up_the_others_are_set_aside(text, rows):
    with pytest.warns(InputDataWarning, match=rows):
        _, X, y = read(text)
    assert (X[:2], y[:2], set(y)) == ([[1], [3]], [2, 4], {2, 4})


def test_levels_and_corner_cases_with_such_names_are_runs():
    assert len(read("grade,x,yield\naverage,1,2\ngood,3,4\naverage,5,6\n")[2]) == 3
    assert len(read("corner,x,yield\nmin,1,2\nnominal,3,4\nmax,5,6\n")[2]) == 3


def test_levels_that_differ_only_in_spelling_are_merged_or_warned_of(tmp_path):
    (path := tmp_path / "runs.csv").write_text(
        "k,gas\n-O2,CO\n'-O2,Co\nre\u0301sine  A,CO\nr\u00e9sine A,CO\n", "utf-8"
    )
    table = Table(path, ["k"])
    assert table.indices("k", table.levels("k")).tolist() == [0, 0, 1, 1]
    with pytest.warns(InputDataWarning, match="'CO' and 'Co', which are taken as different"):
        assert table.indices("gas", table.levels("gas")).tolist() == [0, 1, 0, 0]
    for other in "steel ", "steel.", "steel\0", "**steel**", "<b>steel</b>":
        with pytest.warns(InputDataWarning, match="'steel' and"):
            hrk.Emulator({"alloy": ["steel", other]}, [1, 2])


def xls(last):
    sheet = (book := xlwt.Workbook()).add_sheet("Runs")
    for i, row in enumerate([["x", "yield"], [1, 2], [3]]):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell)
    sheet.row(2).set_cell_error(1, last)
    book.save(file := io.BytesIO())
    return file.getvalue()


def ods(last):
    def cell(kind, value):
        stored = f' office:value="{value}"' if kind == "float" else ""
        return f'<table:table-cell office:value-type="{kind}"{stored}><text:p>{value}</text:p></table:table-cell>'

    rows = [
        cell("string", "x") + cell("string", "yield"),
        cell("float", 1) + cell("float", 2),
        cell("float", 3) + last,
    ]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(file := io.BytesIO(), "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr(
            "content.xml",
            f'<office:spreadsheet><table:table table:name="Runs">{table}</table:table></office:spreadsheet>',
        )
    return file.getvalue()


def uncalculated_xlsx():
    with xlsxwriter.Workbook(file := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        for i, row in enumerate([["x", "yield"], [1, 2], [3, "=A3*2"]]):
            sheet.write_row(i, 0, row)
    return file.getvalue()


ERROR = '<table:table-cell table:formula="of:=NA()" {}><text:p>#N/A</text:p></table:table-cell>'.format
NOT_AVAILABLE = {
    "xlsx": workbook(Runs=[["x", "yield"], [1, 2], [3, "#N/A"]]),
    "xls": xls("#N/A!"),
    "ods": ods(ERROR('office:value-type="string" office:string-value="" calcext:value-type="error"')),
    "older ods": ods(ERROR('office:value-type="float" office:value="0"')),
}
NO_VALUE = {
    "openpyxl": workbook(Runs=[["x", "yield"], [1, 2], [3, "=A3*2"]]),
    "XlsxWriter": uncalculated_xlsx(),
    "ods": ods('<table:table-cell table:formula="of:=A3*2"/>'),
}


@pytest.mark.parametrize("form", NOT_AVAILABLE)
def test_an_error_in_a_workbook_is_a_failed_run(form):
    _, X, y = read(NOT_AVAILABLE[form])
    assert (X, y[0], math.isnan(y[1])) == ([[1], [3]], 2, True)


@pytest.mark.parametrize("form", NO_VALUE)
def test_a_formula_with_no_stored_value_is_refused(form):
    with pytest.raises(ValueError, match=r"row 3, column 2 .*'=A3\*2' .* formula with no stored value"):
        read(NO_VALUE[form])


def test_numbers_and_truth_values_in_a_workbook_match_their_levels(tmp_path):
    (path := tmp_path / "runs.xlsx").write_bytes(workbook(Runs=[["gap", "on"], [0.5, True], [1.125, False], [2, True]]))
    table = Table(path, ["gap"])
    for levels in ["2.0", "1.125", "0.5"], [2, 1.125, 0.5]:
        assert table.indices("gap", levels).tolist() == [2, 1, 0]
    for levels in ["FALSE", "TRUE"], [False, True]:
        assert table.indices("on", levels).tolist() == [1, 0, 1]


def test_a_table_with_no_header_is_refused(tmp_path):
    (tmp_path / "runs.csv").write_text("".join(f"{i},{10.5 + i},{0.5 * i}\n" for i in range(8)))
    with pytest.raises(ValueError, match="has no header"):
        Table(tmp_path / "runs.csv", ["4"])


def test_a_level_with_a_subscript_is_no_formula(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "runs.xlsx", {"constant_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["gas", "y"])
        for i, element in enumerate(["CO", "H"], 1):
            sheet.write_rich_string(i, 0, element, book.add_format({"font_script": 2}), "2")
            sheet.write(i, 1, i)
    assert Table(tmp_path / "runs.xlsx", ["gas", "y"]).levels("gas") == ["CO2", "H2"]


def test_tags_with_a_prefix_read_as_without(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [2, "#DIV/0!"], [3, "=A4*2"]):
        book.active.append(row)
    book.save(tmp_path / "plain.xlsx")
    with zipfile.ZipFile(tmp_path / "plain.xlsx") as source, zipfile.ZipFile(tmp_path / "prefixed.xlsx", "w") as target:
        for name in source.namelist():
            data = source.read(name)
            prefixed = re.sub(rb"<(/?)(?=[a-zA-Z])", rb"<\1x:", data).replace(b"xmlns=", b"xmlns:x=")
            target.writestr(name, prefixed if "worksheets/" in name else data)
    plain, prefixed = (Table(tmp_path / f"{name}.xlsx", ["x", "y"]).rows for name in ("plain", "prefixed"))
    assert prefixed == plain
    assert prefixed[1].cells[1] == "#DIV/0!"


def test_a_carriage_return_in_a_level_splits_no_row():
    write_table(file := io.StringIO(), ["k", "y"], [["cr\rx", 1.0]])
    assert list(csv.reader(io.StringIO(file.getvalue(), newline=""))) == [["k", "y"], ["cr\rx", "1.0"]]
