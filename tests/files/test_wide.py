"""Wide tables: refused from their first rows, and never for columns that would be left out."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from drrf_cli import InputError
from drrf_cli.files.reading import read_sheets
from drrf_cli.files.sheet import Reading, select
from drrf_cli.files.variety import check_width
from drrf_cli.limits import LIMITS

ROWS, LIMIT = 60, 120
KINDS = {  # A column, and how many features it gives.
    "numbers": (lambda rng: rng.normal(size=ROWS), 1),
    "numbers as text": (lambda rng: rng.normal(size=ROWS).astype(str), 1),
    "blanks": (lambda rng: ["NA", *rng.normal(size=ROWS - 1).astype(str)], 2),
    "flags": (lambda rng: rng.choice(["yes", "no"], ROWS), 1),
    "levels": (lambda rng: rng.permutation(np.resize(["k1", "k2", "b", "c"], ROWS)), 4),
}


@pytest.fixture(autouse=True)
def small_limit(monkeypatch):
    monkeypatch.setitem(LIMITS, "encoded features", LIMIT)
    monkeypatch.setattr("drrf_cli.files.variety.FEW_COLUMNS", 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_quick_count_refuses_only_what_is_past_the_limit(read, kind):
    (make, width), rng = KINDS[kind], np.random.default_rng(0)
    columns = [make(rng) for _ in range(LIMIT // width)]
    useless = [np.ones(ROWS), [None] * ROWS, np.arange(ROWS), [f"u{i}" for i in range(ROWS)]]
    sheet = read(dict(enumerate([*useless, columns[0], *columns])))
    check_width(sheet, range(len(sheet.names)))
    sheet = read(dict(enumerate([*useless, *columns, *(make(rng) for _ in range(3))])))
    with pytest.raises(InputError, match="past the limit"):
        check_width(sheet, range(len(sheet.names)))


@pytest.mark.parametrize("name", ["wide.dta", "wide.xlsx"])
def test_a_file_that_is_read_whole_is_first_shown_in_part(in_process, name):
    data, shown = pd.DataFrame(np.eye(ROWS, LIMIT + 1)).add_prefix("w"), []
    data.to_stata("wide.dta", write_index=False)
    data.to_excel("wide.xlsx", index=False, engine="xlsxwriter")
    (sheet,) = read_sheets(name, ["w0"], Reading(), shown.append)
    assert len(shown[0]) < len(sheet) == ROWS


def test_a_copy_of_a_sheet_shares_its_names_unless_its_table_differs(read):
    sheet = read({"a": [1]})
    assert replace(sheet, rows=sheet.rows + 1).names is sheet.names
    assert replace(sheet, table=pa.table({"b": [1]})).names == ["b"]


def test_thousands_of_columns_can_be_named():
    names = [f"w{i}" for i in range(5000)] + ["a,b"]
    assert list(select(names, "data", ",".join(names))) == list(range(5001))
