"""The checks of a study that need no scores, in their order."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.arrays import Array, group_means
from drrf_cli.checks.consequences import check_gates
from drrf_cli.checks.diagnostics import Weighting, diagnose
from drrf_cli.checks.leaks import check_response_leaks, check_treatment_leaks
from drrf_cli.checks.recognition.dependence import Suspects
from drrf_cli.checks.recognition.study import recognise
from drrf_cli.checks.recognition.survey import Survey
from drrf_cli.checks.repeats import check_copies, check_weights
from drrf_cli.checks.unnamed_controls import Trial, plan_trials
from drrf_cli.columns.design import Design, Positivity
from drrf_cli.columns.outliers import coded_cells, conditions_without, name_cells
from drrf_cli.files.row_filter import other_than
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, Remedy
from drrf_cli.overlap.positivity import Violation, find_violations, report_violations
from drrf_cli.specification import Runtime, Specification
from drrf_cli.studies.dose.overlap import find_dose_violations
from drrf_cli.studies.encoding import find_roles
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.experiment.split import check_split, split_of
from drrf_cli.studies.learner import Learner
from drrf_cli.studies.scored import ScoredRows, sharing_treatment
from drrf_cli.wording import counted, quote
from drrf_cli.workers.threads import Workers

STRAY_DOSES = 10  # Under this many rows with other values, a dose is two arms and some slips.
CODE_GAP = 5  # So is one with a rare third value this many gaps away, as in 0, 1 and 9.
# A dose is mostly none from half of the rows, or from a fifth if no other value is near as common.
MOSTLY, OFTEN, TOWERING = 0.5, 0.2, 5


def mostly_untreated(dose: Array) -> bool:
    doses, counts = np.unique(dose, return_counts=True)
    if len(doses) <= 2 or 0 not in doses:
        return False
    none, others = counts[doses == 0][0], counts[doses != 0]
    towers = none >= OFTEN * len(dose) and none >= TOWERING * others.max()
    return bool(none >= MOSTLY * len(dose) or towers)


def check_stray_doses(design: Design, findings: Findings) -> bool:
    dose, name = design.treatment.values, design.treatment.name
    doses, counts = np.unique(dose, return_counts=True)
    stray = ~np.isin(dose, doses[np.argsort(counts)[-2:]])
    is_code = len(doses) == 3 and np.diff(doses).max() >= CODE_GAP * np.diff(doses).min()
    is_code |= np.array_equal(stray, coded_cells(dose))
    if is_stray := 0 < stray.sum() < STRAY_DOSES or (is_code and 0 < stray.mean() < OFTEN):
        findings.report(
            "stray_doses",
            f"{quote(name)} was read as a dose only because it is "
            f"{name_cells(dose[stray], design.rows[stray])}; all other rows have one of two "
            "values. If those are slips, totals or a code for unknown, mend or drop them.",
            name,
            remedy=Remedy(add={"where": conditions_without(name, dose, stray)}),
        )
    return bool(is_stray)


def check_zero_doses(design: Design, findings: Findings, remedy: Remedy | None) -> None:
    dose, name = design.assignment.values, design.assignment.name
    if mostly_untreated(dose):
        findings.report(
            "mostly_zero_doses",
            f"{'Most' if np.mean(dose == 0) >= MOSTLY else 'Many'} doses are zero: {quote(name)} "
            f"is 0 in {np.mean(dose == 0):.0%} of the rows, so a jump from none to some passes for "
            "a slope. Compare any against none with a 0/1 column as --treatment, or keep only the "
            "rows with a dose." + " With --doses, the curve may jump." * bool(remedy),
            name,
            remedy=remedy or Remedy(add={"where": other_than(name, ["0"])}),
        )


def check_groups(design: Design, findings: Findings) -> None:
    """Note the groups that compare some of several arms and not others."""
    sample, schema = design.sample, design.schema
    for name, groups in zip(schema.fixed_effects, sample.fixed_effects, strict=True):
        for arm in range(1, sample.arms if sample.arms > 2 else 0):
            absent = group_means(1.0 * (sample.treatment == arm), groups) == 0
            if absent.any():
                findings.notice(
                    "fixed_effects",
                    f"{counted(len(np.unique(groups[absent])), 'more group')} of {quote(name)} "
                    f"offered no comparison for arm {quote(design.assignment.arms[arm])}.",
                    name,
                )


def check_response(design: Design, findings: Findings) -> None:
    if design.traits.compares_changes:
        return
    check_response_leaks(design, findings)
    if not design.near_copies and not any(found.code == "leak" for found in findings):
        check_gates(design, findings)


def check_assignment(
    design: Design, unused: Iterable[Array], findings: Findings, as_curve: Remedy | None = None
) -> list[Violation]:
    """Check what holds for all the outcomes, and return the violations of positivity. `unused`
    gives the codes of the file's other columns, if they are needed."""
    if "counts" not in design.roles and not design.traits.compares_changes:
        check_copies(design, unused, findings)
        if "weights" in design.roles:
            check_weights(design, findings)
    has_strays = design.treatment.is_dose and check_stray_doses(design, findings)
    if design.traits.positivity is Positivity.NONE:
        return []
    leaks = check_treatment_leaks(design, findings)
    if design.assignment.doses:  # They are reported with what the treatment model adds.
        everywhere = Violation(0, [], np.ones(len(design.sample), bool))
        return [everywhere] if leaks else find_dose_violations(design)
    if not (design.sample.arms or has_strays):
        check_zero_doses(design, findings, as_curve)
    if design.schema.is_experiment and not design.shard:  # Shards' counts are judged together.
        check_split(split_of(design), findings)
    check_groups(design, findings)
    violations = find_violations(design)
    # Where a leak explains a violation, its warning has said what to do.
    explained = {
        *leaks,
        *(c for c in design.near_copies if c >= len(design.targets)),
    }
    report_violations(
        design,
        [v for v in violations if not {c.column for c in v.conditions} <= explained],
        findings,
    )
    if leaks and not design.sample.arms:
        violations.append(Violation(np.nan, [], np.ones(len(design.sample), bool)))
    return violations


@dataclass(kw_only=True)
class Question:
    """One outcome's question, encoded and checked, and so ready to be scored."""

    estimand: Estimand
    design: Design
    learner: Learner
    suspects: Suspects  # Designs that the command may ignore, which only the scores can judge.
    trials: list[Trial]  # Of a study that names no controls.
    findings: Findings
    weighting: Weighting | None = None  # The first outcome's.

    def score(self) -> ScoredRows:
        scored = self.estimand.score(self.design, self.learner, self.findings)
        return replace(scored, diagnostics=diagnose(self.design, scored.fit, self.weighting))

    def after(self, first: ScoredRows) -> "Question":
        """Take over the treatment model of the first outcome, which has the same rows."""
        if not first.fit:
            return self
        weighting = (first.fit.nuisances.representer, first.diagnostics)
        return replace(self, design=sharing_treatment(self.design, first.fit), weighting=weighting)


def check_study(
    sheet: Sheet,
    designs: list[tuple[Estimand, Design]],
    spec: Specification,
    runtime: Runtime,
    workers: Workers,
) -> list[Question]:
    """Check what all outcomes share, and then each one. The first shard speaks for the rest."""
    (first, design), findings = designs[0], sheet.reading.findings
    is_surveyed = not (design.shard and design.shard.number)
    survey = Survey(sheet, design, find_roles(sheet, spec, runtime), spec) if is_surveyed else None
    suspects = recognise(survey, findings) if survey else Suspects()
    unused = survey.unused_codes() if survey else ()
    violations = check_assignment(design, unused, findings, first.as_curve)
    learner = Learner(spec, runtime.outcome_model, workers, violations)
    trials = plan_trials(survey, first, learner, runtime) if survey else []
    questions = []
    for estimand, design in designs:
        counters = design.counters | suspects.counters
        question = Question(
            estimand=estimand,
            design=replace(design, counters=counters, bystanders=suspects.bystanders),
            learner=learner,
            suspects=suspects,
            trials=trials,
            findings=Findings(findings),
        )
        if is_surveyed:
            check_response(question.design, question.findings)
        questions.append(question)
    return questions
