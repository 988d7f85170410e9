"""Following a remedy: the specification that results, and its command line."""

import os
import shlex
from dataclasses import replace
from subprocess import list2cmdline
from typing import Any

from drrf_cli.findings import Remedy
from drrf_cli.specification import Columns, Specification, as_list, declared, flag, saved

# A column that is added to the first of these lists is taken out of the others.
OPPOSITES = {
    "exclude": ("controls", "targets"),
    "controls": ("exclude",),
    "targets": ("exclude",),
    "outcome": ("exclude", "controls", "targets"),
}


def without(columns: Columns, names: list[str]) -> list[str]:
    """An entry may hold several names with commas between, and a name may hold commas."""
    kept = []
    for entry in as_list(columns):
        parts = entry.split(",")
        for name in names:
            run, folded = name.casefold().split(","), [part.casefold() for part in parts]
            for at in range(len(parts)):
                if [*map(str.strip, folded[at : at + len(run)])] == [*map(str.strip, run)]:
                    del parts[at : at + len(run)]
                    break
        kept += [",".join(parts)] * bool(parts)
    return kept


def followed(spec: Specification, remedy: Remedy) -> Specification:
    """Columns are dropped, then added, and then options are set."""
    options: dict[str, Any] = dict(vars(spec))
    dropped = [(other, names) for k, names in remedy.add.items() for other in OPPOSITES.get(k, ())]
    for option, names in [*remedy.drop.items(), *dropped]:
        if options[option] is not None:
            emptied = ["none"] if option == "controls" else None
            options[option] = without(options[option], names) or emptied
    for option, names in remedy.add.items():
        if option != "controls" or options[option] is not None:  # The default holds them all.
            options[option] = without(options[option], [*names, *["none"] * (option == "controls")])
            options[option] += names
    for option, value in remedy.set.items():
        options[option] = getattr(Specification, option, None) if value is None else value
    return replace(spec, **options)


def arguments(spec: Specification, **others: object) -> list[str]:
    """`others` are the command's own options, such as its output."""
    flags = {
        name: own.flags.partition(" ")[0] for name, (_, own) in declared(Specification).items()
    }
    words = []
    for name, value in (saved(spec) | others).items():
        option = flags.get(name) or flag(name)
        if value is True:
            words.append(option)
        elif value is not None and value is not False:
            text = ",".join(value) if isinstance(value, list) else str(value)
            text = text.removesuffix(".0") if isinstance(value, float) else text
            words += [f"{option}={text}"] if text.startswith("-") else [option, text]
    return words


def command(data: str, spec: Specification, **others: object) -> str:
    """Quoted for this system's shell."""
    words = ["drrf", "fit", data, *arguments(spec, **others)]
    return list2cmdline(words) if os.name == "nt" else shlex.join(words)
