"""drrf export"""

from typing import Annotated

from typer import Option

from drrf_cli.commands import options as o
from drrf_cli.commands.policy import Deciding
from drrf_cli.commands.running import running


def export(
    model: o.ModelPath,
    *,
    output: Annotated[
        str,
        Option(
            "-o", "--output", metavar="FILE", show_default=False,
            help="A .sql file, or a .drrf file without the training rows (default: print SQL).",
        ),
    ] = "-",
    outcome: o.Outcome = None,
    table: Annotated[
        str | None,
        Option("--table", metavar="NAME", help="The table that the SQL reads (default: data)."),
    ] = None,
    dialect: Annotated[
        str | None,
        Option(
            "--dialect", metavar="NAME",
            help="duckdb, bigquery, snowflake or spark (default: SQLite, DuckDB and PostgreSQL).",
        ),
    ] = None,
    deciding: Deciding,
    depth: Annotated[
        int | None,
        Option("--depth", metavar="N", help="Assign by a readable tree of 1 to 3 levels."),
    ] = None,
    messages: o.Messages,
) -> None:  # fmt: skip
    """Write the model as SQL, or without its data. With policy's options, SQL also assigns arms."""
    with running([model], messages) as run:
        from drrf_cli.api.exporting import add_export, write_export

        destination = add_export(run.outputs, output)
        analysis = run.analysis(model, outcome)
        write_export(analysis, destination, table, dialect, vars(deciding) | {"depth": depth})
        run.commit()
