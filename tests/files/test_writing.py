"""What passes through comes out as it went in, in every format."""

import datetime
import json
import uuid
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import RELEASED
from python_calamine import CalamineWorkbook

from drrf_cli.files import arrow
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.protection import TABLE
from drrf_cli.files.writing import TableWriter
from drrf_cli.findings import Findings

KEY = uuid.UUID(int=2**127 + 5)
TEXTS = ["=1+1", "{=A1}", "007", "http://example.org", "<r><t>a</t></r>", "Zoë 東京", "_x0041_"]
DAY, TIME = datetime.date(9999, 12, 31), datetime.datetime(2024, 6, 27, 10, 12, 58)
UNUSUAL = pa.table(
    {
        "key": pa.array([KEY.bytes, None], pa.uuid()),
        "document": pa.array(['{"a": 1}', None], pa.json_()),
        "bytes": pa.array([b"\xff\x00", None]),
        "view": pa.array(["a text of more than twelve bytes", None], pa.string_view()),
        "byte_view": pa.array([b"\xff", None], pa.binary_view()),
        "list": pa.array([[1.5, np.nan], None]),
        "struct": pa.array([{"a": b"\xff", "b": np.inf}, None]),
        "level": pa.array(["u", None]).dictionary_encode(),
    }
)


def written(drrf, model, table, name):
    pq.write_table(table.append_column("x", pa.array([0.5] * len(table), pa.float64())), "in.pq")
    outcome = drrf("predict", model, "in.pq", "-o", name)
    assert outcome.code == 0, outcome.err
    return name


def test_unusual_types_are_kept_in_parquet(drrf, model):
    found = pq.ParquetFile(written(drrf, model, UNUSUAL, "out.parquet")).read()
    assert found.schema.types[:-2] == UNUSUAL.schema.types and found["key"][0].as_py() == KEY


def test_unusual_types_are_kept_with_three_arms(drrf):
    model = RELEASED / "format-1/arms-clusters-weights.drrf"
    query = pa.Table.from_pandas(pd.read_csv(model.with_name("query.csv"))[:2])
    pq.write_table(
        pa.table(UNUSUAL.columns + query.columns, UNUSUAL.column_names + query.column_names),
        "in.pq",
    )
    assert drrf("predict", model, "in.pq", "-o", "out.parquet").code == 0
    found = pq.ParquetFile("out.parquet").read().select(UNUSUAL.column_names)
    assert found.schema.types == UNUSUAL.schema.types and len(found) == 4


def test_unusual_types_survive_being_repeated_for_each_arm():
    views = pa.array([["a"], ["b"]], pa.list_(pa.string_view()))
    for column in [*UNUSUAL.columns, views]:
        repeated = arrow.take(column, np.array([0, 0, 1]))
        assert repeated.type == column.type
        assert repr(repeated.to_pylist()[1:]) == repr(column.to_pylist())


def test_unusual_types_are_valid_json_and_plain_csv(drrf, model):
    with open(written(drrf, model, UNUSUAL, "out.json")) as file:
        first, second = json.load(file, parse_constant=pytest.fail)
    texts = [str(KEY), '{"a": 1}', "ff00", "a text of more than twelve bytes", "ff"]
    assert list(first.values())[:-2] == [*texts, [1.5, None], {"a": "ff", "b": None}, "u"]
    assert set(list(second.values())[:-2]) == {None}
    assert drrf("predict", model, "in.pq").cells[1][:6] == [*texts, "[1.5, null]"]


def typed_table():
    values = {"day": DAY, "time": TIME, "price": Decimal("1.10"), "id": 2**60, "flag": True}
    blanks = [None] * (len(TEXTS) - 1)
    return pa.table({"=note": TEXTS} | {name: [value, *blanks] for name, value in values.items()})


def test_a_workbook_keeps_text_as_text(drrf, model):
    path = written(drrf, model, typed_table(), "out.xlsx")
    header, *rows = (
        CalamineWorkbook.from_path(path).get_sheet_by_index(0, load_merged_cells=False).to_python()
    )
    assert header[0] == "=note" and [row[0] for row in rows] == TEXTS
    assert rows[0][1:6] == [DAY, TIME, 1.1, str(2**60), True] and set(rows[1][1:6]) == {""}
    assert rows[0][-1] == pytest.approx(drrf("predict", model, "in.pq").table.effect[0], rel=1e-14)
    with zipfile.ZipFile(path) as package:
        cells = package.read("xl/worksheets/sheet1.xml")
    assert b"<f>" not in cells and b"<f " not in cells and b"hyperlink" not in cells


def test_a_stata_file_keeps_text_dates_and_numbers(drrf, model, read, in_process):
    found = read(written(drrf, model, typed_table(), "out.dta")).table.to_pydict()
    assert found["_note"] == TEXTS
    assert [cells[0] for cells in found.values()][1:6] == [DAY, TIME, 1.1, str(2**60), 1]
    assert {cells[1] for cells in list(found.values())[1:6]} == {None}
    assert found["effect"] == drrf("predict", model, "in.pq").table.effect.tolist()


def test_plain_numbers_from_delimited_text_are_stored_as_numbers(read, in_process):
    cells = {
        "n": ["1.5", "NA"],
        "zip": ["90210", "02134"],
        "id": ["1", "1" * 16],
        "arm": ["1", "2"],
    }
    with Outputs() as outputs:
        writer = TableWriter(outputs.add("out.dta", TABLE), None, Findings())
        writer.mark_untyped(3)
        writer.write(pa.table(cells))
        writer.close()
        outputs.commit()
    assert read("out.dta").table.to_pydict() == cells | {"n": [1.5, None]}


def test_names_that_stata_forbids_are_changed_and_kept_as_labels(drrf, model):
    names = ["a b", "a_b", "2nd", "class", "", "größe", "n" * 40, "n" * 41]
    path = written(drrf, model, pa.table(dict.fromkeys(names, ("z" * 3000,))), "out.dta")
    with pd.read_stata(path, iterator=True) as reader:
        labels, data = reader.variable_labels(), reader.read()
    fit = ["a_b_2", "a_b", "_2nd", "_class", "column", "größe", "n" * 32, "n" * 30 + "_2"]
    assert list(data)[:-2] == fit and labels["a_b_2"] == "a b" and data.a_b[0] == "z" * 3000


@pytest.mark.parametrize("name", ["out.xlsx", "out.dta", "out.xlsx.gz"])
def test_no_rows_still_give_the_columns(drrf, model, read, in_process, name):
    sheet = read(written(drrf, model, typed_table().slice(0, 0), name))
    assert (len(sheet), sheet.names[-2:]) == (0, ["x", "effect"])


def test_what_a_workbook_cannot_hold_is_refused(drrf, model, grid, monkeypatch, tmp_path):
    (tmp_path / "long.csv").write_text("x,note\n0.5," + "a" * 40_000)
    assert drrf("predict", model, "long.csv", "-o", "out.xlsx").refused("32,767", "--keep")
    monkeypatch.setattr("drrf_cli.files.excel_and_stata.WorkbookEncoder.most_rows", 2)
    assert drrf("predict", model, grid, "-o", "out.xlsx").refused("at most 2 rows")
    assert not (tmp_path / "out.xlsx").exists()


@pytest.mark.parametrize("name", ["out.dta", "out.xlsx"])
def test_a_number_too_large_for_the_format_is_kept_as_text(drrf, model, read, in_process, name):
    values = [1.5, -np.finfo(float).max]
    found = read(written(drrf, model, pa.table({"size": values}), name)).table["size"]
    assert list(map(float, found.to_pylist())) == values
