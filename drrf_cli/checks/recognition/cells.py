"""Rows that each sum up many people, where the command does not say so."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.checks.recognition.survey import Column, Survey
from drrf_cli.columns import names
from drrf_cli.columns.summaries import are_totals, successes_of_rates
from drrf_cli.files.columns import NUMBER
from drrf_cli.findings import Findings, Remedy
from drrf_cli.inference.regression import least_squares
from drrf_cli.wording import quote

LEAST_COUNT = 10  # In the median row. A person's own visits are fewer.
OVERDISPERSED = 1.5  # Times the binomial variance. Past it, a cell's people are not independent.
MOST_LEVELS = 60  # Of a covariate whose levels are taken off to measure that.


def dispersion(survey: Survey, successes: Array, counts: Column) -> float:
    """Return the rates' overdispersion about their least-squares fit on the arms and covariates."""
    terms, sizes = [np.ones(len(successes)), *survey.arms], counts.values
    for column in survey.columns:
        is_factor = column is not counts and column.levels <= min(MOST_LEVELS, len(sizes) / 4)
        if is_factor and column.name in survey.covariates:
            terms += [1.0 * (column.groups == level) for level in range(1, column.levels)]
    design, rates = np.array(terms).T * np.sqrt(sizes)[:, None], successes / np.sqrt(sizes)
    coef, rank = least_squares(design, rates), np.linalg.matrix_rank(design)
    share = successes.sum() / sizes.sum()
    misfit = np.sum((rates - design @ coef) ** 2) / max(len(sizes) - rank, 1)
    return float(misfit / max(share * (1 - share), 1e-300))


def weighting_matters(survey: Survey, means: Array, sizes: Array) -> bool:
    """Tell whether the plain slope moves by more than its standard error."""
    arm = survey.arms[0]
    plain, weighted = (np.polyfit(arm, means, 1, w=w)[0] for w in (None, np.sqrt(sizes)))
    return bool(abs(plain - weighted) > means.std() / arm.std() / np.sqrt(len(arm)))


def advise(survey: Survey, counts: Column) -> tuple[str, Remedy] | None:
    """Say what the outcome is in each cell, and give the options for that."""
    name, outcome = survey.design.schema.outcome, survey.design.response[survey.index]
    sizes, lists = counts.values, ("exclude", "controls", "targets")
    drop = {each: [counts.name] for each in lists}
    successes = successes_of_rates(name, outcome, sizes)
    if successes is not None and dispersion(survey, successes, counts) < OVERDISPERSED:
        return "a rate", Remedy({"counts": counts.name}, drop=drop)
    if not names.names_a_head_count(counts.name):
        return None
    if successes is None and are_totals(outcome, sizes, survey.treatment, strictly=True):
        return "a total", Remedy({"outcome": f"{name}/{counts.name}"}, drop=drop)
    if weighting_matters(survey, outcome, sizes):
        return "a mean", Remedy({"weights": counts.name}, drop=drop)
    return None


def recognise_cells(survey: Survey, findings: Findings) -> bool:
    if {"counts", "weights", "cluster"} & set(survey.design.roles):
        return False
    if any(names.names_a_person(column.name) for column in survey.columns):
        return False
    for column in sorted(survey.columns, key=lambda c: not names.names_a_head_count(c.name)):
        sizes = column.values
        if column.kind != NUMBER or not (column.is_discrete and np.all(sizes >= 1)):
            continue
        if np.median(sizes) >= LEAST_COUNT and (advice := advise(survey, column)):
            what, remedy = advice
            findings.report(
                "cells_ignored",
                f"{quote(survey.design.schema.outcome)} looks like {what} over the "
                f"{quote(column.name)} of each row, but every row counts the same. For the effect "
                f"on each of those, give it in --{next(iter(remedy.set))}.",
                column.name,
                remedy=remedy,
            )
            return True
    return False
