"""How many rows each row with an outcome stands for, where those without one were dropped."""

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.column_reader import Covariate
from drrf_cli.columns.role_columns import RoleColumns

LEAST_DROPPED = 0.005  # Of the rows kept. Fewer are not worth reading every covariate again.
# A term predicts dropout if its means differ by this many standard errors. The clearest are kept.
PREDICTS, MOST_TERMS = 3, 20
COMMON_LEVELS = 10
MOSTLY_BLANK = (
    0.5  # Of the dropped rows. Such a column was lost with the outcome, and tells nothing.
)
LEAST_SEEN = 0.02  # A probability of being seen is floored here, to bound a row's weight.


def terms_of(covariate: Covariate, values: Array) -> list[Array]:
    if covariate.encoding.levels:
        common = np.argsort(-np.bincount(values.astype(np.intp)), kind="stable")[:COMMON_LEVELS]
        return [1.0 * (values == level) for level in common]
    line = np.nan_to_num((values - covariate.scaling.centre) / covariate.scaling.scale).clip(-4, 4)
    return [line, line**2]


def dropout_gap(term: Array, kept: Array, dropped: Array) -> float:
    """Return a term's gap in standard errors, given the counts of the kept and the dropped rows."""
    sizes, both = np.array([kept.sum(), dropped.sum()]), kept + dropped
    variance = np.average((term - np.average(term, weights=both)) ** 2, weights=both)
    gap = abs(term @ (kept / sizes[0] - dropped / sizes[1]))
    return float(gap / np.sqrt(variance * np.sum(1 / sizes))) if variance > 1e-12 else 0.0


def response_weights(
    columns: RoleColumns, covariates: list[Covariate], order: Array
) -> Array | None:
    """Estimate how many rows each one in `order` stands for, among those that lack nothing but an
    outcome.

    None if no covariate predicts who was dropped. A rough logistic model will do for a warning.
    """
    lost = np.any([np.isnan(cells.values) for cells in columns.outcomes.values()], axis=0)
    lost &= ~np.any([np.isnan(cells.values) for cells in columns.cells.values()], axis=0)
    lost[columns.index] = False
    rows, counts = columns.sheet.rows, columns.cells.get("counts")
    dropped = lost * (np.nan_to_num(counts.values) if counts else 1.0)
    kept = np.bincount(columns.index, columns.values.get("counts"), len(rows))
    if dropped.sum() < LEAST_DROPPED * kept.sum():
        return None
    from drrf_cli.inference.logistic import fit_logistic

    found: list[tuple[float, Array]] = []
    sheet = columns.sheet.quietly()
    for covariate in covariates:
        values, blank, _ = covariate.encoding.read(sheet, covariate.column)
        if np.average(blank, weights=dropped) > MOSTLY_BLANK:
            continue
        for term in terms_of(covariate, values):
            if (gap := dropout_gap(term, kept, dropped)) > PREDICTS:
                found.append((gap, ((term - term.mean()) / term.std()).astype(np.float32)))
        found = sorted(found, key=lambda pair: -np.float32(pair[0]))[:MOST_TERMS]
    if not found:
        return None
    terms = np.column_stack([np.ones(len(rows), np.float32), *(term for _, term in found)])
    both = kept + dropped
    some = subsample(np.concatenate([np.flatnonzero(kept), np.flatnonzero(dropped)]))
    coef = fit_logistic(terms[some].astype(float), lost[some], both[some], ridge=1 / both.sum())
    odds = np.exp(np.minimum(terms @ coef, np.log(1 / LEAST_SEEN - 1)))
    return 1 + odds[columns.index[order]] * dropped.sum() / (kept @ odds)
