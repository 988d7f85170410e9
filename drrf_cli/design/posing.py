"""The usable rows' values in each role, from which an estimand poses its question."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.counts import deal_copies
from drrf_cli.design.fixed_roles import read_fixed_roles
from drrf_cli.design.roles import Roles, constant_propensity
from drrf_cli.design.treatment import Labelled, Treatment, flag_labels
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError
from drrf_cli.specification import Specification


class RoleColumns:
    """Each column that has a role of its own, at the usable rows."""

    def __init__(self, sheet: Sheet, roles: Roles, spec: Specification, assigned_role: str) -> None:
        self.sheet, self.roles, self.spec = sheet, roles, spec
        self.findings = sheet.reading.findings
        self.names = {role: sheet.names[column] for role, column in roles.single.items()}
        self.cells, usable = read_fixed_roles(sheet, roles, spec.drop_missing, assigned_role)
        self.index = np.flatnonzero(usable)  # With counts, a row may have several pieces.
        self.slices, copies = np.arange(len(self.index)), {}  # Pieces of one slice stay together.
        if "counts" in self.cells:
            counts = self.cells["counts"].values[self.index]
            pieces, self.slices, copies["counts"] = deal_copies(counts)
            self.index = self.index[pieces]
        self.values = {role: c.values[self.index] for role, c in self.cells.items()} | copies

    def labelled(self, role: str) -> Labelled:
        words = flag_labels(self.sheet, self.roles.single[role], self.cells[role])
        return Labelled(
            self.names[role], replace(self.cells[role], values=self.values[role]), words
        )

    def known_propensity(self, arms: int) -> Array | None:
        if self.spec.propensity is None:
            return None
        if arms != 2:
            held = f"there are {arms}" if arms else "the treatment is a dose"
            raise InputError(f"--propensity is that of one of two arms, but {held}. Drop it.")
        known = constant_propensity(self.spec.propensity, self.sheet.names)
        if known is None:
            return self.values["propensity"]
        if not 0 < known < 1:
            raise InputError(f"--propensity must be above 0 and below 1, not {known:g}.")
        return np.full(len(self.index), known)


@dataclass
class Posed:
    """The nuisances are models of the response, and of the assignment."""

    treatment: Treatment
    assignment: Treatment
    response: Array
