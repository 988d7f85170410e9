"""drrf curve"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def curve(
    model: o.ModelPath,
    *,
    along: Annotated[
        list[str] | None, o.columns_option("--along", "The targets to follow (default: all).")
    ] = None,
    level: o.Level = 0.95,
    uniform: Annotated[
        bool, Option("--uniform", help="Give bands that hold at all values at once.")
    ] = False,
    plot: o.Plot = None,
    writing: o.Writing,
    messages: o.Messages,
) -> None:
    """Give the mean effect along each target."""
    with running([model], messages) as run:
        from drrf_cli.analysis.applicability import check_level
        from drrf_cli.analysis.curves import curves_table, find_curves
        from drrf_cli.commands.query import Query
        from drrf_cli.display.decisions import curve_section, interval_name
        from drrf_cli.display.wording import contrast_title

        check_level(level)
        query, interval = Query(run, model, writing, plot), interval_name(level, uniform)
        fitted, schema = query.model, query.model.schema
        curves = find_curves(fitted, along, level=level, uniform=uniform, findings=run.findings)
        if query.plot:
            from drrf_cli.display.curve_plots import plot_curves

            kind = query.plot_format
            query.plot.write(
                plot_curves(fitted, curves, interval=interval, kind=kind, findings=run.findings)
            )
        briefings = (
            (
                contrast_title(schema, i),
                [curve_section(c, interval) for c in curves if c.contrast == i],
            )
            for i in range(len(schema.contrasts))
        )
        query.finish_with(curves_table(schema, curves), briefings)
