"""What `--findings` writes, so that a script need not parse messages."""

import json
import os
from collections.abc import Sequence
from contextlib import suppress

from drrf_cli.files.destinations import Outputs, is_same_file, is_stream
from drrf_cli.files.protection import FINDINGS, may_replace
from drrf_cli.files.scratch import OutputError, remove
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


def write_findings(path: str, findings: Sequence[Finding], inputs: Sequence[str] = ()) -> None:
    """Earlier findings that cannot be replaced are removed, lest they pass for these."""
    with Outputs(inputs) as outputs:
        try:
            outputs.add(path, FINDINGS).write(as_json(findings))
            outputs.commit()
        except (InputError, OutputError):
            is_input = any(is_same_file(path, source) for source in inputs)
            if os.path.isfile(path) and not is_input and may_replace(path, FINDINGS):
                remove(os.path.realpath(path))
            raise


def begin_findings(path: str, inputs: Sequence[str]) -> None:
    """Say at once that the run failed, so that one that is killed leaves no old "ok" behind."""
    if is_stream(path):
        Outputs(inputs).add(path, FINDINGS)
    else:
        message = "The command was killed, or is still running."
        write_findings(path, [error_finding("unfinished", message)], inputs)


def record_wrong_call(path: str, message: str) -> None:
    with suppress(InputError, OutputError):
        write_findings(path, [error_finding("wrong_call", message)])
