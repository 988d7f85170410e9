"""What a decision is for: what the outcome is worth, each arm's cost, and the budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.analysis.policy.amounts import Amount, Amounts, as_amount, as_number, is_number
from drrf_cli.analysis.policy.prices import Prices
from drrf_cli.arrays import Array
from drrf_cli.files.columns import label_key
from drrf_cli.findings import Findings, InputError
from drrf_cli.model.model import Model
from drrf_cli.wording import listing, quote

Cost: TypeAlias = Amount | Mapping[Any, Amount] | None


@dataclass(frozen=True, kw_only=True)
class PolicyObjective:
    """An arm's reward at a row is `sign` × `value` × its effect − its charge, and the baseline's
    is 0. A row gets the arm of the greatest reward, as far as the budget covers the costs."""

    costs: list[Amount]  # Of each arm, against the budget. The baseline comes first, and is free.
    charges: list[Amount]  # The costs again, or zeros where the budget is only a share of the rows.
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
    def counts_rows(self) -> bool:
        """Whether the budget is just a share of the rows."""
        return all(cost == 1 for cost in self.costs[1:]) and not any(self.charges)

    def at(self, amounts: Amounts, rows: int) -> Prices:
        def by_row(each: list[Amount]) -> Array:
            found = (amounts[x] if isinstance(x, str) else [x] for x in each)
            return np.broadcast_to(np.array(np.broadcast_arrays(*found)), (len(each), rows))

        for cost in self.costs:
            if self.budget is not None and isinstance(cost, str) and np.any(amounts[cost] < 0):
                raise InputError(
                    f"A cost against --budget must be zero or more, but {quote(cost)} goes down "
                    f"to {amounts[cost].min():g}. Mend those rows, or drop --budget."
                )
        worth = self.sign * by_row([1.0 if self.value is None else self.value])[0]
        return Prices(worth, by_row(self.charges), by_row(self.costs), self.budget)


def split_costs(text: str, arms: list[str]) -> list[tuple[str, str]]:
    """The pairs of ARM=C,ARM=C. An arm's label may hold commas and equals signs."""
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


def read_costs(arms: list[str], cost: Cost, has_budget: bool, findings: Findings) -> list[Amount]:
    """The cost of each arm but the baseline."""
    others = range(1, len(arms))
    if isinstance(cost, Mapping):
        costs = named_costs(arms, list(cost.items()))
    elif isinstance(cost, str) and "=" in cost:
        costs = named_costs(arms, split_costs(cost, arms))
    else:
        return [float(has_budget) if cost is None else as_amount(cost, "--cost")] * len(others)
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
    model: Model, stakes: PolicyObjective, maximize: bool, findings: Findings
) -> None:
    """A value per unit says which way is better only if it is negative."""
    if stakes.minimize and maximize:
        raise InputError("--minimize and --maximize contradict each other. Give one of them.")
    is_negative = isinstance(stakes.value, float) and stakes.value < 0
    if maximize and is_negative:
        raise InputError("--maximize and a negative --value contradict each other. Drop one.")
    if model.estimand.is_harm(model.schema) and not (stakes.minimize or maximize or is_negative):
        findings.report(
            "direction_needed",
            f"The {model.title(0).replace('Effect', 'effect', 1)} looks like one on a harm, and a "
            "decision needs to know which way is better. Add --minimize, or else --maximize.",
            model.schema.outcome,
        )


def read_stakes(
    model: Model,
    findings: Findings,
    *,
    value: Amount | None = None,
    cost: Cost = None,
    budget: float | None = None,
    minimize: bool = False,
    maximize: bool = False,
) -> PolicyObjective:
    arms = model.schema.arms
    costs = [0.0, *read_costs(arms, cost, budget is not None, findings)]
    stakes = PolicyObjective(
        costs=costs,
        charges=costs if cost is not None else [0.0] * len(arms),
        value=read_value(value, minimize),
        budget=None if budget is None else read_budget(budget, costs),
        minimize=minimize,
    )
    check_direction(model, stakes, maximize, findings)
    if any(stakes.charges) and budget is not None and value is None:
        findings.report(
            "cost_not_subtracted",
            "A cost under a budget is money, and is subtracted from the gain. So say what a unit "
            "of the outcome is worth, with --value: 1, if the outcome is money too.",
        )
    findings.judge(model.allowed)
    return stakes


def check_budget(stakes: PolicyObjective, prices: Prices, findings: Findings) -> None:
    """Where cost is subtracted, a budget is only a cap, and one out of reach does no harm."""
    if stakes.budget is None or not prices.costs.size:
        return
    if stakes.budget > (dearest := prices.costs.max()):
        tell = findings.notice if any(stakes.charges) else findings.report
        tell(
            "budget_not_binding",
            f"--budget {stakes.budget:g} is more than the dearest arm costs, {dearest:g}, so it "
            "limits nothing. It is a mean cost per row: without --cost, a share such as 0.2.",
        )
