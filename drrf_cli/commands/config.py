"""`--config`: a command's options from TOML. They become its defaults, so the command line wins."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from datetime import date
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

import typer

from drrf_cli.commands import options as o
from drrf_cli.commands.running import FINDINGS_PATH
from drrf_cli.findings import InputError
from drrf_cli.specification import Specification, as_text, choices_of, declared
from drrf_cli.wording import quote

MOST_CHARACTERS = 2**24  # Room for the names of all the columns that a fit may have.
# What TOML may give for each type of an option, and its name in an error.
FORMS: dict[Any, tuple[tuple[type, ...], str]] = {
    str: ((str,), "text in quotes"),
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    object: ((str, bool, int, float), "one value"),
    list: ((str, list), "a list"),
    Sequence: ((list,), "a list"),
    Mapping: ((dict,), "a table"),
}


def read_toml(path: str) -> dict[str, Any]:
    import tomllib

    try:
        source = sys.stdin.fileno() if path == "-" else path
        with open(source, encoding="utf-8-sig", closefd=path != "-") as file:
            text = file.read(MOST_CHARACTERS + 1)
        if len(text) > MOST_CHARACTERS:
            raise ValueError("it is too large")
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8, as TOML must be. Save it as UTF-8.") from error
    except ValueError as error:
        raise InputError(
            f'{path} is not TOML: {error}. Write an option on each line, as in outcome = "sales".'
        ) from error


def as_option(value: Any, kind: Any, place: str) -> Any:
    """Return the value as the command line would give it."""
    kinds = get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)
    if choices := choices_of(kind):
        if value not in choices:
            raise InputError(f"{place} must be one of {', '.join(choices)}, not {quote(value)}.")
        return value
    forms = [FORMS[get_origin(k) or k] for k in kinds if k is not type(None)]
    if isinstance(value, date) and (object in kinds or {str, float} <= set(kinds)):
        return value.isoformat()
    items = [*value.values()] if isinstance(value, dict) else value if type(value) is list else []
    if any(type(item) not in (str, int, float) for item in items):
        raise InputError(f"{place} may hold only text and numbers.")
    if not any(type(value) in types for types, _ in forms):
        wanted = " or ".join(name for _, name in forms)
        raise InputError(f"{place} must be {wanted}, not {quote(value)}.")
    return value if kind is bool or isinstance(value, list) else as_text(value)


def defaults_from(content: dict[str, Any], command: Any, path: str) -> dict[str, Any]:
    """Return the options' values. A key is an option's name, with - or _, or its Python name."""
    options = {
        key.lstrip("-").replace("_", "-"): option
        for option in command.params
        for key in (option.name, *(flag for flag in option.opts if flag.startswith("--")))
        if option.opts[0].startswith("-") and option.name != "config"
    }
    parameters = inspect.signature(command.callback).parameters
    kinds = {name: get_args(p.annotation)[0] for name, p in parameters.items()}
    kinds |= {name: kind for name, (kind, _) in declared(Specification).items()}
    defaults: dict[str, Any] = {}
    for key, given in content.items():
        option = options.get(key.replace("_", "-"))
        if option is None:
            from difflib import get_close_matches

            close = get_close_matches(key.lower(), options, 1)
            hint = f"Did you mean {quote(close[0])}?" if close else "Keys are the options' names."
            raise InputError(f"{path}: {quote(key)} is no option of {command.name}. {hint}")
        if option.name in defaults:
            raise InputError(f"{path}: {quote(key)} is given twice, in two spellings. Drop one.")
        value = as_option(given, kinds[option.name], f"{path}: {quote(key)}")
        if option.multiple:
            value = list(map(str, value)) if isinstance(value, list) else [value]
        elif isinstance(value, list):
            value = ",".join(map(str, value))
        defaults[option.name] = value
    if defaults.get("controls") == []:  # The parser would take it for the default, which is all.
        defaults["controls"] = ["none"]
    return defaults


def use_config(context: typer.Context, path: str | None) -> str | None:
    if path is not None:
        content = read_toml(path)
        if isinstance(content.get("findings"), str) and not context.meta.get(FINDINGS_PATH):
            context.meta[FINDINGS_PATH] = content["findings"]
        context.default_map = defaults_from(content, context.command, path)
    return path


CONFIG_HELP = "Options from TOML, under their own names. The command line wins."
Config = Annotated[
    str | None, o.option("--config FILE", CONFIG_HELP, is_eager=True, callback=use_config)
]
