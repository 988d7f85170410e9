"""All the cells of a rollout, pooled into an average, an event study, cohorts and sums by row.

A term has two kinds of target: its unit's, read at the base period, and its cell's, such as the
event time. A comparison takes those of the cell that it serves. So a unit with fixed targets makes
one scored row, or one for each event time.
"""

from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.studies.panel.cells import Cells, PanelCells, Rollout, SectionCells
from drrf_cli.studies.panel.pooling import Pool, Pooled, fit_variogram, pools_of
from drrf_cli.workers.threads import Workers

# Past so many clusters × periods, clusters are dealt into fewer, to bound the model's size. Errors
# then vary by under 2%.
MOST_CELLS, LEAST_BUCKETS = 200_000, 2000
# Neighbouring leads are pooled into at most so many terms of the test of parallel trends, each with
# this many degrees of freedom. More terms would cost it power against a drift, and then its size.
MOST_LEADS, DEGREES_PER_LEAD = 4, 8


@dataclass
class RowKeys:
    profiles: Array  # For each row of the sample, the first of its unit's with the same targets.
    kinds: Array | None  # Bases × periods: numbers for the cells' targets, if there are such.

    @property
    def kind_count(self) -> int:
        return 1 if self.kinds is None else int(self.kinds.max()) + 1

    def kinds_of(self, cells: Cells) -> Array:
        """Return each period's kind, or -1 for a lead and for one whose event time is not known."""
        after = cells.periods > cells.base
        if self.kinds is None:
            return np.where(after, 0, -1)
        return np.where(after & cells.dated, self.kinds[cells.base, cells.periods], -1)


@dataclass
class RowSums:
    """The effect over any set of targets is the ratio of the first two sums."""

    keys: Array  # Profile × the count of kinds + kind, rising.
    numerator: Array
    denominator: Array
    matched: (
        Array  # The weight as a comparison, which is spread over the targets as the treated are.
    )

    @classmethod
    def empty(cls) -> "RowSums":
        return cls(np.empty(0, np.intp), np.empty(0), np.empty(0), np.empty(0))

    @classmethod
    def joined(cls, parts: list["RowSums"]) -> "RowSums":
        keys, *sums = map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True))
        order = np.argsort(keys, kind="stable")  # Fast, since each part is in order.
        keys = keys[order]
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        return cls(keys[starts], *(np.add.reduceat(v[order], starts) for v in sums))


def sums_of(cohort: list[Cells], keys: RowKeys) -> RowSums:
    parts, count = [RowSums.empty()], keys.kind_count
    for cells in cohort:
        kinds = keys.kinds_of(cells)
        for kind in np.unique(kinds[kinds >= 0]):
            periods = kinds == kind
            for side in (cells.treated, *cells.corrections):
                is_treated, loads = side is cells.treated, side.loads * periods.sum()
                sizes = loads * is_treated, -loads * (not is_treated and not side.at_base)
                terms = side.loads * (side.values @ periods)
                parts.append(RowSums(keys.profiles[side.rows] * count + kind, terms, *sizes))
    return RowSums.joined(parts)


@dataclass
class Tally:
    """What some cells add up to. Pools are by base for cohorts, and by event time."""

    average: dict[int, Pool] = field(default_factory=dict)  # Under the one key 0.
    event_times: dict[int, Pool] = field(default_factory=dict)
    cohorts: dict[int, Pool] = field(default_factory=dict)
    outcomes: Array | float = 0.0  # Of the treated rows, summed by cluster.
    compared: int = 0  # Treated rows.
    beyond: float = 0.0  # Of those, how many are clearly unlike every comparison,
    short: int = 0  # and how many had too few comparisons for all the features.

    def absorb(self, other: "Tally") -> None:
        for name in ("average", "event_times", "cohorts"):
            pools = getattr(self, name)
            for key, pool in getattr(other, name).items():
                pools[key] = pools[key] + pool if key in pools else pool
        self.outcomes = self.outcomes + other.outcomes
        self.compared += other.compared
        self.beyond += other.beyond
        self.short += other.short


@dataclass(kw_only=True)
class Study:
    average: Pooled
    baseline: Pooled  # The mean outcome that the treated rows would have had untreated.
    event_times: dict[int, Pooled]
    cohorts: dict[int, Pooled]  # By first treated period.
    leads: list[Pooled]  # The terms of the test of parallel trends, the latest first.
    rows: RowSums
    compared: int
    beyond: float  # These two are shares of the compared rows.
    short: float


def deal_clusters(rollout: Rollout, clusters: Array) -> Array:
    """Deal clusters into fewer in order of adoption, so that those of a small cohort stay apart."""
    count, most = int(clusters.max()) + 1, max(MOST_CELLS // rollout.shape[1], LEAST_BUCKETS)
    if count <= most:
        return clusters
    bases = np.empty(count, np.intp)
    bases[clusters] = rollout.base[rollout.unit]
    return (np.argsort(np.argsort(bases, kind="stable")) % most)[clusters]


def tally_cells(cells: Cells, clusters: Array, count: int) -> Tally:
    after = cells.treated.loads * (cells.outcomes @ (cells.periods > cells.base))
    tally = Tally(outcomes=np.bincount(clusters[cells.treated.rows], after, count))
    for period, pool in zip(cells.periods, pools_of(cells, clusters, count), strict=True):
        part = Tally()
        if cells.dated:
            part.event_times[int(period) - cells.base - 1] = pool
        if period > cells.base:
            part.average[0], part.compared = pool, len(cells.treated.rows)
            part.beyond, part.short = cells.beyond * part.compared, cells.is_short * part.compared
            part.cohorts = {cells.base: pool} if cells.dated else {}
        tally.absorb(part)
    return tally


def tally_cohort(
    cohort: tuple[int, bool], cells_of: PanelCells | SectionCells, clusters: Array, keys: RowKeys
) -> tuple[Tally, RowSums]:
    tally, count, cells = Tally(), int(clusters.max()) + 1, cells_of(*cohort)
    for some in cells:
        tally.absorb(tally_cells(some, clusters, count))
    return tally, sums_of(cells, keys)


def gather_leads(leads: list[Pool], degrees: float) -> list[Pool]:
    """Pool runs of neighbouring leads, each with about the same treated weight."""
    if not leads:
        return []
    count = int(np.clip(degrees // DEGREES_PER_LEAD, 1, MOST_LEADS))
    sizes = np.array([lead.treated.sum() for lead in leads])
    runs = ((np.cumsum(sizes) - sizes / 2) / sizes.sum() * count).astype(int)
    return [reduce(add, [leads[i] for i in np.flatnonzero(runs == r)]) for r in np.unique(runs)]


def run_study(rollout: Rollout, features: Array, keys: RowKeys, workers: Workers) -> Study:
    """Pool all the cells. At least one treated row must have a comparison."""
    cells_of = (SectionCells if rollout.cross_sections else PanelCells).of(rollout, features)
    clusters, tally = deal_clusters(rollout, rollout.sample.clusters), Tally()
    workers, rows = workers.local().unless_small(len(clusters) // rollout.shape[1]), RowSums.empty()
    parts = workers.map("Cohorts", tally_cohort, rollout.cohorts(), cells_of, clusters, keys)
    for part, sums in parts:
        tally.absorb(part)
        rows = RowSums.joined([rows, sums])
    variogram = fit_variogram(rollout, rollout.sample.clusters)
    leads = [tally.event_times[time] for time in sorted(tally.event_times)[::-1] if time < 0]
    degrees = reduce(add, leads).pooled(variogram).degrees if leads else 0
    whole = tally.average[0]
    total, terms = float(np.sum(tally.outcomes)) - whole.total, tally.outcomes - whole.terms
    return Study(
        average=whole.pooled(variogram),
        baseline=replace(whole, total=total, terms=terms).pooled(variogram),
        event_times={t: pool.pooled(variogram) for t, pool in sorted(tally.event_times.items())},
        cohorts={base + 1: pool.pooled(variogram) for base, pool in sorted(tally.cohorts.items())},
        leads=[pool.pooled(variogram) for pool in gather_leads(leads, degrees)],
        rows=rows,
        compared=tally.compared,
        beyond=tally.beyond / tally.compared,
        short=tally.short / tally.compared,
    )
