"""From a path or standard input to bytes: decompressed and, for text, in UTF-8."""

import codecs
import sys
from collections.abc import Iterator
from itertools import chain
from typing import Any, BinaryIO

import pyarrow as pa

from drrf_cli.files.scratch import cause_of
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import InputError
from drrf_cli.wording import quote

BLOCK = 2 * 2**20  # Larger blocks cost memory, and smaller ones the overhead of each call.
COMPRESSIONS = {b"\x1f\x8b": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
# A skippable frame, with which pzstd starts a file.
COMPRESSIONS |= {bytes([first]) + b"\x2a\x4d\x18": "zstd" for first in range(0x50, 0x60)}
COMPRESSIONS |= {b"\xfd7zXZ\0": "xz"} | {b"BZh%d1AY&SY" % size: "bz2" for size in range(1, 10)}
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Rewound:
    """A stream with the bytes that were already taken from it put back in front."""

    closed = False

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self.head, self.rest = head, rest

    def read(self, size: int) -> bytes:
        taken, self.head = self.head[:size], self.head[size:]
        return taken or self.rest.read(size)

    def close(self) -> None:
        self.closed = True


def input_label(path: str) -> str:
    return "standard input" if path == "-" else path


def open_input(path: str) -> BinaryIO:
    if path == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("Nothing is piped to standard input. Pipe data in, or name a file.")
        return open(sys.stdin.fileno(), "rb", closefd=False)
    try:
        return open(path, "rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def unpacked(stream: Any, codec: str) -> Any:
    if codec == "xz":  # Which Arrow lacks, and R's packages use.
        import lzma

        return lzma.LZMAFile(stream)
    return pa.CompressedInputStream(pa.PythonFile(stream, "r"), codec)


def byte_blocks(head: bytes, stream: BinaryIO, label: str) -> Iterator[bytes]:
    """The whole input in blocks. Compression is known by its first bytes, not by a name."""
    codec = next((name for magic, name in COMPRESSIONS.items() if head.startswith(magic)), None)
    try:
        if codec:
            stream, head = unpacked(Rewound(head, stream), codec), b""
        while block := head + stream.read(BLOCK):
            yield block
            head = b""
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # Each library has its own type for damage.
        cause = f"its {codec} data is damaged or cut short" if codec else cause_of(error)
        raise InputError(f"Cannot read {label}: {cause}.") from error


def check_encoding(encoding: str | None) -> None:
    try:
        b"a".decode(encoding or "utf-8", "ignore")
    except (LookupError, ValueError) as error:
        raise InputError(f"--encoding {quote(encoding)} is not a known text encoding.") from error


def guess_encoding(head: bytes) -> str | None:
    """A wide encoding, from a byte-order mark or from where the zero bytes fall."""
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[:1000:2], head[1:1000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def is_mostly_utf8(block: bytes) -> bool:
    """Then a bad byte is damage, and not a sign of another encoding."""
    text = block.decode(errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid >= invalid


def utf8_blocks(blocks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    """Recode as UTF-8. Unmarked text is UTF-8, or Windows-1252 if it cannot be."""
    head = next(blocks, b"")
    stated = reading.encoding or guess_encoding(head)
    decoder = codecs.getincrementaldecoder(stated or "utf-8")()
    open_to_change, lines = not stated, 1
    for block, is_last in chain(((block, False) for block in chain([head], blocks)), [(b"", True)]):
        pending = decoder.getstate()[0]
        try:
            try:
                text = decoder.decode(block, is_last)
            except UnicodeDecodeError:
                if not open_to_change or is_mostly_utf8(pending + block):
                    raise
                decoder = codecs.getincrementaldecoder("cp1252")()
                text = decoder.decode(pending + block)
                reading.findings.notice(
                    "encoding_guessed",
                    f"{reading.label} is not UTF-8, so it was read as Windows-1252. "
                    "If its letters come out wrong, give --encoding.",
                )
        except UnicodeError as error:
            line = lines + block.count(b"\n", 0, getattr(error, "start", 0))
            raise InputError(
                f"{reading.label} is not valid {stated or 'UTF-8 or Windows-1252'} text near line "
                f"{line:,}. Name its encoding with --encoding."
            ) from error
        if "\0" in text:
            raise InputError(f"{reading.label} holds zero bytes, so it is not a table as text.")
        open_to_change &= text.isascii()
        lines += text.count("\n")
        yield (text.removeprefix("\ufeff") if block is head else text).encode(errors="replace")
