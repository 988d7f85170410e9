"""What a policy is to achieve: what the outcome is worth, each arm's cost, and the budget."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.schema import Schema
from drrf_cli.files.columns import FLAG, NUMBER, label_key, read_numbers
from drrf_cli.files.sheet import Sheet, find_column
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.model import Model
from drrf_cli.wording import counted, listing, quote

Amount: TypeAlias = float | str  # A value or a cost: one number, or the name of a column.
Amounts: TypeAlias = dict[str, Array]  # Each named column's numbers.
NEEDS = "--value or --cost needs a number, or a column of numbers"

ROUNDING = 1 + 1e-12  # Room in a budget, so that 0.3 of ten rows is three.

Cost: TypeAlias = Amount | Mapping[Any, Amount] | None


def is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def as_number(value: Any, option: str) -> float:
    if not (is_number(value) and math.isfinite(float(value))):
        raise InputError(f"{option} needs a number, such as 0.25, not {quote(value)}.")
    return float(value)


def as_amount(value: Any, option: str) -> Amount:
    is_name = isinstance(value, str) and value.strip() and not is_number(value)
    return value if is_name else as_number(value, option)


def amounts_in_sheet(names: Iterable[str], sheet: Sheet) -> Amounts:
    amounts = {}
    for name in names:
        try:
            column = find_column(sheet.names, name, sheet.reading.label)
        except InputError as error:
            raise InputError(f"{NEEDS}. {error}") from None
        amounts[name] = read_numbers(sheet, column, NUMBER)
        if len(blank := sheet.rows[~np.isfinite(amounts[name])]):
            raise InputError(
                f"{quote(name)} has no number in row {listing(blank.tolist(), 3, quoted=False)}. "
                "Every row needs its value and its cost: fill them in, or drop those rows."
            )
    return amounts


def amounts_in_targets(names: Iterable[str], schema: Schema, targets: Array) -> Amounts:
    """Read values and costs from targets, since a model keeps no other column of its rows."""
    amounts = {}
    for name in names:
        try:
            target = find_column(schema.target_names, name, "")
        except InputError:
            raise InputError(
                f"{NEEDS}, and {quote(name)} is not a target. Fit with it in --target, or give "
                "`drrf policy` DATA that has it, without --depth or --plot."
            ) from None
        if (kind := schema.targets[target].kind) not in (NUMBER, FLAG):
            raise InputError(f"{NEEDS}, but the target {quote(name)} was read as a {kind}.")
        amounts[name] = targets[target]
        if blanks := int(np.isnan(amounts[name]).sum()):
            raise InputError(
                f"{quote(name)} is blank in {counted(blanks, 'training row')}, which then cannot "
                "be valued. Fill it in, and fit again."
            )
    return amounts


def of_arms(by_arm: Array, arms: Array) -> Array:
    """Pick from arms × rows the entry of each row's arm."""
    return by_arm[arms, np.arange(len(arms))]


@dataclass(frozen=True)
class Prices:
    """These are a policy's objective as numbers at some rows."""

    worth: Array  # Of one more unit of the outcome, at each row.
    costs: Array  # Arms × rows: what is subtracted from the gain.
    spending: Array  # Arms × rows: what counts against the budget.
    budget: float | None

    def rewards(self, effects: Array) -> Array:
        """Turn effects or scores into arms × rows of what is gained over the baseline."""
        return np.vstack([np.zeros(effects.shape[1]), self.worth * effects]) - self.costs

    def take(self, rows: Array) -> "Prices":
        return Prices(self.worth[rows], self.costs[:, rows], self.spending[:, rows], self.budget)

    def limit(self, weights: Array) -> float:
        """Return the most that rows of these weights may spend in all."""
        assert self.budget is not None
        return self.budget * float(weights.sum()) * ROUNDING

    @property
    def counts_rows(self) -> bool:
        """Tell whether each arm spends 1, so that a budget is a share of the rows."""
        return bool(np.all(self.spending[1:] == 1))

    def budgeted(self) -> "Prices":
        """Return prices that a budget can limit. With no or negative costs, rows are counted."""
        if self.spending.min() >= 0 and self.spending.any():
            return self
        ones = 1.0 * (np.arange(len(self.spending)) > 0)
        return replace(self, spending=np.broadcast_to(ones[:, None], self.spending.shape))


@dataclass(frozen=True, kw_only=True)
class PolicyObjective:
    """An arm's reward at a row is `sign` × `value` × its effect − its cost, and the baseline's
    is 0. A row gets the arm of the greatest reward, as far as the budget reaches."""

    costs: list[Amount]  # Of each arm. The baseline comes first, and is free.
    counts_rows: bool = False  # Whether the budget is a share of the rows, as no cost was given.
    value: Amount | None = None  # Without one, rewards are in the outcome's units.
    budget: float | None = None
    minimize: bool = False

    @property
    def sign(self) -> float:
        return -1.0 if self.minimize else 1.0

    @property
    def columns(self) -> list[str]:
        return [name for name in dict.fromkeys([self.value, *self.costs]) if isinstance(name, str)]

    @property
    def spending(self) -> list[Amount]:
        """Return what each arm takes from the budget."""
        return [0.0, *(1.0 for _ in self.costs[1:])] if self.counts_rows else self.costs

    def at(self, amounts: Amounts, rows: int) -> Prices:
        def by_row(given: list[Amount]) -> Array:
            numbers = (amounts[x] if isinstance(x, str) else [x] for x in given)
            return np.broadcast_to(np.array(np.broadcast_arrays(*numbers)), (len(given), rows))

        for cost in self.costs:
            if self.budget is not None and isinstance(cost, str) and np.any(amounts[cost] < 0):
                raise InputError(
                    f"A cost against --budget must be zero or more, but {quote(cost)} goes down "
                    f"to {amounts[cost].min():g}. Mend those rows, or drop --budget."
                )
        worth = self.sign * by_row([1.0 if self.value is None else self.value])[0]
        return Prices(worth, by_row(self.costs), by_row(self.spending), self.budget)


def split_costs(text: str, arms: list[str]) -> list[tuple[str, str]]:
    """Split ARM=C,ARM=C into pairs. An arm's label may hold commas and equals signs."""
    pairs, pending = [], ""
    for part in text.split(","):
        pending += part
        arm, equals, cost = pending.rpartition("=")
        if equals and (is_number(cost) or label_key(arm) in map(label_key, arms)):
            pairs.append((arm, cost))
            pending = ""
        else:
            pending += ","
    if pending.strip(", "):
        raise InputError(
            f"--cost takes a number, a column or ARM=C,ARM=C, not {quote(pending[:-1])}. The arms "
            f"are {listing(arms, 20)}."
        )
    return pairs


def named_costs(arms: list[str], pairs: list[tuple[Any, Any]]) -> dict[int, Amount]:
    keys, costs = [label_key(arm) for arm in arms], {}
    for name, cost in pairs:
        if (key := label_key(str(name))) not in keys:
            raise InputError(f"--cost names {quote(name)}, but the arms are {listing(arms, 20)}.")
        if keys.index(key) in costs:
            raise InputError(f"--cost names {quote(name)} twice. Give each arm one cost.")
        costs[keys.index(key)] = as_amount(cost, "--cost")
    if costs.pop(0, 0):
        raise InputError(
            f"--cost is what an arm costs beyond the baseline {quote(arms[0])}. Take the "
            "baseline's cost off the others."
        )
    return costs


def read_costs(arms: list[str], cost: Cost, findings: Findings) -> list[Amount]:
    """Return the cost of each arm but the baseline."""
    others = range(1, len(arms))
    if isinstance(cost, Mapping):
        costs = named_costs(arms, list(cost.items()))
    elif isinstance(cost, str) and "=" in cost:
        costs = named_costs(arms, split_costs(cost, arms))
    else:
        return [0.0 if cost is None else as_amount(cost, "--cost")] * len(others)
    if unnamed := listing(arms[arm] for arm in others if arm not in costs):
        message = f"--cost gives no cost for {unnamed}. Name every arm, with =0 if it is free."
        findings.report("cost_assumed", message)
    return [costs.get(arm, 0.0) for arm in others]


def read_value(value: Any, minimize: bool) -> Amount | None:
    amount = None if value is None else as_amount(value, "--value")
    if amount == 0:
        raise InputError("--value is what one unit of the outcome is worth, so it cannot be 0.")
    if minimize and isinstance(amount, float) and amount < 0:
        raise InputError("--minimize and a negative --value would cancel out. Give one of them.")
    return amount


def read_budget(budget: Any, costs: list[Amount]) -> float:
    if (number := as_number(budget, "--budget")) < 0:
        raise InputError(
            f"--budget must be zero or more, not {number:g}. It is the greatest mean cost per "
            "row: without --cost, a share such as 0.2."
        )
    if any(isinstance(cost, float) and cost < 0 for cost in costs):
        raise InputError("Each --cost against a budget must be zero or more.")
    return number


def check_direction(
    model: Model, objective: PolicyObjective, maximize: bool, findings: Findings
) -> None:
    """Check that it is clear which way is better. A value says so only if it is negative."""
    if objective.minimize and maximize:
        raise InputError("--minimize and --maximize contradict each other. Give one of them.")
    is_negative = isinstance(objective.value, float) and objective.value < 0
    if maximize and is_negative:
        raise InputError("--maximize and a negative --value contradict each other. Drop one.")
    if model.estimand.is_harm(model.schema) and not (objective.minimize or maximize or is_negative):
        findings.report(
            "direction_needed",
            f"The {model.title(0).replace('Effect', 'effect', 1)} looks like one on a harm, and a "
            "decision needs to know which way is better. Add --minimize, or else --maximize.",
            model.schema.outcome,
        )


def read_objective(
    model: Model,
    findings: Findings,
    *,
    value: Amount | None = None,
    cost: Cost = None,
    budget: float | None = None,
    minimize: bool = False,
    maximize: bool = False,
) -> PolicyObjective:
    costs = [0.0, *read_costs(model.schema.arms, cost, findings)]
    objective = PolicyObjective(
        costs=costs,
        counts_rows=cost is None and budget is not None,
        value=read_value(value, minimize),
        budget=None if budget is None else read_budget(budget, costs),
        minimize=minimize,
    )
    check_direction(model, objective, maximize, findings)
    if any(objective.costs) and budget is not None and value is None:
        findings.report(
            "cost_not_subtracted",
            "A cost under a budget is money, and is subtracted from the gain. So say what a unit "
            "of the outcome is worth, with --value: 1, if the outcome is money too.",
        )
    findings.judge(model.allowed)
    return objective


def check_budget(objective: PolicyObjective, prices: Prices, findings: Findings) -> None:
    """Tell of a budget that limits nothing. Where cost is subtracted, that does no harm."""
    if objective.budget is None or not prices.spending.size:
        return
    if objective.budget > (dearest := prices.spending.max()):
        tell = findings.notice if any(objective.costs) else findings.report
        tell(
            "budget_not_binding",
            f"--budget {objective.budget:g} is more than the dearest arm costs, {dearest:g}, so it "
            "limits nothing. It is a mean cost per row: without --cost, a share such as 0.2.",
        )
