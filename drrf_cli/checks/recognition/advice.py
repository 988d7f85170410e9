"""Remedies that turn a command into that of another design."""

from typing import Any

from drrf_cli.findings import Remedy
from drrf_cli.specification import Specification


def redesign(spec: Specification, options: dict[str, Any], spoilers: list[str]) -> Remedy:
    """Into a panel or a cutoff. `options` give columns their roles, and `spoilers` must not be
    adjusted for."""
    columns = [value for value in options.values() if isinstance(value, str)]
    return Remedy(
        set={"randomised": None, "propensity": None} | options,
        add={"exclude": spoilers} if spoilers and spec.controls is not None else {},
        drop={"exclude": columns, "controls": columns}
        | ({"targets": [options["unit"]]} if "unit" in options else {}),
    )
