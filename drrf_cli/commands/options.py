"""Arguments and options that several commands share."""

from dataclasses import dataclass
from typing import Annotated, Literal

from typer import Argument, Option

from drrf_cli.specification import Runtime, declared


def columns_option(name: str, help: str) -> object:
    return Option(name, metavar="COLS", help=help, show_default=False)


DATA_HELP = (
    "Delimited text, Parquet, Arrow, JSON Lines, a workbook, a Stata, SPSS, SAS or R file, a "
    "folder of Parquet, a Delta table, or - for standard input."
)

ModelPath = Annotated[str, Argument(metavar="MODEL", help="A file written by `drrf fit`.")]
DataPath = Annotated[str, Argument(metavar="DATA", help=DATA_HELP)]
Output = Annotated[
    str,
    Option(
        "-o", "--output", metavar="FILE", show_default=False,
        help="A .csv, .tsv, .parquet, .json, .xlsx or .dta file, or a rounded table in .md or "
        ".tex. Add .gz or .zst to compress it.",
    ),
]  # fmt: skip
OutputFormat = Annotated[
    Literal["csv", "parquet", "json"] | None,
    Option("--format", help="Format of standard output (default csv)."),
]
Keep = Annotated[
    list[str] | None, columns_option("--keep", "Pass through only these input columns, or `none`.")
]
Plot = Annotated[
    str | None, Option("--plot", metavar="FILE", help="Also draw the result: .png, .svg or .pdf.")
]
Outcome = Annotated[
    str | None, Option("--outcome", metavar="NAME", help="Only this one of the model's outcomes.")
]
Level = Annotated[float, Option("--level", metavar="P", help="Confidence level of the intervals.")]
Overlap = Annotated[
    bool,
    Option(
        "--overlap", help="Add a column: whether training could compare the arms at such a row."
    ),
]
RawText = Annotated[
    bool,
    Option("--raw-text", help="Do not guard CSV text that a spreadsheet would run as a formula."),
]
Jobs = Annotated[
    int | None,
    Option("--jobs", metavar="N", min=1, max=4096, help=declared(Runtime)["jobs"][1].help),
]

Encoding = Annotated[
    str | None, Option("--encoding", metavar="NAME", help="Text encoding, if it is not detected.")
]
Delimiter = Annotated[
    str | None,
    Option(
        "--delimiter",
        metavar="CHAR",
        help="Field separator (or `tab` or `space`), if it is not detected.",
    ),
]
Decimal = Annotated[
    str | None, Option("--decimal", metavar="CHAR", help="Decimal mark, . or , if it is ambiguous.")
]
Dates = Annotated[
    Literal["dmy", "mdy"] | None,
    Option("--date-order", help="Day or month first, if dates are ambiguous."),
]
SheetName = Annotated[
    str | None, Option("--sheet", metavar="NAME", help="Which sheet, or data frame of an R file.")
]

Quiet = Annotated[bool, Option("--quiet", help="Print only warnings and errors.")]
Strict = Annotated[
    bool, Option("--strict", help="Treat a warning as a failure, and write nothing.")
]
Allow = Annotated[
    list[str] | None,
    Option(
        "--allow", metavar="CODES", help="Let these findings pass: no refusal, repair or warning."
    ),
]
FindingsPath = Annotated[
    str | None,
    Option("--findings", metavar="FILE", help="Write the notes, warnings and any error as JSON."),
]
Debug = Annotated[bool, Option("--debug", help="Show the traceback of an error.")]


@dataclass
class Writing:
    """Where a table goes, and in what form."""

    output: Output = "-"
    format: OutputFormat = None
    raw_text: RawText = False


@dataclass
class Parsing:
    """What the user says of the input, where it cannot be detected."""

    encoding: Encoding = None
    delimiter: Delimiter = None
    decimal: Decimal = None
    date_order: Dates = None
    sheet: SheetName = None


@dataclass
class Messages:
    quiet: Quiet = False
    strict: Strict = False
    allow: Allow = None
    findings: FindingsPath = None
    debug: Debug = False


@dataclass
class Asking:
    """What predict, ci and explain share."""

    keep: Keep = None
    plot: Plot = None
    jobs: Jobs = None
