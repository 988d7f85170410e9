"""Fits of a panel with the columns that its command does not name, to see whether they matter."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

from drrf_cli.checks.unnamed_controls import Trial
from drrf_cli.design.column_reader import as_groups
from drrf_cli.design.group_evidence import is_nested
from drrf_cli.design.screening import is_id
from drrf_cli.files.columns import CATEGORY, Cells
from drrf_cli.findings import Findings, InputError
from drrf_cli.fitting.preparing import build_designs
from drrf_cli.model.training import Training
from drrf_cli.recognition.survey import Survey
from drrf_cli.scores.linear import Score
from drrf_cli.specification import Runtime

if TYPE_CHECKING:
    from drrf_cli.fitting.stages import Fit


def add_trials(fits: list["Fit"], survey: Survey, runtime: Runtime) -> None:
    """First with the columns that are fixed for each unit, and then with all. Each is made when
    it is first asked for."""
    first, sheet = fits[0], survey.whole
    units = as_groups(survey.design.roles["unit"])[survey.index]
    columns = [
        column
        for column in survey.columns
        if column.place in survey.unnamed
        and not (column.kind == CATEGORY and column.levels > units.max())
        and not is_id(column.name, Cells(column.kind, column.values, column.labels))
    ]
    fixed = [column.name for column in columns if is_nested(units, column.groups)]
    every = [column.name for column in columns]

    def trainings(names: list[str]) -> list[Training] | None:
        quiet = replace(sheet, reading=replace(sheet.reading, findings=Findings()))
        spec = replace(first.spec, controls=names)
        with suppress(InputError):
            designs = build_designs(quiet, spec, runtime, first.workers.local())
            trials = (replace(first, estimand=e, design=d, trials=[]) for e, d in designs)
            return [fit.score(fit.design, Findings())[1] for fit in trials]
        return None

    def average(
        made: Callable[[], list[Training] | None], outcome: int, contrast: int
    ) -> Score | None:
        return each[outcome].average(contrast) if (each := made()) else None

    for names in filter(None, [fixed, every * (every != fixed)]):
        made = cache(partial(trainings, names))
        for outcome, fit in enumerate(fits):
            fit.trials.append(Trial(names, names is fixed, partial(average, made, outcome)))
