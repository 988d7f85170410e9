"""Typer reads options from a signature, so a dataclass of them is spliced into each command's."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Any


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with each parameter whose type is a dataclass spread out into its fields."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}  # type: ignore[arg-type]
    spread = [
        member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
        for p in parameters
        for member in members.get(p.name, {p.name: p}).values()
    ]

    @wraps(command)
    def gather(**values: Any) -> None:
        gathered = {
            name: group(**{member: values.pop(member) for member in members[name]})  # type: ignore[operator]
            for name, group in groups.items()
        }
        command(**values, **gathered)

    gather.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    gather.__annotations__ = {p.name: p.annotation for p in spread}
    return gather
