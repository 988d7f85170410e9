"""A model for use outside drrf, or without its data."""

import os
from dataclasses import replace
from typing import Any

from drrf_cli.api.analysis import Analysis
from drrf_cli.export.config import as_config
from drrf_cli.files.destinations import Destination, Outputs, Stream
from drrf_cli.files.protection import MODEL, QUERY
from drrf_cli.findings import InputError
from drrf_cli.model.file import write_model
from drrf_cli.model.sharing import check_thresholds, slim
from drrf_cli.specification import flag


def add_export(outputs: Outputs, path: str) -> Destination:
    kind = MODEL if path.lower().endswith(MODEL.endings) else QUERY
    return outputs.add(path, kind, hold=True, holds_rows=False)


def write_export(
    analysis: Analysis,
    destination: Destination,
    table: str | None,
    dialect: str | None,
    stakes: dict[str, Any],
) -> None:
    """The destination's ending says which. A stream gets SQL."""
    ending = os.path.splitext(destination.label)[1].lower()
    stakes = {name: given for name, given in stakes.items() if is_given(given)}
    check_thresholds(analysis.model, analysis.findings)
    if ending == ".drrf":
        options = {"table": table, "dialect": dialect} | stakes
        if unused := [name for name, given in options.items() if is_given(given)]:
            raise InputError(f"{flag(unused[0])} is for SQL. Drop it, or end -o in .sql.")
        return write_model([*map(slim, analysis.models)], destination)
    if ending != ".sql" and not isinstance(destination, Stream):
        raise InputError(f"Cannot export to {destination.label}. End its name in .sql or .drrf.")
    from drrf_cli.export.query import Query

    query = Query(analysis.models, analysis.findings, table, dialect)
    if stakes:
        from drrf_cli.api.deciding import choose_policy

        query.assign_by(choose_policy(analysis, 0.95, **stakes))
    destination.write(query.text().encode())


def is_given(option: Any) -> bool:
    return option is not None and option is not False


def describe_fit(analysis: Analysis) -> str:
    model, spec = analysis.model, analysis.model.record.specification
    if len(analysis.models) < len(analysis.every_model):
        # The other outcomes must not become controls.
        controls = model.specification().controls
        spec = replace(spec, outcome=model.schema.outcome, controls=controls, exclude=None)
    return as_config(model, spec, analysis.findings)
