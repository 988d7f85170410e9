"""A table for a document, in Markdown or LaTeX: rounded, with users' text kept as text."""

import math
import re
from typing import BinaryIO

import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.findings import InputError
from drrf_cli.wording import printable

DIGITS, ERROR_DIGITS = 4, 3  # Significant ones: of a number by itself, and of a standard error.
MOST_DECIMALS, MOST_WHOLE_DIGITS = 8, 15  # Beyond these, an exponent is easier to read.
LEAST_GROUPED = 10_000  # So that a year gets no comma.
LEAST_P_VALUE = 0.001
# In a row with a standard error, these end at its last digit.
IN_THE_ERRORS_UNITS = ("estimate", "effect", "std_error", "ci_lower", "ci_upper")

MOST_ROWS = 10_000  # Some 200 pages. A longer table is data, which should keep its digits.
# An underscore within a word is plain text, and a bare address would become a link.
MARKDOWN_SPECIAL = re.compile(r"[\\`*\[\]|~$^@{}]|(?<![^\W_])_|_(?![^\W_])|:(?=/)|(?<=www)\.")
HTML_SPECIAL = str.maketrans({"&": "&amp;", "<": "&lt;", ">": "&gt;"})
LATEX_SPECIAL = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: "{" + mark + "}" for mark in "[]*"}  # The end of the row before would take them.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {'"': r"\texttt{\char34}", "≤": r"$\le$", "≥": r"$\ge$", "−": "$-$", "∞": r"$\infty$"}
)


def decimals_for(value: float, digits: int) -> int:
    return max(0, digits - 1 - int(f"{value:.{digits - 1}e}".partition("e")[2]))


def show_number(value: float, error: float = math.nan) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if 0 < error < math.inf and decimals_for(error, ERROR_DIGITS) <= MOST_DECIMALS:
        decimals = decimals_for(error, ERROR_DIGITS)
    else:
        decimals = 0 if value.is_integer() else decimals_for(value, DIGITS)
    if decimals > MOST_DECIMALS or abs(value) >= 10**MOST_WHOLE_DIGITS:
        return f"{value:.{DIGITS - 1}e}"
    return f"{value:z{',' * (abs(value) >= LEAST_GROUPED)}.{decimals}f}"


def show_p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"<{LEAST_P_VALUE}" if value < LEAST_P_VALUE else f"{value:.3f}"


def rounded_cells(name: str, column: pa.ChunkedArray, errors: list[float] | None) -> list[str]:
    """Return a column as text, given each row's standard error. Only floats are rounded."""
    if not pa.types.is_floating((cells := arrow.plain(column)).type):
        return [text or "" for text in arrow.to_text(column).to_pylist()]
    values = arrow.to_floats(cells).tolist()
    if name.endswith("p_value"):
        return list(map(show_p_value, values))
    if errors and name in IN_THE_ERRORS_UNITS:
        return list(map(show_number, values, errors))
    return list(map(show_number, values))


def standard_errors(table: pa.Table) -> list[float] | None:
    for place in table.schema.get_all_field_indices("std_error"):
        if pa.types.is_floating((cells := arrow.plain(table.column(place))).type):
            return arrow.to_floats(cells).tolist()
    return None


def escape_markdown(text: str) -> str:
    return MARKDOWN_SPECIAL.sub(r"\\\g<0>", text).translate(HTML_SPECIAL)


def escape_latex(text: str) -> str:
    return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(LATEX_SPECIAL))  # No ligatures.


def latex_number(text: str) -> str:
    if power := re.fullmatch(r"(.*)e([+-]\d+)", text):
        return rf"${power[1]} \times 10^{{{int(power[2])}}}$"
    return text.replace("-", "$-$").replace("<", "$<$").replace("inf", r"$\infty$")


def markdown_lines(rows: list[tuple[str, ...]], numeric: list[bool]) -> list[str]:
    """Lay out a pipe table, as GitHub, Pandoc and Quarto read it."""
    header, *body = rows
    rule = [
        "-" * (len(name) - 1) + (":" if is_number else "-")
        for name, is_number in zip(header, numeric, strict=True)
    ]
    return [f"| {' | '.join(row)} |" for row in (header, rule, *body)]


def latex_lines(rows: list[tuple[str, ...]], numeric: list[bool]) -> list[str]:
    """Lay out a bare `tabular`, so that the document gives it a float, a caption and a label."""
    header, *body = (" & ".join(row) + r" \\" for row in rows)
    alignment = "".join("r" if is_number else "l" for is_number in numeric)
    return [
        r"% Needs \usepackage{booktabs}.",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\toprule", header, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}",
    ]


class DocumentEncoder:
    """The batches are held until `close`, since each column is padded to its widest cell."""

    def __init__(self, sink: BinaryIO, is_latex: bool) -> None:
        self.sink, self.is_latex = sink, is_latex
        self.tables: list[pa.Table] = []

    def write(self, table: pa.Table) -> None:
        self.tables.append(table)
        if sum(map(len, self.tables)) > MOST_ROWS:
            raise InputError(
                f"A table for a document holds at most {MOST_ROWS:,} rows. Write .csv or .parquet "
                "instead."
            )

    def close(self) -> None:
        table, columns = pa.concat_tables(self.tables), []
        errors = standard_errors(table)
        numeric = [arrow.is_number(arrow.plain(column).type) for column in table.columns]
        for name, column, is_number in zip(table.column_names, table.columns, numeric, strict=True):
            shown = rounded_cells(name, column, errors)
            cells = [self.text(name), *map(self.number if is_number else self.text, shown)]
            width = max(3, *map(len, cells))
            columns.append([c.rjust(width) if is_number else c.ljust(width) for c in cells])
        rows = list(zip(*columns, strict=True))
        lines = (latex_lines if self.is_latex else markdown_lines)(rows, numeric)
        self.sink.write("".join(f"{line}\n" for line in lines).encode())

    def text(self, cell: str) -> str:
        escape = escape_latex if self.is_latex else escape_markdown
        return escape(printable(" ".join(cell.split())))

    def number(self, cell: str) -> str:
        return latex_number(cell) if self.is_latex else cell
