"""An experiment's known propensities, and whether its arms differ in a covariate beyond chance.

One that does was measured after the treatment began, or else the allocation changed with it.
"""

import numpy as np

from drrf_cli.arrays import Array, subsample
from drrf_cli.columns.treatment import Treatment
from drrf_cli.files.columns import label_key
from drrf_cli.findings import Findings, InputError, excluding
from drrf_cli.specification import as_text
from drrf_cli.wording import listing, quote

ROUNDING = 0.005  # By which stated probabilities may miss a sum of one, as thirds do.
Stated = dict[str | None, float | str]  # A number or a column, by arm. None is the treated arm.

FALSE_ALARMS = 0.001  # Of sound experiments, over all their covariates.
CLIPPED_SHARE = (
    0.01  # Clipped at each end, so that a few large values cannot hide a shift in the rest.
)
LEAST_EXPECTED = 2  # The variance of a level's count in an arm, for the count to be near normal.


def number_or_column(text: str, names: list[str]) -> float | str:
    try:
        return text if text in names else float(text)
    except ValueError:
        return text


def parse_propensity(given: object, names: list[str]) -> Stated:
    """Parse P, COL, or ARM=P,... An arm's label may hold commas and equals signs."""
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
    """Name the role of the column that holds an arm's propensity."""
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
    """Return the propensities as arms × rows. One arm may be left out, and gets the rest."""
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


def p_values(sums: Array, variances: Array) -> list[float]:
    from scipy.special import chdtrc

    if sums.shape[1] > 1:
        variances = np.maximum(variances, np.sum(sums**2, axis=1))
    pairs = zip(sums.sum(axis=1), variances, strict=True)
    return [chdtrc(1, total**2 / variance) if variance > 0 else 1.0 for total, variance in pairs]


class Balance:
    """Tests of Σ x (1{arm} − propensity) = 0, which holds for whatever came before the draw."""

    def __init__(
        self, arms: Array, propensity: Array, counts: Array | float, clusters: Array | None
    ) -> None:
        tested = np.arange(int(len(propensity) == 2), len(propensity))
        self.counts, self.clusters = counts * np.ones(len(arms)), clusters
        self.misses = counts * ((arms == tested[:, None]) - propensity[tested])
        self.variances = counts * propensity[tested] * (1 - propensity[tested])

    def sums_of(self, values: Array) -> tuple[Array, Array]:
        """Return each tested arm's sums by cluster, if any, and their variance without clusters."""
        low, high = np.quantile(subsample(values), [CLIPPED_SHARE, 1 - CLIPPED_SHARE])
        values = np.clip(values, low, high) if low < high else values
        values = values - self.counts @ values / self.counts.sum()
        sums = (self.misses @ values)[:, None]
        if self.clusters is not None:
            sums = np.array([np.bincount(self.clusters, miss * values) for miss in self.misses])
        return sums, self.variances @ values**2

    def of_number(self, values: Array) -> list[float]:
        return p_values(*self.sums_of(values))

    def of_category(self, codes: Array) -> list[float]:
        from scipy.special import chdtrc

        found, sizes = [], np.bincount(codes, self.counts)
        for misses, variances in zip(self.misses, self.variances, strict=True):
            sums, spreads = np.bincount(codes, misses), np.bincount(codes, variances)
            misfits = sums - sizes * sums.sum() / sizes.sum()
            if self.clusters is not None:
                cells, places = np.unique(self.clusters * len(sums) + codes, return_inverse=True)
                squares = np.bincount(cells % len(sums), np.bincount(places, misses) ** 2)
                spreads = np.maximum(spreads, squares)
            squares = (misfits**2 / np.maximum(spreads, 1e-300))[spreads >= LEAST_EXPECTED]
            found.append(chdtrc(len(squares) - 1, squares.sum()) if len(squares) > 1 else 1.0)
        return found

    def p_value(self, values: Array, is_category: bool) -> float:
        blank = np.isnan(values)
        if is_category:
            found = self.of_category(np.where(blank, 0, values + 1).astype(np.intp))
        elif not blank.any():
            found = self.of_number(values)
        elif blank.all():
            return 1.0
        else:
            found = self.of_number(np.where(blank, np.nanmedian(values), values))
            found += self.of_category(blank.astype(np.intp))
        return float(min(found) * len(found))


def check_balance(name: str, p_value: float, findings: Findings) -> None:
    """Report an imbalance, given a p-value that allows for the number of covariates."""
    if p_value < FALSE_ALARMS:
        findings.report(
            "imbalance",
            f"The arms differ in {quote(name)} beyond chance. If it came after the treatment, "
            "adjusting for it hides the effect, so leave it out. If it came first, the allocation "
            "changed with it: keep it, and drop --randomised or give each row's --propensity.",
            name,
            remedy=excluding(name),
        )
