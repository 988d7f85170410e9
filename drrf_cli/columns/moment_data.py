"""The columns that a user's own moment may look at."""

from collections.abc import Callable

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Encoding
from drrf_cli.files.columns import read_column
from drrf_cli.files.kinds import CATEGORY
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import InputError
from drrf_cli.wording import quote


class MomentData(dict[str, Array]):
    """Targets and controls by name, read when first asked for: numbers, or labels."""

    def __init__(self, sheet: Sheet, covariates: list[Encoding], index: Array) -> None:
        self.sheet, self.covariates, self.index = sheet, covariates, index

    def __missing__(self, name: str) -> Array:
        column = find_column(self.sheet.names, name, self.sheet.reading.label)
        kinds = {encoding.name: encoding.kind for encoding in self.covariates}
        if self.sheet.names[column] not in kinds:
            raise InputError(f"The moment uses {quote(name)}, which is not a target or a control.")
        cells = read_column(self.sheet, column, kinds[self.sheet.names[column]] == CATEGORY)
        values = cells.values[self.index]
        if cells.kind == CATEGORY:
            values = np.array([*cells.labels, ""])[np.nan_to_num(values, nan=-1).astype(np.intp)]
        return self.setdefault(name, values)

    def bind(self, moment: Callable[..., Array]) -> Callable[..., Array]:
        """The moment as a function of g and the treatment alone."""
        return lambda g, treatment: moment(g, treatment, self)
