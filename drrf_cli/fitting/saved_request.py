"""The request behind a saved model."""

from dataclasses import replace

from drrf_cli.design.roles import question_of
from drrf_cli.fitting.request import Request
from drrf_cli.model.model import Model


def categorical_controls(model: Model) -> list[str]:
    """For a model of format 1: the controls whose balance the fit reported level by level."""
    terms = {d.term for d in model.record.diagnostics if d.section == "balance_before"}
    return [
        name
        for name in model.schema.controls
        if name not in terms and any(term.startswith(f"{name}=") for term in terms)
    ]


def request_of(model: Model) -> Request:
    """What was asked of the fit, as far as a model keeps it."""
    schema, record = model.schema, model.record
    if schema.categorical is None:
        schema = replace(schema, categorical=categorical_controls(model))
    settings = {name: getattr(record, name) for name in ("method", "trees", "min_leaf", "seed")}
    return Request(**question_of(schema), **settings)
