"""JSON Lines, or one JSON array of objects such as drrf writes."""

import json
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.json

from drrf_cli.files.readers.batches import (
    as_input_error,
    column_of,
    common_schema,
    conform,
    sheets,
    stream_bytes,
)
from drrf_cli.files.scratch import as_scratch_error, scratch_file
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.streams import BLOCK
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce, enforce_columns
from drrf_cli.wording import quote

UNPARSABLE = (ValueError, RecursionError)
# Arrow would round a whole number of this many digits, such as a long id.
LONG_INTEGER = b"0" * len(str(2**63))
DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)


def table_of(objects: list[dict[str, Any]], label: str) -> pa.Table:
    names = list(dict.fromkeys(chain.from_iterable(objects)))
    enforce_columns(len(names), label)
    return pa.Table.from_arrays([column_of([o.get(n) for o in objects]) for n in names], names)


def parse_quickly(block: bytes) -> pa.Table:
    """Parse lines with Arrow, keeping dates as the text that they were written in."""
    whole = pyarrow.json.ReadOptions(use_threads=False, block_size=len(block) + 1)
    table = pyarrow.json.read_json(pa.BufferReader(block), whole)
    dated = [(field.name, pa.string()) for field in table.schema if field.type == pa.timestamp("s")]
    if not dated:
        return table
    as_written = pyarrow.json.ParseOptions(explicit_schema=pa.schema(dated))
    again = pyarrow.json.read_json(pa.BufferReader(block), whole, as_written)
    return again.select(table.column_names)


def parse_lines(block: bytes, first_line: int, label: str) -> pa.Table:
    """Parse with Python's slower parser what Arrow refuses: "NA" among numbers, NaN, a long id."""
    zeros = block.translate(DIGITS_AS_ZEROS, b" -")
    if b":" + LONG_INTEGER not in zeros:
        with suppress(pa.ArrowException):
            return parse_quickly(block)
    objects = []
    for number, line in enumerate(block.split(b"\n"), first_line):
        if line.strip():
            row = None
            with suppress(*UNPARSABLE):
                row = json.loads(line)
            if not isinstance(row, dict):
                raise InputError(
                    f"{label}, line {number:,}: {quote(line[:80].decode(errors='replace'))} is "
                    "not a whole JSON object. Write one object on each line."
                )
            objects.append(row)
    return table_of(objects, label)


def line_tables(blocks: Iterator[bytes], label: str) -> Iterator[pa.Table]:
    rest, line = b"", 1
    for block in chain(blocks, [b"\n"]):
        whole, _, rest = (rest + block).rpartition(b"\n")
        enforce("bytes in a line", len(rest), f"A line of {label}", "Write one object on each.")
        if whole.strip():
            yield parse_lines(whole, line, label)
        line += block.count(b"\n")


def read_json_lines(blocks: Iterator[bytes], reading: Reading) -> Iterator[Sheet]:
    """Yield sheets once all is parsed, since a late line may add a column or change its type."""
    with scratch_file(BLOCK) as parsed, as_input_error(reading.label, "JSON Lines"):
        schemas = []
        for table in line_tables(blocks, reading.label):
            schemas.append(table.schema)
            with as_scratch_error():
                parsed.write(stream_bytes(table))
                parsed.flush()
        parsed.seek(0)
        schema = common_schema(schemas)
        tables = (conform(pa.ipc.open_stream(parsed).read_all(), schema) for _ in schemas)
        yield from sheets(tables, schema, reading)


def read_json_array(blocks: Iterator[bytes], reading: Reading) -> Iterator[Sheet]:
    text = bytearray()
    for block in blocks:
        text += block
        enforce("bytes in a workbook or JSON array", len(text), reading.label, "Use JSON Lines.")
    try:
        objects = json.loads(text)
    except UNPARSABLE as error:
        raise InputError(f"{reading.label} is not whole, valid JSON: {error}.") from error
    if not all(isinstance(row, dict) for row in objects):
        raise InputError(f"{reading.label} must hold one JSON object for each row.")
    table = table_of(objects, reading.label)
    return sheets([table], table.schema, reading)
