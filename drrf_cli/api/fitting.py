"""A fit, as the command and `DRRF` both ask for it."""

from collections.abc import Container, Iterator
from typing import TYPE_CHECKING, Any

from drrf_cli.aliases import Progress
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import by_outcome
from drrf_cli.fitting.source import source_of, stated_of
from drrf_cli.fitting.table import prepared_fits
from drrf_cli.model.model import Model
from drrf_cli.specification import Runtime, Specification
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
    stated = stated_of(reading)
    with prepared_fits(spec, runtime, data, reading, progress, method) as fits:
        names, findings = [fit.design.schema.outcome for fit in fits], reading.findings
        own = dict(zip(names, (fit.findings for fit in fits), strict=True))
        try:
            for fit in fits:
                fit.check_inputs()
            by_outcome(own).allowing(allowed).stop_if(strict)
            sources = [source_of(fit.design, stated, runtime) for fit in fits]
            models = [fits.pop(0).model(fits), *fit_in_turn(fits)]
            models.sort(key=lambda model: names.index(model.schema.outcome))
            for model, source in zip(models, sources, strict=True):
                model.record.source = source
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
