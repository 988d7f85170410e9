"""drrf explain"""

from typing import Annotated

from typer import Argument, Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import is_for_a_person, running
from drrf_cli.findings import InputError

TRAINING_BATCH = 65_536


def explain(
    model: o.ModelPath,
    data: Annotated[
        str | None, Argument(metavar="[DATA]", help=o.DATA_HELP, show_default=False)
    ] = None,
    importance: Annotated[
        bool,
        Option("--importance", help="Rank the targets instead, over DATA or the training rows."),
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
    """Split each row's effect into exact SHAP values of the targets."""
    with running([model, data], quiet, strict, debug) as run:
        from drrf_cli.commands.query import Query
        from drrf_cli.model.results import importance_table, mean_abs_shap
        from drrf_cli.workers.threads import chunks

        if data is None and not importance:
            raise InputError("Give DATA to explain, or --importance to rank the targets.")
        query = Query(run, model, output, format, plot, raw_text)
        fitted, reading = (
            query.model,
            run.reading(data or "", encoding, delimiter, decimal, date_order),
        )
        if data is not None and not importance:
            query.answer(data, reading, keep, lambda targets: fitted.explain(targets, jobs))
            query.finish(drivers=True)
            return

        if data is None:
            stored = fitted.training.targets
            query.sample_for_plot(stored)
            batches = (stored[:, part] for part in chunks(stored.shape[1], TRAINING_BATCH))
        else:
            batches = (targets for _, targets in query.batches(data, reading))
        table = importance_table(
            fitted.schema, mean_abs_shap(fitted, (fitted.explain(b, jobs) for b in batches))
        )
        drawn = is_for_a_person(output, format)
        if not drawn:
            query.writer.write(table)
        query.finish(drivers=True)
        if drawn:
            from drrf_cli.display.terminal import print_table
            from drrf_cli.display.wording import number

            rows = [
                [*labels, number(value)] for *labels, value in map(dict.values, table.to_pylist())
            ]
            print_table(table.column_names, rows, table.num_columns - 1)
