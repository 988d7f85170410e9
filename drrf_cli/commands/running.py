"""What every command does around its work: messages, errors, exit codes and outputs."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import typer

from drrf_cli.codes import VERDICTS
from drrf_cli.commands.findings_file import begin_findings, error_finding, write_findings
from drrf_cli.commands.options import Messages, Parsing, Writing
from drrf_cli.files.destinations import Outputs
from drrf_cli.files.scratch import OutputError
from drrf_cli.findings import (
    ERROR,
    NOTE,
    WARNING,
    DrrfWarning,
    Finding,
    Findings,
    InputError,
    Refusal,
    Remedy,
    StrictError,
    allowed_codes,
    with_override,
)
from drrf_cli.wording import printable

if TYPE_CHECKING:
    from drrf_cli.api.analysis import Analysis
    from drrf_cli.arrays import Progress
    from drrf_cli.commands.query import Query
    from drrf_cli.files.sheet import Reading

Advice = Callable[[list[Remedy]], str]  # The command that follows some remedies.

URGENT = {"needs_memory"}  # Notes that cannot wait for the end, which may never come.
DELIMITER_NAMES: dict[str | None, str] = {"tab": "\t", "\\t": "\t", "space": " "}


def say(message: str) -> None:
    """Standard error may be closed or full. That must not cost the user the result."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(printable(message), file=sys.stderr, flush=True)


def say_if_urgent(found: Finding) -> None:
    if found.code in URGENT:
        say(f"note: {found.message}")


def is_terminal(stream: object) -> bool:
    return stream is not None and stream.isatty()  # type: ignore[attr-defined]


def shown_progress(quiet: bool) -> AbstractContextManager["Progress | None"]:
    if quiet or not is_terminal(sys.stderr):
        return nullcontext()
    from drrf_cli.display.terminal import progress_bar

    return progress_bar()


def is_for_a_person(writing: Writing) -> bool:
    return writing.output == "-" and writing.format is None and is_terminal(sys.stdout)


@dataclass
class Run:
    findings: Findings
    outputs: Outputs
    strict: bool
    allowed: frozenset[str]

    def commit(self) -> None:
        self.findings.judge(self.allowed, self.strict)
        self.outputs.commit()

    def analysis(self, model: str, outcome: str | None, jobs: int | None = None) -> "Analysis":
        """From here on, what the model's fit allowed is allowed too."""
        from drrf_cli.api.analysis import Analysis
        from drrf_cli.model.file import read_model
        from drrf_cli.specification import Runtime

        runtime = Runtime(jobs=jobs)
        found = Analysis(read_model(model), self.findings, runtime, outcome, self.allowed)
        self.allowed = found.allowed
        return found

    def query(
        self,
        model: str,
        outcome: str | None,
        writing: Writing,
        plot: str | None = None,
        jobs: int | None = None,
    ) -> "Query":
        from drrf_cli.commands.query import Query

        return Query(self, model, outcome, writing, plot, jobs)

    def reading(self, data: str, parsing: Parsing) -> "Reading":
        from drrf_cli.files.sheet import Reading
        from drrf_cli.files.streams import input_label

        delimiter = DELIMITER_NAMES.get(parsing.delimiter, parsing.delimiter)
        if delimiter is not None and (
            len(delimiter.encode(errors="replace")) != 1 or delimiter in '"\r\n'
        ):
            raise InputError("--delimiter must be one plain character, `tab` or `space`.")
        if parsing.decimal not in (None, ".", ","):
            raise InputError("--decimal must be . or ,")
        stated = vars(replace(parsing, delimiter=delimiter))
        return Reading(input_label(data), self.findings, allowed=self.allowed, **stated)


def describe(error: Exception) -> Finding:
    if isinstance(error, StrictError):
        return error_finding("strict", str(error))
    if isinstance(error, InputError):
        return replace(error_finding("unusable_input", str(error)), remedy=error.remedy)
    if isinstance(error, OutputError):
        return error_finding("cannot_write", str(error))
    if isinstance(error, ConnectionError):
        return error_finding("no_connection", str(error))
    if isinstance(error, MemoryError):
        message = "Out of memory. Use fewer rows or columns, or fewer --jobs."
        return error_finding("out_of_memory", message)
    cause = str(error).strip().partition("\n")[0]
    message = f"Unexpected {type(error).__name__}: {cause}. Add --debug to see where."
    return error_finding("unexpected_error", message)


@contextmanager
def collecting_warnings(findings: Findings) -> Iterator[None]:
    """What the library raises as a DrrfWarning is one of the command's own warnings."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, DrrfWarning):
            findings.report("missing_font", str(message))
        else:
            show_others(message, category, *place)

    with warnings.catch_warnings(action="always", category=DrrfWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def catching(failures: list[Exception], debug: bool) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        failures.append(error)
        if debug and not isinstance(error, BrokenPipeError):
            import traceback

            traceback.print_exc()


def tell(findings: Findings, messages: Messages, advised: Advice | None) -> None:
    """After a failure, only its causes. One command follows them, which mends all that it can."""
    errors = findings.errors
    for found in () if messages.quiet or errors else findings:
        if found.level == NOTE and found.code not in URGENT:
            say(f"note: {found.message}")
    for found in findings if not errors or errors[0].code == "strict" else ():
        if found.level == WARNING:
            say(f"warning: {found.message}")
            if found.remedy and advised:
                say(f"  try: {advised([found.remedy])}")
    for found in errors:
        say(f"error: {with_override(found) if found.code in VERDICTS else found.message}")
    if advised and (remedies := [found.remedy for found in errors if found.remedy]):
        say(f"  try: {advised(remedies)}")


def with_failures(findings: Findings, failures: list[Exception]) -> Findings:
    """The errors are then the causes of the failures, and nothing else.

    A closed pipe is none: its reader has all that it wants, as with `| head`.
    """
    found, refused = Findings(f for f in findings if f.level != ERROR), findings.errors
    for error in failures:
        if isinstance(error, Refusal):
            found.extend(refused or error.causes)
        elif not isinstance(error, BrokenPipeError):
            found.append(describe(error))
    return found


@contextmanager
def running(
    inputs: Sequence[str | None], messages: Messages, advised: Advice | None = None
) -> Iterator[Run]:
    findings, paths = Findings(), [path for path in inputs if path is not None]
    run = Run(findings, Outputs(paths), messages.strict, allowed_codes(messages.allow or ()))
    findings_path, failures = None, list[Exception]()
    findings.listener = None if messages.quiet else say_if_urgent
    with catching(failures, messages.debug):
        if messages.findings is not None:
            begin_findings(messages.findings, paths)
            findings_path = messages.findings
        if paths.count("-") > 1:
            raise InputError("Only one input can come from standard input. Name a file.")
        with run.outputs, collecting_warnings(findings):
            yield run
    findings = findings.allowing(run.allowed)
    if findings_path is not None:
        with catching(failures, messages.debug):
            write_findings(findings_path, with_failures(findings, failures), paths)
    findings = with_failures(findings, failures)
    if findings.errors or not failures:
        tell(findings, messages, advised)
    if findings.errors:
        raise typer.Exit(2 if isinstance(failures[0], InputError) else 1)
