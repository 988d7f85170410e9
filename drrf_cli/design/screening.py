"""Columns that should not be adjusted for: ids, and copies of the outcome or the treatment."""

import re

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.files.columns import CATEGORY, NUMBER, Cells

INDEX_NAME = re.compile(r"(Unnamed: \d+|__index_level_\d+__|\.\.\.\d+)?")
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|uuid|guid|key|index|idx|seqn|row|rownames|row_?n\w*|no|nr)$|^id[\W_]|"
    r"(user|customer|patient|person|subject|unit|order|record|case)id$)|[a-z]I[Dd]$"
)
SUBSET_ROWS = 20_000


def has_id_name(name: str) -> bool:
    return bool(ID_NAME.search(name.strip()))


def is_id(name: str, cells: Cells) -> bool:
    """Text that hardly repeats, or whole numbers that hardly do and count rows or are so named."""
    known = cells.values[~np.isnan(cells.values)]
    if cells.kind == CATEGORY:
        return len(cells.labels) > max(10, 0.8 * len(known))
    if cells.kind != NUMBER or len(known) < 10 or np.any(known[:100] % 1) or np.any(known % 1):
        return False
    distinct = len(np.unique(known))
    if has_id_name(name):
        return distinct > 0.8 * len(known)
    return distinct == len(known) and np.ptp(known) < 5 * len(known)


def ranks(values: Array) -> Array:
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[places]


def thinned(values: Array) -> Array:
    return values[:: 1 + len(values) // SUBSET_ROWS]


class Response:
    """The outcome or the treatment, at the rows that are looked at."""

    def __init__(self, values: Array) -> None:
        self.values = thinned(values)
        self.ranks = ranks(self.values)


def r_squared(first: Array, second: Array) -> float:
    if not (len(first) and np.ptp(first) > 0 and np.ptp(second) > 0):
        return 0.0
    a, b = ((values - values.mean()) / np.ptp(values) for values in (first, second))
    return float((a @ b) ** 2 / (a @ a) / (b @ b))


def shares_explained(values: Array, is_category: bool, responses: list[Response]) -> list[float]:
    """How much of each response one column reproduces: by a line, by ranks, or by its levels."""
    values = thinned(values)
    filled = ~np.isnan(values)
    known, shares = values[filled], []
    ranked = ranks(known)
    for response in responses:
        # A column that is filled only for the treated gives the treatment away like a copy.
        pairs = [(1.0 * filled, response.values)]
        if is_category and len(np.unique(known)) < len(known) / 4:
            codes = known.astype(np.intp)
            means = np.bincount(codes, response.values) / np.maximum(np.bincount(codes), 1)
            pairs.append((means[codes], response.values))
        elif not is_category and len(known) > max(20, len(values) / 2):
            pairs += [(known, response.values[filled]), (ranked, response.ranks[filled])]
        shares.append(max(r_squared(*pair) for pair in pairs))
    return shares
