"""What a decision is for: each arm's cost, the budget, and which way the outcome should move."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.files.columns import label_key
from drrf_cli.findings import Findings, InputError, listing, quote

Cost: TypeAlias = float | str | Mapping[Any, float] | None


@dataclass
class Stakes:
    costs: Array  # Of each arm. The baseline comes first, and is free.
    budget: float | None = None
    minimize: bool = False

    @property
    def counts_rows(self) -> bool:
        """Whether each arm costs 1, so that a budget is a share of the rows."""
        return bool(np.all(self.costs[1:] == 1))

    def rewards(self, effects: Array) -> Array:
        """Effects or scores, as arms × rows of what is gained over the baseline.

        A cost that counts against a budget is not also subtracted.
        """
        gains = np.vstack([np.zeros(effects.shape[1]), -effects if self.minimize else effects])
        return gains - self.costs[:, None] if self.budget is None else gains

    def limit(self, weights: Array) -> float:
        """The greatest total cost, with room for rounding, so that 0.3 of ten rows is three."""
        assert self.budget is not None
        return self.budget * float(weights.sum()) * (1 + 1e-12)


def as_number(value: Any, option: str) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{option} needs a number, such as 0.25, not {quote(value)}.")
    return number


def split_costs(text: str) -> list[tuple[str, str]]:
    """The pairs of ARM=C,ARM=C. An arm's label may hold commas and equals signs."""
    pairs, pending = [], ""
    for part in text.split(","):
        pending += part
        arm, equals, cost = pending.rpartition("=")
        try:
            float(cost if equals else "")
        except ValueError:
            pending += ","
        else:
            pairs.append((arm, cost))
            pending = ""
    if pending.strip(", "):
        raise InputError(f"--cost takes a number or ARM=C,ARM=C, not {quote(pending[:-1])}.")
    return pairs


def named_costs(arms: list[str], pairs: list[tuple[Any, Any]]) -> dict[int, float]:
    keys, costs = [label_key(arm) for arm in arms], {}
    for name, cost in pairs:
        if (key := label_key(str(name))) not in keys:
            raise InputError(f"--cost names {quote(name)}, but the arms are {listing(arms, 20)}.")
        if keys.index(key) in costs:
            raise InputError(f"--cost names {quote(name)} twice. Give each arm one cost.")
        costs[keys.index(key)] = as_number(cost, "--cost")
    if costs.pop(0, 0):
        raise InputError(
            f"--cost is what an arm costs beyond the baseline {quote(arms[0])}. Take the "
            "baseline's cost off the others."
        )
    return costs


def read_costs(arms: list[str], cost: Cost, has_budget: bool, findings: Findings) -> list[float]:
    """The cost of each arm but the baseline."""
    others = range(1, len(arms))
    if isinstance(cost, Mapping):
        costs = named_costs(arms, list(cost.items()))
    elif isinstance(cost, str) and "=" in cost:
        costs = named_costs(arms, split_costs(cost))
    else:
        return [float(has_budget) if cost is None else as_number(cost, "--cost")] * len(others)
    if unnamed := listing(arms[arm] for arm in others if arm not in costs):
        if has_budget:
            raise InputError(f"--cost gives no cost for {unnamed}. A budget needs every arm's.")
        findings.notice("cost_assumed", f"--cost gives no cost for {unnamed}, so it is taken as 0.")
    return [costs.get(arm, 0.0) for arm in others]


def read_stakes(
    arms: list[str], *, cost: Cost, budget: float | None, minimize: bool, findings: Findings
) -> Stakes:
    costs = np.array([0.0, *read_costs(arms, cost, budget is not None, findings)])
    if budget is None:
        return Stakes(costs, None, minimize)
    budget = as_number(budget, "--budget")
    if budget < 0 or costs.min() < 0:
        raise InputError("--budget, and each --cost against it, must be zero or more.")
    if budget > costs.max():
        findings.warn(
            "budget_not_binding",
            f"--budget {budget:g} is more than the dearest arm costs, {costs.max():g}, so it "
            "limits nothing. It is a mean cost per row: without --cost, a share such as 0.2.",
        )
    return Stakes(costs, budget, minimize)
