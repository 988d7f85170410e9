"""Arguments and options that several commands share."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from typer import Argument, Option

from drrf_cli.specification import Runtime, declared

DATA_HELP = (
    "Delimited text, Parquet, Arrow, JSON Lines, a workbook, a Stata, SPSS, SAS or R file, a "
    "folder of Parquet, a Delta table, or - for standard input."
)
OUTPUT_HELP = (
    "A .csv, .tsv, .parquet, .json, .xlsx or .dta file, or a rounded table in .md or .tex. "
    "Add .gz or .zst to compress it."
)


def option(usage: str, help: str, **more: Any) -> Any:
    """Declare an option as help shows it, such as "--level P", or "--quiet" for a flag."""
    flag, _, metavar = usage.partition(" ")
    return Option(flag, metavar=metavar or None, help=help, **more)


def output_option(help: str, show_default: bool = False) -> Any:
    return Option("-o", "--output", metavar="FILE", help=help, show_default=show_default)


ModelPath = Annotated[str, Argument(metavar="MODEL", help="A file written by `drrf fit`.")]
DataPath = Annotated[str, Argument(metavar="DATA", help=DATA_HELP)]
Names = list[str] | None
Keep = Annotated[Names, option("--keep COLS", "Pass through only these input columns, or `none`.")]
Outcome = Annotated[str | None, option("--outcome NAME", "Only this one of the model's outcomes.")]
Level = Annotated[float, option("--level P", "Confidence level of the intervals.")]
Overlap = Annotated[
    bool,
    option("--overlap", "Add a column: whether training could compare the arms at such a row."),
]
Depth = Annotated[int | None, option("--depth N", "Assign by a readable tree of 1 to 3 levels.")]
Jobs = Annotated[int | None, option("--jobs N", declared(Runtime)["jobs"][1].help, min=1, max=4096)]


@dataclass
class Writing:
    """These say which outcome's table is wanted, where it goes, and in what form."""

    outcome: Outcome = None
    output: Annotated[str, output_option(OUTPUT_HELP)] = "-"
    format: Annotated[
        Literal["csv", "parquet", "json"] | None,
        option("--format", "Format of standard output (default csv)."),
    ] = None
    raw_text: Annotated[
        bool,
        option("--raw-text", "Do not guard CSV text that a spreadsheet would run as a formula."),
    ] = False


@dataclass
class Asking(Writing):
    """A command that computes its table can also draw it, and use several threads."""

    plot: Annotated[
        str | None, option("--plot FILE", "Also draw the result: .png, .svg or .pdf.")
    ] = None
    jobs: Jobs = None


@dataclass
class Parsing:
    """These say how to read the input, where that cannot be detected."""

    encoding: Annotated[
        str | None, option("--encoding NAME", "Text encoding, if it is not detected.")
    ] = None
    delimiter: Annotated[
        str | None,
        option("--delimiter CHAR", "Field separator (or `tab` or `space`), if it is not detected."),
    ] = None
    decimal: Annotated[
        str | None, option("--decimal CHAR", "Decimal mark, . or , if it is ambiguous.")
    ] = None
    date_order: Annotated[
        Literal["dmy", "mdy"] | None,
        option("--date-order", "Day or month first, if dates are ambiguous."),
    ] = None
    sheet: Annotated[
        str | None, option("--sheet NAME", "Which sheet, or data frame of an R file.")
    ] = None


@dataclass
class Deciding:
    """These say what a policy is to achieve."""

    value: Annotated[
        str | None,
        option(
            "--value V|COL",
            "What one unit of the outcome is worth. Gains are then in money, net of cost.",
        ),
    ] = None
    cost: Annotated[
        str | None,
        option(
            "--cost C|COL|ARM=C,...",
            "Of treating a row: in money with --value, and else in the outcome's units.",
        ),
    ] = None
    budget: Annotated[
        float | None,
        option("--budget B", "The greatest mean cost per row; with no --cost, a share of rows."),
    ] = None
    minimize: Annotated[bool, option("--minimize", "A smaller outcome is better.")] = False
    maximize: Annotated[
        bool, option("--maximize", "A larger one is, even if it looks like a harm.")
    ] = False


@dataclass
class Messages:
    quiet: Annotated[bool, option("--quiet", "Print only warnings and errors.")] = False
    strict: Annotated[
        bool, option("--strict", "Treat a warning as a failure, and write nothing.")
    ] = False
    allow: Annotated[
        Names, option("--allow CODES", "Let these findings pass: no refusal, repair or warning.")
    ] = None
    findings: Annotated[
        str | None, option("--findings FILE", "Write the notes, warnings and any error as JSON.")
    ] = None
    debug: Annotated[bool, option("--debug", "Show the traceback of an error.")] = False
