"""Cutting delimited text into blocks of whole records, with their quotes in the standard form.

No pattern here is possessive, since those go wrong on Python 3.11.0 to 3.11.4. Each can match a
text in only one way, so none backtracks far.
"""

import re
from collections.abc import Iterator

from drrf_cli.files.sheet import Reading
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce
from drrf_cli.wording import quote

LINE_REMEDY = "Check its line ends, and look for a quote that is never closed."
# A quoted field in which a quote is doubled, as is standard, or follows a backslash, as Spark's.
DOUBLED = rb'"[^"]*(?:""[^"]*)*"(?!")'
BACKSLASHED = rb'"[^"\\]*(?:\\[\s\S][^"\\]*)*"'
OPEN_QUOTE_BYTES = 2**20  # A quote that stays open for longer is taken to be misread.
LINE_END = re.compile(rb"[\r\n]+")


class Quoting:
    """How a text quotes its fields, as far as it has shown."""

    def __init__(self, delimiter: str, width: int) -> None:
        self.delimiter, self.width = delimiter.encode(), width
        self.inside = rb"[^%b\r\n]" % re.escape(self.delimiter)  # A character within a field.
        self.field = DOUBLED

    def whole_records(self, text: bytes, stop: int) -> int:
        """Where the last whole record ends. A quote within a field is an ordinary character."""
        if b'"' not in text:
            return max(text.rfind(b"\n", 0, stop), text.rfind(b"\r", 0, stop)) + 1
        quoted = rb'(?<!%b)%b|(?<=%b)"' % (self.inside, self.field, self.inside)
        return records_end(quoted, text, stop)

    def shows_backslashes(self, text: bytes, stop: int, ended: bool) -> bool:
        """Whether more of it is flawless with Spark's quotes than with standard ones."""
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
        """Tab-separated text is often not quoted at all, and then a cell may start with a quote.

        That is so where every line is a full row by itself. The last whole line is left alone,
        as it could begin a cell of several lines. Gives the text, and where to cut it at most.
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
    """Where the first record begins that is not whole, with quotes only as `quoted` allows."""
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
