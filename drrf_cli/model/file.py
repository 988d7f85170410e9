"""The model on disk: a prefix, a JSON header, then plain arrays. See docs/model-format.md."""

import json
import math
import struct
import zlib
from dataclasses import asdict, is_dataclass
from types import UnionType
from typing import Any, BinaryIO, get_args, get_origin

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Schema
from drrf_cli.files.destinations import Destination
from drrf_cli.files.streams import input_label, open_input
from drrf_cli.findings import InputError
from drrf_cli.forest.bins import Bins
from drrf_cli.forest.effect import EffectForest
from drrf_cli.forest.forest import Forest, Term
from drrf_cli.forest.trees import Trees
from drrf_cli.limits import enforce
from drrf_cli.model.migrations import MIGRATIONS, migrate
from drrf_cli.model.model import Model, Record, Training
from drrf_cli.model.overlap import Overlap
from drrf_cli.model.validation import Damaged, check_model, require

MAGIC = b"\x89DRRF\r\n\x1a"
FORMAT_VERSION = len(MIGRATIONS) + 1
# Magic, format version, header length, body length, and the CRC-32 of the header and of the body.
PREFIX = struct.Struct("<8sIIQII")
ALIGNMENT = 8
MAX_HEADER = 2**28
SIZE_REMEDY = "Fit with fewer rows or --trees, or a larger --min-leaf."

# Each group's arrays, with their type and number of axes.
LAYOUT: dict[str, dict[str, tuple[str, int]]] = {
    "bins": {
        **dict.fromkeys(("target", "levels", "marks_blank", "blank", "edge_counts"), ("<i4", 1)),
        "edges": ("<f8", 1),
    },
    "trees": {
        **dict.fromkeys(("sizes", "child"), ("<i4", 1)),
        **dict.fromkeys(("column", "cut"), ("<u2", 1)),
        **dict.fromkeys(("value", "cover"), ("<f8", 1)),
        "ranks": ("<u2", 2),
    },
    "term": {
        "columns": ("<i4", 1),
        "starts": ("<i4", 1),
        "positions": ("<f8", 1),
        "heights": ("<f8", 2),
    },
    "bags": {"intercepts": ("<f8", 1)},
    "training": {
        **dict.fromkeys(("rows", "clusters"), ("<i8", 1)),
        **dict.fromkeys(("weights", "treatment"), ("<f8", 1)),
        **dict.fromkeys(("targets", "plug_in", "representer", "residual"), ("<f8", 2)),
        **dict.fromkeys(("treated_representer", "applied", "effect", "std_error"), ("<f8", 2)),
        **dict.fromkeys(("baseline", "numerator", "denominator", "reach", "counts"), ("<f8", 2)),
        "uncompared": ("|u1", 2),
    },
}


def named_arrays(model: Model) -> dict[str, Array]:
    groups: list[tuple[str, str, object]] = [
        ("", "bins", model.bins),
        ("", "training", model.training),
    ]
    for number, effect in enumerate(model.effects):
        for role, forest in (("forest", effect.forest), ("probe", effect.bias)):
            if forest:
                prefix = f"{number}/{role}/"
                groups += [
                    (prefix, "trees", forest.trees),
                    (prefix, "term", forest.term),
                    (prefix, "bags", forest),
                ]
    return {
        f"{prefix}{group}/{name}": np.ascontiguousarray(getattr(holder, name), dtype)
        for prefix, group, holder in groups
        for name, (dtype, _) in LAYOUT[group].items()
    }


def write_model(model: Model, destination: Destination) -> None:
    index, pieces, offset, checksum = {}, [], 0, 0
    for name, array in named_arrays(model).items():
        index[name] = {"dtype": array.dtype.str, "shape": array.shape, "offset": offset}
        for piece in (array.ravel().view(np.uint8).data, bytes(-array.nbytes % ALIGNMENT)):
            pieces.append(piece)
            offset += len(piece)
            checksum = zlib.crc32(piece, checksum)
    effects = [
        {
            "steps": e.forest.steps,
            "inflation": e.inflation,
            "probe": e.bias is not None,
            "shared": e.forest.shared,
            "limit": e.forest.limit,
        }
        for e in model.effects
    ]
    content = {
        "schema": asdict(model.schema),
        "record": asdict(model.record),
        "effects": effects,
        "overlap": model.overlap and asdict(model.overlap),
        "arrays": index,
    }
    header = json.dumps(content, allow_nan=False).encode()
    header += b" " * (-len(header) % ALIGNMENT)
    enforce("bytes in a model", len(header) + offset, "The model", SIZE_REMEDY)
    prefix = PREFIX.pack(MAGIC, FORMAT_VERSION, len(header), offset, zlib.crc32(header), checksum)
    for piece in (prefix, header, *pieces):
        destination.write(piece)  # type: ignore[arg-type]


def restore(kind: Any, value: Any) -> Any:
    """A JSON value as the annotated type, which it must match."""
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return None if value is None else restore(arguments[0], value)
    if isinstance(kind, type) and is_dataclass(kind):
        return kind(
            **{name: restore(hint, value[name]) for name, hint in kind.__annotations__.items()}
        )
    require(type(value) is (origin or kind), "a header field is of the wrong type")
    if origin is list:
        return [restore(arguments[0], item) for item in value]
    if origin is dict:
        return {restore(str, key): restore(arguments[1], item) for key, item in value.items()}
    require(kind is not float or math.isfinite(value), "a header field is not finite")
    return value


def assemble(header: dict[str, Any], body: Array) -> Model:
    def group(kind: str, prefix: str = "") -> dict[str, Array]:
        arrays = {}
        for name, (dtype, axes) in LAYOUT[kind].items():
            entry = header["arrays"][f"{prefix}{kind}/{name}"]
            shape, offset = restore(list[int], entry["shape"]), restore(int, entry["offset"])
            end = offset + math.prod(shape) * np.dtype(dtype).itemsize
            fits = (
                min(shape, default=0) >= 0
                and 0 <= offset <= end <= len(body)
                and offset % ALIGNMENT == 0
            )
            require(
                fits and entry["dtype"] == dtype and len(shape) == axes,
                f"the array {name} is misdescribed",
            )
            arrays[name] = body[offset:end].view(dtype).reshape(shape)
        return arrays

    def forest(prefix: str, steps: int, **others: Any) -> Forest:
        trees = Trees(**group("trees", prefix), levels=bins.levels)
        return Forest(
            trees,
            Term(**group("term", prefix)),
            group("bags", prefix)["intercepts"],
            steps,
            **others,
        )

    bins = Bins(**group("bins"))
    effects = [
        EffectForest(
            forest(
                f"{number}/forest/",
                restore(int, entry["steps"]),
                shared=restore(int, entry["shared"]),
                limit=restore(float | None, entry["limit"]),
            ),
            forest(f"{number}/probe/", 0) if restore(bool, entry["probe"]) else None,
            restore(float, entry["inflation"]),
        )
        for number, entry in enumerate(header["effects"])
    ]
    schema, record = restore(Schema, header["schema"]), restore(Record, header["record"])
    overlap = restore(Overlap | None, header["overlap"])
    return Model(schema, record, bins, effects, Training(**group("training")), overlap)


def read_parts(stream: BinaryIO, label: str) -> tuple[dict[str, Any], Array]:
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
    return migrate(json.loads(header), version), body


def read_model(path: str) -> Model:
    """Load and validate, so that no kernel ever follows an unchecked index."""
    label = input_label(path)
    with open_input(path) as stream:
        try:
            header, body = read_parts(stream, label)
            model = assemble(header, body)
            check_model(model)
        except InputError:
            raise
        except (
            Damaged,
            ValueError,
            LookupError,
            TypeError,
            OverflowError,
            RecursionError,
        ) as error:
            cause = error if isinstance(error, Damaged) else "its header is invalid"
            raise InputError(
                f"The model {label} is damaged: {cause}. Copy it again, or fit again."
            ) from error
    return model
