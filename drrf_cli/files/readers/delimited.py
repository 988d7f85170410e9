"""Delimited text, a block of whole records at a time, with every cell kept as text."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.readers.dialect import Dialect, find_dialect, squeezed
from drrf_cli.files.readers.records import LINE_REMEDY, record_blocks
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce
from drrf_cli.wording import counted, quote

LEAST_LINES = 4  # To judge the dialect by, where lines are as long as a block.
# Each column of each block has a fixed cost. So that it stays small, wide tables get larger blocks.
BYTES_PER_COLUMN = 2000


def joined(blocks: Iterator[bytes], least: int) -> Iterator[bytes]:
    held: list[bytes] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= least:
            yield b"".join(held)
            held.clear()
    if held:
        yield b"".join(held)


def parse_block(block: bytes, dialect: Dialect, label: str, rows_before: int) -> pa.Table:
    width = len(dialect.names)
    ragged = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.replace(dialect.delimiter, "").strip():
            ragged.append(row)
            return "error"
        return "skip"

    keys = [str(i) for i in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=keys
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=width > 1,  # In a single column, an empty line is a blank cell.
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        ).rename_columns(dialect.names)
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"Cannot read {label} as delimited text: {error}") from error
        if dialect.delimiter == " " and (tight := squeezed(block)) != block:
            return parse_block(tight, dialect, label, rows_before)
        row = ragged[0]
        raise InputError(
            f"{label}, row {rows_before + row.number}: {counted(row.actual_columns, 'field')} "
            f"where the header has {width}, in {quote(row.text)}. Mend the row, or give "
            f"--delimiter if the fields are not split by {quote(dialect.delimiter)}."
        ) from error


def empty_rows(table: pa.Table) -> Array:
    empty = np.full(len(table), table.num_columns > 1)
    for column in table.itercolumns():
        if not empty.any():
            break
        empty &= arrow.is_among(arrow.call("ascii_trim_whitespace", arrow.plain(column)), [""])
    return empty


def check_merged_rows(sheet: Sheet, delimiter: str) -> None:
    """Refuse a quoted cell whose lines would be full rows if its quotes were ordinary text."""
    last = len(sheet.names) - 1
    for column, cells in enumerate(sheet.table.columns if last else ()):
        cells = arrow.plain(cells)
        if delimiter.encode() not in arrow.text_bytes(cells):
            continue
        for index in np.flatnonzero(arrow.matches(cells, r"[\r\n]")).tolist():
            text = cells[index].as_py()
            lines = re.split(r"[\r\n]+", text.replace(", ", " "))  # Such a comma is prose.
            counts = [line.count(delimiter) for line in lines]
            if '"' not in text and counts == [last - column, *[last] * (len(lines) - 2), column]:
                problem = (
                    "runs over several lines, which may be rows that a stray quote has joined. "
                    "If so, remove that quote."
                )
                sheet.reading.findings.report(
                    "stray_quote", str(sheet.error(column, index, lines[0], problem))
                )
                return


def read_delimited(
    blocks: Iterator[bytes], wanted: Sequence[str], reading: Reading
) -> Iterator[Sheet]:
    """At least one sheet, which has no rows if the file has only a header."""
    label, head = reading.label, next(blocks)
    for block in blocks:
        head += block
        if (
            head.count(b"\n") + head.count(b"\r") > LEAST_LINES
            or len(head) > LIMITS["bytes in a line"]
        ):
            break
    line_end = re.search(rb"[\r\n]|\Z", head).start()  # type: ignore[union-attr]
    enforce("bytes in a line", line_end, f"A line of {label}", LINE_REMEDY)
    text = head.decode()
    dialect = find_dialect(text, wanted, reading)
    reading.typed, reading.delimiter = False, dialect.delimiter
    reading.spellings = {name.strip(): name for name in dialect.spellings if name != name.strip()}
    if dialect.title_lines:
        skipped = counted(dialect.title_lines, "line")
        reading.findings.notice("lines_skipped", f"Skipped {skipped} above the header of {label}.")

    body = chain([text[dialect.header_end :].encode()], blocks)
    seen = 0
    records = record_blocks(body, dialect.delimiter, len(dialect.names), reading)
    for block in joined(records, BYTES_PER_COLUMN * len(dialect.names)):
        table = parse_block(block, dialect, label, seen)
        rows = seen + 1 + np.arange(len(table))
        seen += len(table)
        if b'"' in block and len(table) < block.count(b"\n" if b"\n" in block else b"\r"):
            check_merged_rows(Sheet(table, rows, reading), dialect.delimiter)
        empty = empty_rows(table)
        if empty.any():
            reading.findings.notice(
                "lines_skipped", f"Skipped the rows of {label} in which every cell is empty."
            )
            table, rows = arrow.take(table, np.flatnonzero(~empty)), rows[~empty]
        yield Sheet(table, rows, reading)
    if not seen:
        columns = [arrow.texts([])] * len(dialect.names)
        yield Sheet(pa.Table.from_arrays(columns, dialect.names), np.arange(0), reading)
