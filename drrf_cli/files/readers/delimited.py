"""Delimited text: its delimiter and header, then blocks of whole records, with every cell as text.

No pattern here is possessive, since those go wrong on Python 3.11.0 to 3.11.4. Each can match a
text in only one way, so none backtracks far.
"""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.sheet import Reading, Sheet, fold
from drrf_cli.findings import InputError
from drrf_cli.limits import LIMITS, enforce, enforce_columns
from drrf_cli.wording import counted, quote

DELIMITERS = ",;\t|"
MAX_TITLE_LINES = 30
SAMPLE_ROWS = 60  # Below a possible header, to see whether they fit it.
MOST_FIT = 0.75  # The share of them that must, which leaves room for a few bad rows.

LINE_REMEDY = "Check its line ends, and look for a quote that is never closed."
# A quoted field in which a quote is doubled, as is standard, or follows a backslash, as Spark's.
DOUBLED = rb'"[^"]*(?:""[^"]*)*"(?!")'
BACKSLASHED = rb'"[^"\\]*(?:\\[\s\S][^"\\]*)*"'
OPEN_QUOTE_BYTES = 2**20  # A quote that stays open for longer is taken to be misread.
LINE_END = re.compile(rb"[\r\n]+")

LEAST_LINES = 4  # To judge the dialect by, where lines are as long as a block.
# Each column of each block has a fixed cost. So that it stays small, wide tables get larger blocks.
BYTES_PER_COLUMN = 2000


class Merit(NamedTuple):
    """These make a line the header, from the weightiest down."""

    known_names: int
    half_fit: bool
    is_split: bool
    most_fit: bool
    earliness: int
    width: int


@dataclass
class Dialect:
    delimiter: str
    spellings: list[str]  # Of the names, with any spaces around them.
    title_lines: int
    header_end: int  # The offset, in characters, of the first row of data.
    merit: Merit

    @cached_property
    def names(self) -> list[str]:
        return [name.strip() for name in self.spellings]


def squeezed(text: bytes) -> bytes:
    """Return aligned columns with one space between them, and none at the ends of a line."""
    if b'"' not in text:
        return b"\n".join(b" ".join(line.split()) for line in text.splitlines()) + b"\n"
    text = re.sub(rb'("[^"]*")|[ \t]+', lambda match: match[1] or b" ", text)
    return re.sub(rb'("[^"]*")| ?([\r\n]) ?|^ ', rb"\1\2", text)


def first_records(text: str, delimiter: str) -> list[tuple[list[str], int]]:
    """Return the first records, each with the offset of its end."""
    stream = io.StringIO(text, newline="")
    reader = csv.reader(iter(stream.readline, ""), delimiter=delimiter)
    return [(record, stream.tell()) for record in islice(reader, MAX_TITLE_LINES + SAMPLE_ROWS)]


def fit_names(names: list[str], rows: list[list[str]], row_names_likely: bool) -> list[str]:
    """Add the name that is absent over R's row names, or after a delimiter that ends each row."""
    if len(names) > 1 and rows and all(len(row) == len(names) + 1 for row in rows):
        if not any(row[-1].strip() for row in rows):
            return [*names, ""]
        if row_names_likely and len({row[0] for row in rows}) == len(rows):
            return ["", *names]
    return names


def unpadded(record: list[str]) -> list[str]:
    return [cell for cell in record if cell.strip()]


def count_known(record: list[str], wanted: set[str]) -> int:
    line = fold(",".join(record))  # This spares folding each cell of a row of numbers.
    return len(wanted.intersection(map(fold, record))) if any(n in line for n in wanted) else 0


def candidates(text: str, delimiter: str, wanted: set[str]) -> list[Dialect]:
    records = first_records(text, delimiter)
    filled = [(record, end) for record, end in records if any(cell.strip() for cell in record)]
    dialects = []
    for line, (record, end) in enumerate(filled[:MAX_TITLE_LINES]):
        known = count_known(record, wanted)
        if line and not known and (len(record) < 2 or len(record) == len(filled[line - 1][0])):
            continue
        rows = [row for row, _ in filled[line + 1 :]]
        if delimiter == " " and any(len(row) != len(record) for row in rows):
            record = unpadded(record)
            rows = [row if len(row) == len(record) else unpadded(row) for row in rows]
        names = fit_names(record, rows, delimiter != "," or text[end : end + 1] == '"')
        fitting = sum(len(row) == len(names) for row in rows) / len(rows) if rows else MOST_FIT
        merit = Merit(known, fitting >= 0.5, len(names) > 1, fitting >= MOST_FIT, -line, len(names))
        dialects.append(Dialect(delimiter, names, line, end, merit))
    return dialects


def spaces_if_better(best: Dialect, spaced: list[Dialect]) -> Dialect:
    """Split by spaces only on good evidence, since they also occur in names and titles."""
    fitting = [dialect for dialect in spaced if dialect.merit.most_fit and dialect.merit.is_split]
    other = max(fitting, key=lambda dialect: dialect.merit, default=best)
    has_nothing = not (best.merit.known_names or best.merit.is_split)
    return other if has_nothing or other.merit.known_names > best.merit.known_names else best


def find_dialect(text: str, wanted: Sequence[str], reading: Reading) -> Dialect:
    """Choose the delimiter and header that give most wanted columns, and fit the rows below."""
    csv.field_size_limit(2 * LIMITS["bytes in a line"])
    folded = set(map(fold, wanted))
    delimiters = reading.delimiter or DELIMITERS
    absent = [delimiter for delimiter in delimiters if delimiter not in text]  # These read alike.
    options = [
        dialect
        for delimiter in delimiters
        if delimiter not in absent[1:]
        for dialect in candidates(text, delimiter, folded)
    ]
    if not options:
        raise InputError(f"{reading.label} is empty. It needs a header and rows of data.")
    best = max(options, key=lambda dialect: dialect.merit)
    if not reading.delimiter and best.merit.known_names < max(1, len(folded)):
        best = spaces_if_better(best, candidates(text, " ", folded))
    enforce_columns(len(best.names), reading.label)
    return best


class Quoting:
    """A text shows how it quotes its fields only as it is read."""

    def __init__(self, delimiter: str, width: int) -> None:
        self.delimiter, self.width = delimiter.encode(), width
        self.inside = rb"[^%b\r\n]" % re.escape(self.delimiter)  # A character within a field.
        self.field = DOUBLED

    def whole_records(self, text: bytes, stop: int) -> int:
        """Return where the last whole record ends. A quote within a field is ordinary text."""
        if b'"' not in text:
            return max(text.rfind(b"\n", 0, stop), text.rfind(b"\r", 0, stop)) + 1
        quoted = rb'(?<!%b)%b|(?<=%b)"' % (self.inside, self.field, self.inside)
        return records_end(quoted, text, stop)

    def shows_backslashes(self, text: bytes, stop: int, ended: bool) -> bool:
        """Say whether more text is flawless with Spark's quotes than with standard ones."""
        if self.field == BACKSLASHED or b'\\"' not in text:
            return False
        standard, sparks = (
            records_end(rb"(?<!%b)%b(?!%b)" % (self.inside, field, self.inside), text, stop)
            for field in (DOUBLED, BACKSLASHED)
        )
        may_yet_close = not ended and self.whole_records(text, stop) == standard
        return sparks > standard and (not may_yet_close or stop - standard > OPEN_QUOTE_BYTES)

    def standard(self, records: bytes) -> bytes:
        if self.field == DOUBLED:
            return records

        def unescaped(field: re.Match[bytes]) -> bytes:
            return re.sub(rb'\\([\\"])', lambda m: m[1].replace(b'"', b'""'), field[0])

        return re.sub(rb"(?<!%b)%b" % (self.inside, BACKSLASHED), unescaped, records)

    def with_lone_quotes_quoted(self, text: bytes, stop: int, ended: bool) -> tuple[bytes, int]:
        """Quote the cells that start with a lone quote, in tab-separated text that has no quoting.

        That is so where every line is a full row by itself. The last whole line is left alone,
        as it could begin a cell of several lines. Return the text, and where to cut it at most.
        """
        lone = rb'"(?<![^\t\r\n]")[^"\t\r\n]*(?:""[^"\t\r\n]*)*(?=[\t\r\n])'
        is_plain_tsv = self.delimiter == b"\t" and self.width > 1 and self.field == DOUBLED
        if not (is_plain_tsv and re.search(lone, text)):
            return text, stop
        *lines, partial = LINE_END.split(text[:stop])
        if any(line and line.count(b"\t") != self.width - 1 for line in lines):
            return text, stop
        end = stop
        if not ended:
            before = text[: stop - len(partial)].rstrip(b"\r\n")
            end = max(before.rfind(b"\n"), before.rfind(b"\r")) + 1
        mended = re.sub(lone, lambda cell: b'"%b"' % cell[0].replace(b'"', b'""'), text[:end])
        return mended + text[end:], len(mended)


def records_end(quoted: bytes, text: bytes, stop: int) -> int:
    """Return where the whole records end, with quotes only as `quoted` allows."""
    record = re.compile(rb'[^"\r\n]*(?:(?:%b)[^"\r\n]*)*[\r\n]' % quoted)
    end = 0
    while match := record.match(text, end, stop):
        end = match.end()
    return end


def record_blocks(
    blocks: Iterator[bytes], delimiter: str, width: int, reading: Reading
) -> Iterator[bytes]:
    """Cut the stream at line ends that lie outside quotes."""
    quoting, label, rest, ended = Quoting(delimiter, width), reading.label, b"", False
    while not ended:
        block = next(blocks, None)
        ended = block is None
        if block is None:
            rest = rest.rstrip(b"\r\n\x1a")
            rest += b"\n" * bool(rest)
            stop = len(rest)
        else:
            rest += block
            # Blank lines at the end are held back: at the end of the file they are not rows.
            stop = len(rest.rstrip(b"\r\n"))
        if b'"' in rest:
            if quoting.shows_backslashes(rest, stop, ended):
                quoting.field = BACKSLASHED
                reading.findings.notice(
                    "read_as_quotes", f'In {label}, \\" was read as a quote, as Spark writes it.'
                )
            rest, stop = quoting.with_lone_quotes_quoted(rest, stop, ended)
        end = quoting.whole_records(rest, stop)
        whole, rest = rest[:end], rest[end:]
        enforce("bytes in a line", len(rest), f"A line of {label}", LINE_REMEDY)
        if ended and rest:
            start = quote(rest[:80].rstrip().decode(errors="replace"))
            raise InputError(f"{label} has a quote that is never closed, in the row {start}.")
        if whole:
            yield quoting.standard(whole)


def joined(blocks: Iterator[bytes], least: int) -> Iterator[bytes]:
    held: list[bytes] = []
    for block in blocks:
        held.append(block)
        if sum(map(len, held)) >= least:
            yield b"".join(held)
            held.clear()
    if held:
        yield b"".join(held)


def parse_block(block: bytes, dialect: Dialect, label: str, rows_before: int) -> pa.Table:
    width = len(dialect.names)
    ragged = []

    def on_ragged(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.replace(dialect.delimiter, "").strip():
            ragged.append(row)
            return "error"
        return "skip"

    keys = [str(i) for i in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(block),
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=len(block) + 1, column_names=keys
            ),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=width > 1,  # In a single column, an empty line is a blank cell.
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
        ).rename_columns(dialect.names)
    except pa.ArrowInvalid as error:
        if not ragged:
            raise InputError(f"Cannot read {label} as delimited text: {error}") from error
        if dialect.delimiter == " " and (tight := squeezed(block)) != block:
            return parse_block(tight, dialect, label, rows_before)
        row = ragged[0]
        raise InputError(
            f"{label}, row {rows_before + row.number}: {counted(row.actual_columns, 'field')} "
            f"where the header has {width}, in {quote(row.text)}. Mend the row, or give "
            f"--delimiter if the fields are not split by {quote(dialect.delimiter)}."
        ) from error


def empty_rows(table: pa.Table) -> Array:
    empty = np.full(len(table), table.num_columns > 1)
    for column in table.itercolumns():
        if not empty.any():
            break
        empty &= arrow.is_among(arrow.call("ascii_trim_whitespace", arrow.plain(column)), [""])
    return empty


def check_merged_rows(sheet: Sheet, delimiter: str) -> None:
    """Refuse a quoted cell whose lines would be full rows if its quotes were ordinary text."""
    last = len(sheet.names) - 1
    for column, cells in enumerate(sheet.table.columns if last else ()):
        cells = arrow.plain(cells)
        if delimiter.encode() not in arrow.text_bytes(cells):
            continue
        for index in np.flatnonzero(arrow.matches(cells, r"[\r\n]")).tolist():
            text = cells[index].as_py()
            lines = re.split(r"[\r\n]+", text.replace(", ", " "))  # Such a comma is prose.
            counts = [line.count(delimiter) for line in lines]
            if '"' not in text and counts == [last - column, *[last] * (len(lines) - 2), column]:
                problem = (
                    "runs over several lines, which may be rows that a stray quote has joined. "
                    "If so, remove that quote."
                )
                sheet.reading.findings.report(
                    "stray_quote", str(sheet.error(column, index, lines[0], problem))
                )
                return


def read_delimited(
    blocks: Iterator[bytes], wanted: Sequence[str], reading: Reading
) -> Iterator[Sheet]:
    """Yield at least one sheet, which has no rows if the file has only a header."""
    label, head = reading.label, next(blocks)
    for block in blocks:
        head += block
        if (
            head.count(b"\n") + head.count(b"\r") > LEAST_LINES
            or len(head) > LIMITS["bytes in a line"]
        ):
            break
    line_end = re.search(rb"[\r\n]|\Z", head).start()  # type: ignore[union-attr]
    enforce("bytes in a line", line_end, f"A line of {label}", LINE_REMEDY)
    text = head.decode()
    dialect = find_dialect(text, wanted, reading)
    reading.typed, reading.delimiter = False, dialect.delimiter
    reading.spellings = {name.strip(): name for name in dialect.spellings if name != name.strip()}
    reading.note_titles(dialect.title_lines)

    body = chain([text[dialect.header_end :].encode()], blocks)
    seen = 0
    records = record_blocks(body, dialect.delimiter, len(dialect.names), reading)
    for block in joined(records, BYTES_PER_COLUMN * len(dialect.names)):
        table = parse_block(block, dialect, label, seen)
        rows = seen + 1 + np.arange(len(table))
        seen += len(table)
        if b'"' in block and len(table) < block.count(b"\n" if b"\n" in block else b"\r"):
            check_merged_rows(Sheet(table, rows, reading), dialect.delimiter)
        empty = empty_rows(table)
        if empty.any():
            reading.note_empty_rows()
            table, rows = arrow.take(table, np.flatnonzero(~empty)), rows[~empty]
        yield Sheet(table, rows, reading)
    if not seen:
        columns = [arrow.texts([])] * len(dialect.names)
        yield Sheet(pa.Table.from_arrays(columns, dialect.names), np.arange(0), reading)
