"""One covariate that is a role's column again: a copy, a monotone transform, or a recoding."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array, ranks, subsample
from drrf_cli.columns.roles import Kind
from drrf_cli.findings import Findings, excluding
from drrf_cli.wording import quote

# Shares of a role's column that one covariate explains. Last year's score can reach 0.9.
COPY, NEAR_COPY = 0.9999, 0.96
# With fewer rows than these, a fit says nothing.
LEAST_FILLED, ROWS_PER_LEVEL = 20, 4
# A treatment of fewer values is often given by site, and then any trait of the sites follows it.
LEAST_BANDED_DOSES = 50
ALONG = 0.25  # Of the ranks. With less, it is a few far rows that make a line fit.
MOST_BANDS = 20  # With more, a column that is bands of another also reproduces it.
PILE = 0.3  # The share of rows at one value, from which an outcome can be gated.


class Response:
    """A role's column, at the rows that are looked at."""

    def __init__(self, values: Array, called: str = "", kind: Kind = Kind.OUTCOME) -> None:
        self.called, self.kind, self.seen = called, kind, ~np.isnan(subsample(values))
        self.values = subsample(values)[self.seen]
        self.ranks = ranks(self.values)
        # Ties are shuffled, or the file's own order would pass for a link.
        shuffled = np.random.default_rng(0).permutation(len(self.values))
        self.order = shuffled[np.argsort(self.values[shuffled], kind="stable")]
        self.rises = np.diff(self.values[self.order]) > 0
        self.has_pile = np.bincount(np.cumsum(self.rises)).max() >= PILE * len(self.values)


@dataclass
class Copy:
    response: Response
    share: float | None  # None for a column that is bands of the response.


def r_squared(first: Array, second: Array) -> float:
    if not (len(first) and np.ptp(first) > 0 and np.ptp(second) > 0):
        return 0.0
    a, b = ((values - values.mean()) / np.ptp(values) for values in (first, second))
    return float((a @ b) ** 2 / (a @ a) / (b @ b))


def rank_share(first: Array, second: Array) -> float:
    """Return the R² of ranks, which must also hold without the rows that are usual in both. Two
    months' spending are both zero for most people, which says nothing of a copy."""
    if (overall := r_squared(first, second)) < NEAR_COPY:
        return overall
    apart = (first != np.median(first)) | (second != np.median(second))
    return min(overall, r_squared(first[apart], second[apart])) * (apart.sum() > LEAST_FILLED)


def shares_explained(values: Array, is_category: bool, responses: list[Response]) -> list[float]:
    """Measure return how much of each response one column reproduces: by a line, by ranks, or by
    its levels."""
    values = subsample(values)
    if not all(each.seen.all() for each in responses) and responses[1:]:
        return [shares_explained(values, is_category, [each])[0] for each in responses]
    values = values[responses[0].seen]
    filled = ~np.isnan(values)
    known, shares = values[filled], []
    has_levels = is_category and len(np.unique(known)) < len(known) / ROWS_PER_LEVEL
    has_order = not is_category and len(known) > max(LEAST_FILLED, len(values) / 2)
    ranked = ranks(known)
    for response in responses:
        # A column that is filled only for the treated gives the treatment away like a copy.
        fits = [r_squared(1.0 * filled, response.values)]
        if has_levels:
            codes = known.astype(np.intp)
            means = np.bincount(codes, response.ranks) / np.maximum(np.bincount(codes), 1)
            fits.append(r_squared(means[codes], response.ranks))
        elif has_order:
            if r_squared(ranked, response.ranks[filled]) > ALONG:
                fits.append(r_squared(known, response.values[filled]))
            fits.append(rank_share(ranked, response.ranks[filled]))
        shares.append(max(fits))
    return shares


def is_banding(codes: Array, response: Response) -> bool:
    """Tell whether each of a column's values is one stretch of the response, as a top-box flag is.

    In the response's order it then changes once for each value, and never within a tie.
    """
    codes = codes[response.seen]
    used, sizes = np.flatnonzero(counts := np.bincount(codes)), counts[counts > 0]
    distinct, rises = response.rises.sum() + 1, response.rises
    least = 2 * len(sizes) if response.kind.is_response else max(2 * len(sizes), LEAST_BANDED_DOSES)
    is_label = response.kind is Kind.STATUS  # Its values have no order, so any merger will do.
    if len(sizes) > MOST_BANDS:
        return False
    if (distinct < least and not is_label) or len(codes) - sizes.max() < LEAST_FILLED:
        return False
    may_be_gate = len(sizes) == 2 and response.kind is Kind.OUTCOME and response.has_pile
    if may_be_gate and any(np.ptp(response.values[codes == code]) == 0 for code in used):
        return False  # A gate, which matters only if the treatment moves it.
    changes = np.diff(codes[response.order]) != 0
    slips = (1 - NEAR_COPY) * (1 - np.sum((sizes / len(codes)) ** 2))
    between, within = changes[rises].sum() - (len(sizes) - 1), changes[~rises].sum()
    return bool((is_label or between <= slips * rises.sum()) and within <= slips * (~rises).sum())


def find_copy(values: Array, is_category: bool, responses: list[Response]) -> Copy | None:
    shares = shares_explained(values, is_category, responses)
    if max(shares) > NEAR_COPY:
        return Copy(responses[int(np.argmax(np.round(shares, 9)))], max(shares))
    codes = np.unique(subsample(values), return_inverse=True)[1]
    return next((Copy(each, None) for each in responses if is_banding(codes, each)), None)


def report_copy(name: str, copy: Copy, is_target: bool, is_named: bool, findings: Findings) -> None:
    """Report a covariate that copies a role's column. A user who names it says that it came first,
    so it is then refused only if it is exact, or once it has wiped out the effect."""
    called = copy.response.called
    what = f"is a recoding of {called}, in bands"
    if copy.share is not None:
        what = f"nearly reproduces {called} (R² {copy.share:.3f})"
        what = f"is a copy of {called}" if copy.share > COPY else what
    if is_named and copy.response.kind is Kind.OUTCOME and 0 < (copy.share or 0) <= COPY:
        message = f"{quote(name)} {what}. Since it was named, it is taken to have come first."
        findings.notice("near_copy", message, name)
        return
    why = (
        "Adjusting for that undoes the comparison of changes, so"
        if copy.response.kind is Kind.EARLIER
        else "Unless it was known before the treatment,"
    )
    advice = (
        "drop it from --target and --exclude it" if is_target else "leave it out with --exclude"
    )
    message = f"{quote(name)} {what}. {why} {advice}."
    findings.report("near_copy", message, name, remedy=excluding(name))
