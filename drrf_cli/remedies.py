"""Following a remedy: the new specification, its command line, and a repair's next attempt."""

import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from subprocess import list2cmdline
from typing import Any, TypeVar

from drrf_cli.codes import REPAIRED
from drrf_cli.findings import NOTE, Finding, Findings, InputError, Refusal, Remedy, StrictError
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

MOST_REPAIRS = 4  # Users within schools within a ramp take three.
Result = TypeVar("Result")


def without(columns: Columns, names: list[str]) -> list[str]:
    """Drop names from a list whose entries may hold several, with commas between or within them."""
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
    """Apply the remedies. In each, options are set, and then columns are dropped and added."""
    for remedy in remedies:
        options: dict[str, Any] = dict(vars(spec))
        for name, value in remedy.set.items():
            options[name] = getattr(Specification, name, None) if value is None else value
        spec = replace(spec, **options)
        opposed = [
            (k, names) for option, names in remedy.add.items() for k in OPPOSITES.get(option, ())
        ]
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
    """Spell an option for a command. A name that spans lines goes on one, which means the same
    column."""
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
    """Join words, quoted for this system's shell."""
    return list2cmdline(words) if os.name == "nt" else shlex.join(words)


def command(data: str, spec: Specification, **others: object) -> str:
    """Write the command of a fit. `others` are the command's own options, such as its output."""
    options = (saved(spec) | others).items()
    return quoted(["drrf", "fit", data, *(w for each in options for w in option_words(*each))])


def changes(before: Specification, after: Specification) -> str:
    """Say what tells the second from the first, as in "with --cluster id, and without --counts"."""
    old, new = saved(before), saved(after)
    given = [word for k, v in new.items() if old.get(k) != v for word in option_words(k, v)]
    dropped = [flag(name) for name in old if name not in new]
    parts = (("with", given), ("without", dropped))
    return ", and ".join(f"{lead} {quoted(words)}" for lead, words in parts if words)


def next_repair(spec: Specification, refusal: Refusal) -> tuple[Specification, Finding] | None:
    """Find the first remedy that changes anything, and the note that tells of it."""
    for found in refusal.causes:
        if found.code in REPAIRED and found.remedy:
            repaired = followed(spec, found.remedy)
            if done := changes(spec, repaired):
                message = f"{found.message} So it was fitted {done}."
                return repaired, replace(found, level=NOTE, message=message, remedy=None)
    return None


def with_repairs(
    spec: Specification,
    findings: Findings,
    attempt: Callable[[Specification, Findings], Result],
) -> Result:
    """Run the attempt, and run it again with the remedy of each finding that can be repaired. Each
    starts from the findings so far and the repairs' notes, and only the last one's are added to
    `findings`."""
    notes: list[Finding] = []
    earlier: Refusal | None = None
    while True:
        reported = Findings([*findings, *notes])
        reported.listener = findings.listener
        try:
            result = attempt(spec, reported)
        except Refusal as refusal:
            if len(notes) < MOST_REPAIRS and (repair := next_repair(spec, refusal)):
                spec, note = repair
                notes, earlier = [*notes, note], refusal
                continue
            findings.add(reported)
            raise
        except InputError as error:
            if earlier is None or isinstance(error, StrictError):
                findings.add(reported)
                raise
            causes = [without_remedy(found, notes[-1], error) for found in earlier.causes]
            findings.add(causes)
            raise Refusal(causes) from error
        findings.add(reported)
        return result


def without_remedy(found: Finding, tried: Finding, error: InputError) -> Finding:
    """Take the remedy off the finding whose repair has failed, which leaves it to the user."""
    if (found.code, found.columns) != (tried.code, tried.columns):
        return found
    return replace(found, message=f"{found.message} That cannot be repaired: {error}", remedy=None)
