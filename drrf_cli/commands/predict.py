"""drrf predict"""

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def predict(
    model: o.ModelPath,
    data: o.DataPath,
    *,
    outcome: o.Outcome = None,
    overlap: o.Overlap = False,
    asking: o.Asking,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Give the effect at each row."""
    with running([model, data], messages) as run:
        query, reading = (
            run.query(model, outcome, writing, asking.plot, asking.jobs),
            run.reading(data, parsing),
        )
        query.answer(data, reading, asking.keep, query.analysis.predict(overlap))
        query.plot_effects()
        query.finish()
