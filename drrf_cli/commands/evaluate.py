"""drrf evaluate"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def evaluate(
    model: o.ModelPath,
    data: o.DataPath,
    *,
    outcome: o.Outcome = None,
    ranking: Annotated[
        str | None,
        Option(
            "--ranking", metavar="COL", help="Compare with this column's ranking, greatest first."
        ),
    ] = None,
    level: o.Level = 0.95,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Drop rows that lack an outcome or a treatment.")
    ] = False,
    plot: o.Plot = None,
    jobs: o.Jobs = None,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Check the model against new rows that have outcomes."""
    with running([model, data], messages) as run:
        query, reading = run.query(model, outcome, writing, plot, jobs), run.reading(data, parsing)
        query.deliver(query.analysis.evaluate(data, reading, level, drop_missing, ranking))
