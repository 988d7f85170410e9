"""Quotes, spaces and odd digits in delimited text."""

import csv
import io
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

from drrf_cli.files.columns import read_column
from drrf_cli.files.readers.delimited import record_blocks
from drrf_cli.files.sheet import Reading

CELLS = st.text('a1",\t\n\\', max_size=6)


def parsed(text, delimiter):
    return [row for row in csv.reader(io.StringIO(text, newline=""), delimiter=delimiter) if row]


@given(
    st.lists(st.lists(CELLS, min_size=3, max_size=3)), st.integers(1, 20), st.sampled_from(",\t")
)
def test_blocks_are_cut_only_between_the_records_of_pythons_own_writer(rows, size, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    content = text.getvalue().encode()
    pieces = (content[start : start + size] for start in range(0, len(content), size))
    blocks = record_blocks(pieces, delimiter, 3, Reading())
    assert [row for block in blocks for row in parsed(block.decode(), delimiter)] == rows


def test_no_pattern_is_possessive():
    """Python 3.11.0 to 3.11.4 match those wrongly."""
    source = (ROOT / "drrf_cli/files/readers/delimited.py").read_text("utf-8")
    assert not any(mark in source for mark in ("*+", "++", "?+", "(?>"))


@pytest.fixture(params=[11, 2**20])
def rows_of(request, read, monkeypatch):
    monkeypatch.setattr("drrf_cli.files.streams.BLOCK", request.param)
    monkeypatch.setattr("drrf_cli.files.signatures.HEAD_BYTES", 6)

    def rows(text, wanted=("x",)):
        Path("data").write_bytes(text.encode())
        sheet = read("data", wanted)
        return [tuple(row.values()) for row in sheet.table.to_pylist()], sheet.reading.findings

    return rows


@pytest.mark.parametrize("later", ["plain", 'a 5" nail', 'ten inches, 10"', '"again'])
def test_a_lone_quote_in_tabbed_text_is_a_character(rows_of, later):
    rows = [("0", "start")] * 5 + [("1", '"so good'), ("2", "fine"), ("3", later), ("4", "end")]
    assert rows_of("x\tnote\n" + "".join(f"{x}\t{note}\n" for x, note in rows))[0] == rows


def test_rows_that_a_stray_quote_may_have_joined_are_refused(rows_of):
    rows, findings = rows_of('x,note\n1,"so good\n2,fine\n3,10"\n4,end\n')
    assert len(rows) == 2 and "row 1, column 'note'" in findings.errors[0].message
    assert not rows_of('x,note\n1,"two, or\nthree lines"\n')[1].errors


def test_sparks_quotes(rows_of):
    text = 'x,note\n1,"say \\"hi\\", then"\n2,"5\\""\n3,C:\\dir\n4,"a,\\\\"\n5,""\n'
    notes = ['say "hi", then', '5"', "C:\\dir", "a,\\", ""]
    assert [note for _, note in rows_of(text)[0]] == notes


def test_a_standard_cell_may_end_in_a_backslash(rows_of):
    assert rows_of('x,a,b\n1,"C:\\dir\\","u"\n')[0] == [("1", "C:\\dir\\", "u")]


@pytest.mark.parametrize(
    ("text", "row"),
    [
        ('"x" "b"\n"1" 0.5 "u  v"\n"2" 0.7 "w"\n', ("1", "0.5", "u  v")),
        (" x b\n0 0.5 \n1 0.7 w\n", ("0", "0.5", "")),
        ("Trial of March, final\n   x     b\n 0.5     u\n10.5     w\n", ("0.5", "u")),
        ("x b\n0,5 u\n0,7 w\n", ("0,5", "u")),
    ],
)
def test_spaces_as_r_pandas_and_reports_write_them(rows_of, text, row):
    assert rows_of(text)[0][0] == row


def test_spaces_in_a_single_column_split_nothing(rows_of):
    assert rows_of("home town\nNew York\n", ["home town"])[0] == [("New York",)]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["１２．５", "－３", "１，２００．５", "7"], [12.5, -3, 1200.5, 7]),
        (["#DIV/0!", "#VALUE!", "2.5"], [np.nan, np.nan, 2.5]),
        ([".a", ".B", "._", "2.5"], [np.nan, np.nan, np.nan, 2.5]),
    ],
)
def test_full_width_digits_and_extended_blanks(read, cells, values):
    np.testing.assert_array_equal(read_column(read({"a": cells}), 0).values, values)


def test_file_endings_are_not_blanks(read):
    assert read_column(read({"a": [".c", ".h"]}), 0).labels == [".c", ".h"]


def test_zstd_may_start_with_a_skippable_frame(read):
    frame = b"\x50\x2a\x4d\x18\x04\0\0\0size"
    Path("data").write_bytes(frame + pa.compress(b"x\n1\n", "zstd", asbytes=True))
    assert read("data").table.to_pydict() == {"x": ["1"]}
