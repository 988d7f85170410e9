"""drrf summary"""

from typing import Annotated

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def summary(
    model: o.ModelPath,
    *,
    by: Annotated[
        list[str] | None,
        o.columns_option("--by", "Add effects by these targets' levels or quartiles."),
    ] = None,
    level: o.Level = 0.95,
    writing: o.Writing,
    jobs: o.Jobs = None,
    messages: o.Messages,
) -> None:
    """Give the average effect, groups, tests and diagnostics."""
    with running([model], messages) as run:
        from drrf_cli.analysis.applicability import check_level
        from drrf_cli.analysis.summary import summarise, summary_table
        from drrf_cli.commands.query import Query
        from drrf_cli.display.briefing import brief
        from drrf_cli.display.wording import contrast_title

        check_level(level)
        query = Query(run, model, writing)
        schema, lines = query.model.schema, summarise(query.model, by, level, run.findings, jobs)
        population = query.model.estimand.population(schema)
        briefings = (
            (contrast_title(schema, c), brief(own, level, population))
            for c, own in enumerate(lines)
        )
        query.finish_with(summary_table(schema, lines), briefings)
