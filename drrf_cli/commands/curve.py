"""drrf curve"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def curve(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    along: Annotated[
        list[str] | None, o.columns_option("--along", "The targets to follow (default: all).")
    ] = None,
    level: o.Level = 0.95,
    uniform: Annotated[
        bool, Option("--uniform", help="Give bands that hold at all values at once.")
    ] = False,
    plot: o.Plot = None,
    jobs: o.Jobs = None,
    writing: o.Writing,
    messages: o.Messages,
) -> None:
    """Give the mean effect along each target."""
    with running([model], messages) as run:
        query = run.query(model, outcome, writing, plot, jobs)
        query.deliver(query.analysis.curve(along, level, uniform))
