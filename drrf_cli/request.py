"""Whether a request for a fit is valid, and reading the table that it names."""

import os
from contextlib import ExitStack
from typing import Any

from drrf_cli.columns.role_columns import with_derived
from drrf_cli.columns.roles import plain_names
from drrf_cli.files.reading import read_whole
from drrf_cli.files.row_filter import RowFilter
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.stored import StoredTable, open_table
from drrf_cli.files.variety import check_width
from drrf_cli.findings import InputError
from drrf_cli.shards import dealing
from drrf_cli.specification import Runtime, Specification, as_list, flag
from drrf_cli.studies.catalogue import choose
from drrf_cli.studies.encoding import find_roles


def check_request(spec: Specification, runtime: Runtime) -> None:
    choose(spec, bool(runtime.moment))
    if spec.zero_missing and spec.attrition:
        raise InputError(
            "--zero-missing leaves no blank outcome for --attrition. Drop one of them."
        )
    if spec.method == "auto":
        return
    if not spec.targets:
        raise InputError(f"--method {spec.method} grows its forests on the targets. Add --target.")
    if runtime.outcome_model is not None:
        raise InputError("outcome_model works only with method='auto'.")
    for name in ("randomised", "propensity", "counts"):
        if getattr(spec, name) not in (None, False):
            raise InputError(f"--{name} works only with --method auto.")


def why_in_memory(spec: Specification, runtime: Runtime) -> str:
    """Say what in the request cannot be fitted in shards, if anything."""
    estimand = choose(spec, bool(runtime.moment))
    if estimand.needs_memory:
        return next(flag(name) for name, value in estimand.options.items() if value is not None)
    if spec.method != "auto":
        return f"--method {spec.method}"
    return "a moment" if runtime.moment else "--counts" * (spec.counts is not None)


def derived_targets(spec: Specification, runtime: Runtime) -> tuple[str, ...]:
    return choose(spec, bool(runtime.moment)).traits.derived_targets


def inspected(sheet: Sheet, spec: Specification, runtime: Runtime) -> Sheet:
    """Make room for any derived targets, and refuse a table that is too wide."""
    sheet = with_derived(sheet, spec, derived_targets(spec, runtime))
    roles = find_roles(sheet, spec, runtime)
    check_width(sheet, roles.targets + roles.controls)
    return sheet


def kept_rows(sheet: Sheet, spec: Specification, runtime: Runtime) -> Sheet:
    keep = RowFilter(as_list(spec.where))
    sheet = keep(inspected(sheet, spec, runtime))
    keep.report(sheet.reading)
    return sheet


def read_table(
    spec: Specification, runtime: Runtime, data: Any, reading: Reading, cleanup: ExitStack
) -> Sheet | StoredTable:
    """Read the table, but leave a large file on disk if it can be fitted in shards."""
    wanted, reason = [*plain_names(spec.outcome), spec.treatment], why_in_memory(spec, runtime)

    def inspect(first: Sheet) -> None:
        inspected(first, spec, runtime)

    def stays_on_disk(rows: int, columns: int) -> bool:
        if (is_large := dealing.is_large(rows, columns)) and reason:
            reading.findings.notice(
                "needs_memory",
                f"A fit with {reason} cannot be divided into shards, so this machine holds all of "
                f"{reading.label} in memory. If that runs out, fit on a sample of whole units.",
            )
        return is_large and not reason

    if not isinstance(data, str | os.PathLike):
        return kept_rows(read_whole(data, wanted, reading), spec, runtime)
    keep = RowFilter(as_list(spec.where))
    table = open_table(os.fspath(data), wanted, reading, stays_on_disk, cleanup, inspect, keep)
    keep.report(table.reading)
    return (
        with_derived(table, spec, derived_targets(spec, runtime))
        if isinstance(table, Sheet)
        else table
    )
