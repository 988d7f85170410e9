"""Following a remedy: the specification that results, and its command line."""

import os
import shlex
from dataclasses import replace
from subprocess import list2cmdline
from typing import Any

from drrf_cli.findings import Remedy
from drrf_cli.specification import (
    Columns,
    Specification,
    adjusts_by_default,
    as_list,
    declared,
    flag,
    saved,
)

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


def followed(spec: Specification, *remedies: Remedy) -> Specification:
    """In each remedy, options are set, and then columns are dropped and added."""
    for remedy in remedies:
        options: dict[str, Any] = dict(vars(spec))
        for name, value in remedy.set.items():
            options[name] = getattr(Specification, name, None) if value is None else value
        spec = replace(spec, **options)
        opposed = [(k, names) for own, names in remedy.add.items() for k in OPPOSITES.get(own, ())]
        for option, names in [*remedy.drop.items(), *opposed]:
            if options[option] is not None:
                emptied = ["none"] if option == "controls" else None
                options[option] = without(options[option], names) or emptied
        for option, names in remedy.add.items():
            if option != "controls" or not adjusts_by_default(spec):  # That holds them all.
                old = [*names, *["none"] * (option == "controls")]
                options[option] = [*without(options[option], old), *names]
        spec = replace(spec, **options)
    return spec


def option_words(name: str, value: Any) -> list[str]:
    """A name that spans lines is spelled on one, which means the same column."""
    option, (_, declaration) = flag(name), declared(Specification).get(name, (None, None))
    if value is None or isinstance(value, bool):
        return [option] * bool(value)
    if isinstance(value, list):
        texts = value if declaration and declaration.repeats else [",".join(value)]
    else:
        texts = [str(value).removesuffix(".0") if isinstance(value, float) else str(value)]
    words: list[str] = []
    for text in texts:
        text = " ".join(text.split()) if declaration and not text.isprintable() else text
        words += [f"{option}={text}"] if text.startswith("-") else [option, text]
    return words


def quoted(words: list[str]) -> str:
    """For this system's shell."""
    return list2cmdline(words) if os.name == "nt" else shlex.join(words)


def command(data: str, spec: Specification, **others: object) -> str:
    """`others` are the command's own options, such as its output."""
    options = (saved(spec) | others).items()
    return quoted(["drrf", "fit", data, *(w for each in options for w in option_words(*each))])


def changes(before: Specification, after: Specification) -> str:
    """What tells the second from the first, as in "with --cluster id, and without --counts"."""
    old, new = saved(before), saved(after)
    given = [word for k, v in new.items() if old.get(k) != v for word in option_words(k, v)]
    dropped = [flag(name) for name in old if name not in new]
    parts = (("with", given), ("without", dropped))
    return ", and ".join(f"{lead} {quoted(words)}" for lead, words in parts if words)
