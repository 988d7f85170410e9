"""Every format gives what a clean CSV file gives, and a damaged file is refused."""

import gzip
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from deltalake import write_deltalake
from helpers import QUICK, process, simulate
from pyarrow import feather

from drrf_cli import InputError


def mixed_table():
    data = simulate(100)
    data["town"] = np.resize(["Lyon", "Bad Ems", 'the "Bay"'], 100)
    data["zip"] = np.resize(["02134", "90210"], 100)
    data["day"] = pd.date_range("2024-01-01", periods=100).date
    data.loc[3, "w0"] = data.loc[4, "town"] = data.loc[5, "day"] = None
    return data


DATA = mixed_table()
TABLE = pa.Table.from_pandas(DATA)
ISO = DATA.assign(day=[day and day.isoformat() for day in DATA.day])
FOR_R = ISO.astype(dict.fromkeys(("town", "zip", "day"), pd.StringDtype("python")))


def write_xls(path):
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    sheet = book.add_sheet("data")
    for row, cells in enumerate([list(DATA), *DATA.values.tolist()]):
        for column, cell in enumerate(cells):
            if not pd.isna(cell):
                sheet.write(row, column, cell, *[dated] * hasattr(cell, "year"))
    book.save(path)


def write_arrow_stream(path):
    with pa.ipc.new_stream(path, TABLE.schema) as writer:
        writer.write_table(TABLE, max_chunksize=30)


def write_aligned(path):
    quoted = ISO.assign(town=['"' + t.replace('"', '""') + '"' for t in ISO.town.fillna("")])
    rows = [list(quoted), *quoted.astype(object).fillna("NA").values.tolist()]
    Path(path).write_text("".join("".join(f"{c:>16}" for c in row) + " \n" for row in rows))


WRITERS = {
    "xlsx": lambda path: DATA.to_excel(path, index=False, engine="xlsxwriter"),
    "xls": write_xls,
    "ods": lambda path: DATA.to_excel(path, index=False, engine="odf"),
    "dta": lambda path: pyreadstat.write_dta(DATA, path),
    "old.dta": lambda path: DATA.astype({"day": "datetime64[ns]"}).to_stata(
        path, write_index=False, version=114
    ),
    "sav": lambda path: pyreadstat.write_sav(DATA, path, row_compress=True),
    "zsav": lambda path: pyreadstat.write_sav(DATA, path, compress=True),
    "sas7bdat": lambda path: pyreadstat.write_sas7bdat(DATA, path),
    "xpt": lambda path: pyreadstat.write_xport(DATA, path),
    "old.xpt": lambda path: pyreadstat.write_xport(DATA, path, file_format_version=5),
    "rds": lambda path: rdata.write_rds(path, FOR_R),
    "rda": lambda path: rdata.write_rda(path, {"data": FOR_R}, compression="xz"),
    "text.rds": lambda path: rdata.write_rds(path, FOR_R, file_format="ascii", compression="bzip2"),
    "feather": lambda path: feather.write_feather(TABLE, path, chunksize=30),
    "arrows": write_arrow_stream,
    "jsonl": lambda path: ISO.to_json(path, orient="records", lines=True),
    "json": lambda path: ISO.to_json(path, orient="records", indent=2),
    "spaces": lambda path: DATA.to_csv(path, sep=" ", index=False),
    "aligned": write_aligned,
    "delta": lambda path: write_deltalake(path, TABLE),
}


def saved(kind):
    WRITERS[kind](path := f"data.{kind}")
    return path


@pytest.mark.parametrize("kind", WRITERS)
def test_a_format_is_read_as_the_clean_csv_is(kind, understood, in_process, monkeypatch):
    monkeypatch.setattr("drrf_cli.files.readers.statistical.CELLS_PER_CHUNK", 8 * 25)
    DATA.to_csv("clean.csv", index=False)
    Path(saved(kind)).rename("nameless")
    assert understood("nameless", ["y", "d"]) == understood("clean.csv")


@pytest.mark.parametrize("kind", ["xlsx", "dta"])
def test_a_fit_and_a_piped_query_give_the_same_as_from_csv(drrf, kind):
    DATA.to_csv("clean.csv", index=False)
    assert drrf("fit", "clean.csv", *QUICK, "--target", "town").code == 0
    assert drrf("fit", saved(kind), *QUICK, "--target", "town", "-o", "other.drrf").code == 0
    piped = gzip.compress(Path(saved(kind)).read_bytes())
    expected = drrf("ci", "model.drrf", "clean.csv").data
    assert process("ci", "other.drrf", "-", stdin=piped).data == expected


@pytest.mark.parametrize(
    "kind",
    [
        "xlsx",
        "xls",
        "dta",
        "sav",
        "sas7bdat",
        "xpt",
        "rds",
        "rda",
        "feather",
        "arrows",
        "jsonl",
        "json",
    ],
)
def test_a_file_cut_short_is_refused(drrf, model, kind):
    content = Path(saved(kind)).read_bytes()
    Path("short").write_bytes(content[: len(content) * 6 // 10 + 1])
    assert drrf("predict", model, "short").refused("short")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x1c\0\0\0\0\0\0\0ENCRYPTEDSAV\x15\0\0\0", "encrypted"),
        (b"PARE\x15\x04", "encrypted"),
        (b"<html><table><tr><td>x</td></tr></table>", "web page"),
        (b"**COMPRESSED** **COMPRESSED**", "CPORT"),
    ],
)
def test_a_format_that_is_not_read_is_named(read, content, cause):
    Path("odd").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read("odd")


@pytest.mark.parametrize("name", ["PAR1", "PARENT", "FEA1", "ARROW1", "$FL2", "{id}", "[x]"])
def test_a_column_named_like_a_signature_is_a_column(read, name):
    Path("data").write_text(f"{name},x\n" + "1,2\n" * 50)
    assert read("data").names == [name, "x"]


@pytest.mark.parametrize("block", [40, 2**20])
def test_json_lines_may_change_their_keys_and_types(read, monkeypatch, block):
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", block)
    rows = [{"x": 1, "kind": 5, "day": "2024-01-01"}] * 30
    rows += [{"day": None, "x": 0.5, "kind": "five", "id": 2**64 + 1}]
    Path("data").write_text("\r\n".join(map(json.dumps, rows)), encoding="utf-8-sig")
    found = read("data").table.to_pylist()
    assert found[0] == {"x": 1.0, "kind": "5", "day": "2024-01-01", "id": None}
    assert found[30:] == [{"x": 0.5, "kind": "five", "day": None, "id": str(2**64 + 1)}]


def test_a_bad_line_of_json_is_named(read):
    Path("data").write_text('{"x": 1}\n\n{"x": oops}\n')
    with pytest.raises(InputError, match="line 3"):
        read("data")


def test_a_sheet_cannot_be_asked_of_text(drrf, model, grid):
    assert drrf("predict", model, grid, "--sheet", "a").refused("not a workbook")


def test_noise_under_a_formats_name_is_called_damaged(drrf, model):
    Path("data.dta").write_bytes(np.random.default_rng(0).bytes(1000))
    assert drrf("predict", model, "data.dta").refused("damaged")


def test_a_comment_above_json_is_named(read):
    Path("data").write_text('// An export\n{"x": 1, "y": 2}\n')
    with pytest.raises(InputError, match=r"line 1: '// An export'"):
        read("data")


def test_a_ledgers_minus_follows_its_number(understood):
    assert understood({"a": ["1.234,50-", "7,25"]}) == understood({"a": [-1234.5, 7.25]})
    assert understood({"a": ["1-", "2-", "2"]})["a"][0] == "category"
