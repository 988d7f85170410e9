"""The way in for a fit. The learners are slow to import, so bad input is refused first."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from drrf_cli.aliases import Progress
from drrf_cli.design.building import build_design
from drrf_cli.design.design import Design
from drrf_cli.design.roles import assign_roles
from drrf_cli.design.schema import Schema
from drrf_cli.design.shards import Store
from drrf_cli.files.reading import read_whole
from drrf_cli.files.scratch import scratch_folder
from drrf_cli.files.sheet import Reading
from drrf_cli.files.stored import ParquetTable, StoredTable, open_table
from drrf_cli.fitting.request import Request, checked
from drrf_cli.fitting.sharding import dealing
from drrf_cli.fitting.sharding.stores import DiskStore
from drrf_cli.model.model import Model, Training
from drrf_cli.workers.threads import Workers

if TYPE_CHECKING:
    from drrf_cli.estimator.task import Method
    from drrf_cli.fitting.stages import Fit

SHARDS_AT_ONCE = 2  # The second fills the first one's serial steps. Each takes about a gigabyte.


@contextmanager
def open_workers(request: Request, progress: Progress | None) -> Iterator[Workers]:
    if request.scheduler is None:
        yield Workers(request.jobs, progress)
    else:
        from drrf_cli.workers.dask import cluster_workers

        with cluster_workers(request.scheduler, request.jobs, progress) as workers:
            yield workers


def open_store(table: StoredTable, request: Request, workers: Workers, cleanup: ExitStack) -> Store:
    if request.scheduler is not None:
        from drrf_cli.fitting.sharding.cluster_store import ClusterStore
        from drrf_cli.workers.dask import ClusterWorkers

        assert isinstance(workers, ClusterWorkers)
        if isinstance(table, ParquetTable) and workers.all_agree(table.is_here):
            return ClusterStore(table, request.seed, workers)
        table.reading.findings.notice(
            "read_locally",
            "This machine reads the data and sends it to the workers. They would read it "
            "themselves if it were Parquet, under the same path for all.",
        )
    # Neither a cluster's client nor scikit-learn's warning filters can serve two shards at once.
    at_once = 1 if request.scheduler or request.outcome_model is not None else SHARDS_AT_ONCE
    folder = cleanup.enter_context(scratch_folder())
    return DiskStore(table, request.seed, workers, folder, at_once)


def read_design(
    request: Request, data: Any, reading: Reading, workers: Workers, cleanup: ExitStack
) -> Design:
    if workers.progress:
        workers.progress("Reading", 0, 0)
    wanted, store = [request.outcome, request.treatment], None
    if isinstance(data, str | os.PathLike) and request.method == "auto" and not request.moment:
        sheet = open_table(os.fspath(data), wanted, reading, dealing.is_large, cleanup)
    else:
        sheet = read_whole(data, wanted, reading)
    if isinstance(sheet, StoredTable):
        store, roles = (
            open_store(sheet, request, workers, cleanup),
            assign_roles(sheet.sheet([]), request),
        )
        sheet = sheet.sheet([*roles.single.values(), *roles.targets])
    design = build_design(sheet, request, workers.local().unless_small(len(sheet)), store)
    del sheet
    pa.default_memory_pool().release_unused()
    return design


@contextmanager
def prepared_fit(
    request: Request,
    data: Any,
    reading: Reading,
    progress: Progress | None,
    strict: bool,
    method: "Method | None",
) -> Iterator["Fit"]:
    request, findings = checked(request), reading.findings
    with open_workers(request, progress) as workers, ExitStack() as cleanup:
        design = read_design(request, data, reading, workers, cleanup)

        from drrf_cli.checks.inputs import check_inputs
        from drrf_cli.fitting.scoring import choose_method
        from drrf_cli.fitting.stages import Fit

        # Parallel work is by task. One BLAS thread each keeps sums in order, and cores unshared.
        with threadpool_limits(limits=1):
            violations = check_inputs(design, findings)
            findings.stop_if(strict)
            yield Fit(
                design, violations, request, method or choose_method(request), workers, findings
            )


def fit_table(
    request: Request,
    data: Any,
    reading: Reading,
    progress: Progress | None = None,
    strict: bool = False,
    method: "Method | None" = None,
) -> Model:
    """With `strict`, a warning about the input stops the fit before it starts.

    `method` replaces the one that the request names, as a benchmark does to swap a stage.
    """
    with prepared_fit(request, data, reading, progress, strict, method) as fit:
        return fit.model()


def score_table(request: Request, data: Any, reading: Reading) -> tuple[Schema, Training]:
    """Scores from this table alone, with no forest."""
    with prepared_fit(request, data, reading, None, False, None) as fit:
        return fit.design.schema, fit.scores_alone()
