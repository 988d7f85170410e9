"""A model without its training rows, and findings without what they quote of them."""

from dataclasses import replace

import numpy as np

from drrf_cli.codes import meaning
from drrf_cli.findings import Finding, Findings
from drrf_cli.forest.bins import LEAST_BIN_ROWS
from drrf_cli.inference.training import NoTraining
from drrf_cli.model.model import Model
from drrf_cli.specification import as_list
from drrf_cli.wording import listing

WITHHELD = "(withheld)"


def without_cells(finding: Finding) -> Finding:
    """Replace a message, which may quote a row and its cells, by the meaning of its code."""
    columns = f" ({listing(finding.columns)})" * bool(finding.columns)
    text = meaning(finding.code).replace("`", "")
    message = f"{text[:1].upper()}{text[1:]}{columns}. Code: {finding.code}."
    return replace(finding, message=message, remedy=None)


def shared_findings(model: Model) -> Findings:
    found = Findings()
    found.add(map(without_cells, model.record.findings))
    return found


def check_thresholds(model: Model, findings: Findings) -> None:
    """Warn of a model from before format 4, whose bins gave each value away."""
    counts, rows = model.bins.edge_counts, model.record.rows_used
    if model.record.first_format < 4 and np.any(counts * LEAST_BIN_ROWS > rows):
        findings.report(
            "reveals_rows",
            "This model is of an earlier release, and has a threshold between every two values of "
            "a target, from which those can be worked out. Fit again before you share it.",
        )


def slim(model: Model) -> Model:
    """Strip a model of its rows. Rare levels are answered alike, so only their number is kept."""
    spec = model.record.specification
    spec = replace(spec, where=[WITHHELD] * len(as_list(spec.where)) or None)
    findings = list(shared_findings(model))
    record = replace(model.record, specification=spec, findings=findings, diagnostics=[])
    targets = [replace(t, rare=[WITHHELD] * len(t.rare)) for t in model.schema.targets]
    schema, estimand = replace(model.schema, targets=targets), model.estimand.without_rows()
    return replace(model, schema=schema, estimand=estimand, training=NoTraining(), record=record)
