"""Workbooks as people keep them, and ones that would exhaust the machine."""

import datetime
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlsxwriter
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import CoveredTableCell, Table, TableCell, TableRow
from odf.text import P

from drrf_cli import InputError
from drrf_cli.files.columns import read_column

TABLE = [["id", "x", "y"], ["a", 0.5, 1], ["b", 0.25, 2], ["c", 0.75, 3]]
ROWS = [dict(zip(TABLE[0], row, strict=True)) for row in TABLE[1:]]


def workbook(change=None, **sheets):
    with xlsxwriter.Workbook("book.xlsx") as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for line, row in enumerate(rows):
                sheet.write_row(line, 0, row)
        if change:
            change(sheet)
    return "book.xlsx"


def rewritten(path, part, change):
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name, content in parts.items():
            new.writestr(name, change(content) if name.endswith(part) else content)
    return path


LAYOUTS = {
    "title": [["Trial export"], ["Outcome", "x"], [], *TABLE],
    "margins": [[], [], *([None, row[0], None, *row[1:]] for row in TABLE)],
    "header merged downwards": [TABLE[0], *TABLE],
    "empty rows": [TABLE[0], [], TABLE[1], [" "], *TABLE[2:]],
    "notes": [*TABLE, [], ["Notes"], ["Exported by:", 42], [None, "x is a share"]],
    "note with no gap": [*TABLE, ["Source: the registry"]],
    "stored values": [*TABLE[:3], ["c", 0.75, "3"]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("wanted", [["x"], ["x", "y"]])
def test_the_table_is_found(read, in_process, layout, wanted):
    assert read(workbook(data=LAYOUTS[layout]), wanted).table.to_pylist() == ROWS


def test_a_column_may_be_named_by_a_number(read, in_process):
    rows = [["Sales", "by year"], [2023, 2024], [1.5, 2.5]]
    assert read(workbook(data=rows), ["2024"]).table.to_pylist() == [{"2023": 1.5, "2024": 2.5}]


def test_a_last_row_of_blanks_is_no_note(read, in_process):
    assert read(workbook(data=[*TABLE, ["d"]]), ["x"]).table["id"].to_pylist() == list("abcd")
    single = read(workbook(data=[["x"], ["north"], [], ["south"]]), ["x"])
    assert single.table["x"].to_pylist() == ["north", None, "south"]


SHOPS = [["name", "x", "side", "note", "size", "state"]]
SHOPS += [[f"Shop{i}", 0.1, "north", "ok", "small", "open"] for i in range(5)]


@pytest.mark.parametrize("gap", [0, 1])
@pytest.mark.parametrize(
    ("row", "wanted"),
    [
        (["Shop9", 0.2], "x"),
        (["The Corner Shop", 0.3, "south"], "x"),
        (["Source Foods: Leeds", "0.3"], "x"),
        (["(unknown)", None, "west"], "side"),
        (["The Corner Shop"], "name"),
        (["The Corner Shop", None, "north"], "x"),  # Its x is blank, which is for the user to hear.
    ],
)
def test_sparse_last_rows_are_data(read, in_process, gap, row, wanted):
    rows = [*SHOPS, *[[]] * gap, row, row, [], ["Source: the registry"], ["Total", 0.5]]
    names = read(workbook(data=rows), [wanted]).table["name"].to_pylist()
    assert names[5:] == [row[0]] * 2


def open_document(*rows):
    book, table = OpenDocumentSpreadsheet(), Table(name="data")
    for cells in rows:
        table.addElement(row := TableRow(numberrowsrepeated=1 if cells else 2))
        for cell in cells or [TableCell()]:
            row.addElement(cell)
    book.spreadsheet.addElement(table)
    book.save("book.ods")
    return "book.ods"


def text(words, **options):
    (cell := TableCell(valuetype="string", **options)).addElement(P(text=words))
    return cell


def test_merged_cells_and_long_times_of_an_open_document(read, in_process):
    def row(first, hours):
        clock = TableCell(valuetype="time", timevalue=f"PT{hours:02}H00M00S")
        return [TableCell(numbercolumnsrepeated=2), first, clock]

    header = [TableCell(numbercolumnsrepeated=2), text("id"), text("wait")]
    merged = [row(text("a", numberrowsspanned=2), 6), row(CoveredTableCell(), 36)]
    sheet = read(open_document([], header, *merged, row(TableCell(), 12)), ["wait"])
    assert sheet.table["id"].to_pylist() == ["a", "a", None]
    assert read_column(sheet, 1).values.tolist() == [0.25, 1.5, 0.5]


@pytest.mark.parametrize("shown", ["[h]:mm", "h:mm"])
@pytest.mark.parametrize("days", [[0, 0.25], [0.25, 1, 1.5]])
def test_hours_and_minutes_are_days(read, in_process, shown, days):
    with xlsxwriter.Workbook("book.xlsx") as book:
        book.add_worksheet().write_column(
            0, 0, ["x", *days], book.add_format({"num_format": shown})
        )
    sheet = read("book.xlsx", ["x"])
    assert read_column(sheet, 0).values.tolist() == days
    assert [finding.code for finding in sheet.reading.findings] == ["read_as_days"]


@pytest.mark.parametrize("mark", ".,")
def test_text_that_either_decimal_mark_would_read_is_not_guessed(read, in_process, mark):
    def values(*other, **options):
        rows = [["x", "y"], [12.5, *other], [1.234, 0.5], [f"2{mark}846", 1]]
        return read_column(read(workbook(data=rows), ["x"], **options), 0).values.tolist()

    with pytest.raises(InputError, match=f"row 3.*'2{mark}846'.*--decimal"):
        values()
    opposite = ",."[mark == ","]
    assert values(decimal=mark) == values(f"0{mark}5") == [12.5, 1.234, 2.846]
    assert values(decimal=opposite) == values(f"0{opposite}5") == [12.5, 1.234, 2846]


@pytest.mark.parametrize("written", ["%d/%m/%Y", "%m/%d/%y"])
def test_dates_that_a_spreadsheet_half_read_are_refused(read, in_process, written):
    def errors(cells):
        pd.DataFrame({"seen": cells}).to_excel("book.xlsx", index=False, engine="xlsxwriter")
        read_column(sheet := read("book.xlsx", ["seen"]), 0)
        return sheet.reading.findings.errors

    days = [datetime.date(2023, 1, 1) + datetime.timedelta(9 * i) for i in range(40)]
    half = [d.replace(month=d.day, day=d.month) if d.day <= 12 else f"{d:{written}}" for d in days]
    assert "'seen', day and month seem swapped" in errors(half)[0].message
    assert not errors([d if i % 2 else f"{d:{written}}" for i, d in enumerate(days)])


def test_parts_named_with_backslashes_are_found(read, in_process):
    path = workbook(data=[*TABLE, ["d", "=1/2", 4]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile("other.xlsx", "w") as new:
        for name in old.namelist():
            part = zipfile.ZipInfo()
            part.filename = name.replace("/", "\\")
            new.writestr(part, old.read(name))
    sheet = read("other.xlsx", ["x"])
    assert len(sheet) == 4 and sheet.reading.unworked


def test_formulas_errors_and_merged_cells(read, in_process):
    def change(sheet):
        sheet.write_formula("B2", "=1/2", value=0.5)
        sheet.write_formula("B3", "=1/0", value="#DIV/0!")
        sheet.write_string("B4", "n/a")
        sheet.merge_range("A3:A4", "b", None)

    sheet = read(workbook(change, data=TABLE), ["x"])
    assert sheet.table.to_pydict() == {"id": list("abb"), "x": [0.5, None, None], "y": [1, 2, 3]}
    assert not sheet.reading.findings.warnings


@pytest.mark.parametrize("stored", [b"<v>0</v>", b"<v></v>", b""])
def test_formulas_that_were_never_worked_out_are_refused_if_they_are_read(read, in_process, stored):
    path = workbook(data=[*TABLE, ["d", "=1/2", 4]])
    rewritten(path, "sheet1.xml", lambda xml: xml.replace(b"</f><v>0</v>", b"</f>" + stored))
    read_column(sheet := read(path, ["x"]), 0)
    assert not sheet.reading.findings.errors
    read_column(sheet, 1)
    assert "never worked out" in sheet.reading.findings.errors[0].message


def test_codes_that_are_partly_text_keep_their_zeros(read, in_process):
    sheet = read(workbook(data=[["zip", "x"], ["02134", 1], [90210, 2]]), ["x"])
    assert read_column(sheet, 0).labels == ["02134", "90210"]


def test_the_sheet_with_the_columns_is_chosen_or_the_choice_is_named(read, in_process):
    about = [["What", "Meaning"], ["id", "a letter"]]
    assert read(workbook(about=about, data=TABLE, empty=[]), ["x"]).table.to_pylist() == ROWS
    assert len(read(workbook(lambda s: s.hide(), new=TABLE, old=TABLE[:2]), ["x"])) == 3
    path = workbook(about=about, March=TABLE, April=TABLE[:2])
    with pytest.raises(InputError, match=r"'March', 'April'.*--sheet"):
        read(path, ["x"])
    with pytest.raises(InputError, match=r"no sheet 'May'.*'about', 'March', 'April'"):
        read(path, ["x"], sheet="May")
    assert len(read(path, ["x"], sheet="april")) == 1


def test_a_codebook_that_lists_a_column_is_not_the_data(read, in_process):
    about = [["Name", "Meaning"], ["id", "a letter"], ["x", "a share"], ["y", "a count"]]
    assert read(workbook(about=about, data=TABLE), ["x"]).table.to_pylist() == ROWS


def test_a_workbook_past_the_limit_is_refused_unread(read, in_process):
    content = bytearray(Path(workbook(data=TABLE)).read_bytes())
    size = content.index(b"PK\x01\x02") + 24  # The first part's unpacked size, in the directory.
    content[size : size + 4] = (3 * 2**30).to_bytes(4, "little")
    Path("bomb.xlsx").write_bytes(content)
    with pytest.raises(InputError, match="past the limit"):
        read("bomb.xlsx")
    content[size : size + 4] = (10).to_bytes(4, "little")
    Path("bomb.xlsx").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read("bomb.xlsx")


def test_cells_in_opposite_corners_cost_only_a_refusal(drrf, model):
    path = workbook(lambda sheet: sheet.write("XFD1048576", 1), data=TABLE)
    assert drrf("predict", model, path).refused("book.xlsx")


@pytest.mark.skipif(sys.platform != "linux", reason="Elsewhere memory is not bounded.")
def test_a_reader_that_aborts_costs_only_a_refusal(drrf, model):
    """One long text, stored once, would fill ten gigabytes."""
    path = workbook(data=[["x"], *[["long"]] * 1000])
    rewritten(path, "sharedStrings.xml", lambda xml: xml.replace(b"long", b"long" * 2_500_000))
    assert drrf("predict", model, path).refused("book.xlsx", "memory")


def test_encrypted_workbooks_and_other_archives_are_named(read, in_process):
    Path("locked").write_bytes(b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"))
    with pytest.raises(InputError, match="is encrypted"):
        read("locked")
    with zipfile.ZipFile("archive", "w") as archive:
        archive.writestr("data.csv", "x\n1\n")
    with pytest.raises(InputError, match="Unpack it"):
        read("archive")


def test_a_stray_cell_past_the_limit_is_named(drrf):
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["y", "d"])
        sheet.write("AN1000000", 1)
    done = drrf("fit", "book.xlsx", "--outcome", "y", "--treatment", "d")
    assert done.refused("AN1000000", "limit of 30,000,000 cells")
