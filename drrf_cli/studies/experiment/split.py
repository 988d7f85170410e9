"""Sample ratio mismatch: an experiment's arms are not of the sizes that its design gives them."""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import ndtri

from drrf_cli.arrays import Array, as_groups
from drrf_cli.columns.design import Design
from drrf_cli.findings import Findings
from drrf_cli.wording import quote

FALSE_ALARMS = 0.001  # Of sound experiments, as is usual for this test.
NEAR_EVEN = 0.25  # Two arms that differ by more than this fraction were meant to.
ROUND_SHARE = 0.05  # An uneven split that was meant is a multiple of this.
HARM = "Rows may have been lost from one arm, which biases the effect."


@dataclass(kw_only=True)
class Split:
    """An experiment's rows, each of which may stand for several."""

    name: str
    arms: list[str]
    got: Array
    counts: Array
    clusters: Array | None
    stated: Array | None  # Propensities, as arms × rows.

    def condensed(self) -> "Split":
        """Merge the rows that the tests cannot tell apart."""
        keys = [self.got] + ([] if self.clusters is None else [self.clusters])
        keys += [] if self.stated is None else list(map(self.side, self.stated))
        cells = np.zeros(len(self.got), np.intp)
        for key in map(as_groups, keys):
            cells = as_groups(cells * (key.max() + 1) + key)
        first, counts = np.unique(cells, return_index=True)[1], np.bincount(cells, self.counts)
        clusters, stated = None if self.clusters is None else self.clusters[first], self.stated
        if stated is not None:
            stated = np.round([np.bincount(cells, self.counts * p) / counts for p in stated], 9)
        return replace(self, got=self.got[first], counts=counts, clusters=clusters, stated=stated)

    def joined(self, other: "Split") -> "Split":
        arrays = {
            name: array for name, array in vars(self).items() if isinstance(array, np.ndarray)
        }
        both: dict[str, Any] = {k: np.hstack([v, getattr(other, k)]) for k, v in arrays.items()}
        return replace(self, **both).condensed()

    def side(self, propensity: Array) -> Array:
        """Return 1 for each row whose propensity is above the mean, and -1 for one below it."""
        return np.sign(np.round(propensity - np.average(propensity, weights=self.counts), 9))


def split_of(design: Design) -> Split:
    sample, schema = design.sample, design.schema
    return Split(
        name=design.assignment.name,
        arms=design.assignment.arms,
        got=sample.treatment,
        counts=design.roles.get("counts", np.ones(len(sample))),
        clusters=sample.clusters if schema.cluster else None,
        stated=None if schema.propensity is None else sample.known_propensity,
    )


def in_errors(split: Split, misses: Array, variances: Array) -> float:
    """Return the size of a sum over the rows, in standard errors."""
    counts = split.counts
    variance = counts @ variances
    if split.clusters is not None:
        sums = np.bincount(as_groups(split.clusters), counts * misses)
        variance = max(variance, len(sums) * sums.var())
    return float(abs(counts @ misses) / np.sqrt(variance)) if variance > 0 else 0.0


def check_stated(split: Split, propensities: Array, findings: Findings) -> None:
    """Test the stated split, overall and between the rows of higher and of lower propensities."""
    arms, counts = split.arms, split.counts
    for arm in (tested := range(len(arms) == 2, len(arms))):
        got, chance = split.got == arm, propensities[arm]
        sides = [split.side(chance)] * bool(np.ptp(chance) > 0)
        for side in (np.ones(len(got)), *sides):
            errors = in_errors(split, side * (got - chance), side**2 * chance * (1 - chance))
            if errors > -ndtri(FALSE_ALARMS / 2 / len(tested)):
                rows = side > 0
                among = "" if rows.all() else " with the higher propensities"
                findings.report(
                    "sample_ratio_mismatch",
                    f"Sample ratio mismatch: {counts[rows] @ got[rows]:,.0f} of "
                    f"{counts[rows].sum():,.0f} rows{among} are in arm {quote(arms[arm])}, where "
                    f"--propensity expects {counts[rows] @ chance[rows]:,.0f}. {HARM} Check the "
                    "log, and that this is that arm's propensity.",
                    split.name,
                )
                return


def check_near_even(split: Split, findings: Findings) -> None:
    """Test arms of nearly the same size, which with no stated split were meant to be the same."""
    got = split.got == np.arange(len(split.arms))[:, None]
    sizes = got @ split.counts
    pairs, shares = list(combinations(range(len(sizes)), 2)), sizes / sizes.sum()
    critical = -ndtri(FALSE_ALARMS / 2 / len(pairs))

    def fits(meant: Array) -> bool:
        variances = np.broadcast_to((meant * (1 - meant))[:, None], got.shape)
        errors = (in_errors(split, g - p, v) for g, p, v in zip(got, meant, variances, strict=True))
        return bool(np.isclose(meant.sum(), 1) and meant.all()) and max(errors) < critical

    percents = shares.round(2)  # A hundred is split among three arms as 33, 33 and 34.
    is_nearest_even = np.ptp(percents) < 0.015 and np.ptp(percents) > 0 and 100 % len(sizes)
    if fits(np.round(shares / ROUND_SHARE) * ROUND_SHARE) or (is_nearest_even and fits(percents)):
        return
    for a, b in pairs:
        is_near = abs(sizes[a] - sizes[b]) < NEAR_EVEN * min(sizes[a], sizes[b])
        if is_near and in_errors(split, 1.0 * got[a] - got[b], 1.0 * (got[a] | got[b])) > critical:
            arms = split.arms
            findings.report(
                "sample_ratio_mismatch",
                f"Sample ratio mismatch: {quote(arms[b])} has {sizes[b]:,.0f} rows against "
                f"{sizes[a]:,.0f} for {quote(arms[a])}, which is further from even than chance "
                f"allows. {HARM} Check the log or, if it was meant, give it in --propensity.",
                split.name,
            )
            return


def check_split(split: Split, findings: Findings) -> None:
    if split.stated is None:
        check_near_even(split, findings)
    else:
        check_stated(split, split.stated, findings)
