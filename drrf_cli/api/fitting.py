"""A fit, as the command and `DRRF` both ask for it."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from drrf_cli.arrays import Progress
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import Findings, by_outcome
from drrf_cli.fitting.repairing import with_repairs
from drrf_cli.fitting.source import digest_of, source_of
from drrf_cli.fitting.table import (
    check_request,
    one_thread_each,
    open_workers,
    prepare_fits,
    read_table,
)
from drrf_cli.model.model import Model, Source
from drrf_cli.specification import Runtime, Specification, allowed_by, checked
from drrf_cli.workers.threads import in_threads

if TYPE_CHECKING:
    from drrf_cli.fitting.stages import Fit
    from drrf_cli.learners.task import Method


def fit_table(
    spec: Specification,
    runtime: Runtime,
    data: Any,
    reading: Reading,
    progress: Progress | None = None,
    strict: bool = False,
    method: "Method | None" = None,
) -> list[Model]:
    """A model for each outcome. With `strict`, a warning about the input stops it at the start."""
    check_request(spec := checked(spec), runtime := checked(runtime))
    source, reading.allowed = source_of(reading, runtime), allowed_by(spec)

    def attempt(spec: Specification, findings: Findings) -> list[Model]:
        own = replace(table, reading=replace(table.reading, findings=findings))
        if not isinstance(own, Sheet):
            from drrf_cli.shards.fit import ShardedFit

            sharded = ShardedFit(own, spec, runtime, method, workers, cleanup)
            if sharded.count > 1:
                with one_thread_each():
                    return sharded.models(source, strict)
            own = sharded.whole()
        fits = prepare_fits(own, spec, runtime, workers, method)
        with one_thread_each():
            return fit_in_memory(fits, source, findings, strict)

    with open_workers(runtime, progress) as workers, ExitStack() as cleanup:
        if progress:
            progress("Reading", 0, 0)
        table = read_table(spec, runtime, data, reading, cleanup)
        pa.default_memory_pool().release_unused()
        reading.findings.judge(reading.allowed)  # What is misread explains all else.
        return with_repairs(spec, reading.findings, attempt)


def fit_in_memory(
    fits: "list[Fit]", source: Source, findings: Findings, strict: bool
) -> list[Model]:
    names = [fit.design.schema.outcome for fit in fits]
    own = dict(zip(names, (fit.findings for fit in fits), strict=True))
    try:
        for fit in fits:
            fit.check_inputs()
        by_outcome(own).judge(allowed_by(fits[0].spec), strict)
        digests = [digest_of(fit.design) for fit in fits]
        models = [fits.pop(0).model(fits), *fit_in_turn(fits)]
        models.sort(key=lambda model: names.index(model.schema.outcome))
        for model, digest in zip(models, digests, strict=True):
            model.record.source = replace(source, digest=digest)
        return models
    finally:
        findings.add(by_outcome(own))


def fit_in_turn(fits: "list[Fit]") -> Iterator[Model]:
    """Two at once, so that one fills the other's serial steps. Each is let go when it is done.

    Ratios take the longest, so they come first, lest one end up alone.
    """
    fits.sort(key=lambda fit: "denominator" not in fit.design.roles)
    waiting = (fits.pop(0) for _ in range(len(fits)))
    if not (fits and fits[0].may_run_beside_another):
        return (fit.model() for fit in waiting)
    return in_threads(lambda fit: fit.model(), waiting, 2)
