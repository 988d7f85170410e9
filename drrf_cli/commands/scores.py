"""drrf scores"""

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running

WRITTEN_ROWS = 65_536  # At a time. More would be a little faster, and hold more text in memory.


def scores(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    writing: o.Writing,
    messages: o.Messages,
) -> None:
    """Give each training row's score and out-of-bag effect."""
    with running([model], messages) as run:
        from drrf_cli.arrays import chunks
        from drrf_cli.model.results import scores_tables

        query = run.query(model, outcome, writing)
        targets = set(query.model.schema.target_names)
        for table in scores_tables(query.analysis.models, run.findings):
            query.answer_names.update(set(table.column_names) - targets)
            for part in chunks(len(table), WRITTEN_ROWS):
                query.writer.write(table.slice(part.start, part.stop - part.start))
        query.finish()
