"""drrf sensitivity"""

from dataclasses import replace
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def sensitivity(
    model: o.ModelPath,
    *,
    outcome_share: Annotated[
        float, Option(metavar="P", help="Of the outcome's residual that a confounder explains.")
    ] = 0.03,
    treatment_share: Annotated[
        float, Option(metavar="P", help="Of the treatment's representer that it explains.")
    ] = 0.03,
    by: Annotated[
        list[str] | None,
        o.columns_option("--by", "Add bounds by these targets' levels or quartiles."),
    ] = None,
    benchmark: Annotated[
        list[str] | None,
        o.columns_option("--benchmark", "Suppose a confounder as strong as these covariates."),
    ] = None,
    data: Annotated[
        str | None, Option("--data", metavar="FILE", help="The training data, for --benchmark.")
    ] = None,
    level: o.Level = 0.95,
    plot: o.Plot = None,
    jobs: o.Jobs = None,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Say how strong a hidden confounder would have to be."""
    with running([model, data], messages) as run:
        from drrf_cli.analysis.sensitivity import find_sensitivity
        from drrf_cli.analysis.tables import lines_table
        from drrf_cli.commands.query import Query
        from drrf_cli.display.decisions import brief_sensitivity
        from drrf_cli.display.sentences import sensitivity_sentence
        from drrf_cli.display.wording import contrast_title
        from drrf_cli.fitting.rescoring import add_benchmarks
        from drrf_cli.fitting.saved_request import request_of

        query = Query(run, model, writing, plot)
        fitted, schema = query.model, query.model.schema
        results = find_sensitivity(
            fitted,
            run.findings,
            outcome_share=outcome_share,
            treatment_share=treatment_share,
            by=by,
            level=level,
        )
        given, reading = replace(request_of(fitted), jobs=jobs), run.reading(data or "", parsing)
        add_benchmarks(results, fitted, given, columns=benchmark, data=data, reading=reading)
        if query.plot:
            from drrf_cli.display.decision_plots import plot_sensitivity

            query.plot.write(plot_sensitivity(schema, results, kind=query.plot_format))
        for contrast, found in zip(schema.contrasts, results, strict=True):
            if not query.for_a_person:
                run.findings.notice(
                    "answer", f"{contrast}: " * (len(results) > 1) + sensitivity_sentence(found)
                )
        query.finish_with(
            lines_table(schema, {c: found.lines() for c, found in enumerate(results)}),
            ((contrast_title(schema, c), brief_sensitivity(f)) for c, f in enumerate(results)),
        )
