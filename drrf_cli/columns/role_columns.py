"""The usable rows' values in each role, from which an estimand encodes its question.

A counted row includes its outcome, so holding it out whole would hide that outcome from its own
kind of row. Instead its copies are dealt at random to a fixed number of slices, and the copies in
one slice become one weighted piece. Each slice is then a small random sample of the expanded file.
"""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from drrf_cli.arrays import Array
from drrf_cli.columns.copies import Response
from drrf_cli.columns.fixed_roles import read_fixed_roles
from drrf_cli.columns.roles import Kind, Outcome, Part, Roles
from drrf_cli.columns.treatment import Labelled, Treatment, flag_labels
from drrf_cli.files import arrow
from drrf_cli.files.sheet import Sheet, fold
from drrf_cli.specification import Specification, as_list

# More slices give steadier errors, and cost rows. There are as many as this many pieces allow.
PIECES, LEAST_SLICES, MOST_SLICES = 40_000, 50, 400

DERIVED = {b"drrf": b"derived"}


def deal_copies(counts: Array) -> tuple[Array, Array, Array]:
    """Deal the copies into pieces, and return each piece's row, its slice and its count."""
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


def with_derived(sheet: Sheet, spec: Specification, names: tuple[str, ...]) -> Sheet:
    """Add an empty column for each of these that is asked for as a target, and is not there."""
    asked = {fold(name) for given in as_list(spec.targets) for name in given.split(",")}
    for name in sorted(asked.intersection(names).difference(map(fold, sheet.names))):
        field = pa.field(name, pa.null(), metadata=DERIVED)
        sheet = replace(sheet, table=sheet.table.append_column(field, pa.nulls(len(sheet))))
    return sheet


class RoleColumns:
    """Each column that has a role of its own, at the usable rows."""

    def __init__(self, sheet: Sheet, roles: Roles, spec: Specification, assigned_role: str) -> None:
        self.sheet, self.roles, self.spec = sheet, roles, spec
        self.findings = sheet.reading.findings
        self.names = {role: sheet.names[column] for role, column in roles.single.items()}
        self.outcomes, self.cells, usable = read_fixed_roles(sheet, roles, spec, assigned_role)
        self.index = np.flatnonzero(usable)  # With counts, a row may have several pieces.
        self.slices, copies = np.arange(len(self.index)), {}  # Pieces of one slice stay together.
        if "counts" in self.cells:
            counts = self.cells["counts"].values[self.index]
            pieces, self.slices, copies["counts"] = deal_copies(counts)
            self.index = self.index[pieces]
        self.values = {role: c.values[self.index] for role, c in self.cells.items()} | copies

    def keep(self, places: Array) -> None:
        """Keep only these of the usable rows, in this order."""
        self.index, self.slices = self.index[places], self.slices[places]
        self.values = {role: values[places] for role, values in self.values.items()}

    def is_derived(self, name: str) -> bool:
        """Tell whether `with_derived` has made room for this target."""
        return any(f.name == name and f.metadata == DERIVED for f in self.sheet.table.schema)

    def derive(self, name: str, values: Array) -> None:
        if self.is_derived(name):
            filled, column = np.full(len(self.sheet), np.nan), self.sheet.names.index(name)
            filled[self.index] = values
            table = self.sheet.table.set_column(column, name, arrow.floats(filled))
            self.sheet = replace(self.sheet, table=table)

    @property
    def parts(self) -> dict[str, Part]:
        """Return the roles that declare a kind. Whatever `--outcome` names is an outcome."""
        kinds = {role: declared.kind for role, declared in self.roles.declared.items()}
        kinds |= dict.fromkeys(("outcome", "denominator"), Kind.OUTCOME)
        return {
            role: Part(name, kind) for role, name in self.names.items() if (kind := kinds[role])
        }

    def labelled(self, role: str) -> Labelled:
        words = flag_labels(self.sheet, self.roles.single[role], self.cells[role])
        return Labelled(
            self.names[role], replace(self.cells[role], values=self.values[role]), words
        )

    def with_outcome(self, outcome: Outcome) -> "RoleColumns":
        """Give an outcome's columns the roles "outcome" and, for a ratio, "denominator"."""
        view, named = (
            copy(self),
            dict(zip(("outcome", "denominator"), outcome.columns, strict=False)),
        )
        view.names = self.names | {role: self.sheet.names[c] for role, c in named.items()}
        view.values = self.values | {
            r: self.outcomes[c].values[self.index] for r, c in named.items()
        }
        return view


@dataclass
class EncodedQuestion:
    """The nuisances are models of the response, and of the assignment."""

    treatment: Treatment
    assignment: Treatment
    response: Array
    clusters: Array | None = None  # Labels, where the estimand decides what stays together.
    units: Array | None = None  # Each row's, rising within a cluster, where their levels cancel.
    most_levels: int | None = None  # Of a control, where no fixed effects can take its place.


def responses_of(
    columns: RoleColumns, posed: list[EncodedQuestion], compares: bool
) -> list[Response]:
    """Return every outcome, the other roles' raw columns, and the responses that are made of them.

    Unless the design `compares` rows that are alike, covariates may decide the treatment.
    """
    names, first = columns.sheet.names, posed[0]
    found = [
        (Part(names[column], Kind.OUTCOME), cells.values[columns.index])
        for column, cells in columns.outcomes.items()
    ]
    for role, part in columns.parts.items():
        if part.kind is Kind.TREATMENT and compares:
            found.append((part, first.treatment.values))
        elif part.kind is Kind.INSTRUMENT and compares:
            found.append((part, first.assignment.values))
        elif part.kind.is_response and part.kind is not Kind.OUTCOME:
            found.append((part, columns.values[role]))
    parts = [part for part, _ in found]
    responses = [Response(values, part.called(parts), part.kind) for part, values in found]
    # Where an outcome is blank, a response only holds its place.
    blank = np.any([np.isnan(values) for _, values in found], axis=0)
    posed_outcomes = (np.where(blank, np.nan, each.response) for each in posed)
    return responses + [
        Response(outcome, "the outcome")
        for outcome in posed_outcomes
        if not any(np.array_equal(outcome, values, equal_nan=True) for _, values in found)
    ]
