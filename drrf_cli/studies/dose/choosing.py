"""Which doses are asked about: reading `--doses`, and checking them against the data."""

import math

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.limits import enforce
from drrf_cli.wording import listing, quote

AUTO = "auto"
AUTO_SHARES = [0.1, 0.3, 0.5, 0.7, 0.9]  # Each further dose costs a forest.
# Of the distance to the next dose, that one may move to be a rounder number. A common dose, such as
# the log of a list price, only sheds digits that mean nothing.
ROUNDING, COMMON_ROUNDING = 0.25, 0.001
# A dose is rare if its nearest so many rows, or this share of them, are not all within this part
# of the doses' usual range.
NEAR_ROWS, NEAR_SHARE, NEAR = 20, 0.05, 0.125
USE_AUTO = Remedy(set={"doses": AUTO, "baseline": None})


def as_dose(label: str, option: str) -> float:
    try:
        dose = float(label)
    except ValueError:
        dose = math.nan
    if not math.isfinite(dose):
        example = "such as 0,2.5,10, or `auto`" if option == "--doses" else "with --doses"
        raise InputError(f"{option} takes numbers, {example}, not {quote(label)}.")
    return dose


def typed_labels(text: str) -> list[str]:
    labels = [label.strip() for label in text.split(",")]
    doses = [as_dose(label, "--doses") for label in labels]
    if repeated := [label for label, d in zip(labels, doses, strict=True) if doses.count(d) > 1]:
        raise InputError(f"--doses names {quote(repeated[0])} twice. Give each dose once.")
    return labels


def rounded_label(dose: float, room: float, low: float, high: float) -> str:
    """Write a dose with the fewest digits that keep it within `room`, and within the data."""
    labels = ["0", *(f"{float(f'{dose:.{digits}g}'):.15g}" for digits in range(1, 16))]
    near = (x for x in labels if abs(float(x) - dose) <= room and low <= float(x) <= high)
    return next(near, repr(dose))


def auto_labels(dose: Array, weights: Array) -> list[str]:
    """Choose any pile at zero, and round numbers near five quantiles of the other doses."""
    from drrf_cli.studies.dose.spline import in_pile, quantiles

    pile = in_pile(dose, weights)
    rest, distinct = dose[~pile], np.unique(dose[~pile])
    chosen = np.unique(quantiles(rest, weights[~pile], AUTO_SHARES))
    if len(distinct) <= len(AUTO_SHARES):
        chosen = distinct
    elif len(chosen) == 1:
        chosen = np.union1d(chosen, quantiles(rest, weights[~pile] * (rest != chosen), [0.5]))
    gaps = np.diff(chosen, prepend=-np.inf, append=np.inf)
    is_common = [np.mean(rest == value) > NEAR_SHARE for value in chosen]
    rooms = np.where(is_common, COMMON_ROUNDING, ROUNDING) * np.minimum(gaps[:-1], gaps[1:])
    labels = [
        rounded_label(value, room, distinct[0], distinct[-1])
        for value, room in zip(chosen.tolist(), rooms, strict=True)
    ]
    return list(dict.fromkeys(["0"] * bool(pile.any()) + labels))


def with_baseline(labels: list[str], baseline: object) -> list[str]:
    """Put the baseline first. It need not be among the other doses."""
    if baseline is not None:
        wanted = as_dose(label := str(baseline).strip(), "--baseline")
        first = next((x for x in labels if float(x) == wanted), label)
        labels = [first, *(x for x in labels if x != first)]
    if len(labels) < 2:
        raise InputError("--doses needs two doses or more, to compare. Add one, or give `auto`.")
    enforce("arms", len(labels), "--doses", "Name fewer: `summary --plot` draws the curve between.")
    return labels


def check_doses(
    name: str, labels: list[str], dose: Array, weights: Array, findings: Findings
) -> None:
    from drrf_cli.studies.dose.spline import EDGE, in_pile, quantiles

    pile = in_pile(dose, weights)
    rest, smoothed = dose[~pile], [x for x in labels if float(x) or not pile.any()]
    low, high = rest.min(), rest.max()
    if outside := [x for x in smoothed if not low <= float(x) <= high]:
        raise InputError(
            f"No row had a dose as far out as {listing(outside)}: {quote(name)} "
            f"{'is 0 or ' * bool(pile.any())}runs from {low:.6g} to {high:.6g}. Give doses within "
            "that, or --doses auto.",
            USE_AUTO,
        )
    reach = NEAR * np.ptp(quantiles(rest, weights[~pile], [EDGE, 1 - EDGE]))
    least = min(NEAR_ROWS, NEAR_SHARE * weights.sum())
    if rare := [x for x in smoothed if weights[~pile] @ (np.abs(rest - float(x)) <= reach) < least]:
        findings.report(
            "rare_dose",
            f"Hardly any row had a dose of {quote(name)} near {listing(rare)}. The effect there "
            "rests on the curve drawn from other doses, and its interval does not show that. Ask "
            "for commoner doses, as --doses auto does.",
            name,
            remedy=USE_AUTO,
        )
