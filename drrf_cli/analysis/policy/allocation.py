"""Arms for rows whose rewards are predicted: the best for each, or the best that a budget buys."""

import numpy as np

from drrf_cli.analysis.policy.prices import Prices, of_arms
from drrf_cli.arrays import Array
from drrf_cli.model.model import Model


def open_arms(model: Model, targets: Array) -> Array:
    """Arms × rows: whether an arm may be given. It may not where its effect is not known."""
    allowed = np.ones((len(model.schema.arms), targets.shape[1]), bool)
    allowed[1:] = model.is_answered(targets)
    if model.overlap:
        allowed[1:] &= model.has_overlap(targets)
    return allowed


def where_open(arms: Array, allowed: Array) -> Array:
    return np.where(of_arms(allowed, arms), arms, 0)


class Upgrades:
    """The steps along each row's upper convex hull of (cost, reward), best value for money first.

    Buying them in this order is optimal for every budget, but for the part of one step.
    """

    def __init__(self, rewards: Array, costs: Array, weights: Array) -> None:
        self.free = np.where(costs == 0, rewards, -np.inf).argmax(axis=0)
        rows, current = np.arange(len(weights)), self.free
        last_rate = np.full(len(rows), np.inf)
        steps = []
        for _ in range(len(costs) - 1):
            extra = costs[:, rows] - costs[current, rows]
            gain = rewards[:, rows] - rewards[current, rows]
            rates = np.divide(gain, extra, out=np.zeros_like(gain), where=extra > 0)
            arms, rate = rates.argmax(axis=0), np.minimum(rates.max(axis=0), last_rate)
            price, pays = weights[rows] * of_arms(extra, arms), rate > 0
            rows, current, last_rate = rows[pays], arms[pays], rate[pays]
            steps.append((rows, current, last_rate, price[pays]))
        rows, arms, rates, prices = map(np.concatenate, zip(*steps, strict=True))
        # Rows that tie are taken by a fixed lottery, since a file's order may mean something.
        lottery = np.random.default_rng(0).permutation(len(weights))
        order = np.lexsort((lottery[rows], -rates))
        self.rows, self.arms, self.rates = rows[order], arms[order], rates[order]
        self.spent = np.cumsum(prices[order])

    def bought(self, limit: float) -> int:
        return int(np.searchsorted(self.spent, limit, side="right"))

    def assign(self, limit: float) -> Array:
        last_step = np.full(len(self.free), -1)
        count = self.bought(limit)
        np.maximum.at(last_step, self.rows[:count], np.arange(count))
        return np.where(last_step < 0, self.free, np.append(self.arms, 0)[last_step])

    def next_rate(self, limit: float) -> float:
        """What one more unit of the budget would gain."""
        return float(np.append(self.rates, 0)[self.bought(limit)])


def allocate(rewards: Array, prices: Prices, weights: Array) -> Array:
    """Each row's arm, from arms × rows of predicted rewards."""
    if prices.budget is None:
        return rewards.argmax(axis=0)
    return Upgrades(rewards, prices.costs, weights).assign(prices.limit(weights))


def cut_to_budget(arms: Array, rewards: Array, prices: Prices) -> Array:
    """Take their arm from the rows that gain least for its cost, until the budget holds."""
    rows, costs, gains = np.arange(len(arms)), of_arms(prices.costs, arms), of_arms(rewards, arms)
    rates = np.divide(gains, costs, out=np.full(len(arms), np.inf), where=costs > 0)
    order = np.lexsort((np.random.default_rng(0).permutation(rows), -rates))
    kept = np.empty(len(arms), bool)
    kept[order] = np.cumsum(costs[order]) <= prices.limit(np.ones(len(arms)))
    return np.where(kept, arms, 0)
