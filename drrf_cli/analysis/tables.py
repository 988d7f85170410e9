"""Lines as a summary table."""

from collections.abc import Mapping
from dataclasses import astuple, fields

import pyarrow as pa

from drrf_cli.columns.schema import Schema
from drrf_cli.inference.estimate import Line
from drrf_cli.model.results import records_table


def lines_table(schema: Schema, by_contrast: Mapping[int, list[Line]]) -> pa.Table:
    records = [(c, *astuple(line)) for c, lines in by_contrast.items() for line in lines]
    return records_table(schema, records, [field.name for field in fields(Line)], text_columns=2)


def joint_table(schema: Schema, lines: list[Line]) -> pa.Table:
    """Lines that are about all the contrasts together, and so name none."""
    return lines_table(schema, {0: lines}).select([field.name for field in fields(Line)])
