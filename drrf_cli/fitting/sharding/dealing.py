"""How many shards there are, and which rows each gets. Neither depends on the machine."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.column_reader import as_groups
from drrf_cli.design.design import Design
from drrf_cli.design.group_evidence import offers_comparison
from drrf_cli.findings import Findings, counted
from drrf_cli.forest.rows import deal_folds
from drrf_cli.sample import Sample
from drrf_cli.seeds import Stream, child_seed

# A table is large past so many rows, or past so many cells if it has the rows for two shards. Up
# to there a fit in memory takes about 3 GB at most.
LARGE_ROWS, LARGE_CELLS = 1_000_000, 30_000_000
# Larger shards learn better nuisances, and take more memory: about a gigabyte at these sizes.
SHARD_CELLS, LEAST_SHARD_ROWS, MOST_SHARD_ROWS = 11_000_000, 50_000, 250_000
# A group or cluster stays whole up to this share of a shard. Larger ones would make shards uneven.
WHOLE_SHARE = 0.005
LEAST_RARE_ROWS = 100  # Of each arm, and with an unusual outcome, that a shard can learn from.
LEAST_STILL_COMPARED = 0.9  # Of the rows, within their groups, once groups are cut by shards.


def is_large(rows: int, columns: int) -> bool:
    return rows > LARGE_ROWS or (rows * columns > LARGE_CELLS and rows > 2 * LEAST_SHARD_ROWS)


def deal_rows(sample: Sample, count: int, rng: np.random.Generator) -> Array:
    """Each row's shard. Small groups stay whole, or else small clusters, and arms are even."""
    labels = np.arange(len(sample))
    for layer, members in enumerate([sample.clusters, *sample.fixed_effects[:1]], start=1):
        is_small = np.bincount(members) <= max(WHOLE_SHARE * len(sample) / count, 1)
        labels = np.where(is_small[members], layer * len(sample) + members, labels)
    return deal_folds(as_groups(labels), count, rng, sample.treatment)


def shortfall(design: Design, informative: list[Array], shards: Array, count: int) -> str | None:
    """What some shard would lack, if anything."""
    sample = design.sample
    treatment = sample.treatment
    arms = [treatment == arm for arm in range(sample.arms)] or [treatment != np.median(treatment)]

    def fewest(rows: Array) -> int:
        return int(np.bincount(shards[rows], minlength=count).min())

    if min(map(fewest, arms)) < LEAST_RARE_ROWS:
        return "rows of the rarest treatment"
    if min(map(fewest, informative)) < LEAST_RARE_ROWS:
        return "rows with an outcome other than the usual one"
    everyone = np.ones(len(sample), bool)
    for groups in sample.fixed_effects:
        pieces = as_groups(groups * count + shards)
        compared = offers_comparison(pieces, treatment, sample.arms, everyone)
        if compared.mean() < LEAST_STILL_COMPARED:
            return "comparisons within groups"
    return None


def plan_shards(
    design: Design, informative: list[Array], width: int, seed: int, findings: Findings
) -> list[Array]:
    """Each shard's rows. Memory gives way to soundness: there are fewer shards if need be."""
    rows = len(design.sample)
    size = min(max(SHARD_CELLS // max(width, 1), LEAST_SHARD_ROWS), MOST_SHARD_ROWS)
    count = -(-rows // size) if is_large(rows, width) else 1
    rng, reason = np.random.default_rng(child_seed(seed, Stream.DEALING)), None
    shards = np.zeros(rows, np.int32)
    while count > 1:
        dealt = deal_rows(design.sample, count, rng)
        if not (lacking := shortfall(design, informative, dealt, count)):
            shards = dealt
            break
        count, reason = count * 2 // 3, lacking
    if reason:
        findings.notice(
            "few_shards",
            f"The fit uses only {counted(count, 'shard')}, and so more memory: smaller ones would "
            f"hold too few {reason}.",
        )
    order = np.argsort(shards, kind="stable")
    return np.split(order, np.cumsum(np.bincount(shards))[:-1])
