"""R's .rds and .rda files. The workspace was written by R, with the script beside it."""

import datetime
import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from drrf_cli import InputError
from drrf_cli.files.columns import NUMBER, read_numbers

WORKSPACE = Path(__file__).with_name("written_by_r") / "workspace.RData"


def test_each_kind_of_column_is_what_r_shows(read):
    sheet = read(WORKSPACE, ["arm"])
    assert sheet.table.to_pydict() == {
        "down": [4, 3, 2, 1],
        "x": [0.5, None, None, -2],
        "flag": [True, None, False, True],
        "arm": ["b", "a", None, "b"],
        "day": [datetime.date(2024, 6, 27), None, datetime.date(1900, 1, 1), None],
        "time": [datetime.datetime(2024, 6, 27, 10), None, None, None],
        "town": ["Köln", None, "Lyon", "東京"],
        "digits": ["1", None, "100000", "4"],
        "sorted": [1, 2, 3, 4],
        "scaled": [-1, 0, 1, None],
        "pair.a": [1, 2, 3, 4],
        "pair.b": [5, 6, 7, 8],
        "answer": ["Low", "High", "Refused", None],
        "id": [2**53 + 1, None, 1, 2],
        "rownames": ["p", "q", "r", "s"],
    }
    answers = read_numbers(sheet, sheet.names.index("answer"), NUMBER)
    np.testing.assert_array_equal(answers, [1, 2, np.nan, np.nan])
    codes = [finding.code for finding in sheet.reading.findings]
    assert codes == ["sheet_chosen", "column_not_read", "missing_value_code"]


def test_the_choice_among_tables_is_the_users(read, in_process):
    with pytest.raises(InputError, match=r"'trial', 'results\$grid'.*--sheet"):
        read(WORKSPACE, ["x"])
    found = read(WORKSPACE, ["x"], sheet="results$grid").table.to_pydict()
    assert found == {"x": [1, 2], "z": [3, 4]}


def test_a_file_with_no_table_or_half_of_one_is_refused(read, in_process):
    rdata.write_rds("vector.rds", np.arange(3.0))
    with pytest.raises(InputError, match="no data frame"):
        read("vector.rds")
    rdata.write_rds("data.rds", pd.DataFrame({"x": np.arange(100.0)}))
    Path("short.rds").write_bytes(gzip.decompress(Path("data.rds").read_bytes())[:400])
    with pytest.raises(InputError, match="cut short"):
        read("short.rds")


def test_text_that_starts_as_rs_does_is_text(read):
    Path("data").write_text("A\n3\n263168\n12\n")
    assert len(read("data")) == 3
