"""What every command does around its work: messages, errors, exit codes and outputs."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import typer

from drrf_cli.commands.options import Messages, Parsing, Writing
from drrf_cli.files.destinations import OutputError, Outputs
from drrf_cli.findings import WARNING, DrrfWarning, Findings, InputError, Remedy, printable

if TYPE_CHECKING:
    from drrf_cli.aliases import Progress
    from drrf_cli.commands.query import Query
    from drrf_cli.files.sheet import Reading

DELIMITER_NAMES: dict[str | None, str] = {"tab": "\t", "\\t": "\t", "space": " "}


def say(message: str) -> None:
    """Standard error may be closed or full. That must not cost the user the result."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            print(printable(message), file=sys.stderr, flush=True)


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

    def commit(self) -> None:
        self.findings.stop_if(self.strict)
        self.outputs.commit()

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
        return Reading(input_label(data), self.findings, **stated)


def describe(error: Exception) -> tuple[str, int]:
    """The message and the exit code."""
    if isinstance(error, InputError):
        return str(error), 2
    if isinstance(error, OutputError | ConnectionError):
        return str(error), 1
    if isinstance(error, MemoryError):
        return "Out of memory. Use fewer rows or columns, or fewer --jobs.", 1
    cause = str(error).strip().partition("\n")[0]
    return f"Unexpected {type(error).__name__}: {cause}. Add --debug to see where.", 1


@contextmanager
def collecting_warnings(findings: Findings) -> Iterator[None]:
    """What the library raises as a DrrfWarning is one of the command's own warnings."""
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, DrrfWarning):
            findings.warn("missing_font", str(message))
        else:
            show_others(message, category, *place)

    with warnings.catch_warnings(action="always", category=DrrfWarning):
        warnings.showwarning = show  # type: ignore[assignment]
        yield


@contextmanager
def running(
    inputs: Sequence[str | None], messages: Messages, advised: Callable[[Remedy], str] | None = None
) -> Iterator[Run]:
    """`advised` gives the command that follows a remedy."""

    def advise(remedy: Remedy | None) -> None:
        if remedy and advised:
            say(f"  try: {advised(remedy)}")

    remedy = None
    findings, paths, failure = Findings(), [path for path in inputs if path is not None], None
    try:
        if paths.count("-") > 1:
            raise InputError("Only one of MODEL and DATA can come from standard input.")
        with Outputs(paths) as outputs, collecting_warnings(findings):
            yield Run(findings, outputs, messages.strict)
    except BrokenPipeError:
        return  # The reader has all that it wants, as with `| head`.
    except Exception as error:
        failure, remedy = describe(error), error.remedy if isinstance(error, InputError) else None
        if messages.debug:
            import traceback

            traceback.print_exc()
    for notice in () if messages.quiet or failure else findings.notices:
        say(f"note: {notice}")
    for found in () if failure and not messages.strict else findings:
        if found.level == WARNING:
            say(f"warning: {found.message}")
            advise(found.remedy)
    if failure:
        say(f"error: {failure[0]}")
        advise(remedy)
        raise typer.Exit(failure[1])
