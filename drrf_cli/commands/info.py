"""drrf info"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running
from drrf_cli.files.protection import CONFIG


def info(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", show_default=False, help="A .toml file.")
    ] = "-",
    messages: o.Messages,
) -> None:
    """Give the TOML that `fit --config` takes to fit the model again."""
    with running([model], messages) as run:
        from drrf_cli.api.exporting import describe_fit

        destination = run.outputs.add(output, CONFIG)
        analysis = run.analysis(model, outcome)
        destination.write(describe_fit(analysis).encode())
        run.commit()
