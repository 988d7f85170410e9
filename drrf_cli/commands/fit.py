"""drrf fit"""

import sys
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.config import Config
from drrf_cli.commands.lazy import defer_numpy_tools
from drrf_cli.commands.running import is_terminal, running, say, shown_progress
from drrf_cli.files.destinations import STANDARD_OUTPUT
from drrf_cli.files.protection import MODEL
from drrf_cli.findings import InputError
from drrf_cli.remedies import command, followed
from drrf_cli.specification import Runtime, Specification


def fit(
    data: o.DataPath,
    *,
    config: Config = None,
    spec: Specification,
    runtime: Runtime,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="Where the model goes.")
    ] = "model.drrf",
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Print a treatment's effect, learn how it varies, and save the model."""
    others = vars(parsing) | {"output": None if output == "model.drrf" else output}
    with running(
        [data, config], messages, lambda each: command(data, followed(spec, *each), **others)
    ) as run:
        if output in STANDARD_OUTPUT and is_terminal(sys.stdout):
            raise InputError("A model is not text. Pipe it somewhere, or name a file with -o.")
        destination = run.outputs.add(output, MODEL, hold=True)
        reading = run.reading(data, parsing)

        defer_numpy_tools()
        from drrf_cli.fit import fit_table
        from drrf_cli.model.file import write_model

        with shown_progress(messages.quiet) as progress:
            models = fit_table(spec, runtime, data, reading, progress, run.strict)
        write_model(models, destination)
        run.commit()
        if not messages.quiet:
            from drrf_cli.display.readout import readout_lines

            for line in readout_lines(models, destination.label):
                say(line)
