"""Parquet and Feather are read as their pandas metadata says."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import process
from pyarrow import feather

from drrf_cli.files.columns import CATEGORY, DAY, read_column
from drrf_cli.files.readers.parquet import read_parts
from drrf_cli.files.sheet import Reading

FRAME = pd.DataFrame(
    {
        "x": [0.5, 0.25, 0.75],
        "arm": pd.Categorical([10, 20, None]),
        "month": pd.PeriodIndex(["2024-01", "1969-12", None], freq="M"),
        "wait": pd.to_timedelta(["1 day", "-90 min", None]),
        "band": pd.interval_range(0, 3),
    },
    index=pd.RangeIndex(101, 107, 2, name="id"),
)


def test_a_query_writes_them_as_pandas_shows_them(model):
    """In a process of its own, where pandas has not taught Arrow its types."""
    FRAME.to_parquet("data", row_group_size=2)
    assert [row[:-1] for row in process("predict", model, "data").cells] == [
        ["x", "arm", "month", "wait", "band", "id"],
        ["0.5", "10", "2024-01", "1 days 00:00:00", "(0, 1]", "101"],
        ["0.25", "20", "1969-12", "-1 days +22:30:00", "(1, 2]", "103"],
        ["0.75", "", "", "", "(2, 3]", "105"],
    ]


@pytest.mark.parametrize("source", ["file", "feather", "folder"])
def test_a_file_is_understood_as_its_frame_is(understood, source):
    FRAME.to_parquet("file", row_group_size=2)
    feather.write_feather(pa.Table.from_pandas(FRAME), "feather", chunksize=2)
    Path("folder").mkdir()
    FRAME[:2].to_parquet("folder/a.parquet")
    FRAME[2:].to_parquet("folder/b.parquet")
    found = understood(source)
    assert found == understood(FRAME) and (found["arm"][0], found["month"][0]) == (CATEGORY, DAY)


@pytest.mark.parametrize("levels", [["a", "b"], [0.5, 2.0], [False, True], [1, 2]])
def test_a_categorical_is_one_whatever_it_holds(understood, levels):
    frame = pd.DataFrame({"a": pd.Categorical([*levels, None], ordered=True)})
    frame.to_parquet("data")
    assert understood("data") == understood(frame)


def test_the_index_can_be_read_alone():
    FRAME.to_parquet("data", row_group_size=2)
    sheets = read_parts({"data": {}}, pa.schema([("id", pa.int64())]), Reading())
    assert [cell for sheet in sheets for cell in sheet.table["id"].to_pylist()] == [101, 103, 105]


@pytest.mark.parametrize(
    "unit", ["Y", "Y-MAR", "Q", "Q-JUN", "Q-FEB", "2M", "W", "W-WED", "D", "h", "min", "s", "ms"]
)
def test_a_period_is_its_start(read, unit):
    periods = pd.PeriodIndex(["2024-06-27 10:12:58", "1931-01-01", None], freq=unit)
    pd.DataFrame({"when": periods}).to_parquet("data")
    days = (periods.start_time - pd.Timestamp(0)) / pd.Timedelta(days=1)
    np.testing.assert_allclose(read_column(read("data"), 0).values, days, rtol=1e-13)


def test_metadata_that_does_not_fit_is_ignored(read):
    described = json.loads(pa.Table.from_pandas(FRAME).schema.metadata[b"pandas"])
    table = pa.table({"x": [1], "month": ["May"]})
    for metadata in (json.dumps(described), "[]", "{"):
        pq.write_table(table.replace_schema_metadata({"pandas": metadata}), "data")
        assert read("data").table.to_pydict() == table.to_pydict()


@pytest.mark.parametrize(("old", "unit"), [("A-DEC", "Y"), ("H", "h"), ("5T", "5min")])
def test_a_period_may_have_the_name_that_an_old_pandas_gave_it(understood, old, unit):
    frame = pd.DataFrame({"when": pd.PeriodIndex(["2024-06-27 10:00"], freq=unit)})
    described = json.loads(pa.Table.from_pandas(frame).schema.metadata[b"pandas"])
    described["columns"][0]["numpy_type"] = f"period[{old}]"
    counts = pa.table({"when": [frame.when[0].ordinal]}, metadata={"pandas": json.dumps(described)})
    pq.write_table(counts, "data")
    assert understood("data") == understood(frame)
