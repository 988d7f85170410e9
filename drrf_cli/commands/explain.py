"""drrf explain"""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running
from drrf_cli.findings import InputError

if TYPE_CHECKING:
    from drrf_cli.commands.query import Query

TRAINING_BATCH = 65_536  # Rows explained at a time, which bounds the memory.


def show_drivers(query: "Query") -> None:
    if query.plot or (query.for_a_person and query.model.schema.targets):
        has_rows = query.model.training.are_at_hand
        query.plot_effects(tests=query.analysis.variation() if has_rows else None)


def explain(
    model: o.ModelPath,
    data: Annotated[
        str | None, Argument(metavar="DATA", help=o.DATA_HELP, show_default=False)
    ] = None,
    *,
    outcome: o.Outcome = None,
    importance: Annotated[
        bool,
        Option("--importance", help="Rank the targets instead, over DATA or the training rows."),
    ] = False,
    overlap: o.Overlap = False,
    asking: o.Asking,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Split each row's effect into exact SHAP values of the targets."""
    with running([model, data], messages) as run:
        from drrf_cli.arrays import chunks

        if data is None and not importance:
            raise InputError("Give DATA to explain, or --importance to rank the targets.")
        if overlap and importance:
            raise InputError("--overlap marks rows, and --importance gives none. Drop one of them.")
        query = run.query(model, outcome, writing, asking.plot, asking.jobs)
        fitted, reading = query.model, run.reading(data or "", parsing)
        if data is not None and not importance:
            query.answer(data, reading, asking.keep, query.analysis.explain(overlap))
            show_drivers(query)
            query.finish()
            return

        if data is None:
            stored = fitted.training.targets
            query.sample_for_plot(stored)
            batches = (stored[:, part] for part in chunks(stored.shape[1], TRAINING_BATCH))
        else:
            batches = (targets for _, targets in query.batches(data, reading))
        table = query.analysis.importance(batches)
        if not query.for_a_person:
            query.writer.write(table)
        show_drivers(query)
        query.finish()
        if query.for_a_person:
            from drrf_cli.display.terminal import print_table
            from drrf_cli.wording import number

            rows = [
                [*labels, number(value)] for *labels, value in map(dict.values, table.to_pylist())
            ]
            print_table(table.column_names, rows, table.num_columns - 1)
