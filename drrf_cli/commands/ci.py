"""drrf ci"""

from contextlib import nullcontext
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def ci(
    model: o.ModelPath,
    data: o.DataPath,
    *,
    level: o.Level = 0.95,
    uniform: Annotated[
        bool, Option("--uniform", help="Give a band that holds at all rows at once.")
    ] = False,
    overlap: o.Overlap = False,
    asking: o.Asking,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Give the effect at each row, with its error and interval."""
    with running([model, data], messages) as run:
        from drrf_cli.analysis.applicability import check_level
        from drrf_cli.commands.query import Query
        from drrf_cli.files.reading import rereadable

        check_level(level)
        query = Query(run, model, writing, asking.plot)
        reading = run.reading(data, parsing)
        with rereadable(data) if uniform else nullcontext(data) as path:
            critical = query.model.pointwise_critical(level)
            if uniform:
                critical = query.model.uniform_critical(query.first_pass(path, reading), level)
            query.answer(
                path,
                reading,
                asking.keep,
                lambda targets: query.model.intervals(targets, critical, asking.jobs),
                overlap,
            )
        query.plot_effects(
            critical, f"{level * 100:g}% {'uniform band' if uniform else 'interval'}"
        )
        query.finish()
