"""From a training table to numbers, with every choice that is made along the way reported."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.covariates import CovariateReader
from drrf_cli.design.moment_data import MomentData
from drrf_cli.design.roles import Question, Roles, assign_roles
from drrf_cli.design.schema import Encoding, Schema
from drrf_cli.design.treatment import read_treatment
from drrf_cli.files.columns import (
    CATEGORY,
    DAY,
    FLAG,
    NUMBER,
    TRUTH,
    Cells,
    label_key,
    read_column,
    read_labels,
    read_numbers,
)
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError, counted, listing, quote
from drrf_cli.limits import enforce_columns
from drrf_cli.sample import Sample, Scaling, standardise
from drrf_cli.workers.threads import Workers

LEAST_ROWS = 40
LEAST_CLUSTERS, FEW_CLUSTERS = 10, 30


@dataclass(kw_only=True)
class Design:
    """The rows in use, in order of their cluster."""

    schema: Schema
    sample: Sample
    rows: Array  # Their numbers in the input.
    targets: Array  # Columns × rows, in the user's units.
    covariates: list[Encoding]
    outcome_scaling: Scaling
    dose_scaling: Scaling
    direction: Array | None
    own_moment: Callable[..., Array] | None


def require_filled(sheet: Sheet, column: int, values: Array, remedy: str) -> None:
    blank = sheet.rows[np.isnan(values)]
    if len(blank):
        raise InputError(
            f"{sheet.reading.label}: column {quote(sheet.names[column])} is blank in "
            f"{counted(len(blank), 'row')} ({listing(blank, 5, quoted=False)}). {remedy}"
        )


def read_outcome(sheet: Sheet, column: int) -> Array:
    cells = read_column(sheet, column, numeric_role=True)
    if cells.kind in (CATEGORY, DAY):
        held = "dates" if cells.kind == DAY else f"text ({listing(cells.labels)})"
        raise InputError(
            f"The outcome {quote(sheet.names[column])} holds {held}. It must be a number, or "
            "0/1, yes/no or true/false. Recode it."
        )
    return cells.values


def read_bounded(sheet: Sheet, column: int, low: float, high: float, problem: str) -> Array:
    values = read_numbers(sheet, column, NUMBER)
    outside = (values < low) | (values > high)
    if outside.any():
        index = int(np.argmax(outside))
        raise sheet.error(column, index, f"{values[index]:g}", problem)
    return values


def read_fixed_roles(
    sheet: Sheet, roles: Roles, question: Question
) -> tuple[dict[str, Cells], Array]:
    """The cells of each column that has a role of its own, and which rows can be used."""
    single, findings = roles.single, sheet.reading.findings
    treatment = single["treatment"]
    cells = {
        "outcome": Cells(NUMBER, read_outcome(sheet, single["outcome"])),
        "treatment": read_column(
            sheet, treatment, treatment in roles.categorical, numeric_role=True
        ),
    }
    if "policy" in single:
        problem = "is not a direction from -1 to 1. Rescale the policy."
        cells["policy"] = Cells(NUMBER, read_bounded(sheet, single["policy"], -1, 1, problem))
    if "weights" in single:
        problem = "is a negative weight. Weights must be zero or more."
        cells["weights"] = Cells(NUMBER, read_bounded(sheet, single["weights"], 0, np.inf, problem))
    if "cluster" in single:
        cells["cluster"] = read_labels(sheet, single["cluster"])
    usable = np.ones(len(sheet), bool)
    for role, column in cells.items():
        blank = np.isnan(column.values)
        if not question.drop_missing:
            require_filled(
                sheet, single[role], column.values, "Fill them in, or add --drop-missing."
            )
        elif blank.any():
            name = quote(sheet.names[single[role]])
            findings.notice(f"Dropped {counted(int(blank.sum()), 'row')} where {name} is blank.")
        usable &= ~blank
    if "weights" in cells and (weightless := cells["weights"].values == 0).any():
        findings.notice(f"Dropped {counted(int(weightless.sum()), 'row')} of weight zero.")
        usable &= ~weightless
    if usable.sum() < LEAST_ROWS:
        raise InputError(
            f"{sheet.reading.label} has {counted(int(usable.sum()), 'usable row')}, and a fit "
            f"needs at least {LEAST_ROWS}."
        )
    return cells, usable


def order_by_cluster(sheet: Sheet, cells: dict[str, Cells], usable: Array) -> tuple[Array, Array]:
    """The usable rows with each cluster together, and their units, numbered as they first occur."""
    index = np.flatnonzero(usable)
    if "cluster" not in cells:
        return index, np.arange(len(index))
    _, first, places = np.unique(cells["cluster"].values[index], True, True)
    units = np.argsort(np.argsort(first))[places]
    if len(first) < LEAST_CLUSTERS:
        raise InputError(
            f"--cluster gives {counted(len(first), 'cluster')}, and errors need at least "
            f"{LEAST_CLUSTERS}. Use finer clusters."
        )
    if len(first) < FEW_CLUSTERS:
        sheet.reading.findings.warn(
            f"There are only {len(first)} clusters, so intervals may be too narrow. Rely on the "
            "average effect, or add clusters."
        )
    order = np.argsort(units, kind="stable")
    return index[order], units[order]


def flag_labels(sheet: Sheet, column: int, cells: Cells) -> list[str]:
    """The file's own words for a flag's 0 and 1."""
    if cells.kind != FLAG:
        return []
    words = {TRUTH.get(label_key(label)): label for label in read_labels(sheet, column).labels}
    return [words.get(0.0, "0"), words.get(1.0, "1")]


def build_design(sheet: Sheet, question: Question, workers: Workers) -> Design:
    enforce_columns(len(sheet.names), sheet.reading.label)
    roles, findings = assign_roles(sheet, question), sheet.reading.findings
    names = {role: sheet.names[column] for role, column in roles.single.items()}
    cells, usable = read_fixed_roles(sheet, roles, question)
    index, units = order_by_cluster(sheet, cells, usable)
    used = {role: column.values[index] for role, column in cells.items()}

    labels = flag_labels(sheet, roles.single["treatment"], cells["treatment"])
    given = replace(cells["treatment"], values=used["treatment"])
    treatment = read_treatment(names["treatment"], given, labels, units, question, findings)
    check_outcome(names["outcome"], used["outcome"], sheet)
    if "policy" in used and not used["policy"].any():
        raise InputError(
            f"The policy {quote(names['policy'])} is 0 in every row, so it has no effect."
        )
    outcome, outcome_scaling = standardise(used["outcome"])
    dose, dose_scaling = (
        (treatment.values, Scaling()) if treatment.arms else standardise(treatment.values)
    )
    weights = used.get("weights", np.ones(len(index)))
    weights = np.maximum(weights / weights.mean(), 1e-12).astype(np.float32).astype(np.float64)

    check_concentration(units, weights, findings)

    reader = CovariateReader(sheet, roles, index, {"outcome": outcome, "treatment": dose})
    reader.read_all(workers)
    count = len(roles.targets)
    levels = np.array([encoding.levels for encoding in reader.encodings], np.int32)
    sample = Sample(
        outcome=outcome,
        treatment=dose,
        arms=len(treatment.arms),
        covariates=np.array(reader.columns),
        levels=levels,
        target_count=count,
        weights=weights,
        units=units,
    )
    schema = Schema(
        estimand="custom" if question.moment else treatment.estimand,
        arms=treatment.arms,
        targets=reader.encodings[:count],
        controls=[encoding.name for encoding in reader.encodings[count:]],
        categorical=[encoding.name for encoding in reader.encodings[count:] if encoding.levels],
        groups=[],
        **names,
    )
    return Design(
        schema=schema,
        sample=sample,
        rows=sheet.rows[index],
        targets=np.array(reader.targets),
        covariates=reader.encodings,
        outcome_scaling=outcome_scaling,
        dose_scaling=dose_scaling,
        direction=used.get("policy"),
        own_moment=question.moment
        and MomentData(sheet, reader.encodings, index).bind(question.moment),
    )


def check_concentration(units: Array, weights: Array, findings: Findings) -> None:
    shares = np.bincount(units, weights) / weights.sum()
    effective = 1 / (shares @ shares)
    if effective < min(FEW_CLUSTERS, len(shares) / 2):
        findings.warn(
            f"A few of the {len(shares):,} clusters or rows carry most of the weight. They "
            f"count as about {effective:.0f}, so intervals may be far too narrow. Even them out "
            "with --weights."
        )


def check_outcome(name: str, values: Array, sheet: Sheet) -> None:
    distinct, counts = np.unique(values, return_counts=True)
    unusual = len(values) - int(counts.max())
    usual = f"The outcome {quote(name)} is {distinct[np.argmax(counts)]:g} in all"
    if not unusual:
        raise InputError(f"{usual} {len(values):,} rows, so there is no effect to estimate.")
    if unusual < 20:
        sheet.reading.findings.warn(
            f"{usual} but {counted(unusual, 'row')}, so intervals may be too narrow. Add data, "
            "or use a commoner outcome."
        )
