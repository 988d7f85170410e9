"""drrf ci"""

from contextlib import nullcontext
from functools import partial
from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def ci(
    model: o.ModelPath,
    data: o.DataPath,
    *,
    outcome: o.Outcome = None,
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
        from drrf_cli.files.reading import rereadable

        query, reading = (
            run.query(model, outcome, writing, asking.plot, asking.jobs),
            run.reading(data, parsing),
        )
        with rereadable(data) if uniform else nullcontext(data) as path:
            band_over = partial(query.first_pass, path, reading) if uniform else None
            critical = query.analysis.critical(level, band_over)
            query.answer(path, reading, asking.keep, query.analysis.ci(critical, overlap))
        query.plot_effects(
            critical[query.model.schema.outcome],
            f"{level * 100:g}% {'uniform band' if uniform else 'interval'}",
        )
        query.finish()
