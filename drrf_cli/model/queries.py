"""Reading query rows for a model, and counting those at which it could not compare the arms."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.queries import QueryReader
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, counted, listing
from drrf_cli.model.model import Model


class ModelReader(QueryReader):
    def __init__(self, models: list[Model]) -> None:
        super().__init__(models[0].schema)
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
        super().report(findings)
        if self.lacking:
            findings.warn(
                "extrapolated",
                f"Poor overlap in {self.lacking:,} of {counted(self.rows, 'row')} (first: "
                f"{listing(self.first_lacking, quoted=False)}): the training data held almost no "
                "comparison for such rows. Their effects are extrapolated, and their intervals "
                "are widened. Add --overlap to mark them, and do not act on them.",
            )
