import json
import tempfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from helpers import RELEASED
from hypothesis import given, settings
from hypothesis import strategies as st

from drrf_cli import DRRF
from drrf_cli.model.container import FORMAT_VERSION, MAGIC, PREFIX


def saved_again(path):
    """In the current format."""
    with tempfile.TemporaryDirectory() as folder:
        DRRF.load(path).save(again := Path(folder, "again.drrf"))
        return again.read_bytes()


MODELS = RELEASED / "format-2"
QUERY = MODELS / "query.csv"
SAVED = saved_again(MODELS / "arms-void-groups.drrf")
HEADER_END = PREFIX.size + PREFIX.unpack_from(SAVED)[2]
HEADER, BODY = json.loads(SAVED[PREFIX.size : HEADER_END]), SAVED[HEADER_END:]


def sealed(header=HEADER, body=BODY, version=FORMAT_VERSION):
    """A file whose checksums are right, whatever it holds."""
    text = json.dumps(header).encode()
    return (
        PREFIX.pack(MAGIC, version, len(text), len(body), zlib.crc32(text), zlib.crc32(body))
        + text
        + body
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (SAVED[:10], "cut short"),
        (SAVED[:-1], "cut short"),
        (SAVED + b"\n", "extra bytes"),
        (SAVED[:-9] + b"\x01" + SAVED[-8:], "checksum"),
        (b"", "not a drrf model"),
        (sealed(version=FORMAT_VERSION + 1), "newer"),
        (sealed(header=[]), "header is invalid"),
        (PREFIX.pack(MAGIC, 1, 8, 2**50, 0, 0), "limit of"),
    ],
    ids=range(8),
)
def test_a_damaged_or_newer_model_is_refused(drrf, content, cause):
    Path("bad.drrf").write_bytes(content)
    assert drrf("predict", "bad.drrf", QUERY).refused("bad.drrf", cause)


@settings(max_examples=60)
@given(st.integers(0, len(SAVED) - 1) | st.integers(0, 40), st.integers(1, 255))
def test_any_changed_byte_is_noticed(drrf, place, change):
    Path("bad.drrf").write_bytes(
        SAVED[:place] + bytes([SAVED[place] ^ change]) + SAVED[place + 1 :]
    )
    assert drrf("predict", "bad.drrf", QUERY).refused()


def answers_or_refuses(drrf, content):
    Path("odd.drrf").write_bytes(content)
    for call in (("ci", QUERY, "--uniform"), ("explain", QUERY), ("scores",)):
        outcome = drrf(call[0], "odd.drrf", *call[1:])
        if outcome.code:
            return outcome.refused()
    return True


@settings(max_examples=150)
@given(
    st.sampled_from(sorted(HEADER["arrays"])),
    st.integers(0, 10**6),
    st.sampled_from([-1, 0, 1, 2, 3, 70, 65535, 2**31 - 1, np.nan, np.inf, 1e300]),
)
def test_a_changed_array_with_valid_checksums_never_crashes(drrf, name, place, value):
    entry, body = HEADER["arrays"][name], bytearray(BODY)
    array = np.frombuffer(body, entry["dtype"], int(np.prod(entry["shape"])), entry["offset"])
    if array.size:
        with np.errstate(invalid="ignore"):
            array[place % array.size] = np.array(value).astype(array.dtype)
    assert answers_or_refuses(drrf, sealed(body=bytes(body)))


@settings(max_examples=150)
@given(
    st.data(),
    st.sampled_from(
        [None, -1, 0, 1, 8, 10**30, 0.5, np.nan, "", "date", "\ud800", [], [0], {}, True]
    ),
)
def test_a_changed_header_with_valid_checksums_never_crashes(drrf, data, value):
    header = holder = json.loads(json.dumps(HEADER))
    while True:
        key = data.draw(
            st.sampled_from(list(holder) if isinstance(holder, dict) else range(len(holder)))
        )
        if not (
            isinstance(holder[key], dict | list)
            and holder[key]
            and data.draw(st.integers(0, 9)) < 9
        ):
            break
        holder = holder[key]
    holder[key] = value
    assert answers_or_refuses(drrf, sealed(header))
