"""Every column of a file at a sample of a design's rows, whether or not the command uses it."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array, ranks
from drrf_cli.columns import names
from drrf_cli.columns.copies import r_squared
from drrf_cli.columns.design import Design
from drrf_cli.columns.group_evidence import treatment_columns
from drrf_cli.columns.roles import Roles
from drrf_cli.columns.screening import INDEX_NAME
from drrf_cli.files import arrow
from drrf_cli.files.columns import CATEGORY, DAY, NUMBER, column_kind, read_numbers
from drrf_cli.files.numbers import BLANKS, first_texts
from drrf_cli.files.sheet import Sheet
from drrf_cli.files.value_labels import has_codes, label_texts, stored_codes
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.specification import Specification

# Of n rows, c√n are surveyed: where each unit has two rows, that meets c²/2 units twice.
LEAST_ROWS, ROWS_PER_ROOT = 10_000, 25
MOST_CELLS, LEAST_WIDE_ROWS = 2_000_000, 1000  # A wide file is surveyed at fewer rows.
FEW_BLANKS = 0.05  # A design's own columns are filled in. A date of purchase is not.
LINKED = 0.05  # Of the variance of ranks. Hardly any function of the outcome shares less.
MOST_LABELS = 1000  # Of a category whose labels are kept, to be put in order.


@dataclass
class Column:
    place: int
    name: str
    kind: str
    values: Array  # Numbers, days, or places in `labels`. NaN is a blank.
    labels: list[str]

    @cached_property
    def groups(self) -> Array:
        """Return each row's rank among the distinct values. The blanks come last, as one."""
        return np.unique(self.values, return_inverse=True)[1]

    @cached_property
    def distinct(self) -> Array:
        return np.unique(self.values[~np.isnan(self.values)])

    @property
    def levels(self) -> int:
        return len(self.distinct)

    @cached_property
    def is_filled(self) -> bool:
        return bool(np.isnan(self.values).mean() <= FEW_BLANKS)

    @cached_property
    def is_discrete(self) -> bool:
        """Tell whether its values could be labels."""
        return not (np.any(self.values[:100] % 1 > 0) or np.any(self.values % 1 > 0))


def places_of(cells: pa.Array) -> tuple[Array, pa.Array]:
    """Return each cell's place among the distinct ones, with NaN for a blank, and those."""
    encoded = arrow.call("dictionary_encode", cells)
    places, texts = arrow.to_floats(encoded.indices), encoded.dictionary
    if arrow.is_text(texts.type):
        blanks = arrow.is_among(arrow.call("ascii_lower", texts), BLANKS)
        places[np.isin(places, np.flatnonzero(blanks))] = np.nan
    return places, texts


def read_cells(sheet: Sheet, place: int, kind: str | None = None) -> Column:
    """Read labels as they are spelled, and a labelled code as its number: only structure is
    sought."""
    name = sheet.names[place]
    if has_codes(sheet, place):
        return Column(place, name, NUMBER, stored_codes(sheet, place), [])
    # A long id loses its last digits as a number.
    kind = kind or (CATEGORY if names.names_a_label(name) else column_kind(sheet, place, False))
    if kind != CATEGORY:
        with suppress(InputError):
            return Column(place, name, kind, read_numbers(sheet, place, kind), [])
    cells = arrow.plain(sheet.table.column(place))
    places, texts = places_of(
        cells if pa.types.is_integer(cells.type) else label_texts(sheet, place)
    )
    labels = [*map(str, texts.to_pylist())] if len(texts) <= MOST_LABELS else []
    return Column(place, name, CATEGORY, places, labels)


def cells_at(place: int, sheet: Sheet, rows: Array) -> pa.ChunkedArray | None:
    """Return a column's cells at some rows, or None if Arrow cannot pick rows of such a type."""
    with suppress(pa.ArrowException):
        return arrow.take(sheet.table.column(place), rows)
    return None


class Survey:
    """A sample of the file's columns that have no role of their own, from which a study is
    recognised.

    It is of the design's rows, unless others are given by their places and treatments.
    """

    def __init__(
        self,
        whole: Sheet,
        design: Design,
        roles: Roles,
        spec: Specification,
        rows: tuple[Array, Array] | None = None,
    ) -> None:
        self.design, self.roles, self.spec = design, roles, spec
        self.whole, self.names, self.settled = whole, whole.names, dict(whole.reading.settled)
        is_counted = whole.rows[0] == 1 and whole.rows[-1] == len(whole)
        places = design.rows - 1 if is_counted else np.searchsorted(whole.rows, design.rows)
        rows = rows or (places, design.assignment.values)
        self.places: Array = rows[0]  # In the file.
        self.index = self.sampled(len(self.names))
        self.treatment = rows[1][self.index]
        self.arms = treatment_columns(self.treatment, design.sample.arms)
        self.covariates = {encoding.name for encoding in design.schema.targets}
        self.covariates |= set(design.schema.controls)
        self.unnamed = set(roles.unnamed(self.names))

        taken = {*roles.outcome_columns, *roles.single.values()}
        taken -= {roles.single.get("cluster")} - {roles.single["treatment"]}
        repeats = Counter(self.names)
        others = [
            place
            for place, name in enumerate(self.names)
            if place not in taken and repeats[name] == 1 and not INDEX_NAME.fullmatch(name)
        ]
        surveyed = self.places[self.index]
        read = (self.read(place, cells_at(place, whole, surveyed)) for place in others)
        self.columns = [column for column in read if column and column.levels > 1]

    def with_rows_left_out(self) -> "Survey":
        """Bring back the never treated groups that fixed effects left out, which a panel needs."""
        design = self.design
        if not design.schema.fixed_effects or len(design.rows) >= len(self.whole):
            return self
        place = self.roles.single["treatment"]
        if not (treatment := self.read(place, self.all_cells(place), CATEGORY)):
            return self
        cells = treatment.groups
        arms = np.full(cells.max() + 1, np.nan)
        arms[cells[self.places]] = design.assignment.values
        known = np.flatnonzero(~np.isnan(arms[cells]))
        rows = (known, arms[cells[known]])
        return Survey(self.whole, design, self.roles, self.spec, rows)

    def sampled(self, width: int) -> Array:
        """Sample places among the design's rows. A counted row stands once, however many its
        pieces."""
        index = np.arange(len(self.places))
        if "counts" in self.design.roles:
            index = np.sort(np.unique(self.places, return_index=True)[1])
        size = max(LEAST_ROWS, ROWS_PER_ROOT * math.isqrt(len(index)))
        size = min(size, max(MOST_CELLS // width, LEAST_WIDE_ROWS))
        if len(index) <= size:
            return index
        return index[np.sort(np.random.default_rng(0).choice(len(index), size, replace=False))]

    @cached_property
    def first_texts(self) -> list[pa.Array]:
        return self.whole.reading.first_texts or first_texts(self.whole.table)

    def all_cells(self, place: int) -> pa.ChunkedArray:
        return self.whole.table.column(place)

    def read(
        self, place: int, cells: pa.ChunkedArray | None, kind: str | None = None
    ) -> Column | None:
        """Read a column at the sampled rows, or return None if it cannot be read."""
        reading = copy(self.whole.reading)  # What is found here is not the fit's to report.
        reading.findings = Findings()
        reading.settled, reading.first_texts = self.settled, self.first_texts
        if cells is not None:
            alone = pa.Table.from_arrays([cells], [self.names[place]])
            with suppress(InputError, pa.ArrowException):
                sheet = Sheet(alone, np.arange(len(cells)), reading)
                return replace(read_cells(sheet, 0, kind), place=place)
        return None

    def in_full(self, column: Column) -> Column | None:
        """Read the same column at all of the design's rows."""
        if len(self.index) == len(self.places):
            return column
        whole = self.read(column.place, self.all_cells(column.place), column.kind)
        return whole and replace(whole, values=whole.values[self.places])

    def unused_codes(self) -> Iterator[Array]:
        """Yield each unnamed column's cells as codes, at all of the design's rows. Numbers that go
        with the outcome are left out, since they may be computed from it, as its logarithm is."""
        outcome = ranks(self.design.response[self.index])
        linked = {c.place for c in self.numbers() if r_squared(ranks(c.values), outcome) > LINKED}
        for place in sorted(self.unnamed - linked):
            yield arrow.distinct(arrow.to_text(self.all_cells(place)))[1][self.places]

    def numbers(self) -> list[Column]:
        return [column for column in self.columns if column.kind in (NUMBER, DAY)]


def redesign(spec: Specification, options: dict[str, Any], spoilers: list[str]) -> Remedy:
    """Make the remedy that turns a command into a panel's or a cutoff's. `options` give columns
    their roles, and `spoilers` must not be adjusted for."""
    columns = [value for value in options.values() if isinstance(value, str)]
    return Remedy(
        set={"randomised": None, "propensity": None} | options,
        add={"exclude": spoilers} if spoilers and spec.controls is not None else {},
        drop={"exclude": columns, "controls": columns}
        | ({"targets": [options["unit"]]} if "unit" in options else {}),
    )
