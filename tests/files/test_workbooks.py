"""Workbooks as people keep them, and ones that would exhaust the machine."""

import sys
import zipfile
from pathlib import Path

import pytest
import xlsxwriter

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
    "empty rows": [TABLE[0], [], TABLE[1], [" "], *TABLE[2:]],
    "notes": [*TABLE, [], ["Notes"], ["Exported by:", 42], [None, "x is a share"]],
    "note with no gap": [*TABLE, ["Source: the registry"]],
    "stored values": [*TABLE[:3], ["c", 0.75, "3"]],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("wanted", [["x"], ["x", "y"]])
def test_the_table_is_found(read, in_process, layout, wanted):
    assert read(workbook(data=LAYOUTS[layout]), wanted).table.to_pylist() == ROWS


def test_a_last_row_of_blanks_is_no_note(read, in_process):
    assert read(workbook(data=[*TABLE, ["d"]]), ["x"]).table["id"].to_pylist() == list("abcd")
    single = read(workbook(data=[["x"], ["north"], [], ["south"]]), ["x"])
    assert single.table["x"].to_pylist() == ["north", None, "south"]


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
def test_formulas_that_were_never_worked_out_are_a_warning(read, in_process, stored):
    path = workbook(data=[*TABLE, ["d", "=1/2", 4]])
    rewritten(path, "sheet1.xml", lambda xml: xml.replace(b"</f><v>0</v>", b"</f>" + stored))
    assert "never worked out" in read(path, ["x"]).reading.findings.warnings[0]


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


def test_where_no_process_can_be_started_a_workbook_is_read_here(read, monkeypatch):
    monkeypatch.setattr(sys, "executable", "absent")
    assert read(workbook(data=TABLE), ["x"]).table.to_pylist() == ROWS


def test_encrypted_workbooks_and_other_archives_are_named(read, in_process):
    Path("locked").write_bytes(b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"))
    with pytest.raises(InputError, match="is encrypted"):
        read("locked")
    with zipfile.ZipFile("archive", "w") as archive:
        archive.writestr("data.csv", "x\n1\n")
    with pytest.raises(InputError, match="Unpack it"):
        read("archive")
