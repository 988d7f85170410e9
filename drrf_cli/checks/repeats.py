"""Rows that are not what they seem to count for: copies, and counts given as weights."""

from collections.abc import Iterable

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings, Remedy
from drrf_cli.wording import quote

COUNTED_OUTCOMES = 30  # A table of counts has few values of the outcome,
SHARED_CELLS = 0.3  # and this share of its rows differ from another in the outcome alone.
COPIED_SHARE = 0.1  # Of the rows. Fewer copies shrink an error by under 5%.
# Rows alike in all else may differ in outcome this often, against shuffled ones. Past it, they are
# alike by chance.
UNANIMITY = 0.2
WHOLE_ROWS = 200_000  # Past so many rows, reading the unused columns would slow a fit down.


def random_sum(columns: Iterable[Array], seed: int) -> Array:
    """Return one number for each row, which tells apart rows that differ in any of the columns."""
    rng = np.random.default_rng(seed)
    return np.asarray(
        sum(rng.normal() * np.nan_to_num(c, nan=np.pi).astype(float) for c in columns)
    )


def count_distinct(columns: list[Array]) -> int:
    return len(np.unique(random_sum(columns, 0)))


def all_but_outcome(design: Design) -> list[Array]:
    covariates = random_sum([np.zeros(len(design.sample)), *design.sample.covariates], 1)
    return [design.sample.treatment, covariates, *design.sample.fixed_effects]


def check_weights(design: Design, findings: Findings) -> None:
    weights, sample = design.roles["weights"], design.sample
    if (
        np.any(weights % 1)
        or weights.max() == 1
        or len(np.unique(sample.outcome)) > COUNTED_OUTCOMES
    ):
        return
    cell = all_but_outcome(design)
    rows = count_distinct([*cell, sample.outcome])
    if rows == len(sample) and count_distinct(cell) < (1 - SHARED_CELLS / 2) * rows:
        findings.report(
            "weights_are_counts",
            f"--weights {quote(design.schema.weights)} looks like counts: whole numbers, and no "
            "two rows alike. As sampling weights they make the errors far too large. If each row "
            "stands for that many, give it as --counts instead.",
            remedy=Remedy(set={"weights": None, "counts": design.schema.weights}),
        )


def check_copies(design: Design, unused: Iterable[Array], findings: Findings) -> None:
    """Report far more equal rows than there would be with the outcomes shuffled, unless clusters
    hold them.

    The columns that the fit does not use are read one by one, until they tell the rows apart.
    """
    sample = design.sample
    cell, others = all_but_outcome(design), iter(unused if len(sample) <= WHOLE_ROWS else ())
    while (rows := count_distinct([*cell, sample.outcome])) <= (1 - COPIED_SHARE) * len(sample):
        if (column := next(others, None)) is None:
            break
        cell = [np.unique(random_sum([*cell, column], 2), return_inverse=True)[1]]
    else:
        return
    shuffled = count_distinct([*cell, np.random.default_rng(0).permutation(sample.outcome)])
    apart = count_distinct([*cell, sample.outcome, sample.clusters])
    is_unanimous = rows - count_distinct(cell) <= UNANIMITY * (shuffled - rows)
    if is_unanimous and min(shuffled, apart) - rows > COPIED_SHARE * len(sample):
        findings.report(
            "duplicate_rows",
            f"{len(sample) - rows:,} of {len(sample):,} rows repeat another row in every column. "
            "If they are copies, as from a join or a file appended twice, the errors are too "
            "small. Delete them, or name what they are copies of in --cluster.",
        )
