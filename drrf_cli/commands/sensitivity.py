"""drrf sensitivity"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running


def sensitivity(
    model: o.ModelPath,
    *,
    outcome: o.Outcome = None,
    outcome_share: Annotated[
        float, Option(metavar="P", help="A confounder's partial R² with the outcome.")
    ] = 0.03,
    treatment_share: Annotated[
        float, Option(metavar="P", help="Its partial R² with the treatment's representer.")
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
        query, reading = (
            run.query(model, outcome, writing, plot, jobs),
            run.reading(data or "", parsing),
        )
        asked = {"outcome_share": outcome_share, "treatment_share": treatment_share, "by": by}
        query.deliver(query.analysis.sensitivity(benchmark, data, reading, **asked, level=level))
