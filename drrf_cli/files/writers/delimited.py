"""CSV and TSV, with text that a spreadsheet would run made harmless."""

from typing import BinaryIO

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.findings import Findings
from drrf_cli.wording import counted

# After "=" anything runs. After a sign or "@", a call, a link to another program or sheet, or
# arithmetic does; a plain value such as -5, -A12, @name or +1 (555) 0100 is left alone.
FORMULA = r"(?s)^\s*(?:=.|[-+@](?:.*(?:[\w.]\(|[|!=*^&])|.*[^eE]\+|\(*[\d.]+/\d|\(+[A-Za-z]))"


def is_number(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind)


class DelimitedEncoder:
    def __init__(self, sink: BinaryIO, findings: Findings, delimiter: str, raw_text: bool) -> None:
        self.sink, self.findings = sink, findings
        self.delimiter, self.raw_text = delimiter, raw_text
        self.started = False
        self.formulas = 0

    def write(self, table: pa.Table) -> None:
        if not self.started:
            self.write_lines([self.csv_cells(arrow.texts([name])) for name in table.column_names])
        self.started = True
        self.write_lines([self.csv_cells(column) for column in table.columns])

    def csv_cells(self, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        """Cells as text, quoted only where they must be."""
        cells = arrow.call("coalesce", arrow.to_text(column), "")
        if is_number(column.type) or pa.types.is_duration(column.type):
            return cells
        unusual = arrow.text_bytes(cells).translate(None, b"0123456789.eE-")
        if unusual and not self.raw_text and (formulas := arrow.matches(cells, FORMULA)).any():
            self.formulas += int(formulas.sum())
            marked = arrow.call("binary_join_element_wise", "'", cells, "")
            cells = arrow.call("if_else", arrow.from_numpy(formulas), marked, cells)
        if any(mark in unusual for mark in f'{self.delimiter}"\r\n'.encode()):
            doubled = arrow.substitute(cells, '"', '""', regex=False)
            quoted = arrow.call("binary_join_element_wise", '"', doubled, '"', "")
            needed = arrow.matches(cells, f'[{self.delimiter}"\r\n]')
            cells = arrow.call("if_else", arrow.from_numpy(needed), quoted, cells)
        return cells

    def write_lines(self, columns: list[pa.Array]) -> None:
        last = arrow.call("binary_join_element_wise", columns[-1], "\n", "")
        lines = arrow.call("binary_join_element_wise", *columns[:-1], last, self.delimiter)
        self.sink.write(arrow.text_bytes(lines))

    def close(self) -> None:
        if self.formulas:
            self.findings.notice(
                "formulas_guarded",
                f"Put an apostrophe before {counted(self.formulas, 'text cell')} that a "
                "spreadsheet would run as a formula. --raw-text turns this off.",
            )
