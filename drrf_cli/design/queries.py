"""Reading query rows by a model's stored schema."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.files.columns import CATEGORY, DAY
from drrf_cli.files.dates import show_day
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import Findings, counted, listing, quote


def show_value(encoding: Encoding, value: float) -> str:
    return show_day(value) if encoding.kind == DAY else f"{value:z.6g}"


class QueryReader:
    """Encodes batches, and counts across them the rows that training did not prepare for."""

    def __init__(self, schema: Schema) -> None:
        self.targets = schema.targets
        self.blank = np.zeros(len(self.targets), int)
        self.outside = np.zeros(len(self.targets), int)
        self.first_rows: list[list[int]] = [[] for _ in self.targets]

    def columns(self, sheet: Sheet) -> list[int]:
        return [find_column(sheet.names, t.name, sheet.reading.label) for t in self.targets]

    def encode(self, sheet: Sheet) -> Array:
        """The targets as columns × rows."""
        values = np.empty((len(self.targets), len(sheet)))
        for i, column in enumerate(self.columns(sheet)):
            values[i], blank, outside = self.targets[i].read(sheet, column)
            self.blank[i] += blank.sum()
            self.outside[i] += outside.sum()
            self.first_rows[i] = (self.first_rows[i] + sheet.rows[outside][:3].tolist())[:3]
        return values

    def report(self, findings: Findings) -> None:
        for i, target in enumerate(self.targets):
            name, is_category = quote(target.name), target.kind == CATEGORY
            first = listing(self.first_rows[i], quoted=False)
            rows = f"{counted(int(self.outside[i]), 'row')} (first: {first})"
            stand_in = "a rare level" if is_category else "its median"
            if self.outside[i] and is_category:
                findings.warn(
                    "new_level",
                    f"{name} has a level unseen in training in {rows}. They were answered as a "
                    "rare level would be. Check the spelling, or fit on data that has the level.",
                    target.name,
                )
            elif self.outside[i]:
                span = f"{show_value(target, target.low)} to {show_value(target, target.high)}"
                findings.warn(
                    "out_of_range",
                    f"{name} is outside the training range, {span}, in {rows}. They got the "
                    "effect at the nearest edge. Check the units, or fit on data that covers them.",
                    target.name,
                )
            if self.blank[i] and not target.has_blanks:
                findings.warn(
                    "new_blanks",
                    f"{name} is blank in {counted(int(self.blank[i]), 'row')}, but never was in "
                    f"training. They were answered as {stand_in} would be. Fill them in for an "
                    "answer of their own.",
                    target.name,
                )
