"""The commands as one program: parsing a call, its help, and a call that is wrong."""

import inspect
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

import typer
from typer.core import TyperCommand, TyperGroup

from drrf_cli import __version__
from drrf_cli.commands.running import FINDINGS_PATH, error_finding, say, write_findings
from drrf_cli.commands.subcommands import EXAMPLES, fit
from drrf_cli.files.destinations import STANDARD_OUTPUT, is_same_file
from drrf_cli.files.scratch import OutputError
from drrf_cli.findings import InputError
from drrf_cli.specification import HEADINGS, Option, Runtime, Specification, declared, flag


def named_findings(words: list[str]) -> str | None:
    """Find the path of `--findings`, since the parser gives nothing of a call that it rejects."""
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
    """Record in `--findings` a call that fails before its command runs."""
    try:
        yield
    except Exception as error:
        # Typer's usage errors have no public base class in every version.
        is_ours, usage = isinstance(error, InputError), getattr(error, "format_message", None)
        if (is_ours or usage) and (path := context.meta.get(FINDINGS_PATH)):
            finding = error_finding("wrong_call", usage() if usage else str(error))
            with suppress(InputError, OutputError):
                write_findings(path, [finding])
        if not is_ours:
            raise
        say(f"error: {error}")
        raise typer.Exit(2) from error


class Program(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        ctx.meta[FINDINGS_PATH] = named_findings(args)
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


def under_headings(command: str | None, options: Iterable[str]) -> dict[str, list[str]]:
    """Arrange a command's options for its help. Only `fit` has enough to need headings."""
    if command != "fit":
        return {"Options": list(options)}
    headed = {heading: names.split() for heading, names in HEADINGS.items()}
    return headed | {"Options": [o for o in options if not any(o in h for h in headed.values())]}


class Command(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        parameters = {parameter.name: parameter for parameter in self.get_params(ctx)}
        options = [name for name, p in parameters.items() if name and p.opts[0].startswith("-")]
        sections = {"Arguments": [name for name in parameters if name not in options]}
        for heading, names in (sections | under_headings(self.name, options)).items():
            if names:
                with formatter.section(heading):
                    formatter.write_dl([parameters[name].get_help_record(ctx) for name in names])

    def invoke(self, ctx: Any) -> Any:
        """Refuse findings that would land on another file of the call: they are written first."""
        path = ctx.params["findings"]
        for option in self.params:
            other = ctx.params.get(option.name)
            is_other_file = option.metavar == "FILE" and option.name != "findings"
            if path and other and is_other_file and is_same_place(path, other):
                ctx.meta[FINDINGS_PATH] = None
                raise InputError(
                    f"--findings and {option.opts[-1]} are both {path}. Give each its own file."
                )
        return super().invoke(ctx)


def typer_option(name: str, kind: Any, option: Option) -> Any:
    """Annotate an option for the command line, which has text where Python takes any value."""
    if option.is_list:
        kind = list[str] | None
    elif kind is object or str in get_args(kind):
        kind = str | None
    flags = (option.flags or flag(name)).split()
    return Annotated[kind, typer.Option(*flags, metavar=option.metavar, help=option.help)]


def members_of(group: Any) -> dict[str, inspect.Parameter]:
    parameters = dict(inspect.signature(group).parameters)
    if group not in (Specification, Runtime):
        return parameters
    return {
        name: parameters[name].replace(annotation=typer_option(name, *declaration))
        for name, declaration in declared(group).items()
    }


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass of options into the command's signature, which Typer reads."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: members_of(group) for name, group in groups.items()}
    # A member of two groups is one option, as the first declares it.
    by_name: dict[str, inspect.Parameter] = {}
    for p in parameters:
        for name, member in members.get(p.name, {p.name: p}).items():
            by_name.setdefault(name, member.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    spread = list(by_name.values())

    @wraps(command)
    def gather(**values: Any) -> None:
        gathered = {
            name: group(**{member: values[member] for member in members[name]})  # type: ignore[operator]
            for name, group in groups.items()
        }
        command(**{p.name: (values | gathered)[p.name] for p in parameters})

    gather.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    gather.__annotations__ = {p.name: p.annotation for p in spread}
    return gather


def example(command: Callable[..., None]) -> str:
    return f"drrf {command.__name__} {EXAMPLES[command]}"


def epilog(command: Callable[..., None]) -> str:
    return f"\b\nExample:\n  {example(command)}"  # The mark keeps Typer from wrapping it.


app = typer.Typer(
    name="drrf",
    cls=Program,
    epilog=epilog(fit),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in EXAMPLES:
    app.command(cls=Command, epilog=epilog(command))(with_option_groups(command))


def show_version(wanted: bool) -> None:
    if wanted:
        print(f"drrf {__version__}")
        raise typer.Exit


@app.callback()
def drrf(
    version: Annotated[
        bool,
        typer.Option("--version", callback=show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """For whom does a treatment work, by how much, and how sure are we?

    COLS is a comma-separated list of columns. It may be repeated, and takes patterns such as 'w*'.
    """
