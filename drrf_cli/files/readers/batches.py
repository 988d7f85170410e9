"""What the readers of typed tables share: the size of a batch, and one schema for many parts."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce_columns

# Larger batches cost memory, and smaller ones the overhead of each call.
CELLS_PER_BATCH = 1_000_000
LEAST_ROWS, MOST_ROWS = 1024, 131_072


def batch_rows(schema: pa.Schema, label: str) -> int:
    enforce_columns(len(schema), label)
    return min(MOST_ROWS, max(LEAST_ROWS, CELLS_PER_BATCH // max(1, len(schema))))


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200]


@contextmanager
def as_input_error(label: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"{label} is not whole, valid {kind}: {first_line(error)}") from error


def empty_table(schema: pa.Schema) -> pa.Table:
    return pa.Table.from_arrays([pa.nulls(0, field.type) for field in schema], schema.names)


def sheets(tables: Iterable[pa.Table], schema: pa.Schema, reading: Reading) -> Iterator[Sheet]:
    """Checked, numbered and of a modest size. There is at least one."""
    seen, size = 0, batch_rows(schema, reading.label)
    for table in tables:
        table.validate(full=True)
        for start in range(0, len(table), size):
            batch = table.slice(start, size)
            yield Sheet(batch, seen + 1 + np.arange(len(batch)), reading)
            seen += len(batch)
    if not seen:
        yield Sheet(empty_table(schema), np.arange(0), reading)


def common_type(kinds: list[pa.DataType]) -> pa.DataType:
    """The type that holds them all. Failing that it is text, as it would be in one CSV file."""
    if len(kinds) == 1:
        return kinds[0]
    unwrapped = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    for options in (kinds, unwrapped):
        schemas = [pa.schema([("column", kind)]) for kind in options]
        try:
            return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
        except pa.ArrowException:
            continue
    return pa.string()


def common_schema(schemas: Iterable[pa.Schema]) -> pa.Schema:
    """Every column of any part, in the order in which they first occur."""
    kinds: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        for field in schema:
            if field.type not in kinds.setdefault(field.name, []):
                kinds[field.name].append(field.type)
    return pa.schema([(name, common_type(found)) for name, found in kinds.items()])


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """A part in the schema of the whole. A column that it lacks is blank."""
    if len(set(table.column_names)) < table.num_columns:
        raise pa.ArrowInvalid("two of its columns have the same name.")
    stored = dict(zip(table.column_names, table.columns, strict=True))
    columns = []
    for field in schema:
        column = stored.get(field.name)
        if column is None or pa.types.is_null(column.type):
            column = pa.nulls(len(table), field.type)
        elif field.type == pa.string():
            column = arrow.to_text(column)
        elif pa.types.is_dictionary(column.type) and not pa.types.is_dictionary(field.type):
            column = arrow.plain(column)
        columns.append(column.cast(field.type))
    return pa.Table.from_arrays(columns, schema=schema)


def stream_bytes(table: pa.Table) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()
