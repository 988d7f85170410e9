"""A prefix, a JSON header, then plain arrays: the bytes of a model file, in every format."""

import json
import math
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.files.destinations import Destination
from drrf_cli.findings import InputError
from drrf_cli.limits import enforce
from drrf_cli.model.migrations import MIGRATIONS, Arrays, Header, migrate
from drrf_cli.model.validation import require, restore

MAGIC = b"\x89DRRF\r\n\x1a"
FORMAT_VERSION = len(MIGRATIONS) + 1
# Magic, format version, header length, body length, and the CRC-32 of the header and of the body.
PREFIX = struct.Struct("<8sIIQII")
ALIGNMENT = 8
MAX_HEADER = 2**28
SIZE_REMEDY = "Fit with fewer rows or --trees, or a larger --min-leaf."
TYPES = ("<f8", "<i8", "<i4", "<u2", "|u1")
PROBES = 16  # Values by which arrays are told apart, before they are compared in full.


def write_container(header: Header, arrays: Arrays, destination: Destination) -> None:
    """Write a model file. Equal arrays, such as the weights of all the scores, are written once."""
    index, pieces, offset, checksum = {}, [], 0, 0
    written: dict[tuple, list[tuple[Array, int]]] = {}
    for name, array in arrays.items():
        data = array.ravel().view(np.uint8)
        probe = array.ravel()[:: 1 + array.size // PROBES].tobytes()
        alike = written.setdefault((len(data), probe), [])
        place = next((at for other, at in alike if np.array_equal(other, data)), None)
        if place is None:
            alike.append((data, place := offset))
            for piece in (data.data, bytes(-len(data) % ALIGNMENT)):
                pieces.append(piece)
                offset += len(piece)
                checksum = zlib.crc32(piece, checksum)
        index[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": place}
    text = json.dumps(header | {"arrays": index}, allow_nan=False).encode()
    text += b" " * (-len(text) % ALIGNMENT)
    enforce("bytes in a model", len(text) + offset, "The model", SIZE_REMEDY)
    prefix = PREFIX.pack(MAGIC, FORMAT_VERSION, len(text), offset, zlib.crc32(text), checksum)
    for piece in (prefix, text, *pieces):
        destination.write(piece)  # type: ignore[arg-type]


def locate(name: str, entry: dict[str, Any], body: Array) -> Array:
    shape, offset = restore(list[int], entry["shape"]), restore(int, entry["offset"])
    require(entry["dtype"] in TYPES, f"the array {name} is misdescribed")
    end = offset + math.prod(shape) * np.dtype(entry["dtype"]).itemsize
    fits = min(shape, default=0) >= 0 and 0 <= offset <= end <= len(body)
    require(fits and offset % ALIGNMENT == 0, f"the array {name} is misdescribed")
    return body[offset:end].view(entry["dtype"]).reshape(shape)


def read_container(stream: BinaryIO, label: str) -> tuple[Header, Arrays]:
    """Read a model file, and bring it to the current format."""
    prefix = stream.read(PREFIX.size)
    if not prefix or not MAGIC.startswith(prefix[: len(MAGIC)]):
        raise InputError(
            f"{label} is not a drrf model. Give the file that `drrf fit` wrote, before the data."
        )
    require(len(prefix) == PREFIX.size, "it is cut short")
    _, version, header_size, body_size, header_sum, body_sum = PREFIX.unpack(prefix)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{label} has model format {version}, which is newer than this drrf reads "
            f"({FORMAT_VERSION}). Upgrade drrf, or fit again."
        )
    require(version > 0 and header_size <= MAX_HEADER, "its prefix is invalid")
    enforce("bytes in a model", header_size + body_size, label, "It may be damaged; fit again.")
    header, body = stream.read(header_size), np.empty(body_size, np.uint8)
    filled = stream.readinto(body.data)  # type: ignore[attr-defined]
    require(len(header) == header_size and filled == body_size, "it is cut short")
    require(not stream.read(1), "it has extra bytes at its end")
    require(
        (zlib.crc32(header), zlib.crc32(body.data)) == (header_sum, body_sum),
        "a checksum does not match",
    )
    content = json.loads(header)
    entries = restore(dict, content["arrays"])
    arrays = {name: locate(name, entry, body) for name, entry in entries.items()}
    migrate(content, arrays, version)
    return content, arrays
