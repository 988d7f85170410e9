"""drrf fit"""

import sys
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.lazy import defer_numpy_tools
from drrf_cli.commands.running import is_terminal, running, say, shown_progress
from drrf_cli.files.destinations import STANDARD_OUTPUT
from drrf_cli.findings import InputError
from drrf_cli.specification import Runtime, Specification


def fit(
    data: o.DataPath,
    *,
    spec: Specification,
    runtime: Runtime,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="Where the model goes.")
    ] = "model.drrf",
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Learn how a treatment's effect varies, and save the model."""
    with running([data], messages) as run:
        if output in STANDARD_OUTPUT and is_terminal(sys.stdout):
            raise InputError("A model is not text. Pipe it somewhere, or name a file with -o.")
        destination = run.outputs.add(output, hold=True)
        reading = run.reading(data, parsing)

        defer_numpy_tools()
        from drrf_cli.api.fitting import fit_table
        from drrf_cli.display.wording import question_facts
        from drrf_cli.model.file import write_model

        with shown_progress(messages.quiet) as progress:
            model = fit_table(spec, runtime, data, reading, progress, messages.strict)
        write_model(model, destination)
        run.commit()
        for name, value in (
            () if messages.quiet else [*question_facts(model), ("model", destination.label)]
        ):
            say(f"{name:>16}  {value}")
