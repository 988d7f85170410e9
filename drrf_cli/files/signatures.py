"""The format of an input, from its first bytes. Its name serves only to word an error."""

import re

from drrf_cli.files.streams import detect_encoding
from drrf_cli.findings import InputError

HEAD_BYTES = 512
PARQUET, ARROW, WORKBOOK = "Parquet", "Arrow data", "a workbook"
STATA, SPSS = "a Stata file", "an SPSS file"
SAS, SAS_TRANSPORT = "a SAS data set", "a SAS transport file"
R_DATA = "an R data file"
JSON_LINES, JSON_ARRAY = "JSON Lines", "a JSON array"

CONTROL = rb"[\x00-\x08\x0b\x0c\x0e-\x1f]"  # What tells a signature from a column's name.
SAS_START = rb"\x00{12}\xc2\xea\x81"
# The versions of the format, of the R that wrote it, and of the oldest R that reads it.
R_AS_TEXT = rb"A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\s"
BINARY = {
    PARQUET: rb"PAR1.?" + CONTROL,
    ARROW: rb"ARROW1\x00|FEA1.{0,3}" + CONTROL + rb"|\xff{4}",
    WORKBOOK: rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    STATA: rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    SPSS: rb"\$FL[23].{60,64}" + CONTROL,
    SAS: SAS_START + rb"\x60",
    SAS_TRANSPORT: rb"HEADER RECORD\*{7}LIB",
    R_DATA: rb"(RD[XBA][23]\n)?(X\n\x00{3}[\x02\x03]|B\n[\x02\x03]\x00{3}|%b)" % R_AS_TEXT,
}
# JSON after a comment or a code fence is still JSON, so that its error names that line.
TEXT = {
    JSON_LINES: rb'((#|//|```)[^\n]*\n)*\s*\{\s*(\}|"([^"\\]|\\.)*"\s*:)',
    JSON_ARRAY: rb'\s*\[\s*\{\s*"',
}
BINARY_ENDING = re.compile(
    r"(?i)\.(xls[xmb]?|ods|dta|z?sav|sas7bdat|xpt|rd(s|a|ata)|parquet|feather|arrow)$"
)
UNREADABLE = {
    "a drrf model, not data. Check the order of the arguments": rb"\x89DRRF",
    "encrypted. Save a copy with no password": rb"PARE.{0,64}" + CONTROL + rb"|.{8}ENCRYPTEDSAV",
    "a SAS catalog. Name the .sas7bdat file beside it": SAS_START + rb"\x63",
    "from SAS's PROC CPORT. Export it with the XPORT engine": rb"\*\*COMPRESSED\*\*",
    "an SPSS portable file. Save it as .sav": rb".{0,200}SPSS PORT FILE",
    "a web page or XML. Save it as .xlsx or CSV": (
        rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype html|html[ >]|table[ >]))"
    ),
}


def first_match(signatures: dict[str, bytes], head: bytes) -> str | None:
    return next((kind for kind, start in signatures.items() if re.match(start, head, re.S)), None)


def binary_format(head: bytes, label: str) -> str | None:
    """Return the format, or None for what may be text. One that we cannot read is refused."""
    kind = first_match(BINARY, head)
    if not kind and (problem := first_match(UNREADABLE, head)):
        raise InputError(f"{label} is {problem}.")
    return kind


def check_is_text(head: bytes, label: str) -> None:
    """Refuse binary data under a format's name as damaged, and not as in an odd encoding."""
    ending, head = BINARY_ENDING.search(label), head[:HEAD_BYTES]
    if ending and re.search(CONTROL, head) and detect_encoding(head) in ("utf_8", "cp1252"):
        raise InputError(
            f"{label} does not start as a {ending[0]} file does, so it is damaged or encrypted. "
            "Copy or save it again."
        )


def json_format(head: bytes) -> str | None:
    """Return the kind of JSON, if any, that a text in UTF-8 starts as."""
    return first_match(TEXT, head[:HEAD_BYTES])
