"""Cells and rows that are not data: fill values, slips of the hand, and totals."""

import re

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.findings import counted, listing
from drrf_cli.sample import thinned

# A cell is wild if it lies this many times as far from the middle as the next. The largest value of
# a long tail seldom does; a run of nines is so plainly a code that it needs less.
WILD_GAP, NINES_GAP = 20, 2.5
NINES = re.compile(r"-9(\.9*)?|-?9{2,}[78]?(\.9*)?|-?9\.9+[78]?e\+\d+")
# Past both of these, far cells are a second population and not faults.
MOST_WILD_VALUES, MOST_WILD_SHARE = 3, 0.01
TOTAL_TOLERANCE = 1e-3  # A total is often rounded.
LEAST_TERMS = 10  # With fewer, a value can equal the sum of the others by chance.


def wild_cells(values: Array) -> Array:
    """Judged among distinct values, so that a fill value is found even where most cells hold it."""
    distinct = np.unique(thinned(values[~np.isnan(values)]))
    if len(distinct) < 2:
        return np.zeros(len(values), bool)
    middle = distinct[(len(distinct) - 1) // 2]
    distances = np.abs(values - middle)
    usual = np.sort(np.abs(distinct - middle))[max(1, len(distinct) // 2)]
    far = np.unique(distances[distances >= usual])
    for gap in np.flatnonzero(far[1:] > NINES_GAP * far[:-1]):
        wild = distances > far[gap]
        found = np.unique(values[wild])
        few = len(found) <= MOST_WILD_VALUES or wild.mean() <= MOST_WILD_SHARE
        if few and (
            far[gap + 1] > WILD_GAP * far[gap] or all(NINES.fullmatch(f"{v:.15g}") for v in found)
        ):
            return wild
    return np.zeros(len(values), bool)


def name_rows(rows: Array) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    return f"{counted(len(rows), 'row')} ({listing(np.sort(rows), 5, quoted=False)})"


def name_cells(values: Array, rows: Array) -> str:
    shown = listing((f"{value:.15g}" for value in np.unique(values)), 3, quoted=False)
    return f"{shown} in {name_rows(rows)}"


def find_total(values: Array) -> int | None:
    """The row whose value is the largest in size, and the sum of all the others."""
    known = np.nan_to_num(values)
    if np.count_nonzero(known) <= LEAST_TERMS:
        return None
    row = int(np.argmax(np.abs(known)))
    others = np.delete(known, row)
    # Terms of both signs can cancel to the size of any one of them.
    stands_out = abs(known[row]) > 2 * np.abs(others).max()
    adds_up = abs(others.sum() - known[row]) <= TOTAL_TOLERANCE * abs(known[row])
    return row if stands_out and adds_up else None
