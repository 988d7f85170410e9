"""drrf evaluate"""

from dataclasses import replace
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def evaluate(
    model: o.ModelPath,
    data: o.DataPath,
    *,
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
        from drrf_cli.analysis.applicability import check_level
        from drrf_cli.analysis.tables import lines_table
        from drrf_cli.commands.query import Query
        from drrf_cli.display.decisions import brief_evaluation
        from drrf_cli.display.wording import contrast_title
        from drrf_cli.fitting.rescoring import evaluate_table
        from drrf_cli.fitting.saved_request import request_of

        check_level(level)
        query = Query(run, model, writing, plot)
        schema = query.model.schema
        given = replace(request_of(query.model), jobs=jobs, drop_missing=drop_missing)
        results = evaluate_table(query.model, given, data, run.reading(data, parsing), level)
        if query.plot:
            from drrf_cli.display.decision_plots import plot_evaluation

            query.plot.write(plot_evaluation(schema, results, level=level, kind=query.plot_format))
        query.finish_with(
            lines_table(schema, {found.contrast: found.lines() for found in results}),
            ((contrast_title(schema, f.contrast), brief_evaluation(f, level)) for f in results),
        )
