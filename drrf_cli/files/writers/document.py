"""A table for a document, in Markdown or LaTeX: rounded, with users' text kept as text."""

import re
from typing import BinaryIO

import pyarrow as pa

from drrf_cli.files.writers.rounding import rounded_columns
from drrf_cli.findings import InputError
from drrf_cli.wording import printable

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


class DocumentEncoder:
    """Holds the batches until `close`, since each column is padded to its widest cell."""

    def __init__(self, sink: BinaryIO) -> None:
        self.sink = sink
        self.tables: list[pa.Table] = []

    def write(self, table: pa.Table) -> None:
        self.tables.append(table)
        if sum(map(len, self.tables)) > MOST_ROWS:
            raise InputError(
                f"A table for a document holds at most {MOST_ROWS:,} rows. Write .csv or .parquet "
                "instead."
            )

    def close(self) -> None:
        table = pa.concat_tables(self.tables)
        columns, numeric = [], []
        for name, (cells, is_number) in zip(
            table.column_names, rounded_columns(table), strict=True
        ):
            cells = [self.cell(name), *map(self.number if is_number else self.cell, cells)]
            width = max(3, *map(len, cells))
            columns.append([c.rjust(width) if is_number else c.ljust(width) for c in cells])
            numeric.append(is_number)
        header, *rows = zip(*columns, strict=True)
        self.sink.write("".join(f"{line}\n" for line in self.lines(header, rows, numeric)).encode())

    def cell(self, text: str) -> str:
        return self.escaped(printable(" ".join(text.split())))

    def escaped(self, text: str) -> str:
        raise NotImplementedError

    def number(self, text: str) -> str:
        return text

    def lines(
        self, header: tuple[str, ...], rows: list[tuple[str, ...]], numeric: list[bool]
    ) -> list[str]:
        raise NotImplementedError


class MarkdownEncoder(DocumentEncoder):
    """A pipe table, as GitHub, Pandoc and Quarto read it."""

    def escaped(self, text: str) -> str:
        return MARKDOWN_SPECIAL.sub(r"\\\g<0>", text).translate(HTML_SPECIAL)

    def lines(
        self, header: tuple[str, ...], rows: list[tuple[str, ...]], numeric: list[bool]
    ) -> list[str]:
        rule = [
            "-" * (len(name) - 1) + (":" if is_number else "-")
            for name, is_number in zip(header, numeric, strict=True)
        ]
        return [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]


class LatexEncoder(DocumentEncoder):
    """A bare `tabular`, so that the document gives it a float, a caption and a label."""

    def escaped(self, text: str) -> str:
        return re.sub(r"([-',])(?=\1)", r"\1{}", text.translate(LATEX_SPECIAL))  # No ligatures.

    def number(self, text: str) -> str:
        if power := re.fullmatch(r"(.*)e([+-]\d+)", text):
            return rf"${power[1]} \times 10^{{{int(power[2])}}}$"
        return text.replace("-", "$-$").replace("<", "$<$").replace("inf", r"$\infty$")

    def lines(
        self, header: tuple[str, ...], rows: list[tuple[str, ...]], numeric: list[bool]
    ) -> list[str]:
        first, *body = (" & ".join(row) + r" \\" for row in (header, *rows))
        alignment = "".join("r" if is_number else "l" for is_number in numeric)
        return [
            r"% Needs \usepackage{booktabs}.",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", first, r"\midrule", *body, r"\bottomrule"),
            r"\end{tabular}",
        ]
