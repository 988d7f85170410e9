"""The one way in for tables: from a path, standard input, or an object in memory."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.files import parquet
from drrf_cli.files.delimited import read_delimited
from drrf_cli.files.destinations import unfinished
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.streams import byte_blocks, input_label, open_input, utf8_blocks
from drrf_cli.findings import InputError

PARQUET = b"PAR1"


def read_sheets(path: str, wanted: Sequence[str], reading: Reading) -> Iterator[Sheet]:
    """The input in batches, at least one. `wanted` names columns that help to find the header."""
    if path != "-" and os.path.isdir(path):
        yield from parquet.read_parquet_folder(os.path.abspath(path), reading)
        return
    with open_input(path) as stream:
        magic = stream.read(6)
        if is_parquet(magic) and stream.seekable() and stream.tell() == len(magic):
            yield from parquet.read_parquet_file(stream, reading)
            return
        blocks = byte_blocks(magic, stream, reading.label)
        head = next(blocks, b"")
        blocks = chain([head], blocks)
        if is_parquet(head):
            yield from parquet.read_parquet_stream(blocks, reading)
        else:
            yield from read_delimited(utf8_blocks(blocks, reading), wanted, reading)


@contextmanager
def rereadable(path: str) -> Iterator[str]:
    """A path that can be read twice: the input itself, or a copy of a pipe."""
    if path != "-" and (os.path.isfile(path) or os.path.isdir(path)):
        yield path
        return
    import shutil
    import tempfile

    with open_input(path) as stream, tempfile.NamedTemporaryFile(prefix="drrf-") as copy:
        unfinished.add(copy.name)
        shutil.copyfileobj(stream, copy)
        copy.flush()
        yield copy.name


def is_parquet(head: bytes) -> bool:
    """Parquet's first bytes are followed by binary data, unlike a column named PAR1."""
    return head.startswith(PARQUET) and any(
        byte < 32 and byte not in b"\t\r\n" for byte in head[4:6]
    )


def read_whole(data: Any, wanted: Sequence[str], reading: Reading) -> Sheet:
    """A path, a data frame, an Arrow table or a dict of columns, as one sheet."""
    if isinstance(data, str | os.PathLike):
        reading.label = input_label(os.fspath(data))
        sheets = list(read_sheets(os.fspath(data), wanted, reading))
        table = pa.concat_tables(sheet.table for sheet in sheets)
        return Sheet(table, np.concatenate([sheet.rows for sheet in sheets]), reading)
    try:
        if isinstance(data, Mapping) or hasattr(data, "iloc"):
            columns = [
                (str(name), pa.array(cells, from_pandas=True)) for name, cells in data.items()
            ]
            table = pa.Table.from_arrays([c for _, c in columns], [name for name, _ in columns])
        else:
            table = pa.table(data)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"Give a path, a data frame, an Arrow table or a dict of equal columns ({error})."
        ) from error
    return Sheet(table, 1 + np.arange(len(table)), reading)
