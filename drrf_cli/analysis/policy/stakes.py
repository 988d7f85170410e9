"""What a decision is for: what the outcome is worth, each arm's cost, and the budget."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.policy.amounts import Amount, Amounts, as_amount, as_number, is_number
from drrf_cli.analysis.policy.prices import Prices
from drrf_cli.files.columns import label_key
from drrf_cli.findings import Findings, InputError, listing, quote

Cost: TypeAlias = Amount | Mapping[Any, Amount] | None


@dataclass(frozen=True, kw_only=True)
class Stakes:
    """An arm's reward at a row is `sign` × `value` × its effect − its charge, and the baseline's
    is 0. A row gets the arm of the greatest reward, as far as the budget covers the costs."""

    costs: list[Amount]  # Of each arm, against the budget. The baseline comes first, and is free.
    charges: list[Amount]  # The costs again if they are subtracted, and else zeros.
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
        if has_budget:
            raise InputError(f"--cost gives no cost for {unnamed}. A budget needs every arm's.")
        findings.notice("cost_assumed", f"--cost gives no cost for {unnamed}, so it is taken as 0.")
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


def read_stakes(
    arms: list[str],
    findings: Findings,
    *,
    value: Amount | None = None,
    cost: Cost = None,
    budget: float | None = None,
    minimize: bool = False,
) -> Stakes:
    costs = [0.0, *read_costs(arms, cost, budget is not None, findings)]
    is_charged = cost is not None and (budget is None or value is not None)
    stakes = Stakes(
        costs=costs,
        charges=costs if is_charged else [0.0] * len(arms),
        value=read_value(value, minimize),
        budget=None if budget is None else read_budget(budget, costs),
        minimize=minimize,
    )
    if cost is not None and not is_charged:
        findings.notice(
            "cost_not_subtracted",
            "Cost is not subtracted under a budget, so rows are treated even where that costs more "
            "than it gains. To subtract it, say what a unit of the outcome is worth with --value: "
            "1, if the outcome is money.",
        )
    return stakes


def check_budget(stakes: Stakes, prices: Prices, findings: Findings) -> None:
    """Where cost is subtracted, a budget is only a cap, and one out of reach does no harm."""
    if stakes.budget is None or not prices.costs.size:
        return
    if stakes.budget > (dearest := prices.costs.max()):
        tell = findings.notice if any(stakes.charges) else findings.warn
        tell(
            "budget_not_binding",
            f"--budget {stakes.budget:g} is more than the dearest arm costs, {dearest:g}, so it "
            "limits nothing. It is a mean cost per row: without --cost, a share such as 0.2.",
        )
