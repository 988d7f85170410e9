"""Bringing the header of an older model file up to the current format."""

from typing import Any


def add_empty_array(header: dict[str, Any], name: str, dtype: str) -> None:
    rows = header["arrays"]["training/rows"]["shape"][0]
    header["arrays"][name] = {"dtype": dtype, "shape": [0, rows], "offset": 0}


def from_format_1(header: dict[str, Any]) -> None:
    """Format 1 knew nothing of overlap by row, groups or ratios, and kept fewer arrays."""
    header["overlap"] = None
    questions = "instrument event horizon survival before shift propensity counts categorical"
    header["schema"] |= dict.fromkeys(questions.split()) | {"groups": []}
    header["effects"] = [entry | {"shared": 0, "limit": None} for entry in header["effects"]]
    for name in ("applied", "baseline", "numerator", "denominator", "reach", "counts"):
        add_empty_array(header, f"training/{name}", "<f8")
    add_empty_array(header, "training/uncompared", "|u1")


# The step from each format to the next.
MIGRATIONS = [from_format_1]


def migrate(header: dict[str, Any], version: int) -> dict[str, Any]:
    for step in MIGRATIONS[version - 1 :]:
        step(header)
    header["arrays"].setdefault("training/clusters", header["arrays"].get("training/units"))
    return header
