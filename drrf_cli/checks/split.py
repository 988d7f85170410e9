"""Sample ratio mismatch: an experiment's arms are not of the sizes that its design gives them."""

from itertools import combinations

import numpy as np
from scipy.special import ndtri

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.findings import Findings, quote

FALSE_ALARMS = 0.001  # Of sound experiments, as is usual for this test.
NEAR_EVEN = 0.25  # Two arms that differ by more than this fraction were meant to.
ROUND_SHARE = 0.05  # An uneven split that was meant is a multiple of this.
HARM = "Rows may have been lost from one arm, which biases the effect."


def in_errors(design: Design, misses: Array, variances: Array) -> float:
    """The size of a sum over rows, each of which may stand for several."""
    counts = design.roles.get("counts", np.ones(len(misses)))
    variance = counts @ variances
    if design.schema.cluster:
        sums = np.bincount(design.sample.clusters, counts * misses)
        variance = max(variance, len(sums) * sums.var())
    return float(abs(counts @ misses) / np.sqrt(variance)) if variance > 0 else 0.0


def check_stated(design: Design, propensities: Array, findings: Findings) -> None:
    """Overall, or between the rows of higher and of lower stated propensities."""
    sample, arms = design.sample, design.assignment.arms
    counts, tested = (
        design.roles.get("counts", np.ones(len(sample))),
        range(len(arms) == 2, len(arms)),
    )
    for arm in tested:
        got, own = sample.treatment == arm, propensities[arm]
        sides = [np.sign(own - own.mean())] * bool(np.ptp(own) > 0)
        for side in (np.ones(len(sample)), *sides):
            errors = in_errors(design, side * (got - own), side**2 * own * (1 - own))
            if errors > -ndtri(FALSE_ALARMS / 2 / len(tested)):
                rows = side > 0
                among = "" if rows.all() else " with the higher propensities"
                findings.warn(
                    "sample_ratio_mismatch",
                    f"Sample ratio mismatch: {counts[rows] @ got[rows]:,.0f} of "
                    f"{counts[rows].sum():,.0f} rows{among} are in arm {quote(arms[arm])}, where "
                    f"--propensity expects {counts[rows] @ own[rows]:,.0f}. {HARM} Check the log, "
                    "and that this is that arm's propensity.",
                    design.assignment.name,
                )
                return


def check_near_even(design: Design, findings: Findings) -> None:
    """With no stated split, two arms of nearly the same size were meant to be the same."""
    got = design.sample.treatment == np.arange(design.sample.arms)[:, None]
    sizes = got @ design.roles.get("counts", np.ones(got.shape[1]))
    pairs, shares = list(combinations(range(len(sizes)), 2)), sizes / sizes.sum()
    critical = -ndtri(FALSE_ALARMS / 2 / len(pairs))

    def fits(split: Array) -> bool:
        variances = np.broadcast_to((split * (1 - split))[:, None], got.shape)
        errors = (
            in_errors(design, g - p, v) for g, p, v in zip(got, split, variances, strict=True)
        )
        return bool(np.isclose(split.sum(), 1) and split.all()) and max(errors) < critical

    percents = shares.round(2)  # A hundred is split among three arms as 33, 33 and 34.
    is_nearest_even = np.ptp(percents) < 0.015 and np.ptp(percents) > 0 and 100 % len(sizes)
    if fits(np.round(shares / ROUND_SHARE) * ROUND_SHARE) or (is_nearest_even and fits(percents)):
        return
    for a, b in pairs:
        is_near = abs(sizes[a] - sizes[b]) < NEAR_EVEN * min(sizes[a], sizes[b])
        if is_near and in_errors(design, 1.0 * got[a] - got[b], 1.0 * (got[a] | got[b])) > critical:
            arms = design.assignment.arms
            findings.warn(
                "sample_ratio_mismatch",
                f"Sample ratio mismatch: {quote(arms[b])} has {sizes[b]:,.0f} rows against "
                f"{sizes[a]:,.0f} for {quote(arms[a])}, which is further from even than chance "
                f"allows. {HARM} Check the log or, if it was meant, give it in --propensity.",
                design.assignment.name,
            )
            return


def check_split(design: Design, findings: Findings) -> None:
    assert design.sample.known_propensity is not None
    if design.schema.propensity is None:
        check_near_even(design, findings)
    else:
        check_stated(design, design.sample.known_propensity, findings)
