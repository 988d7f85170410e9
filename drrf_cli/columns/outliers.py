"""Cells and rows that are not data: fill values, slips of the hand, and totals."""

import re

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.files.row_filter import other_than
from drrf_cli.wording import counted, listing

# A cell is wild if it lies this many times as far from the middle as the next. The largest value of
# a long tail seldom does; a run of nines is so plainly a code that it needs less.
WILD_GAP, NINES_GAP = 20, 2.5
NINES = re.compile(r"-9(\.9*)?|-?9{2,}[78]?(\.9*)?|-?9\.9+[78]?e\+\d+")
# Past both of these, far cells are a second population and not faults.
MOST_WILD_VALUES, MOST_WILD_SHARE = 3, 0.01
# Surveys mark no answer by small negative numbers, or by the last numbers that fit the field.
LOW_CODES = re.compile(r"-([1-9]|(\d)\2+|9+\d)")
HIGH_CODES = re.compile(r"[7-9]|([6-9])\1+|9+[4-8]")
USUAL_CODES = (-1, -7, -8, -9, 8, 9)  # Codes of one digit nearly always include one of these.
MOST_CODES, MOST_CODED = 9, 0.4
HEAP = 8  # Rows of one value. A tail that has just skipped a value does not then hold so many.
HOLE = 1.5  # Times the widest step between the nearest answers.
TOTAL_TOLERANCE = 1e-3  # A total is often rounded.
LEAST_TERMS = 10  # With fewer, a value can equal the sum of the others by chance.


def gaps(distances: Array) -> Array:
    return distances[1:] > NINES_GAP * distances[:-1]


def wild_cells(values: Array) -> Array:
    """Find wild cells among the distinct values, so that a fill value shows even if most cells hold
    it."""
    distinct = np.unique(subsample(values[~np.isnan(values)]))
    if len(distinct) < 2:
        return np.zeros(len(values), bool)
    middle = distinct[(len(distinct) - 1) // 2]
    distances = np.abs(values - middle)
    usual = np.sort(np.abs(distinct - middle))[max(1, len(distinct) // 2)]
    # More rows only fill gaps in, so there are none short of the first that the sample has.
    seen = np.unique(np.abs(distinct - middle))
    seen = seen[seen >= usual]
    far = np.unique(distances[distances >= seen[np.argmax(np.append(gaps(seen), True))]])
    for gap in np.flatnonzero(gaps(far)):
        wild = distances > far[gap]
        found = np.unique(values[wild])
        few = len(found) <= MOST_WILD_VALUES or wild.mean() <= MOST_WILD_SHARE
        if few and (
            far[gap + 1] > WILD_GAP * far[gap] or all(NINES.fullmatch(f"{v:.15g}") for v in found)
        ):
            return wild
    return np.zeros(len(values), bool)


def are_codes(codes: Array, counts: Array, answers: Array, pattern: re.Pattern[str]) -> bool:
    """Tell whether they look like codes, and one is heaped past a hole. The answers come first in a
    line that runs through them and on through the codes."""
    if not (0 < len(codes) <= MOST_CODES and len(answers) > 1):
        return False
    is_usual = np.isin(codes, USUAL_CODES).any() or np.abs(codes).max() > 9
    if not (is_usual and all(pattern.fullmatch(f"{code:.15g}") for code in codes)):
        return False
    step = np.abs(np.diff(answers[-HEAP:])).max()
    past = np.cumsum(np.abs(np.diff([answers[-1], *codes])) > HOLE * step) > 0
    # Amounts in larger steps than one, such as incomes, do not run on to -1 by themselves.
    is_off_scale = codes[0] < 0 and step > abs(codes[0]) + HOLE
    return bool(np.any((counts >= HEAP) & (past | is_off_scale)))


def coded_cells(values: Array) -> Array:
    """Find codes for no answer that lie too near to be wild: -8 on a scale of 1 to 7, or 9 on 1 to
    5."""
    distinct, counts = np.unique(subsample(values[~np.isnan(values)]), return_counts=True)
    below, codes = distinct < 0, []
    is_mirrored = np.array_equal(-distinct[below][::-1], distinct[distinct > 0])
    low = (distinct[below][::-1], counts[below][::-1], distinct[~below][::-1])
    if not is_mirrored and are_codes(*low, LOW_CODES):
        codes, distinct, counts = list(distinct[below]), distinct[~below], counts[~below]
    for first in range(max(len(distinct) - MOST_CODES, 2), len(distinct)):
        is_apart = distinct[first] - distinct[first - 1] > HOLE
        if is_apart and are_codes(distinct[first:], counts[first:], distinct[:first], HIGH_CODES):
            codes += list(distinct[first:])
            break
    coded = np.isin(values, codes)
    return coded & (coded.mean() <= MOST_CODED)


def are_fill_values(values: Array) -> bool:
    """Tell whether far cells are runs of nines, or repeat, as real amounts so far out do not."""
    distinct, counts = np.unique(values, return_counts=True)
    return counts.max() > 1 or any(NINES.fullmatch(f"{value:.15g}") for value in distinct)


def conditions_without(name: str, values: Array, found: Array) -> list[str]:
    """Write the conditions of `--where` that drop the rows that were found."""
    distinct, rest = np.unique(values[found]), values[~found]
    if len(distinct) <= MOST_CODES:
        return other_than(name, distinct)
    low, high = float(np.nanmin(rest)), float(np.nanmax(rest))
    return [f"{name} >= {low}"] * int(distinct[0] < low) + [f"{name} <= {high}"] * int(
        distinct[-1] > high
    )


def name_rows(rows: Array) -> str:
    if len(rows) == 1:
        return f"row {rows[0]}"
    return f"{counted(len(rows), 'row')} ({listing(np.sort(rows), 5, quoted=False)})"


def name_cells(values: Array, rows: Array) -> str:
    shown = listing((f"{value:.15g}" for value in np.unique(values)), 3, quoted=False)
    return f"{shown} in {name_rows(rows)}"


def find_total(values: Array, rest: float = 0.0) -> int | None:
    """Find the row whose value is the largest in size, and the sum of all the others.

    `rest` is the sum of any smaller values that are not given.
    """
    known = np.nan_to_num(values)
    if np.count_nonzero(known) <= LEAST_TERMS:
        return None
    row = int(np.argmax(np.abs(known)))
    others = np.delete(known, row)
    # Terms of both signs can cancel to the size of any one of them.
    stands_out = abs(known[row]) > 2 * np.abs(others).max()
    adds_up = abs(others.sum() + rest - known[row]) <= TOTAL_TOLERANCE * abs(known[row])
    return row if stands_out and adds_up else None
