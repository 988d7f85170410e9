"""The columns that no covariate may copy, by the kinds that their roles declare."""

import numpy as np

from drrf_cli.columns.copies import Response
from drrf_cli.columns.kinds import Kind, Part
from drrf_cli.columns.posing import Posed, RoleColumns


def responses_of(columns: RoleColumns, posed: list[Posed], compares: bool) -> list[Response]:
    """Every outcome, the other roles' raw columns, and the responses that are made of them.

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
