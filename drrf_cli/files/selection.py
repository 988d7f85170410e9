"""The columns that a list of names and patterns means."""

from fnmatch import fnmatchcase

from drrf_cli.files.sheet import find_column, fold
from drrf_cli.findings import InputError, quote
from drrf_cli.specification import Columns, as_list


def select(
    names: list[str], label: str, columns: Columns, repeats: bool = False
) -> dict[int, bool]:
    """The columns that a COLS option means, in its order, and whether each was named in full.

    With `repeats`, a name that several columns share means all of them, and is no error.
    """
    folded = [fold(name) for name in names]
    chosen: dict[int, bool] = {}
    for option in as_list(columns):
        parts = option.split(",")
        while parts:
            # The longest run of parts that is some column's own name, commas and all.
            runs = (n for n in range(len(parts), 1, -1) if fold(",".join(parts[:n])) in folded)
            length = next(runs, 1)
            part, parts = ",".join(parts[:length]), parts[length:]
            if not part.strip():
                continue
            if repeats and part in names:
                chosen |= {i: True for i, name in enumerate(names) if name == part}
                continue
            if fold(part) in folded or not set(part) & set("*?["):
                chosen[find_column(names, part, label)] = True
                continue
            found = [i for i, name in enumerate(names) if fnmatchcase(name, part.strip())]
            found = found or [i for i, name in enumerate(folded) if fnmatchcase(name, fold(part))]
            if not found:
                raise InputError(f"No column of {label} matches the pattern {quote(part)}.")
            chosen |= {i: chosen.get(i, False) for i in found}
    return chosen
