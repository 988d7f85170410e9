"""Bringing the header of an older model file up to the current format."""

from typing import Any


def add_empty_array(header: dict[str, Any], name: str, dtype: str) -> None:
    rows = header["arrays"]["training/rows"]["shape"][0]
    header["arrays"][name] = {"dtype": dtype, "shape": [0, rows], "offset": 0}


def from_format_1(header: dict[str, Any]) -> None:
    """Format 1 knew nothing of overlap by row, or of groups, and kept only the mean Riesz loss."""
    header["overlap"] = None
    header["schema"] |= {"categorical": None, "groups": []}
    header["effects"] = [entry | {"shared": 0, "limit": None} for entry in header["effects"]]
    add_empty_array(header, "training/applied", "<f8")
    add_empty_array(header, "training/uncompared", "|u1")


# The step from each format to the next.
MIGRATIONS = [from_format_1]


def migrate(header: dict[str, Any], version: int) -> dict[str, Any]:
    for step in MIGRATIONS[version - 1 :]:
        step(header)
    return header
