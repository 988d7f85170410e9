"""Reading query rows for a model, and telling which of them it gives no answer, or a rough one."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.codes import WEAK_CODES
from drrf_cli.columns.queries import QueryReader
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings
from drrf_cli.model.model import Model
from drrf_cli.wording import counted, listing

# What a row gets, for each of a query's codes that is not allowed.
DONE = {
    "out_of_range": "A row far outside gets a blank, and a near one the effect at the edge.",
    "new_blanks": "Such a row gets no effect, unless the target is a category.",
    "new_level": "Such a row gets the mean over the levels, with their spread in its interval.",
    "extrapolated": "They get a blank.",
}
OLD_LEVELS = "A model of an earlier release gives it a blank, unless it pooled rare levels."


class ModelReader(QueryReader):
    def __init__(self, models: list[Model]) -> None:
        super().__init__(models[0].schema)
        self.model = models[0]
        self.mapped = [model for model in models if model.overlap and model.overlap.violations]
        self.rows = self.lacking = 0
        self.first_lacking: list[int] = []

    def encode(self, sheet: Sheet) -> Array:
        targets = super().encode(sheet)
        self.rows += len(sheet)
        if self.mapped:
            holds = np.vstack([model.has_overlap(targets) for model in self.mapped])
            lacking = sheet.rows[~holds.all(axis=0)]
            self.lacking += len(lacking)
            self.first_lacking = (self.first_lacking + lacking[:3].tolist())[:3]
        return targets

    def report(self, findings: Findings) -> None:
        super().report(reported := Findings())
        if self.lacking:
            is_weak = any(found.code in WEAK_CODES for found in self.model.record.findings)
            cause = "A weak first stage" if is_weak else "Poor overlap"
            reported.notice(
                "extrapolated",
                f"{cause} in {self.lacking:,} of {counted(self.rows, 'row')} (first: "
                f"{listing(self.first_lacking, quoted=False)}): the training data held almost no "
                "comparison for such rows.",
            )
        done = DONE | ({"new_level": OLD_LEVELS} if self.model.record.first_format < 4 else {})
        for found in reported:
            if found.code in done:
                allowed, action = self.model.allowed, done[found.code]
                findings.repair(found.code, allowed, found.message, action, *found.columns)
            else:
                findings.add([found])
