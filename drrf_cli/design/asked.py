"""The usable rows' values in each role, checked against what the question needs of them."""

from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design import sizes
from drrf_cli.design.counts import deal_copies
from drrf_cli.design.fixed_roles import read_fixed_roles
from drrf_cli.design.roles import Question, Roles, constant_propensity
from drrf_cli.design.treatment import Treatment, flag_labels, read_instrument, read_treatment
from drrf_cli.files.columns import Cells
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import InputError, quote


@dataclass(kw_only=True)
class Asked:
    """With an instrument, `values` has it as "treatment", and the treatment as "taken".

    Its "outcome" is the change since --before, or the time up to --horizon.
    """

    index: Array  # Places in the sheet. With counts, a row may have several pieces.
    values: dict[str, Array]
    slices: Array  # Pieces of one slice stay together.
    treatment: Treatment
    assigned: Treatment
    estimand: str


def known_propensities(
    question: Question, names: list[str], values: dict[str, Array], arms: int
) -> Array:
    assert question.propensity is not None
    if arms != 2:
        held = f"there are {arms}" if arms else "the treatment is a dose"
        raise InputError(
            f"--propensity is the probability of one of two arms, but {held}. Drop it."
        )
    known = constant_propensity(question.propensity, names)
    if known is None:
        return values["propensity"]
    if not 0 < known < 1:
        raise InputError(f"--propensity must be above 0 and below 1, such as 0.5, not {known:g}.")
    return np.full(len(values["outcome"]), known)


def cut_at_horizon(values: dict[str, Array], horizon: float, name: str) -> None:
    """A row followed to the horizon is complete. "event" then marks the events up to it."""
    times, seen = values["outcome"], values["event"] == 1
    if horizon > times.max() and not seen[times == times.max()].all():
        raise InputError(
            f"--horizon {horizon:g} is past the longest follow-up in {quote(name)}, "
            f"{times.max():g}. Give a shorter one, in the same unit."
        )
    values["outcome"], values["event"] = (
        np.minimum(times, horizon),
        1.0 * (seen & (times <= horizon)),
    )
    if not values["event"].any():
        raise InputError(
            f"No event is seen up to --horizon {horizon:g}. Check --event and the unit."
        )


def read_asked(sheet: Sheet, roles: Roles, question: Question) -> Asked:
    cells, usable = read_fixed_roles(sheet, roles, question)
    names = {role: sheet.names[column] for role, column in roles.single.items()}
    index, findings = np.flatnonzero(usable), sheet.reading.findings
    slices, copies = np.arange(len(index)), {}
    if "counts" in cells:
        pieces, slices, copies["counts"] = deal_copies(cells["counts"].values[index])
        index = index[pieces]
    values = {role: column.values[index] for role, column in cells.items()} | copies

    def labelled(role: str) -> tuple[str, Cells, list[str]]:
        words = flag_labels(sheet, roles.single[role], cells[role])
        return names[role], replace(cells[role], values=values[role]), words

    treatment = assigned = read_treatment(*labelled("treatment"), question, findings)
    if "instrument" in cells:
        assigned = read_instrument(*labelled("instrument"), treatment)
        values["taken"] = treatment.values
    values["treatment"], estimand = assigned.values, assigned.estimand
    if "before" in cells:
        if not treatment.arms:
            raise InputError(
                f"--before compares arms, but {quote(names['treatment'])} is a dose. "
                "Group it into arms."
            )
        values["outcome"], estimand = values["outcome"] - values["before"], "before"
        names["outcome"] += f" less {names['before']}"
    if question.horizon is not None:
        cut_at_horizon(values, question.horizon, names["outcome"])
    if question.propensity is not None:
        values["propensity"] = known_propensities(question, sheet.names, values, len(assigned.arms))
    if "policy" in values and not values["policy"].any():
        raise InputError(
            f"The policy {quote(names['policy'])} is 0 in every row, so it has no effect."
        )
    if "event" in values:
        sizes.check_events(
            int(values["event"] @ values.get("counts", np.ones(len(index)))), findings
        )
    else:
        sizes.check_outcome(names["outcome"], values["outcome"], findings)
    return Asked(
        index=index,
        values=values,
        slices=slices,
        treatment=treatment,
        assigned=assigned,
        estimand="custom" if question.moment else estimand,
    )
