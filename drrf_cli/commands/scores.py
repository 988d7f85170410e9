"""drrf scores"""

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def scores(
    model: o.ModelPath,
    output: o.Output = "-",
    format: o.OutputFormat = None,
    raw_text: o.RawText = False,
    quiet: o.Quiet = False,
    strict: o.Strict = False,
    debug: o.Debug = False,
) -> None:
    """Give each training row's score and out-of-bag effect."""
    with running([model], quiet, strict, debug) as run:
        from drrf_cli.commands.query import Query
        from drrf_cli.model.results import scores_table
        from drrf_cli.workers.threads import chunks

        query = Query(run, model, output, format, None, raw_text)
        table = scores_table(query.model, run.findings)
        for part in chunks(len(table), 65_536):
            query.writer.write(table.slice(part.start, part.stop - part.start))
        query.finish()
