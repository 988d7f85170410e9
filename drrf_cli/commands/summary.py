"""drrf summary"""

from typing import Annotated

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def summary(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    by: Annotated[
        list[str] | None,
        o.columns_option("--by", "Add effects by these targets' levels or quartiles."),
    ] = None,
    level: o.Level = 0.95,
    plot: o.Plot = None,
    writing: o.Writing,
    jobs: o.Jobs = None,
    messages: o.Messages,
) -> None:
    """Give the average effect, groups, tests and diagnostics."""
    with running([model], messages) as run:
        query = run.query(model, outcome, writing, plot, jobs)
        query.deliver(query.analysis.summary(by, level))
