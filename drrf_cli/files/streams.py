"""From a path or standard input to bytes: decompressed and, for text, in UTF-8."""

import codecs
import math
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
ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
CONTROLS = bytes({*range(32)} - {*b"\t\r\n"})


class Rewound:
    """This stream has the bytes that were already taken from it put back in front."""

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
    """Yield the whole input in blocks. Compression is known by its first bytes, not by a name."""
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


def is_mostly_utf8(sample: bytes) -> bool:
    """Tell whether bad bytes are damage to UTF-8, which Windows-1252 would garble throughout."""
    text = sample.decode(errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid >= invalid


def detect_encoding(sample: bytes) -> str:
    """Of the encodings that fit, return the one whose text has the largest share of plain ASCII.

    The library's own ranking goes by how much a text looks like prose, which a table is not.
    """
    from charset_normalizer import from_bytes

    shares = {"utf_8": 0.0}  # If nothing fits, its decoder names the line at fault.
    for match in from_bytes(sample, cp_isolation=ENCODINGS, threshold=math.inf):
        text = str(match)
        plain = text.encode("ascii", "ignore").translate(None, CONTROLS)
        shares[match.encoding] = len(plain) / (len(text) or 1)
    best = max(shares, key=shares.__getitem__)
    return "utf_8" if best == "cp1252" and is_mostly_utf8(sample) else best


def whole_characters(block: bytes, following: bytes) -> bytes:
    """Extend a block to a place that is between two characters in each of the `ENCODINGS`."""
    both = block + following
    ends = range(len(block) + -len(block) % 4, len(both), 4)
    return both[: next((end for end in ends if both[end - 2 : end].isascii()), None)]


def utf8_blocks(blocks: Iterator[bytes], reading: Reading) -> Iterator[bytes]:
    """Recode text as UTF-8. The first block that is not plain ASCII shows its encoding."""
    label, encoding, lines = reading.label, reading.encoding, 1
    head = block = next(blocks, b"")
    earlier = b""
    while not encoding and block.isascii() and b"\0" not in block:
        yield block
        earlier, lines = block, lines + block.count(b"\n")
        if not (block := next(blocks, b"")):
            return
    following = next(blocks, b"")
    encoding = encoding or detect_encoding(earlier + whole_characters(block, following))
    if encoding == "cp1252" and not reading.encoding:
        reading.findings.notice(
            "encoding_guessed",
            f"{label} is not UTF-8, so it was read as Windows-1252. "
            "If its letters come out wrong, give --encoding.",
        )
    decoder = codecs.getincrementaldecoder(encoding)()
    for piece in chain([block, following], blocks, [b""]):
        try:
            text = decoder.decode(piece, final=not piece)
        except UnicodeError as error:
            line = lines + piece.count(b"\n", 0, getattr(error, "start", 0))
            raise InputError(
                f"{label} is not valid {reading.encoding or 'Unicode or Windows-1252'} text near "
                f"line {line:,}. Name its encoding with --encoding."
            ) from error
        if "\0" in text:
            raise InputError(f"{label} holds zero bytes, so it is not a table as text.")
        lines += text.count("\n")
        yield (text.removeprefix("\ufeff") if piece is head else text).encode(errors="replace")
