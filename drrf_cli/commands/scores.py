"""drrf scores"""

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def scores(
    model: o.ModelPath,
    *,
    writing: o.Writing,
    messages: o.Messages,
) -> None:
    """Give each training row's score and out-of-bag effect."""
    with running([model], messages) as run:
        from drrf_cli.commands.query import Query
        from drrf_cli.model.results import scores_table
        from drrf_cli.workers.threads import chunks

        query = Query(run, model, writing)
        table = scores_table(query.model, run.findings)
        for part in chunks(len(table), 65_536):
            query.writer.write(table.slice(part.start, part.stop - part.start))
        query.finish()
