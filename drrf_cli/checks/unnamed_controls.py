"""Whether columns that a study was not told to adjust for would change its answer.

They may explain a panel's trend or an experiment's dropout, or they may be other outcomes. No data
can tell which.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drrf_cli.arrays import as_groups, is_nested
from drrf_cli.checks.recognition.survey import Survey
from drrf_cli.checks.recognition.unused import dropout_predictors, possible_controls, uneven_strata
from drrf_cli.columns.design import Design
from drrf_cli.files.columns import CATEGORY
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.training import Training
from drrf_cli.remedies import followed
from drrf_cli.specification import Runtime
from drrf_cli.studies.attrition.estimand import Attrition
from drrf_cli.studies.encoding import encode
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.experiment.adjustment import Adjustment
from drrf_cli.studies.learner import Learner
from drrf_cli.wording import listing

# The two averages must differ by so many standard errors of their difference, and of the average.
CLEAR, MATTERS = 3.3, 1

IF_FIRST = "Name them in --controls if they came first, or else give --controls none."
FIXED = f"They never change within a unit, so they may explain its trend. {IF_FIRST}"
DROPOUT = f"They go with which outcomes are blank, so they may explain the dropout. {IF_FIRST}"
STRATA = "The arms' shares differ between them, so compare within them, or give --controls none."
CHANGING = (
    "They change over time, so they may be other outcomes. Name in --controls any that the "
    "treatment cannot have changed, or give --controls none."
)


@dataclass
class Trial:
    """The same fit with some more controls, which is encoded when it is first asked for."""

    columns: list[str]
    advice: str
    remedy: Remedy
    sheet: Sheet
    learner: Learner  # Its specification has those controls.
    runtime: Runtime

    @cached_property
    def designs(self) -> dict[str, tuple[Estimand, Design]]:
        spec, workers = self.learner.spec, self.learner.workers.local()
        designs = encode(self.sheet.quietly(), spec, self.runtime, workers)
        return {design.schema.outcome: (estimand, design) for estimand, design in designs}

    def training(self, outcome: str) -> Training | None:
        """Score one outcome, unless that fit cannot be made."""
        with suppress(InputError):
            estimand, design = self.designs[outcome]
            return estimand.score(design, self.learner, Findings()).training
        return None


def check_unnamed_controls(
    outcome: str, training: Training, trial: Trial, findings: Findings
) -> None:
    is_told = any(found.code == "controls_matter" for found in findings)
    if is_told or not (tried := trial.training(outcome)):
        return
    for contrast in range(len(training.scores)):
        fitted, other = training.average(contrast), tried.average(contrast)
        plain, adjusted = fitted.estimate(), other.estimate()
        error = max(plain.error, adjusted.error)
        if len(other.weights) == len(fitted.weights):
            allowance = max(plain.bias_allowance, adjusted.bias_allowance)
            error = np.hypot((other - fitted).jackknife().error, allowance)
        if abs(adjusted.value - plain.value) > max(CLEAR * error, MATTERS * plain.error):
            findings.report(
                "controls_matter",
                f"The average is {plain} with no controls, and {adjusted} when adjusted for "
                f"{listing(trial.columns)}. {trial.advice}",
                *trial.columns,
                remedy=trial.remedy,
            )
            return


def alternatives(survey: Survey, estimand: Estimand) -> Iterator[tuple[Remedy, str]]:
    """Yield the controls to try. In a panel those are first the columns that are fixed for each
    unit, and then all. An experiment needs none, unless it has lost outcomes or its allocation
    differs by place."""
    if not survey.design.traits.compares_changes:
        if names := uneven_strata(survey):
            yield Remedy({"controls": names, "randomised": None}, {"categorical": names}), STRATA
        if (survey.spec.drop_missing or survey.spec.attrition) and (
            names := dropout_predictors(survey)
        ):
            can_keep = survey.spec.attrition or estimand.kind in Attrition.wraps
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


def plan_trials(
    survey: Survey, estimand: Estimand, learner: Learner, runtime: Runtime
) -> list[Trial]:
    design, trials = survey.design, []
    is_unadjusted = design.traits.compares_changes or design.schema.is_experiment
    if not is_unadjusted or survey.spec.controls is not None:
        return []
    for change, advice in alternatives(survey, estimand):
        other = replace(learner, spec=followed(survey.spec, change), adjustment=Adjustment())
        remedy = Remedy({"controls": ["none"]}) if advice is CHANGING else change
        trials.append(Trial(change.set["controls"], advice, remedy, survey.whole, other, runtime))
    return trials
