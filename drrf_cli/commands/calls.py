"""Calls that fail before their command runs. They too are recorded in `--findings`."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

from drrf_cli.commands.findings_file import record_wrong_call
from drrf_cli.commands.running import say
from drrf_cli.files.destinations import STANDARD_OUTPUT, is_same_file
from drrf_cli.findings import InputError

FINDINGS = "drrf.findings"  # Its path, in the `meta` that all the contexts of a call share.


def named_findings(words: list[str]) -> str | None:
    """Read by hand, since the parser gives nothing of a call that it rejects."""
    path = None
    for word, following in zip(words, [*words[1:], "--"], strict=False):
        if word == "--":
            break
        if word.startswith("--findings="):
            path = word.partition("=")[2]
        elif word == "--findings" and (following == "-" or not following.startswith("-")):
            path = following
    return path


@contextmanager
def recording(context: Any) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        # Typer's usage errors have no public base class in every version.
        is_ours, usage = isinstance(error, InputError), getattr(error, "format_message", None)
        if (is_ours or usage) and context.meta.get(FINDINGS):
            record_wrong_call(context.meta[FINDINGS], usage() if usage else str(error))
        if not is_ours:
            raise
        say(f"error: {error}")
        raise typer.Exit(2) from error


class Program(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[FINDINGS] = named_findings(args)
        with recording(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        with recording(ctx):
            return super().invoke(ctx)


def is_same_place(first: str, second: str) -> bool:
    one, other = (1 if path in STANDARD_OUTPUT else path for path in (first, second))
    if one == 1 or other == 1:
        return one == other or is_same_file(one, other)
    return os.path.realpath(first) == os.path.realpath(second)


class Command(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        """The findings are written first of all, so they must not land on another of its files."""
        path = ctx.params["findings"]
        for option in self.params:
            other = ctx.params.get(option.name)
            is_other_file = option.metavar == "FILE" and option.name != "findings"
            if path and other and is_other_file and is_same_place(path, other):
                ctx.meta[FINDINGS] = None
                raise InputError(
                    f"--findings and {option.opts[-1]} are both {path}. Give each its own file."
                )
        return super().invoke(ctx)
