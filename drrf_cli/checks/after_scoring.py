"""The checks of a fit's scores and forests, in their order."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.before_scoring import Question, mostly_untreated
from drrf_cli.checks.consequences import check_counters, check_wiped_out
from drrf_cli.checks.influence import check_influence, check_wild_cells
from drrf_cli.checks.overlap import map_overlap, with_unmeasured
from drrf_cli.checks.recognition.dependence import check_dependence
from drrf_cli.checks.unnamed_controls import check_unnamed_controls
from drrf_cli.columns.design import Design
from drrf_cli.columns.treatment import FEW_DOSES
from drrf_cli.effect.second_stage import SecondStage
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.training import Training
from drrf_cli.learners.features import effective_values
from drrf_cli.overlap.regions import Overlap
from drrf_cli.studies.attrition.estimand import Attrition
from drrf_cli.studies.estimand import DoublyRobust, Estimand
from drrf_cli.studies.scored import NuisanceFit, ScoredRows
from drrf_cli.wording import counted, number, quote
from drrf_cli.workers.held import first_of

# The two effects must differ by this many standard errors of their difference, and of the effect.
CLEAR_GAP, LARGE_GAP = 3, 1

# A dose is piled if it has fewer common values than this, and each holds this many rows. Between
# more than a few of them, a smooth curve has little room to go wrong.
PILED_VALUES, PILE_ROWS = 100, 20
FLAT_TARGETS = ("constant_target", "target_at_cutoff")  # Codes that explain why no tree splits.
RARE_TARGETS = 0.05  # Of the rows. No split leaves fewer on a side.
FEW_FAILURES = 10  # Of some hundreds of lassos. Held-out rows judge each fit in any case.
IMPOSSIBLE_SHARE = 0.01  # Of the rows. An effect near the limit may stray past it by noise alone.


def check_respondents(
    estimand: Estimand, design: Design, training: Training, index: Array, findings: Findings
) -> None:
    if design.response_weights is None:
        return
    can_keep = estimand.kind in Attrition.wraps
    for contrast, label in enumerate(design.schema.contrasts):
        theirs = training.average(contrast).measured()
        if len(theirs.weights) != len(index):
            return
        factors = design.response_weights[index]
        everyone = theirs.of(theirs.numerator * factors, theirs.denominator * factors)
        gap, in_sample = (everyone - theirs).estimate(), theirs.estimate()
        if abs(gap.value) > max(CLEAR_GAP * gap.error, LARGE_GAP * in_sample.error):
            whose = f" of {quote(label)}" * (len(design.schema.contrasts) > 1)
            findings.report(
                "respondents_differ",
                "The rows that were dropped for a blank outcome differ from the rest in covariates "
                f"that the effect{whose} varies with. It is {in_sample} among those kept, but "
                f"about {number(everyone.value)} for everyone. "
                + ("Add --attrition for that." if can_keep else "Report it as theirs alone."),
                design.schema.outcome,
                remedy=Remedy(set={"attrition": True}) if can_keep else None,
            )
            return


def warn_of_forest(
    codes: Array, min_leaf: int | None, stage: SecondStage, findings: Findings
) -> None:
    """Warn if the trees could not split. Trees that were tuned not to have found no variation."""
    varying = max(1 - np.bincount(column).max() / len(column) for column in codes)
    is_told = not varying and any(found.code in FLAT_TARGETS for found in findings)
    if is_told or (min_leaf is None and varying > RARE_TARGETS):
        return
    forest = stage.effect.forest
    honest = forest.honest_sizes
    effects, errors = first_of(stage.out_of_bag, "Checking")
    if np.mean(honest == 1) > 0.5 and np.std(effects) <= np.median(errors):
        findings.report(
            "no_splits",
            f"{np.sum(honest == 1):,} of {honest.size:,} trees did not split, so all rows get "
            "nearly the same effect. Use targets with commoner values, or a smaller --min-leaf.",
            remedy=Remedy(set={"min_leaf": None}) if varying > RARE_TARGETS else None,
        )


def check_piles(design: Design, findings: Findings, remedy: Remedy | None) -> None:
    dose = design.assignment.values
    values = effective_values(dose)
    if values < min(PILED_VALUES, len(dose) / PILE_ROWS) and not mostly_untreated(dose):
        (findings.report if len(np.unique(dose)) <= FEW_DOSES else findings.notice)(
            "piled_doses",
            f"Piled doses: {quote(design.schema.treatment)} sits on about {values:.0f} common "
            "values, and the response bends. The slope at those values rests on the curve drawn "
            "between them. To avoid it, "
            + ("compare doses with --doses." if remedy else "group the doses into arms."),
            design.schema.treatment,
            remedy=remedy,
        )


def warn_of_impossible(design: Design, training: Training, findings: Findings) -> None:
    """Warn of effects beyond the outcome's whole range, which no change of arm can have."""
    span = np.ptp(design.response)
    beyond = np.any(np.abs(training.effect) > span * (1 + 1e-6), axis=0)
    if design.traits.is_plain_contrast and beyond.mean() > IMPOSSIBLE_SHARE:
        findings.report(
            "impossible_effects",
            f"{beyond.mean():.0%} of the rows get an effect beyond ±{span:g}, the whole range of "
            f"{quote(design.schema.outcome)}, so the effects are too noisy to use. Use fewer "
            "targets, or merge small arms.",
        )


def check_nuisances(
    estimand: Estimand, design: Design, fit: NuisanceFit, training: Training, findings: Findings
) -> None:
    task, nuisances = fit.task, fit.nuisances
    if limited := int(nuisances.limited.sum()):
        findings.notice(
            "limited_weights", f"Limited the extreme weights of {counted(limited, 'row')}."
        )
    average = training.average().measured().estimate()
    if nuisances.bias is not None and average.bias_allowance > average.error / 2:
        findings.notice(
            "unlearned_confounding",
            "The confounding follows a pattern that these rows show only in part, so the intervals "
            "are widened for a bias that may remain. More rows would shrink it.",
        )
    if (
        nuisances.curved
        and isinstance(estimand, DoublyRobust)
        and estimand.reads_between_doses(design.assignment.values)
    ):
        check_piles(design, findings, estimand.as_curve)
    if task.cross.failures:
        report = findings.report if task.cross.failures >= FEW_FAILURES else findings.notice
        report(
            "not_converged",
            f"{counted(task.cross.failures, 'lasso')} did not converge. Leave out controls that "
            "nearly repeat others, with --exclude.",
        )


def check_rows(question: Question, training: Training) -> None:
    design, findings = question.design, question.findings
    is_wild = check_wild_cells(question.estimand, design, question.learner, training, findings)
    if not (is_wild or design.traits.compares_changes):
        check_influence(design, training, findings)


def check_scores(question: Question, scored: ScoredRows) -> Overlap:
    """Run every check of the scores, and return the map of overlap that they have drawn."""
    design, findings, training = question.design, question.findings, scored.training
    if scored.fit and scored.fit.nuisances.warning:
        findings.report("weak_representer", scored.fit.nuisances.warning)
    overlap = map_overlap(design, scored, question.learner.violations, findings)
    if scored.fit:
        check_nuisances(scored.estimand, design, scored.fit, training, findings)
    if not design.shard:  # Shards' scores are judged together.
        scored.estimand.check(design, training.scores, findings)
    check_rows(question, training)
    for trial in question.trials:
        check_unnamed_controls(design.schema.outcome, training, trial, findings)
    if not design.traits.compares_changes:
        check_counters(design, training, scored.index, findings)
        check_respondents(scored.estimand, design, training, scored.index, findings)
        check_wiped_out(design, training, findings)
        check_dependence(design, training, scored.index, question.suspects, findings)
    return with_unmeasured(overlap, training, design.left_out)
