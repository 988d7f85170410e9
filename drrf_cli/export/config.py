"""A model's options, as the TOML that `fit --config` reads."""

import json
from typing import Any

from drrf_cli.codes import REPAIRED
from drrf_cli.findings import NOTE, Findings
from drrf_cli.model.model import Model
from drrf_cli.specification import Runtime, Specification, allowed_by, flag, saved
from drrf_cli.wording import counted, printable


def toml_value(value: Any) -> str:
    """JSON's text, numbers and lists are TOML's too, if what cannot be printed is escaped."""
    text = json.dumps(value, ensure_ascii=False)
    return "".join(c if c.isprintable() else f"\\U{ord(c):08x}" for c in text)


def as_config(model: Model, spec: Specification, findings: Findings) -> str:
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
        findings.report("needs_python", remarks[-1])
    allowed = allowed_by(spec)
    for found in model.record.findings:
        if found.code in allowed:
            remarks.append(f"Allowed ({found.code}): {found.message}")
        elif found.level == NOTE and found.code in REPAIRED:
            remarks.append(f"Repaired ({found.code}): {found.message}")
    lines = [f"# {printable(remark)}" for remark in remarks]
    for name, value in (saved(spec) | (source.reading if source else {})).items():
        key = flag(name).removeprefix("--")
        lines.append(f"{key} = {toml_value(value)}")
    return "\n".join([*lines, ""])
