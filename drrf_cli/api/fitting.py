"""A fit, as the command and `DRRF` both ask for it."""

from typing import TYPE_CHECKING, Any

from drrf_cli.aliases import Progress
from drrf_cli.files.sheet import Reading
from drrf_cli.fitting.table import prepared_fit
from drrf_cli.model.model import Model
from drrf_cli.specification import Runtime, Specification

if TYPE_CHECKING:
    from drrf_cli.estimator.task import Method


def fit_table(
    spec: Specification,
    runtime: Runtime,
    data: Any,
    reading: Reading,
    progress: Progress | None = None,
    strict: bool = False,
    method: "Method | None" = None,
) -> Model:
    """With `strict`, a warning about the input stops the fit before it starts."""
    with prepared_fit(spec, runtime, data, reading, progress, method) as fit:
        reading.findings.stop_if(strict)
        return fit.model()
