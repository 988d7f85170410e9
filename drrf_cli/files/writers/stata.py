"""A file for Stata 14 or later, through pandas."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from drrf_cli.files import arrow
from drrf_cli.files.dates import PER_DAY, typed_days
from drrf_cli.files.writers.whole import WholeEncoder
from drrf_cli.wording import listing, quote

NAME_LENGTH, LABEL_LENGTH = 32, 80
LARGEST_LONG = 2_147_483_620  # Stata keeps the numbers above it for missing values.
NANOSECOND_DAYS = 100_000  # Further from 1970, pandas 2 can write dates only as Python objects.
# Stata's reserved names, with Mata's, which pandas refuses as well.
RESERVED = re.compile(
    r"_(all|b|coef|cons|[nN]|pi|pred|rc|se|skip)|str(L|\d+)|aggregate|array|boolean|break|byte|"
    r"case|catch|class|colvector|complex|const|continue|default|delegate|delete|do|double|else|"
    r"eltypedef|end|enum|explicit|export|external|float|for|friend|function|global|goto|if|in|"
    r"inline|int|local|long|NULL|pragma|protected|quad|rowvector|short|typedef|typename|using|"
    r"virtual|with"
)


def stata_names(names: list[str]) -> list[str]:
    """Letters, digits and underscores. A name that is already fit is never the one to change."""

    def fitted(name: str) -> str:
        name = (
            "".join(
                c if (c.isalpha() and c not in "ªµº") or c in "0123456789" else "_" for c in name
            )
            or "column"
        )
        return ("_" * bool(name[0].isdigit() or RESERVED.fullmatch(name)) + name)[:NAME_LENGTH]

    kept = {name for name in names if fitted(name) == name}
    chosen: dict[str, str] = {}
    for name in names:
        new, copies = fitted(name), 1
        while new in chosen or (new != name and new in kept):
            copies += 1
            new = fitted(name)[: NAME_LENGTH - len(f"_{copies}")] + f"_{copies}"
        chosen[new] = name
    return list(chosen)


def stata_values(cells: pa.Array) -> Any:
    if arrow.is_text(cells.type):
        return pd.Series([text or "" for text in cells.to_pylist()], dtype=object)
    if pa.types.is_temporal(cells.type):
        days = typed_days(cells)
        times = np.rint(days * PER_DAY["ms"]).astype("datetime64[ms]")
        overflows = pd.__version__.startswith("2.") and (np.abs(days) > NANOSECOND_DAYS).any()
        return pd.Series(times.tolist(), dtype=object) if overflows else times
    values = arrow.to_floats(cells)
    is_whole = np.all((values == np.floor(values)) & (np.abs(values) <= LARGEST_LONG))
    return values.astype(np.int32) if is_whole else values


class StataEncoder(WholeEncoder):
    name, most_rows, most_columns = "A Stata file", LARGEST_LONG, 32_767
    first_day = -683_003  # The start of the year 100.

    def encode(self, names: list[str], columns: list[pa.Array]) -> None:
        stored = dict(zip(stata_names(names), columns, strict=True))
        originals = {new: old for new, old in zip(stored, names, strict=True) if new != old}
        dated = {
            name: "td" if pa.types.is_date(cells.type) else "tc"
            for name, cells in stored.items()
            if pa.types.is_temporal(cells.type)
        }
        frame = pd.DataFrame({name: stata_values(cells) for name, cells in stored.items()})
        content = io.BytesIO()
        frame.to_stata(
            content,
            version=118,
            write_index=False,
            convert_dates=dated,
            variable_labels={new: old[:LABEL_LENGTH] for new, old in originals.items()},
        )
        self.sink.write(content.getvalue())
        if originals:
            changes = (f"{quote(old)} as {new}" for new, old in originals.items())
            self.findings.notice("renamed", f"For Stata, wrote {listing(changes, quoted=False)}.")
