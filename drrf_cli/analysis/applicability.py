"""Whether a command can be used on a model as it was asked."""

from typing import Any

from drrf_cli.columns.schema import Schema
from drrf_cli.files.sheet import select
from drrf_cli.findings import InputError
from drrf_cli.inference.training import NO_SCORES
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns

NO_TARGETS = "This model holds the average alone. To see how the effect varies, fit with --target."


def check_level(level: float) -> None:
    if not 0 < level < 1:
        raise InputError(f"--level must be between 0 and 1, such as 0.95, not {level:g}.")


def refusal(command: str, model: Model) -> str | None:
    """Say why the command does not apply to this model, if it does not."""
    if model.is_slim:
        return NO_SCORES
    if command == "curve" and not model.schema.targets:
        return NO_TARGETS
    for finding in model.record.findings if command == "policy" else ():
        if finding.code == "baseline_out_of_reach":  # A policy falls back on the baseline.
            return finding.message
    return model.estimand.refusal(command, model.schema)


def admit(command: str, model: Model) -> None:
    if reason := refusal(command, model):
        raise InputError(reason)


def is_given(option: Any) -> bool:
    return option is not None and option is not False


def chosen_targets(schema: Schema, names: Columns) -> list[int]:
    if names and not schema.targets:
        raise InputError(NO_TARGETS)
    try:
        return list(select(schema.target_names, "The model's list of targets", names))
    except InputError as error:
        raise InputError(f"{error} To use another column, fit with it in --target.") from error
