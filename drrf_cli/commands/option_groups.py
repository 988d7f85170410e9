"""Typer reads options from a signature, so a dataclass of them is spliced into each command's."""

import inspect
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

import typer

from drrf_cli.specification import Option, Runtime, Specification, declared, flag


def typer_option(name: str, kind: Any, option: Option) -> Any:
    """A command line has only text, where Python may give any value."""
    if option.is_list:
        kind = list[str] | None
    elif kind is object or str in get_args(kind):
        kind = str | None
    flags = (option.flags or flag(name)).split()
    return Annotated[kind, typer.Option(*flags, metavar=option.metavar, help=option.help)]


def members_of(group: Any) -> dict[str, inspect.Parameter]:
    parameters = dict(inspect.signature(group).parameters)
    if group not in (Specification, Runtime):
        return parameters
    return {
        name: parameters[name].replace(annotation=typer_option(name, *declaration))
        for name, declaration in declared(group).items()
    }


def with_option_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command, with each parameter whose type is a dataclass spread out into its fields."""
    parameters = inspect.signature(command).parameters.values()
    groups = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: members_of(group) for name, group in groups.items()}
    # A member of two groups is one option, as the first declares it.
    by_name: dict[str, inspect.Parameter] = {}
    for p in parameters:
        for name, member in members.get(p.name, {p.name: p}).items():
            by_name.setdefault(name, member.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    spread = list(by_name.values())

    @wraps(command)
    def gather(**values: Any) -> None:
        gathered = {
            name: group(**{member: values[member] for member in members[name]})  # type: ignore[operator]
            for name, group in groups.items()
        }
        command(**{p.name: (values | gathered)[p.name] for p in parameters})

    gather.__signature__ = inspect.Signature(spread)  # type: ignore[attr-defined]
    gather.__annotations__ = {p.name: p.annotation for p in spread}
    return gather
