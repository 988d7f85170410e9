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
    *,
    importance: Annotated[
        bool,
        Option("--importance", help="Rank the targets instead, over DATA or the training rows."),
    ] = False,
    asking: o.Asking,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Split each row's effect into exact SHAP values of the targets."""
    with running([model, data], messages) as run:
        from drrf_cli.commands.query import Query
        from drrf_cli.model.results import importance_table, mean_abs_shap
        from drrf_cli.workers.threads import chunks

        if data is None and not importance:
            raise InputError("Give DATA to explain, or --importance to rank the targets.")
        query = Query(run, model, writing, asking.plot)
        fitted, reading = (
            query.model,
            run.reading(data or "", parsing),
        )
        if data is not None and not importance:
            query.answer(
                data, reading, asking.keep, lambda targets: fitted.explain(targets, asking.jobs)
            )
            query.finish(drivers=True)
            return

        if data is None:
            stored = fitted.training.targets
            query.sample_for_plot(stored)
            batches = (stored[:, part] for part in chunks(stored.shape[1], TRAINING_BATCH))
        else:
            batches = (targets for _, targets in query.batches(data, reading))
        table = importance_table(
            fitted.schema, mean_abs_shap(fitted, (fitted.explain(b, asking.jobs) for b in batches))
        )
        drawn = is_for_a_person(writing)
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
