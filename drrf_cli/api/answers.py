"""What a command on a model gives back, and the outcomes' answers as one."""

from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pyarrow as pa

from drrf_cli.findings import Findings
from drrf_cli.model.results import with_outcomes
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.display.briefing import Section

Plot = Callable[[str], bytes]  # Given a format.


@dataclass
class Answer:
    table: pa.Table  # For a program.
    briefings: list[tuple[str, list["Section"]]]  # For a person, each under its title.
    plot: Plot | None = None
    remarks: list[str] = field(default_factory=list)  # For a person who sends the table elsewhere.


def drawn(module: str, function: str, *arguments: Any, **options: Any) -> Plot:
    """Matplotlib is loaded only if the plot is wanted."""
    return lambda kind: getattr(import_module(f"drrf_cli.display.{module}"), function)(
        *arguments, kind=kind, **options
    )


def note_first_only(what: str, outcome: str, findings: Findings) -> None:
    findings.notice(
        "first_outcome", f"{what} is for {quote(outcome)}. Choose another with --outcome."
    )


def joined(answers: dict[str, Answer], findings: Findings, of_several: bool) -> Answer:
    """The plot is the first outcome's."""
    outcome, first = next(iter(answers.items()))
    if not of_several:
        return first

    def plot(kind: str) -> bytes:
        note_first_only("The plot", outcome, findings)
        return first.plot(kind) if first.plot else b""

    return Answer(
        with_outcomes({name: answer.table for name, answer in answers.items()}),
        [briefing for answer in answers.values() for briefing in answer.briefings],
        plot,
        [f"{name}: {remark}" for name, answer in answers.items() for remark in answer.remarks],
    )
