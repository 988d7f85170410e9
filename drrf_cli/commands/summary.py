"""drrf summary"""

from typing import Annotated

from drrf_cli.commands import options as o
from drrf_cli.commands.running import is_for_a_person, running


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
        from drrf_cli.analysis.summary import summarise, summary_table
        from drrf_cli.api import check_level
        from drrf_cli.commands.query import Query

        check_level(level)
        query = Query(run, model, writing)
        schema, lines = query.model.schema, summarise(query.model, by, level, run.findings, jobs)
        if not is_for_a_person(writing):
            query.writer.write(summary_table(schema, lines))
            query.finish()
            return

        from drrf_cli.display.briefing import brief
        from drrf_cli.display.terminal import print_briefing
        from drrf_cli.display.wording import contrast_title

        run.findings.stop_if(messages.strict)
        for contrast, own_lines in enumerate(lines):
            print_briefing(contrast_title(schema, contrast), brief(own_lines, level))
