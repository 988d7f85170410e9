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
        from drrf_cli.api.analysis import Analysis
        from drrf_cli.api.exporting import describe_fit
        from drrf_cli.model.file import read_model
        from drrf_cli.specification import Runtime

        destination = run.outputs.add(output, CONFIG)
        analysis = Analysis(read_model(model), run.findings, Runtime(), outcome)
        destination.write(describe_fit(analysis).encode())
        run.commit()
