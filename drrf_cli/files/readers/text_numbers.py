"""The decimal mark of numbers that a worksheet holds as text.

Such cells are often those that the spreadsheet could not read, so they follow another convention
than its own. Only other text is evidence of it, and the true numbers beside them are none.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from drrf_cli.files import arrow
from drrf_cli.files.numbers import PATTERNS, shown_marks, strip_signs, tidy
from drrf_cli.files.readers.values import show_cell
from drrf_cli.files.sheet import Reading

JUDGED_CELLS = 5000  # In each column, of those that have a mark.


def evidence(cells: Sequence[Any]) -> tuple[set[str], str | None]:
    """The marks that a column's text shows, and its first text that either mark would read."""
    marked = (c for c in cells if type(c) is str and ("." in c or "," in c))
    if not (texts := list(islice(marked, JUDGED_CELLS))):
        return set(), None
    bare = strip_signs(tidy(arrow.texts(texts)))
    either = np.flatnonzero(arrow.matches(bare, PATTERNS["."]) & arrow.matches(bare, PATTERNS[","]))
    return shown_marks(bare), bare[either[0]].as_py() if len(either) else None


def settle_marks(names: list[str], columns: list[list[Any]], reading: Reading) -> None:
    """Record each column's mark or doubt, and spell its true numbers as its text is spelt."""
    found = list(map(evidence, columns))
    everywhere = set().union(*(marks for marks, _ in found))
    for name, cells, (own, doubtful) in zip(names, columns, found, strict=True):
        marks = {reading.decimal} if reading.decimal else own or everywhere
        if len(marks) == 1 and (own or doubtful):
            reading.settled["decimal", name] = min(marks)
        elif doubtful and not own:
            reading.settled["doubtful", name] = doubtful
        elif any(type(cell) is float for cell in cells):
            reading.settled["decimal", name] = "."
        if reading.settled.get(("decimal", name)) == ",":
            cells[:] = [show_cell(c).replace(".", ",") if type(c) is float else c for c in cells]
