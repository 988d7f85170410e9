"""drrf policy"""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from drrf_cli.commands import options as o
from drrf_cli.commands.running import running
from drrf_cli.findings import InputError

if TYPE_CHECKING:
    from drrf_cli.analysis.policy.policy import Policy
    from drrf_cli.commands.query import Query
    from drrf_cli.files.sheet import Reading


@dataclass
class Deciding:
    """What a decision is for. The report takes these too."""

    cost: Annotated[
        str | None,
        Option("--cost", metavar="C|ARM=C,...", help="Of treating a row, in the outcome's units."),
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


def assign_rows(
    query: "Query", chosen: "Policy", data: str, reading: "Reading", keep: list[str] | None
) -> None:
    """A budget holds over all the rows, so it takes a first pass over them."""
    import numpy as np

    from drrf_cli.design.queries import QueryReader
    from drrf_cli.files.reading import rereadable

    query.reader = QueryReader(query.model.schema)  # The policy itself tells of poor overlap.
    has_budget, done = chosen.stakes.budget is not None, 0
    with rereadable(data) if has_budget else nullcontext(data) as path:
        arms = chosen.assign(np.hstack([*query.first_pass(path, reading)])) if has_budget else None
        for sheet, targets in query.batches(path, reading):
            own = chosen.assign(targets) if arms is None else arms[done : done + len(sheet)]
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
        from drrf_cli.analysis.applicability import check_level
        from drrf_cli.analysis.policy.policy import Policy
        from drrf_cli.commands.query import Query
        from drrf_cli.display.decisions import brief_policy
        from drrf_cli.display.sentences import depth_sentence, policy_sentence

        check_level(level)
        if asking.keep and data is None:
            raise InputError("--keep chooses columns of DATA. Give DATA, or drop it.")
        query = Query(run, model, writing, asking.plot)
        schema = query.model.schema
        chosen = Policy(query.model, run.findings, **vars(deciding), depth=depth, jobs=asking.jobs)
        if data is not None:
            assign_rows(query, chosen, data, run.reading(data, parsing), asking.keep)
            if not query.plot:  # Assigning rows needs no valuation.
                return query.finish()
        found = chosen.value(level)
        if query.plot:
            from drrf_cli.display.decision_plots import plot_policy

            query.plot.write(plot_policy(chosen, found, level=level, kind=query.plot_format))
        if data is not None:
            return query.finish()
        if not query.for_a_person:
            run.findings.notice("answer", policy_sentence(schema, chosen.stakes, found, level))
            if found.enough_depth:
                run.findings.notice("answer", depth_sentence(found.enough_depth))
        briefing = brief_policy(schema, chosen.stakes, found, level)
        query.finish_with(found.table(schema), [(f"Whom to give {schema.treatment}", briefing)])
