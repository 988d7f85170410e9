"""Fits with the columns that a command does not name, to see whether they matter."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from drrf_cli.arrays import as_groups, is_nested
from drrf_cli.checks.recognition.survey import Survey
from drrf_cli.checks.recognition.unused import dropout_predictors, possible_controls, uneven_strata
from drrf_cli.checks.unnamed_controls import Trial
from drrf_cli.files.kinds import CATEGORY
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.fitting.preparing import build_designs
from drrf_cli.fitting.stages import Fit, choose_method
from drrf_cli.inference.score import Score
from drrf_cli.inference.training import Training
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime
from drrf_cli.studies.attrition.estimand import Attrition

IF_FIRST = "Name them in --controls if they came first, or else give --controls none."
FIXED = f"They never change within a unit, so they may explain its trend. {IF_FIRST}"
DROPOUT = f"They go with which outcomes are blank, so they may explain the dropout. {IF_FIRST}"
STRATA = "The arms' shares differ between them, so compare within them, or give --controls none."
CHANGING = (
    "They change over time, so they may be other outcomes. Name in --controls any that the "
    "treatment cannot have changed, or give --controls none."
)


def alternatives(fit: Fit, survey: Survey) -> Iterator[tuple[Remedy, str]]:
    """In a panel, first the columns that are fixed for each unit, and then all. An experiment
    needs no controls, unless it has lost outcomes or its allocation differs by place."""
    if not fit.design.traits.compares_changes:
        if names := uneven_strata(survey):
            yield Remedy({"controls": names, "randomised": None}, {"categorical": names}), STRATA
        if (fit.spec.drop_missing or fit.spec.attrition) and (names := dropout_predictors(survey)):
            can_keep = fit.spec.attrition or fit.estimand.kind in Attrition.wraps
            yield Remedy({"controls": names} | ({"attrition": True} if can_keep else {})), DROPOUT
        return
    units = as_groups(survey.design.roles["unit"])[survey.index]
    columns = [
        c for c in possible_controls(survey) if c.kind != CATEGORY or c.levels <= units.max()
    ]
    fixed = [column.name for column in columns if is_nested(units, column.groups)]
    if fixed:
        yield Remedy({"controls": fixed}), FIXED
    if len(fixed) < len(columns):
        yield Remedy({"controls": [column.name for column in columns]}), CHANGING


def add_trials(fits: list[Fit], survey: Survey, runtime: Runtime) -> None:
    """Each is made when it is first asked for."""
    first, sheet = fits[0], survey.whole

    def trainings(change: Remedy) -> list[Training] | None:
        quiet = replace(sheet, reading=replace(sheet.reading, findings=Findings()))
        spec = followed(first.spec, change)
        with suppress(InputError):
            designs = build_designs(quiet, spec, runtime, first.workers.local())
            other = replace(first, spec=spec, method=choose_method(spec, runtime, designs[0][0]))
            trials = (replace(other, estimand=e, design=d, trials=[]) for e, d in designs)
            return [fit.score(fit.design, Findings())[1] for fit in trials]
        return None

    def average(
        made: Callable[[], list[Training] | None], outcome: int, contrast: int
    ) -> Score | None:
        return each[outcome].average(contrast) if (each := made()) else None

    for change, advice in alternatives(first, survey):
        made = cache(partial(trainings, change))
        remedy = Remedy({"controls": ["none"]}) if advice is CHANGING else change
        for outcome, fit in enumerate(fits):
            score = partial(average, made, outcome)
            fit.trials.append(Trial(change.set["controls"], advice, remedy, score))
