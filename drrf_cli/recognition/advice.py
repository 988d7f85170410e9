"""Remedies that turn a command into that of another design."""

from typing import Any

from drrf_cli.findings import Findings, Remedy
from drrf_cli.specification import Specification, is_experiment


def not_randomised(spec: Specification) -> dict[str, Any]:
    return {"randomised": None, "propensity": None} if is_experiment(spec) else {}


def other_metrics(findings: Findings, kept: list[str]) -> list[str]:
    """The columns that an experiment left out, and that any other design would adjust for."""
    left_out = (found.columns for found in findings if found.code == "metric_left_out")
    return [name for columns in left_out for name in columns if name not in kept]


def redesign(
    spec: Specification, findings: Findings, options: dict[str, Any], spoilers: list[str]
) -> Remedy:
    """`options` give columns their roles, and `spoilers` must not be adjusted for."""
    columns = [value for value in options.values() if isinstance(value, str)]
    excluded = spoilers + other_metrics(findings, columns + spoilers)
    lists = {name: columns for name in ("exclude", "controls") if getattr(spec, name) is not None}
    return Remedy(
        set=not_randomised(spec) | options,
        add={"exclude": excluded} if excluded else {},
        drop=lists | ({"targets": [options["unit"]]} if "unit" in options else {}),
    )
