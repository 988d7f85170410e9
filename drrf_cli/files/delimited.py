"""CSV and TSV, a block of whole records at a time, with every cell kept as text."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.csv

from drrf_cli.aliases import Array
from drrf_cli.files import arrow
from drrf_cli.files.dialect import Dialect, find_dialect
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError, counted, quote
from drrf_cli.limits import LIMITS, enforce

LINE_REMEDY = "Check its line ends, and look for a quote that is never closed."


def record_blocks(blocks: Iterator[bytes], delimiter: str, label: str) -> Iterator[bytes]:
    """Cut the stream at line ends that lie outside quotes."""
    inside = rb"[^%b\r\n]" % re.escape(delimiter.encode())
    records = re.compile(
        rb'(?:(?:[^"\r\n]++|(?<!%b)"(?:[^"]++|"")*+"|(?<=%b)")*+[\r\n])*+' % (inside, inside)
    )
    rest = b""
    for block in blocks:
        rest += block
        # Blank lines at the end are held back: at the end of the file they are not rows.
        stop = len(rest.rstrip(b"\r\n"))
        if b'"' in rest:
            end = records.match(rest, 0, stop).end()  # type: ignore[union-attr]
        else:
            end = max(rest.rfind(b"\n", 0, stop), rest.rfind(b"\r", 0, stop)) + 1
        whole, rest = rest[:end], rest[end:]
        enforce("bytes in a line", len(rest), f"A line of {label}", LINE_REMEDY)
        if whole:
            yield whole
    rest = rest.rstrip(b"\r\n\x1a")
    if rest:
        end = records.match(rest + b"\n").end()  # type: ignore[union-attr]
        if end <= len(rest):
            start = quote(rest[end : end + 80].decode(errors="replace"))
            raise InputError(f"{label} has a quote that is never closed, in the row {start}.")
        yield rest + b"\n"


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
        row = ragged[0]
        raise InputError(
            f"{label}, row {rows_before + row.number}: {counted(row.actual_columns, 'field')} "
            f"where the header has {width}, in {quote(row.text)}. Mend the row, or give "
            f"--delimiter if the fields are not split by {quote(dialect.delimiter)}."
        ) from error


def empty_rows(table: pa.Table) -> Array:
    empty = np.full(len(table), table.num_columns > 1)
    for column in table.columns:
        if empty.any():
            empty &= arrow.is_among(arrow.call("ascii_trim_whitespace", arrow.plain(column)), [""])
    return empty


def read_delimited(
    blocks: Iterator[bytes], wanted: Sequence[str], reading: Reading
) -> Iterator[Sheet]:
    """At least one sheet, which has no rows if the file has only a header."""
    label, head = reading.label, next(blocks)
    for block in blocks:
        head += block
        if head.count(b"\n") + head.count(b"\r") > 4 or len(head) > LIMITS["bytes in a line"]:
            break
    line_end = re.search(rb"[\r\n]|\Z", head).start()  # type: ignore[union-attr]
    enforce("bytes in a line", line_end, f"A line of {label}", LINE_REMEDY)
    text = head.decode()
    dialect = find_dialect(text, wanted, reading)
    reading.typed, reading.delimiter = False, dialect.delimiter
    if dialect.title_lines:
        skipped = counted(dialect.title_lines, "line")
        reading.findings.notice(f"Skipped {skipped} above the header of {label}.")

    body = chain([text[dialect.header_end :].encode()], blocks)
    seen = 0
    for block in record_blocks(body, dialect.delimiter, label):
        table = parse_block(block, dialect, label, seen)
        rows = seen + 1 + np.arange(len(table))
        seen += len(table)
        empty = empty_rows(table)
        if empty.any():
            reading.findings.notice(f"Skipped the rows of {label} in which every cell is empty.")
            table, rows = arrow.take(table, np.flatnonzero(~empty)), rows[~empty]
        yield Sheet(table, rows, reading)
    if not seen:
        columns = [arrow.texts([])] * len(dialect.names)
        yield Sheet(pa.Table.from_arrays(columns, dialect.names), np.arange(0), reading)
