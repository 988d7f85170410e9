"""A fit, as the command and `DRRF` both ask for it."""

from collections.abc import Callable, Container, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from drrf_cli.aliases import Progress
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.findings import Findings, by_outcome
from drrf_cli.fitting.source import digest_of, source_of
from drrf_cli.fitting.table import (
    check_request,
    one_thread_each,
    open_workers,
    prepare_fits,
    read_table,
)
from drrf_cli.model.model import Model, Source
from drrf_cli.specification import Runtime, Specification, checked
from drrf_cli.workers.threads import in_threads

if TYPE_CHECKING:
    from drrf_cli.estimator.task import Method
    from drrf_cli.fitting.stages import Fit


def fit_table(
    spec: Specification,
    runtime: Runtime,
    data: Any,
    reading: Reading,
    progress: Progress | None = None,
    strict: bool = False,
    method: "Method | None" = None,
    allowed: Container[str] = (),
) -> list[Model]:
    """A model for each outcome. With `strict`, a warning about the input stops it at the start."""
    check_request(spec := checked(spec), runtime := checked(runtime))
    source, findings = source_of(reading, runtime), reading.findings

    def stop_if_strict(found: Findings) -> None:
        found.allowing(allowed).stop_if(strict)

    with open_workers(runtime, progress) as workers, ExitStack() as cleanup:
        if progress:
            progress("Reading", 0, 0)
        table = read_table(spec, runtime, data, reading, cleanup)
        if not isinstance(table, Sheet):
            from drrf_cli.fitting.sharding.fit import ShardedFit

            sharded = ShardedFit(table, spec, runtime, method, workers, cleanup)
            if sharded.count > 1:
                with one_thread_each():
                    return sharded.models(source, stop_if_strict)
            table = sharded.whole()
        fits = prepare_fits(table, spec, runtime, workers, method)
        del table
        pa.default_memory_pool().release_unused()
        with one_thread_each():
            return fit_in_memory(fits, source, findings, stop_if_strict)


def fit_in_memory(
    fits: "list[Fit]",
    source: Source,
    findings: Findings,
    stop_if_strict: Callable[[Findings], None],
) -> list[Model]:
    names = [fit.design.schema.outcome for fit in fits]
    own = dict(zip(names, (fit.findings for fit in fits), strict=True))
    try:
        for fit in fits:
            fit.check_inputs()
        stop_if_strict(by_outcome(own))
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
