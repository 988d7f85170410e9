"""What `--findings` writes, so that a script need not parse messages."""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress

from drrf_cli.files.destinations import AtomicFile, OutputError, Outputs
from drrf_cli.findings import ERROR, WARNING, Finding, InputError

KEYS = ("level", "code", "message", "columns")


def error_finding(code: str, message: str) -> Finding:
    return Finding(ERROR, code, message, [])


def as_json(findings: Sequence[Finding]) -> bytes:
    levels = {finding.level for finding in findings}
    status = "failed" if ERROR in levels else "warned" if WARNING in levels else "ok"
    entries = [{key: getattr(finding, key) for key in KEYS} for finding in findings]
    content = {"status": status, "findings": entries}
    return json.dumps(content, indent=2).encode() + b"\n"


def write_findings(path: str, findings: Sequence[Finding]) -> None:
    with Outputs() as outputs:
        outputs.add(path).write(as_json(findings))
        outputs.commit()


def begin_findings(path: str, inputs: Sequence[str]) -> None:
    """Say at once that the run failed, so that one that is killed leaves no old "ok" behind."""
    destination = Outputs(inputs).add(path)
    if isinstance(destination, AtomicFile):
        message = "The command was killed, or is still running."
        write_findings(path, [error_finding("unfinished", message)])


def holds_other_data(path: str) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return not re.match(rb'\s*(\{\s*"(status|findings)"|(\{\s*\}\s*)?$)', file.read(100))


def record_wrong_call(path: str, message: str) -> None:
    """In a wrong call, the word after --findings may be the data. So only findings are replaced."""
    with suppress(InputError, OutputError, OSError):
        if not holds_other_data(path):
            write_findings(path, [error_finding("wrong_call", message)])
