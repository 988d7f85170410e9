"""drrf ci"""

from contextlib import nullcontext
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def ci(
    model: o.ModelPath,
    data: o.DataPath,
    level: o.Level = 0.95,
    uniform: Annotated[
        bool, Option("--uniform", help="Give a band that holds at all rows at once.")
    ] = False,
    keep: o.Keep = None,
    output: o.Output = "-",
    format: o.OutputFormat = None,
    plot: o.Plot = None,
    raw_text: o.RawText = False,
    jobs: o.Jobs = None,
    encoding: o.Encoding = None,
    delimiter: o.Delimiter = None,
    decimal: o.Decimal = None,
    date_order: o.Dates = None,
    quiet: o.Quiet = False,
    strict: o.Strict = False,
    debug: o.Debug = False,
) -> None:
    """Give the effect at each row, with its error and interval."""
    with running([model, data], quiet, strict, debug) as run:
        from drrf_cli.api import check_level
        from drrf_cli.commands.query import Query
        from drrf_cli.files.reading import rereadable

        check_level(level)
        query = Query(run, model, output, format, plot, raw_text)
        reading = run.reading(data, encoding, delimiter, decimal, date_order)
        with rereadable(data) if uniform else nullcontext(data) as path:
            critical = query.model.pointwise_critical(level)
            if uniform:
                critical = query.model.uniform_critical(query.preview(path, reading), level)
            query.answer(
                path, reading, keep, lambda targets: query.model.intervals(targets, critical, jobs)
            )
        query.finish(critical, f"{level * 100:g}% {'uniform band' if uniform else 'interval'}")
