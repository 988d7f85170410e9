"""Rows that each stand for many, as weighted pieces that can be split like a sample.

A counted row includes its outcome, so holding it out whole would hide that outcome from its own
kind of row. Instead its copies are dealt at random to a fixed number of slices, and the copies in
one slice become one weighted piece. Each slice is then a small random sample of the expanded file.
"""

import numpy as np

from drrf_cli.arrays import Array

# More slices give steadier errors, and cost rows. There are as many as this many pieces allow.
PIECES, LEAST_SLICES, MOST_SLICES = 40_000, 50, 400


def deal_copies(counts: Array) -> tuple[Array, Array, Array]:
    """Each piece's row, its slice and its count."""
    counts = counts.astype(np.int64)
    slices = int(np.clip(PIECES // len(counts), LEAST_SLICES, MOST_SLICES))
    if counts.sum() <= max(PIECES // 4, 2 * len(counts)):  # Merging would save next to nothing.
        rows = np.repeat(np.arange(len(counts)), counts)
        return rows, np.arange(len(rows)), np.ones(len(rows))
    rng, left, pieces = np.random.default_rng(0), counts, []
    for number in range(slices):
        dealt = rng.binomial(left, 1 / (slices - number))
        left, rows = left - dealt, np.flatnonzero(dealt)
        pieces.append([rows, np.full(len(rows), number), dealt[rows]])
    rows, numbers, dealt = np.concatenate(pieces, axis=1)
    return rows, numbers, dealt.astype(float)
