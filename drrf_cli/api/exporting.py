"""A model in the forms that leave drrf: SQL, a file without its rows, and its options as TOML."""

import json
import os
from dataclasses import replace
from typing import Any

from drrf_cli.analysis.applicability import is_given
from drrf_cli.api.analysis import Analysis
from drrf_cli.codes import REPAIRED
from drrf_cli.files.destinations import Destination, Outputs, Stream
from drrf_cli.files.protection import MODEL, QUERY
from drrf_cli.findings import NOTE, InputError
from drrf_cli.model.file import write_model
from drrf_cli.model.sharing import check_thresholds, slim
from drrf_cli.specification import Runtime, allowed_by, flag, saved
from drrf_cli.wording import counted, printable


def add_export(outputs: Outputs, path: str) -> Destination:
    kind = MODEL if path.lower().endswith(MODEL.endings) else QUERY
    return outputs.add(path, kind, hold=True, holds_rows=False)


def write_export(
    analysis: Analysis,
    destination: Destination,
    table: str | None,
    dialect: str | None,
    policy_options: dict[str, Any],
) -> None:
    """Write SQL or a slim model, as the destination's ending says. A stream gets SQL."""
    ending = os.path.splitext(destination.label)[1].lower()
    policy_options = {name: given for name, given in policy_options.items() if is_given(given)}
    check_thresholds(analysis.model, analysis.findings)
    if ending == ".drrf":
        options = {"table": table, "dialect": dialect} | policy_options
        if unused := [name for name, given in options.items() if is_given(given)]:
            raise InputError(f"{flag(unused[0])} is for SQL. Drop it, or end -o in .sql.")
        return write_model([*map(slim, analysis.models)], destination)
    if ending != ".sql" and not isinstance(destination, Stream):
        raise InputError(f"Cannot export to {destination.label}. End its name in .sql or .drrf.")
    from drrf_cli.export.query import Query

    query = Query(analysis.models, analysis.findings, table, dialect)
    if policy_options:
        query.assign_by(analysis.policy(0.95, **policy_options))
    destination.write(query.text().encode())


def toml_value(value: Any) -> str:
    """Write a value as JSON, which is TOML too if what cannot be printed is escaped."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def describe_fit(analysis: Analysis) -> str:
    """Return a model's options as the TOML that `fit --config` reads."""
    model, spec = analysis.model, analysis.model.record.specification
    if len(analysis.models) < len(analysis.every_model):
        controls = model.specification().controls  # The other outcomes must not become controls.
        spec = replace(spec, outcome=model.schema.outcome, controls=controls, exclude=None)
    schema, source = model.schema, model.record.source
    size = [
        counted(model.record.rows_used, "row"),
        counted(len(schema.targets), "target"),
        counted(len(schema.controls), "control"),
    ]
    remarks = [f"Fitted by drrf {model.record.version}", f"Data: {', '.join(size)}"]
    remarks.append(f"Digest: {source.digest if source else 'none, since the model is too old'}")
    callables = source.callables if source else []
    if callables or model.estimand.refusal_to_refit(Runtime()):
        remarks.append(
            f"The fit also had {' and '.join(callables or ['moment'])} from Python, which no file "
            "holds. These options alone give another model."
        )
        analysis.findings.report("needs_python", remarks[-1])
    allowed = allowed_by(spec)
    for finding in model.record.findings:
        if finding.code in allowed:
            remarks.append(f"Allowed ({finding.code}): {finding.message}")
        elif finding.level == NOTE and finding.code in REPAIRED:
            remarks.append(f"Repaired ({finding.code}): {finding.message}")
    lines = [f"# {printable(remark)}" for remark in remarks]
    for name, value in (saved(spec) | (source.reading if source else {})).items():
        key = flag(name).removeprefix("--")
        lines.append(f"{key} = {toml_value(value)}")
    return "\n".join([*lines, ""])
