"""The way in for a fit. The learners are slow to import, so bad input is refused first."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

from drrf_cli.aliases import Progress
from drrf_cli.design.building import build_design
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.fitting.request import Request, checked
from drrf_cli.model.model import Model, Training
from drrf_cli.workers.threads import Workers

if TYPE_CHECKING:
    from drrf_cli.estimator.task import Method
    from drrf_cli.fitting.stages import Fit


@contextmanager
def open_workers(request: Request, progress: Progress | None) -> Iterator[Workers]:
    if request.scheduler is None:
        yield Workers(request.jobs, progress)
    else:
        from drrf_cli.workers.dask import cluster_workers

        with cluster_workers(request.scheduler, request.jobs, progress) as workers:
            yield workers


def read_design(request: Request, data: Any, reading: Reading, workers: Workers) -> Design:
    if workers.progress:
        workers.progress("Reading", 0, 0)
    sheet = read_whole(data, [request.outcome, request.treatment], reading)
    design = build_design(sheet, request, workers.local().unless_small(len(sheet)))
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
    with open_workers(request, progress) as workers:
        design = read_design(request, data, reading, workers)

        from drrf_cli.checks.inputs import check_inputs
        from drrf_cli.fitting.scoring import choose_method
        from drrf_cli.fitting.stages import Fit

        # Parallel work is by task. One BLAS thread each keeps sums in order, and cores unshared.
        with threadpool_limits(limits=1):
            voids = check_inputs(design, findings)
            findings.stop_if(strict)
            yield Fit(design, voids, request, method or choose_method(request), workers, findings)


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
