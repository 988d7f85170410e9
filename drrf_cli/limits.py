"""Sizes past which input is refused at once, rather than left to exhaust memory."""

from drrf_cli.findings import InputError

LIMITS = {
    "columns": 20_000,
    "encoded features": 5_000,
    "rows × encoded features": 2_000_000_000,
    "levels": 10_000,
    "arms": 20,
    "periods": 1_000,
    "units × periods": 200_000_000,
    "bytes in a line": 16 * 2**20,
    "bytes in a workbook or JSON array": 2**30,
    "cells in a sheet": 30_000_000,
    "cells in a Stata, SPSS or SAS file": 1_000_000_000,
    "bytes in an R file": 2**31,
    "bytes in a model": 8 * 2**30,
    "trees": 100_000,
}
SIZE_REMEDY = "Use fewer controls, or group the levels of large categories."


def enforce(limit: str, size: int, subject: str, remedy: str) -> None:
    if size > LIMITS[limit]:
        raise InputError(f"{subject} is past the limit of {LIMITS[limit]:,} {limit}. {remedy}")


def enforce_columns(count: int, label: str) -> None:
    enforce("columns", count, label, "Keep only the columns that you need.")


def enforce_features(count: int) -> None:
    enforce("encoded features", count, "The count of covariates and their levels", SIZE_REMEDY)
