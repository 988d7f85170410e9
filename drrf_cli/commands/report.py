"""drrf report"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.policy import Deciding
from drrf_cli.commands.running import running
from drrf_cli.files.protection import PAGE


def report(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    output: Annotated[
        str, Option("-o", "--output", metavar="FILE", help="The HTML file to write.")
    ],
    deciding: Deciding,
    jobs: o.Jobs = None,
    messages: o.Messages,
) -> None:
    """Write one self-contained HTML page for a colleague."""
    with running([model], messages) as run:
        from drrf_cli.api.deciding import write_report

        destination = run.outputs.add(output, PAGE, hold=True, holds_rows=False)
        analysis = run.analysis(model, outcome, jobs)
        destination.write(write_report(analysis, **vars(deciding)))
        run.commit()
