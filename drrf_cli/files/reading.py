"""The one way in for tables: from a path, standard input, or an object in memory."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import signatures
from drrf_cli.files.readers.batches import batch_rows
from drrf_cli.files.readers.delimited import read_delimited
from drrf_cli.files.readers.folders import read_folder
from drrf_cli.files.readers.frames import frame_table
from drrf_cli.files.readers.parquet import read_arrow, read_parquet
from drrf_cli.files.scratch import as_scratch_error, scratch_file, scratch_folder
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.streams import (
    BLOCK,
    byte_blocks,
    check_encoding,
    input_label,
    open_input,
    utf8_blocks,
)
from drrf_cli.findings import Findings, InputError

SPOOLED_BYTES = 64 * 2**20  # A smaller copy of a pipe stays in memory.

Inspect = Callable[[Sheet], None]  # It may refuse a table by its first rows.


def read_sheets(
    path: str, wanted: Sequence[str], reading: Reading, inspect: Inspect | None = None
) -> Iterator[Sheet]:
    """Yield the input in batches, at least one. The `wanted` columns help to find the header.

    `inspect` is shown the first rows of a very wide file that would otherwise be read whole.
    """
    wanted = list(map(str, wanted))
    check_encoding(reading.encoding)
    if path != "-" and os.path.isdir(path):
        check_sheet_option(None, reading)
        yield from read_folder(path, reading)
        return
    with open_input(path) as stream:
        head = stream.read(signatures.HEAD_BYTES)
        blocks = byte_blocks(head, stream, reading.label)
        kind = signatures.binary_format(head, reading.label)
        in_place = kind is not None and stream.seekable() and stream.tell() == len(head)
        if not kind:  # It may be compressed.
            head, blocks = peek(blocks)
            kind = signatures.binary_format(head, reading.label)
        check_sheet_option(kind, reading)
        if kind is None:
            signatures.check_is_text(head, reading.label)
            yield from read_text(utf8_blocks(blocks, reading), wanted, reading)
        elif kind in (signatures.PARQUET, signatures.ARROW):
            with nullcontext(stream) if in_place else seekable_copy(blocks) as file:
                file.seek(0)
                yield from (read_parquet if kind == signatures.PARQUET else read_arrow)(
                    file, reading
                )
        else:
            from drrf_cli.files.readers.isolation import read_apart

            is_named = in_place and path != "-" and not path.startswith(("/dev/", "/proc/"))
            with nullcontext(path) if is_named else named_copy(blocks) as name:
                sheet = read_inspected(partial(read_apart, kind, name, wanted), reading, inspect)
            size = batch_rows(sheet.table.schema, reading.label)
            for start in range(0, max(1, len(sheet)), size):
                yield Sheet(sheet.table.slice(start, size), sheet.rows[start:][:size], reading)


def read_inspected(
    read: Callable[[Reading], Sheet], reading: Reading, inspect: Inspect | None
) -> Sheet:
    if not inspect:
        return read(reading)
    trial = replace(reading, findings=Findings(), settled={}, value_labels={}, may_glance=True)
    sheet = read(trial)
    if trial.glanced:
        inspect(sheet)
        return read(reading)
    reading.adopt(trial)
    return replace(sheet, reading=reading)


def peek(blocks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    head = next(blocks, b"")
    return head, chain([head], blocks)


def check_sheet_option(kind: str | None, reading: Reading) -> None:
    if reading.sheet is not None and kind not in (signatures.WORKBOOK, signatures.R_DATA):
        raise InputError(f"{reading.label} is not a workbook, so it has no sheets. Drop --sheet.")


def read_text(blocks: Iterator[bytes], wanted: Sequence[str], reading: Reading) -> Iterator[Sheet]:
    head, blocks = peek(blocks)
    kind = signatures.json_format(head)
    if kind is None:
        return read_delimited(blocks, wanted, reading)
    from drrf_cli.files.readers.json_lines import read_json_array, read_json_lines

    return (read_json_lines if kind == signatures.JSON_LINES else read_json_array)(blocks, reading)


@contextmanager
def seekable_copy(blocks: Iterable[bytes]) -> Iterator[Any]:
    with scratch_file(SPOOLED_BYTES) as copy:
        with as_scratch_error():
            for block in blocks:
                copy.write(block)
            copy.flush()
        yield copy


@contextmanager
def named_copy(blocks: Iterable[bytes]) -> Iterator[str]:
    with scratch_folder() as folder:
        with as_scratch_error(folder), open(path := os.path.join(folder, "input"), "wb") as copy:
            copy.writelines(blocks)
        yield path


@contextmanager
def rereadable(path: str) -> Iterator[str]:
    """Give a path that can be read twice: the input itself, or a copy of a pipe."""
    if path != "-" and (os.path.isfile(path) or os.path.isdir(path)):
        yield path
        return
    with open_input(path) as stream, named_copy(iter(partial(stream.read, BLOCK), b"")) as copy:
        yield copy


def join_sheets(sheets: list[Sheet]) -> Sheet:
    table = pa.concat_tables(sheet.table for sheet in sheets)
    return Sheet(table, np.concatenate([sheet.rows for sheet in sheets]), sheets[0].reading)


def read_whole(data: Any, wanted: Sequence[str], reading: Reading) -> Sheet:
    """Read a path, a data frame, an Arrow table or a dict of columns as one sheet."""
    if isinstance(data, Sheet):
        return data
    if isinstance(data, str | os.PathLike):
        reading.label = input_label(os.fspath(data))
        return join_sheets(list(read_sheets(os.fspath(data), wanted, reading)))
    table = frame_table(data)
    return Sheet(table, 1 + np.arange(len(table)), reading)
