"""A model without its training rows."""

from dataclasses import replace

from drrf_cli.codes import WARNINGS
from drrf_cli.findings import WARNING, Finding, Findings
from drrf_cli.model.model import Model
from drrf_cli.model.training import NoTraining


def without_figures(finding: Finding) -> Finding:
    """A message may quote a row and its cells, so it gives way to the meaning of its code."""
    meaning = WARNINGS.get(finding.code, ("see the full model",))[0]
    return replace(finding, message=f"The fit warned of {finding.code}: {meaning}.", remedy=None)


def slim(model: Model) -> Model:
    warnings = Findings()
    warnings.add(without_figures(f) for f in model.record.findings if f.level == WARNING)
    record = replace(model.record, findings=list(warnings), diagnostics=[])
    return replace(model, training=NoTraining(), record=record)
