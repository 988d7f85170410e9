"""The known propensities of an experiment: stated for each arm, or else the arms' own shares."""

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.kinds import label_key
from drrf_cli.findings import InputError
from drrf_cli.specification import as_text
from drrf_cli.wording import listing, quote

ROUNDING = 0.005  # By which stated probabilities may miss a sum of one, as thirds do.
Stated = dict[str | None, float | str]  # A number or a column, by arm. None is the treated arm.


def number_or_column(text: str, names: list[str]) -> float | str:
    try:
        return text if text in names else float(text)
    except ValueError:
        return text


def parse_propensity(given: object, names: list[str]) -> Stated:
    """P, COL, or ARM=P,... An arm's label may hold commas and equals signs."""
    if given is None:
        return {}
    if (text := as_text(given)) in names or "=" not in text:
        return {None: number_or_column(text, names)}
    stated: Stated = {}
    pending = ""
    for part in text.split(","):
        pending += part
        if "=" not in part:
            pending += ","
            continue
        (arm, _, value), pending = pending.rpartition("="), ""
        if label_key(arm) in map(label_key, map(str, stated)):
            raise InputError(f"--propensity names {quote(arm)} twice. Give each arm one.")
        stated[arm] = number_or_column(value, names)
    if pending.strip(", "):
        raise InputError(f"--propensity takes ARM=P,ARM=P, and {quote(pending[:-1])} has no `=`.")
    return stated


def role_of(arm: str | None) -> str:
    """Of the column that holds an arm's propensity."""
    return "propensity" if arm is None else f"propensity of {arm}"


def arm_number(arm: str | None, assignment: Treatment) -> int:
    arms, keys = assignment.arms, [label_key(label) for label in assignment.arms]
    if arm is None and len(arms) > 2:
        raise InputError(
            f"--propensity gives one probability, but there are {len(arms)} arms. Give each its "
            f"own, as in {arms[0]}=0.5,{arms[1]}=..., or use --randomised."
        )
    if arm is not None and label_key(arm) not in keys:
        raise InputError(f"--propensity names {quote(arm)}, but the arms are {listing(arms, 20)}.")
    return 1 if arm is None else keys.index(label_key(arm))


def stated_propensities(
    stated: Stated, values: dict[str, Array], assignment: Treatment, rows: Array
) -> Array:
    """Arms × rows. One arm may be left out, and gets the rest."""
    table = np.full((len(assignment.arms), len(rows)), np.nan)
    for arm, given in stated.items():
        if isinstance(given, float) and not 0 < given < 1:
            raise InputError(f"--propensity must be above 0 and below 1, not {given:g}.")
        table[arm_number(arm, assignment)] = values.get(role_of(arm), given)
    unnamed, total = np.flatnonzero(np.isnan(table[:, 0])), np.nansum(table, axis=0)
    if len(unnamed) > 1:
        lacking = listing(assignment.arms[arm] for arm in unnamed)
        raise InputError(f"--propensity gives none for {lacking}. Name every arm, or all but one.")
    if (faulty := total >= 1 if len(unnamed) else np.abs(total - 1) > ROUNDING).any():
        first = int(np.argmax(faulty))
        where = "" if faulty.all() else f" in row {rows[first]}"
        rest = "".join(f", leaving none for {quote(assignment.arms[arm])}" for arm in unnamed)
        raise InputError(
            f"The probabilities of --propensity sum to {total[first]:g}{where}{rest}. Over all the "
            "arms they must sum to 1."
        )
    table[unnamed] = 1 - total
    return table if len(unnamed) else table / total


def known_propensities(
    stated: Stated, values: dict[str, Array], assignment: Treatment, rows: Array
) -> Array:
    if not assignment.arms:
        option = "--propensity" if stated else "--randomised"
        raise InputError(
            f"{option} is for arms, but {quote(assignment.name)} is a dose. Drop it or, to compare "
            "its values as arms, name it in --categorical."
        )
    if stated:
        return stated_propensities(stated, values, assignment, rows)
    weights = np.ones(len(rows)) * values.get("weights", 1) * values.get("counts", 1)
    shares = np.bincount(assignment.values.astype(np.intp), weights) / weights.sum()
    return np.broadcast_to(shares[:, None], (len(shares), len(rows)))
