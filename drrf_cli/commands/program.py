"""The commands, gathered into one program."""

from typing import Annotated

import typer

from drrf_cli import __version__
from drrf_cli.commands import (
    ci,
    curve,
    evaluate,
    explain,
    export,
    fit,
    info,
    policy,
    predict,
    report,
    scores,
    sensitivity,
    summary,
)
from drrf_cli.commands.calls import Command, Program
from drrf_cli.commands.option_groups import with_option_groups

app = typer.Typer(
    name="drrf",
    cls=Program,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    fit.fit,
    predict.predict,
    ci.ci,
    explain.explain,
    summary.summary,
    scores.scores,
    curve.curve,
    policy.policy,
    evaluate.evaluate,
    sensitivity.sensitivity,
    report.report,
    export.export,
    info.info,
):
    app.command(cls=Command)(with_option_groups(command))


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
