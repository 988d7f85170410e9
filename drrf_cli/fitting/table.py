"""The way in for a fit. The learners are slow to import, so bad input is refused first."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from drrf_cli.aliases import Progress
from drrf_cli.design.outcomes import plain_names
from drrf_cli.design.posing import with_derived
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.catalogue import choose
from drrf_cli.files.reading import read_whole
from drrf_cli.files.scratch import scratch_folder
from drrf_cli.files.sheet import Reading, Sheet
from drrf_cli.files.stored import ParquetTable, StoredTable, open_table
from drrf_cli.files.variety import check_width
from drrf_cli.findings import Findings, InputError
from drrf_cli.fitting.preparing import build_designs, find_roles
from drrf_cli.fitting.sharding import dealing
from drrf_cli.fitting.sharding.stores import BaseStore, DiskStore
from drrf_cli.model.model import Training
from drrf_cli.specification import Runtime, Specification, checked
from drrf_cli.workers.threads import Workers

if TYPE_CHECKING:
    from drrf_cli.estimator.task import Method
    from drrf_cli.fitting.stages import Fit

SHARDS_AT_ONCE = 2  # The second fills the first one's serial steps. Each takes about a gigabyte.


@contextmanager
def open_workers(runtime: Runtime, progress: Progress | None) -> Iterator[Workers]:
    if runtime.scheduler is None:
        yield Workers(runtime.jobs, progress)
    else:
        from drrf_cli.workers.dask import cluster_workers

        with cluster_workers(runtime.scheduler, runtime.jobs, progress) as workers:
            yield workers


def open_store(
    table: StoredTable, seed: int, runtime: Runtime, workers: Workers, cleanup: ExitStack
) -> BaseStore:
    if runtime.scheduler is not None:
        from drrf_cli.fitting.sharding.cluster_store import ClusterStore
        from drrf_cli.workers.dask import ClusterWorkers

        assert isinstance(workers, ClusterWorkers)
        if isinstance(table, ParquetTable) and workers.all_agree(table.is_here):
            return ClusterStore(table, seed, workers)
        table.reading.findings.notice(
            "read_locally",
            "This machine reads the data and sends it to the workers. They would read it "
            "themselves if it were Parquet, under the same path for all.",
        )
    # Neither a cluster's client nor scikit-learn's warning filters can serve two shards at once.
    at_once = 1 if runtime.scheduler or runtime.outcome_model is not None else SHARDS_AT_ONCE
    folder = cleanup.enter_context(scratch_folder())
    return DiskStore(table, seed, workers, folder, at_once)


def read_table(
    spec: Specification, runtime: Runtime, data: Any, reading: Reading, cleanup: ExitStack
) -> Sheet | StoredTable:
    """A large file is left on disk."""
    wanted = [*plain_names(spec.outcome), spec.treatment]

    def inspect(first: Sheet) -> None:
        roles = find_roles(first, spec, runtime)
        check_width(first, roles.targets + roles.controls)

    in_memory = spec.method != "auto" or runtime.moment or choose(spec).needs_memory
    if isinstance(data, str | os.PathLike) and not in_memory:
        return open_table(os.fspath(data), wanted, reading, dealing.is_large, cleanup, inspect)
    derived = choose(spec, bool(runtime.moment)).traits.derived_targets
    inspect(sheet := with_derived(read_whole(data, wanted, reading), spec, derived))
    return sheet


def check_request(spec: Specification, runtime: Runtime) -> None:
    choose(spec, bool(runtime.moment))
    if spec.method == "auto":
        return
    if not spec.targets:
        raise InputError(f"--method {spec.method} grows its forests on the targets. Add --target.")
    if runtime.outcome_model is not None:
        raise InputError("outcome_model works only with method='auto'.")
    for name in ("randomised", "propensity", "counts"):
        if getattr(spec, name) not in (None, False):
            raise InputError(f"--{name} works only with --method auto.")


@contextmanager
def prepared_fits(
    spec: Specification,
    runtime: Runtime,
    data: Any,
    reading: Reading,
    progress: Progress | None = None,
    method: "Method | None" = None,
) -> Iterator[list["Fit"]]:
    """One for each outcome. A benchmark gives a `method` of its own, to swap a stage."""
    spec, runtime, store = checked(spec), checked(runtime), None
    check_request(spec, runtime)
    with open_workers(runtime, progress) as workers, ExitStack() as cleanup:
        if progress:
            progress("Reading", 0, 0)
        sheet = table = read_table(spec, runtime, data, reading, cleanup)
        roles = find_roles(sheet if isinstance(sheet, Sheet) else sheet.sheet([]), spec, runtime)
        if isinstance(sheet, StoredTable):
            store = open_store(sheet, spec.seed, runtime, workers, cleanup)
            sheet = sheet.sheet([*roles.outcome_columns, *roles.single.values(), *roles.targets])
        readers = workers.local().unless_small(len(sheet))
        designs = build_designs(sheet, spec, runtime, readers, store)

        from drrf_cli.checks.inputs import check_assignment
        from drrf_cli.fitting.stages import Fit, choose_method
        from drrf_cli.recognition.study import recognise

        # Parallel work is by task. One BLAS thread each keeps sums in order, and cores unshared.
        with threadpool_limits(limits=1):
            suspects = recognise(
                table,
                designs[0][1],
                roles,
                spec,
                reading.findings,
                store.readers if store else None,
            )
            del sheet, table
            pa.default_memory_pool().release_unused()
            violations = check_assignment(designs[0][1], reading.findings, designs[0][0].as_curve)
            method = method or choose_method(spec, runtime, designs[0][0])
            yield [
                Fit(
                    spec=spec,
                    estimand=estimand,
                    design=design,
                    violations=violations,
                    suspects=suspects,
                    method=method,
                    workers=workers,
                    findings=Findings(reading.findings),
                    shard_workers=store.workers if store else None,
                )
                for estimand, design in designs
            ]


def score_table(
    spec: Specification, runtime: Runtime, data: Any, reading: Reading
) -> tuple[Schema, Training]:
    """One outcome's scores from this table alone, with no forest."""
    with prepared_fits(spec, runtime, data, reading) as (fit,):
        fit.check_inputs()
        training = fit.scores_alone()
        reading.findings.add(fit.findings)
        return fit.design.schema, training
