"""Whether the effect among the rows that have an outcome is also the effect on everyone."""

from dataclasses import replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import Covariate
from drrf_cli.design.design import Design
from drrf_cli.design.posing import RoleColumns
from drrf_cli.estimands.attrition import Attrition
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.findings import Findings, Remedy, number, quote
from drrf_cli.model.model import Training
from drrf_cli.sample import thinned

# A term predicts dropout if its means differ by this many standard errors. The clearest are kept.
PREDICTS, MOST_TERMS = 3, 20
COMMON_LEVELS = 10
MOSTLY_BLANK = (
    0.5  # Of the dropped rows. Such a column was lost with the outcome, and tells nothing.
)
LEAST_SEEN = 0.02  # A probability of being seen is floored here, to bound a row's weight.
# The two effects must differ by this many standard errors of their difference, and of the effect.
CLEAR, MATTERS = 3, 1


def terms_of(covariate: Covariate, values: Array) -> list[Array]:
    if covariate.encoding.levels:
        common = np.argsort(-np.bincount(values.astype(np.intp)), kind="stable")[:COMMON_LEVELS]
        return [1.0 * (values == level) for level in common]
    line = np.nan_to_num((values - covariate.scaling.centre) / covariate.scaling.scale).clip(-4, 4)
    return [line, line**2]


def response_weights(
    columns: RoleColumns, covariates: list[Covariate], order: Array
) -> Array | None:
    """How many rows each one in `order` stands for, among those that lack nothing but an outcome.

    None if no covariate predicts who was dropped. A rough logistic model will do for a warning.
    """
    lost = np.any([np.isnan(cells.values) for cells in columns.outcomes.values()], axis=0)
    lost &= ~np.any([np.isnan(cells.values) for cells in columns.cells.values()], axis=0)
    lost[columns.index] = False
    if not lost.any():
        return None
    from drrf_cli.lasso.logistic import fit_logistic

    kept, dropped = np.unique(columns.index), np.flatnonzero(lost)
    sheet = replace(columns.sheet, reading=replace(columns.sheet.reading, findings=Findings()))
    found: list[tuple[float, Array]] = []
    for covariate in covariates:
        values, blank, _ = covariate.encoding.read(sheet, covariate.column)
        if blank[dropped].mean() > MOSTLY_BLANK:
            continue
        for term in terms_of(covariate, values):
            error = term.std() * np.sqrt(1 / len(kept) + 1 / len(dropped))
            if (gap := abs(term[kept].mean() - term[dropped].mean())) > PREDICTS * error > 0:
                found.append((gap / error, ((term - term.mean()) / term.std()).astype(np.float32)))
        found = sorted(found, key=lambda pair: -np.float32(pair[0]))[:MOST_TERMS]
    if not found:
        return None
    terms = np.column_stack([np.ones(len(sheet), np.float32), *(term for _, term in found)])
    counts = columns.cells["counts"].values if "counts" in columns.cells else np.ones(len(sheet))
    some = thinned(np.concatenate([kept, dropped]))
    coef = fit_logistic(terms[some].astype(float), lost[some], counts[some], ridge=1 / len(some))
    odds = np.exp(np.minimum(terms @ coef, np.log(1 / LEAST_SEEN - 1)))
    return 1 + odds[columns.index[order]] * counts[dropped].sum() / (counts[kept] @ odds[kept])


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
        gap, own = (everyone - theirs).estimate(), theirs.estimate()
        if abs(gap.value) > max(CLEAR * gap.error, MATTERS * own.error):
            whose = f" of {quote(label)}" * (len(design.schema.contrasts) > 1)
            findings.warn(
                "respondents_differ",
                "The rows that were dropped for a blank outcome differ from the rest in covariates "
                f"that the effect{whose} varies with. It is {own} among those kept, but about "
                f"{number(everyone.value)} for everyone. "
                + ("Add --attrition for that." if can_keep else "Report it as theirs alone."),
                design.schema.outcome,
                remedy=Remedy(set={"attrition": True}) if can_keep else None,
            )
            return
