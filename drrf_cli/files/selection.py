"""The columns that a list of names and patterns means."""

from collections import Counter
from fnmatch import fnmatchcase

from drrf_cli.files.sheet import find_column, fold
from drrf_cli.findings import InputError
from drrf_cli.specification import Columns, as_list
from drrf_cli.wording import quote


def select(
    names: list[str], label: str, columns: Columns, repeats: bool = False
) -> dict[int, bool]:
    """Return the columns that a COLS option means, in order, and if each was named in full.

    With `repeats`, a name that several columns share means all of them, and is no error.
    """
    folded = [fold(name) for name in names]
    known, most_parts = set(folded), 1 + max((name.count(",") for name in folded), default=0)
    uses, places = Counter(names), {name: i for i, name in enumerate(names)}
    chosen: dict[int, bool] = {}
    for option in as_list(columns):
        parts, start = option.split(","), 0
        while start < len(parts):
            # The longest run of parts that is some column's own name, commas and all.
            ends = range(min(len(parts), start + most_parts), start + 1, -1)
            end = next((n for n in ends if fold(",".join(parts[start:n])) in known), start + 1)
            part, start = ",".join(parts[start:end]), end
            if not part.strip():
                continue
            if uses[part] == 1:
                chosen[places[part]] = True
                continue
            if repeats and part in names:
                chosen |= {i: True for i, name in enumerate(names) if name == part}
                continue
            if fold(part) in known or not set(part) & set("*?["):
                chosen[find_column(names, part, label)] = True
                continue
            hits = [i for i, name in enumerate(names) if fnmatchcase(name, part.strip())]
            hits = hits or [i for i, name in enumerate(folded) if fnmatchcase(name, fold(part))]
            if not hits:
                raise InputError(f"No column of {label} matches the pattern {quote(part)}.")
            chosen |= {i: chosen.get(i, False) for i in hits}
    return chosen
