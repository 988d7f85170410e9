"""Columns that record how an experiment was drawn: who was offered what, and with what chance."""

import numpy as np

from drrf_cli.checks.recognition.survey import Survey
from drrf_cli.columns import names
from drrf_cli.files.columns import NUMBER
from drrf_cli.findings import Findings, Remedy
from drrf_cli.wording import quote

CLEAR = 5  # Standard errors, by which the treatment goes with the column.
CALIBRATED = 3.5  # And by which it may stray from a column of its probabilities.
DEFIERS = 0.02  # Of the rows. With fewer who did otherwise, an offer is the treatment itself.


def recognise_offer(survey: Survey, findings: Findings) -> bool:
    """Report a treatment that is what people took, where another column is what they were
    assigned."""
    taken, name = survey.arms[0], survey.design.schema.treatment
    if survey.design.sample.arms != 2 or names.names_an_offer(name):
        return False
    for column in survey.columns:
        if column.levels != 2 or not column.is_filled or not names.names_an_offer(column.name):
            continue
        offered = column.groups == 1
        others = min(np.mean(offered == taken), np.mean(offered != taken))
        if others > DEFIERS and abs(np.corrcoef(offered, taken)[0, 1]) * len(taken) ** 0.5 > CLEAR:
            findings.report(
                "offer_ignored",
                f"{quote(column.name)} looks like what rows were assigned, and {others:.0%} did "
                f"otherwise in {quote(name)} (noncompliance). Those who take a treatment up are "
                "not a random part. Give the assignment as --instrument or, for the effect of "
                "the offer (intention to treat), as --treatment.",
                column.name,
                remedy=Remedy(
                    {"instrument": column.name, "propensity": None},
                    drop={each: [column.name] for each in ("exclude", "controls", "targets")},
                ),
            )
            return True
    return False


def recognise_propensity(survey: Survey, findings: Findings) -> bool:
    """Report an experiment that is declared to have one probability, where a column has each
    row's."""
    schema, treated = survey.design.schema, survey.arms[0]
    is_even = schema.is_experiment and "propensity" not in survey.design.roles
    for column in survey.columns if is_even and survey.design.sample.arms == 2 else ():
        stated = column.values
        if column.kind != NUMBER or not np.all((stated > 0) & (stated < 1)):
            continue
        centred, noise = stated - stated.mean(), np.sqrt(stated * (1 - stated))
        strays = (
            abs(v @ (treated - stated)) / np.linalg.norm(v * noise) for v in (centred, stated)
        )
        link = centred @ treated / np.linalg.norm(centred) / treated.std()
        if link > CLEAR and max(strays) < CALIBRATED:
            findings.report(
                "allocation_changed",
                f"The share treated follows {quote(column.name)}, from {stated.min():.0%} to "
                f"{stated.max():.0%}, so rows did not all have the same probability.",
                column.name,
                remedy=Remedy({"propensity": column.name}, drop={"exclude": [column.name]}),
            )
            return True
    return False
