"""drrf report"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.policy import Deciding
from drrf_cli.commands.running import running


def report(
    model: o.ModelPath,
    *,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="The HTML file to write.")
    ],
    deciding: Deciding,
    jobs: o.Jobs = None,
    messages: o.Messages,
) -> None:
    """Write one self-contained HTML page for a colleague."""
    with running([model], messages) as run:
        from drrf_cli.display.report import build_report
        from drrf_cli.model.file import read_model

        destination = run.outputs.add(output, hold=True)
        page = build_report(read_model(model), run.findings, **vars(deciding), jobs=jobs)
        destination.write(page.encode())
        run.commit()
