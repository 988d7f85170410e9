"""What the readers of typed tables share: batches, one schema for many parts, and mixed values."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, datetime, time, timedelta
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.numbers import NUMBER_BLANKS
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce_columns

# Larger batches cost memory, and smaller ones the overhead of each call.
CELLS_PER_BATCH = 1_000_000
LEAST_ROWS, MOST_ROWS = 1024, 131_072

EXACT_INTEGERS = 2**53  # A float holds every whole number below this.
PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,14}")
CLOCK_START = datetime(1899, 12, 31)  # A spreadsheet's day 0.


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
    """Yield the tables checked, numbered and cut to a modest size: at least one sheet."""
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
    """Return the type that holds them all, or else text, as it would be in one CSV file."""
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
    """Return every column of any part, in the order in which they first occur."""
    kinds: dict[str, list[pa.DataType]] = {}
    for schema in schemas:
        for field in schema:
            if field.type not in kinds.setdefault(field.name, []):
                kinds[field.name].append(field.type)
    return pa.schema([(name, common_type(seen)) for name, seen in kinds.items()])


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return a part in the schema of the whole. A column that it lacks is blank."""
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


def whole_or_floats(values: Array) -> pa.Array:
    """Return integers where all are whole, since most formats store 3 as 3.0."""
    blank = np.isnan(values)
    known = np.where(blank, 0, values)
    if np.all((np.abs(known) < EXACT_INTEGERS) & (known == np.floor(known))) and not blank.all():
        return arrow.from_numpy(known.astype(np.int64), blank)
    return arrow.floats(values)


def show_cell(value: Any) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < EXACT_INTEGERS:
        return str(int(value))
    if isinstance(value, bool | dict | list):
        return json.dumps(arrow.json_value(value), ensure_ascii=False, default=str, skipkeys=True)
    return str(value)


def among_typed(value: Any) -> Any:
    """Read a cell beside real numbers or dates, where "NA" is a blank and "12" a number."""
    if not isinstance(value, str):
        return value
    if value.strip().lower() in NUMBER_BLANKS:
        return None
    return int(value) if PLAIN_INTEGER.fullmatch(value.strip()) else value


def types_in(values: Sequence[Any]) -> set[type]:
    return set(map(type, values)) - {type(None)}


def days_in(cell: Any) -> float:
    """Return a length of time, in any of the forms that a spreadsheet's formats give it."""
    if isinstance(cell, time):
        cell = datetime.combine(CLOCK_START, cell.replace(tzinfo=None))
    if isinstance(cell, date):
        cell = datetime.fromisoformat(cell.isoformat()) - CLOCK_START
    return cell / timedelta(1) if isinstance(cell, timedelta) else cell


def are_lengths_of_time(cells: Sequence[Any], types: set[type]) -> bool:
    """Say whether cells are lengths of time. As h:mm, 25 hours are 1:00 on 1 January 1900."""
    return (
        bool(types & {time, timedelta})
        and types <= {time, timedelta, int, float, date, datetime}
        and all(cell.year == 1900 for cell in cells if isinstance(cell, date))
    )


def column_of(values: Sequence[Any]) -> pa.Array:
    """Return numbers, booleans, dates or times if all values are, or else text. None is blank."""
    cells, types = values, types_in(values)
    if str in types and len(types) > 1:
        cells = list(map(among_typed, values))
        types = types_in(cells)
    blank = np.array([cell is None for cell in cells], bool)
    if not types:
        return pa.nulls(len(cells))
    if types <= {int, float} and not (
        int in types and any(type(cell) is int and abs(cell) >= EXACT_INTEGERS for cell in cells)
    ):
        return whole_or_floats(np.array(cells, float))
    if types == {bool}:
        return arrow.from_numpy(np.array(cells, bool), blank)
    if are_lengths_of_time(cells, types):
        lengths = np.rint([86_400e3 * days_in(0 if cell is None else cell) for cell in cells])
        if types == {time}:
            return arrow.from_numpy(lengths.astype(np.int32), blank).view(pa.time32("ms"))
        return arrow.from_numpy(lengths.astype(np.int64), blank).view(pa.duration("ms"))
    if types == {date}:
        days = np.array(cells, "datetime64[D]").astype(np.int32)
        return arrow.from_numpy(days, blank).view(pa.date32())
    if types <= {date, datetime}:
        times = np.array(cells, "datetime64[ms]").view(np.int64)
        return arrow.from_numpy(times, blank).view(pa.timestamp("ms"))
    return arrow.optional_texts([None if value is None else show_cell(value) for value in values])
