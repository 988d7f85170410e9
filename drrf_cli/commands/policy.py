"""drrf policy"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running
from drrf_cli.findings import Findings, InputError

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.arrays import Array
    from drrf_cli.commands.query import Query
    from drrf_cli.files.sheet import Reading


@dataclass
class Deciding:
    """What a decision is for. The report takes these too."""

    value: Annotated[
        str | None,
        Option(
            "--value",
            metavar="V|COL",
            help="What one unit of the outcome is worth. Gains are then in money, net of cost.",
        ),
    ] = None
    cost: Annotated[
        str | None,
        Option(
            "--cost",
            metavar="C|COL|ARM=C,...",
            help="Of treating a row: in money with --value, and else in the outcome's units.",
        ),
    ] = None
    budget: Annotated[
        float | None,
        Option(
            "--budget",
            metavar="B",
            help="The greatest mean cost per row; with no --cost, a share of rows.",
        ),
    ] = None
    minimize: Annotated[bool, Option("--minimize", help="A smaller outcome is better.")] = False
    maximize: Annotated[
        bool, Option("--maximize", help="A larger one is, even if it looks like a harm.")
    ] = False


def assign_at_once(chosen: "Policy", path: str, reading: "Reading") -> "Array":
    """A pass over all the rows that keeps only what decides, and reports nothing of the file."""
    import numpy as np

    from drrf_cli.analysis.policy.amounts import amounts_in_sheet
    from drrf_cli.columns.queries import QueryReader
    from drrf_cli.files.reading import read_sheets

    schema, names = chosen.model.schema, chosen.stakes.columns
    targets, amounts = [], []
    for sheet in read_sheets(
        path, schema.target_names, replace(reading, findings=Findings(), settled={})
    ):
        targets.append(QueryReader(schema).encode(sheet))
        amounts.append(amounts_in_sheet(names, sheet))
    joined = {name: np.concatenate([own[name] for own in amounts]) for name in names}
    return chosen.assign(np.hstack(targets), joined)


def assign_rows(
    query: "Query", chosen: "Policy", data: str, reading: "Reading", keep: list[str] | None
) -> None:
    """A budget holds over all the rows, so it takes a first pass over them."""
    from drrf_cli.analysis.policy.amounts import amounts_in_sheet
    from drrf_cli.files.reading import rereadable
    from drrf_cli.model.queries import ModelReader

    query.reader = ModelReader([query.model])
    has_budget, done = chosen.stakes.budget is not None, 0
    with rereadable(data) if has_budget else nullcontext(data) as path:
        arms = assign_at_once(chosen, path, reading) if has_budget else None
        for sheet, targets in query.batches(path, reading):
            amounts = amounts_in_sheet(chosen.stakes.columns, sheet)
            own = (
                chosen.assign(targets, amounts) if arms is None else arms[done : done + len(sheet)]
            )
            query.writer.write(chosen.table(query.passed_through(sheet, targets, keep), own))
            done += len(sheet)
    query.answer_names.add("assigned")


def policy(
    model: o.ModelPath,
    data: Annotated[
        str | None,
        Argument(metavar="DATA", help=f"Rows to assign. {o.DATA_HELP}", show_default=False),
    ] = None,
    *,
    outcome: o.Outcome = None,
    deciding: Deciding,
    depth: Annotated[
        int | None,
        Option("--depth", metavar="N", help="Assign by a readable tree of 1 to 3 levels."),
    ] = None,
    level: o.Level = 0.95,
    asking: o.Asking,
    writing: o.Writing,
    parsing: o.Parsing,
    messages: o.Messages,
) -> None:
    """Choose whom to give which arm, and say what that gains."""
    with running([model, data], messages) as run:
        from drrf_cli.api.deciding import choose_policy, value_policy

        if asking.keep and data is None:
            raise InputError("--keep chooses columns of DATA. Give DATA, or drop it.")
        query = run.query(model, outcome, writing, asking.plot, asking.jobs)
        if query.plot and not query.model.schema.targets:
            raise InputError("This model has no targets to plot by. Use `drrf summary --plot`.")
        chosen = choose_policy(query.analysis, level, **vars(deciding), depth=depth)
        if data is None:
            return query.deliver(value_policy(query.analysis, chosen, level))
        assign_rows(query, chosen, data, run.reading(data, parsing), asking.keep)
        if query.plot:  # Assigning rows needs no valuation.
            query.draw(value_policy(query.analysis, chosen, level))
        query.finish()
