"""The way in for a fit. The learners are slow to import, so bad input is refused first."""

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from drrf_cli.arrays import Progress
from drrf_cli.columns.design import Shard
from drrf_cli.columns.outcomes import plain_names
from drrf_cli.columns.posing import with_derived
from drrf_cli.columns.schema import Schema
from drrf_cli.files.reading import read_whole
from drrf_cli.files.row_filter import RowFilter
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.stored import StoredTable, open_table
from drrf_cli.files.variety import check_width
from drrf_cli.findings import Findings, InputError
from drrf_cli.fitting.preparing import build_designs, find_roles
from drrf_cli.fitting.repairing import with_repairs
from drrf_cli.inference.training import Training
from drrf_cli.shards import dealing
from drrf_cli.specification import Runtime, Specification, allowed_by, as_list, checked, flag
from drrf_cli.studies.catalogue import choose
from drrf_cli.workers.threads import Workers

if TYPE_CHECKING:
    from drrf_cli.fitting.stages import Fit
    from drrf_cli.learners.task import Method


@contextmanager
def open_workers(runtime: Runtime, progress: Progress | None) -> Iterator[Workers]:
    if runtime.scheduler is None:
        yield Workers(runtime.jobs, progress)
    else:
        from drrf_cli.workers.dask import cluster_workers

        with cluster_workers(runtime.scheduler, runtime.jobs, progress) as workers:
            yield workers


def why_in_memory(spec: Specification, runtime: Runtime) -> str:
    """What in the request cannot be fitted in shards, if anything."""
    estimand = choose(spec, bool(runtime.moment))
    if estimand.needs_memory:
        return next(flag(name) for name, value in estimand.options.items() if value is not None)
    if spec.method != "auto":
        return f"--method {spec.method}"
    return "a moment" if runtime.moment else "--counts" * (spec.counts is not None)


def derived_targets(spec: Specification, runtime: Runtime) -> tuple[str, ...]:
    return choose(spec, bool(runtime.moment)).traits.derived_targets


def inspected(sheet: Sheet, spec: Specification, runtime: Runtime) -> Sheet:
    """With room for any derived targets. It is refused if it is too wide."""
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
    """A large file is left on disk, if it can be fitted in shards."""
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


def one_thread_each() -> AbstractContextManager[Any]:
    """Parallel work is by task. One BLAS thread each keeps sums in order, and cores unshared.

    It holds only for the libraries that are loaded by then.
    """
    return threadpool_limits(limits=1)


def prepare_fits(
    sheet: Sheet,
    spec: Specification,
    runtime: Runtime,
    workers: Workers,
    method: "Method | None" = None,
    shard: Shard | None = None,
) -> list["Fit"]:
    """One for each outcome. A benchmark gives a `method` of its own, to swap a stage."""
    roles, findings = find_roles(sheet, spec, runtime), sheet.reading.findings
    designs = build_designs(sheet, spec, runtime, workers.local().unless_small(len(sheet)), shard)
    first, design = designs[0]

    from drrf_cli.checks.inputs import check_assignment
    from drrf_cli.checks.recognition.dependence import Suspects
    from drrf_cli.checks.recognition.study import recognise
    from drrf_cli.checks.recognition.survey import Survey
    from drrf_cli.fitting.stages import Fit, choose_method

    # Shards run side by side, under one limit that their caller has set.
    with nullcontext() if shard else one_thread_each():
        survey = None if shard and shard.number else Survey(sheet, design, roles, spec)
        suspects = recognise(survey, findings) if survey else Suspects()
        unused = survey.unused_codes() if survey else ()
        violations = check_assignment(design, unused, findings, first.as_curve)
    fits = [
        Fit(
            spec=spec,
            estimand=estimand,
            design=replace(
                design, counters=design.counters | suspects.counters, bystanders=suspects.bystanders
            ),
            violations=violations,
            suspects=suspects,
            method=method or choose_method(spec, runtime, first),
            workers=workers,
            findings=Findings(findings),
        )
        for estimand, design in designs
    ]
    is_unadjusted = design.traits.compares_changes or design.schema.is_experiment
    if survey and spec.controls is None and is_unadjusted:
        from drrf_cli.fitting.trials import add_trials

        add_trials(fits, survey, runtime)
    return fits


def score_table(
    spec: Specification, runtime: Runtime, data: Any, reading: Reading
) -> tuple[Schema, Training]:
    """One outcome's scores from this table alone, with no forest."""
    check_request(spec := checked(spec), runtime := checked(runtime))
    whole = read_whole(data, [], reading)
    whole = kept_rows(
        replace(whole, reading=replace(whole.reading, allowed=allowed_by(spec))), spec, runtime
    )

    def attempt(spec: Specification, findings: Findings) -> tuple[Schema, Training]:
        sheet = replace(whole, reading=replace(whole.reading, findings=findings))
        (fit,) = prepare_fits(sheet, spec, runtime, workers)
        try:
            with one_thread_each():
                fit.check_inputs()
                fit.judge()
                return fit.design.schema, fit.scores_alone()
        finally:
            findings.add(fit.findings)

    with open_workers(runtime, None) as workers:
        return with_repairs(spec, whole.reading.findings, attempt)
