"""Giving rows their arms, and what that is worth: learned on some folds, valued on the others."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drrf_cli.analysis.heterogeneity import MAX_ROWS, held_out_effects
from drrf_cli.analysis.policy.objective import ROUNDING, Prices, of_arms
from drrf_cli.analysis.policy.rule import Leaf, Rule, learn_rule
from drrf_cli.arrays import Array, subsample
from drrf_cli.forest.rows import deal_folds
from drrf_cli.inference.estimate import Estimate, Line
from drrf_cli.inference.score import Score
from drrf_cli.model.model import Model
from drrf_cli.workers.threads import Workers

FOLDS = 5  # More would learn from more of the rows, and so understate less, at more time.
BUDGET_STEPS = 20  # Of the gain curve. More would only show its noise.


def open_arms(model: Model, targets: Array) -> Array:
    """Tell, as arms × rows, where an arm may be given. It may not where its effect is not known."""
    allowed = np.ones((len(model.schema.arms), targets.shape[1]), bool)
    allowed[1:] = model.is_answered(targets)
    if model.overlap:
        allowed[1:] &= model.has_overlap(targets)
    return allowed


class Upgrades:
    """These steps climb each row's upper convex hull of (cost, reward), best value for money first.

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
        """Return what one more unit of the budget would gain."""
        return float(np.append(self.rates, 0)[self.bought(limit)])


def allocate(rewards: Array, prices: Prices, weights: Array) -> Array:
    """Choose each row's arm, from arms × rows of predicted rewards."""
    if prices.budget is None:
        return rewards.argmax(axis=0)
    return Upgrades(rewards, prices.spending, weights).assign(prices.limit(weights))


def cut_to_budget(arms: Array, rewards: Array, prices: Prices) -> Array:
    """Take their arm from the rows that gain least for its cost, until the budget holds."""
    rows, costs, gains = (
        np.arange(len(arms)),
        of_arms(prices.spending, arms),
        of_arms(rewards, arms),
    )
    rates = np.divide(gains, costs, out=np.full(len(arms), np.inf), where=costs > 0)
    order = np.lexsort((np.random.default_rng(0).permutation(rows), -rates))
    kept = np.empty(len(arms), bool)
    kept[order] = np.cumsum(costs[order]) <= prices.limit(np.ones(len(arms)))
    return np.where(kept, arms, 0)


@dataclass
class GainCurve:
    """Each budget has a held-out gain, and that of the best single arm when given at random."""

    budgets: Array
    targeted: list[Line]
    untargeted: Array
    prices: Prices  # Each arm spends 1 where no costs were given.


@dataclass
class Trial:
    """Each row has a held-out value and arm, and the arm that another fold's policy would give."""

    values: Array
    arms: Array
    rival_arms: Array


@dataclass(kw_only=True)
class Valuation:
    policy: Line
    best_constant: Line
    gain: Line
    constant_arm: int
    constant_share: float
    shares: Array  # Of the training rows, that get each arm.
    spent: float  # On them, per row.
    leaves: list[Leaf] = field(default_factory=list)
    enough_depth: int | None = None  # A smaller depth whose rule does as well on held-out rows.
    values: Array  # Each row's, held out.
    given: Array  # Arms × rows: the probability of each arm, held out.
    instability: float

    @property
    def gain_is_clear(self) -> bool:
        return self.gain.ci_lower > 0

    @property
    def constant_shares(self) -> Array:
        return single_arm(self.constant_arm, self.constant_share, len(self.shares))


def single_arm(arm: int, share: float, arms: int) -> Array:
    """Return each arm's share, when those who do not get this one get the baseline."""
    return np.bincount([arm, 0], [share, 1 - share], arms)


def mean_of(model: Model, score: Score) -> Estimate:
    """Estimate a mean. Counted rows are dealt into folds whole, but no targets means no folds."""
    if model.schema.targets:
        return score.jackknife()
    return replace(score, extrapolated=None).estimate()


@dataclass
class HeldOut:
    """This deals a model's rows into folds. Values come by row, so that they can be subtracted."""

    model: Model
    workers: Workers

    @property
    def rows(self) -> Score:
        return self.model.training.score()

    @cached_property
    def folds(self) -> list[Array]:
        rng = np.random.default_rng(self.model.record.seed)
        numbers = deal_folds(self.rows.clusters, FOLDS, rng)
        return [np.flatnonzero(numbers == fold) for fold in np.unique(numbers)]

    @cached_property
    def scores(self) -> Array:
        return self.model.training.pseudo_outcome

    @cached_property
    def allowed(self) -> Array:
        return open_arms(self.model, self.model.training.targets)

    @cached_property
    def credited(self) -> Array:
        """Tell, as arms × rows, where an arm can earn: not where its score is only extrapolated."""
        compared = (self.model.training.score(c).compared for c in range(len(self.scores)))
        return self.allowed & np.array([self.allowed[0], *compared])

    def rewards(self, prices: Prices) -> Array:
        return prices.rewards(self.scores) * self.credited

    def predicted_rewards(self, prices: Prices, rival: bool = False) -> Array:
        return np.where(self.allowed, prices.rewards(self.effects[rival]), -np.inf)

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        return held_out_effects(self.model, self.folds, self.workers)

    @cached_property
    def fitted(self) -> Array:
        """Return the whole model's effects at its training rows."""
        return self.model.predict(self.model.training.targets, self.workers.jobs)["effect"]

    def mean(self, values: Array) -> Estimate:
        return mean_of(self.model, self.rows.of(values))

    def earned(self, arms: Array, prices: Prices) -> Array:
        return of_arms(self.rewards(prices), arms)

    def learn_rule(self, rows: Array, prices: Prices, depth: int) -> Rule:
        weights = self.rows.weights[rows]
        return learn_rule(
            self.model.schema.targets,
            self.model.training.targets.take(rows, axis=1),
            rewards=self.rewards(prices).take(rows, axis=1),
            costs=(prices.spending * self.allowed).take(rows, axis=1),
            weights=weights,
            limit=None if prices.budget is None else prices.limit(weights),
            depth=depth,
        )

    def try_rule(self, prices: Prices, depth: int) -> Trial:
        targets, folds = self.model.training.targets, self.folds
        arms, rival_arms = np.zeros((2, targets.shape[1]), np.intp)
        learners = [subsample(np.delete(np.arange(len(arms)), fold), MAX_ROWS) for fold in folds]
        rules = self.workers.map("", self.learn_rule, learners, prices, depth)
        for number, rule in enumerate(rules):
            for given, fold in ((arms, folds[number]), (rival_arms, folds[number - 1])):
                given[fold] = rule.assign(targets.take(fold, axis=1))
        return Trial(self.earned(arms, prices), arms, rival_arms)

    def upgrades(self, prices: Prices) -> list[Upgrades]:
        rewards, weights = self.predicted_rewards(prices), self.rows.weights
        return [Upgrades(rewards[:, f], prices.spending[:, f], weights[f]) for f in self.folds]

    def values_within(self, prices: Prices, upgrades: list[Upgrades]) -> Array:
        """Value each row when each fold spends the budget. How many rows qualify is then no source
        of error. Taking each cost off at the going rate removes it, and leaves the mean alone."""
        arms, charge = np.zeros(self.scores.shape[1], np.intp), np.zeros(self.scores.shape[1])
        for fold, steps in zip(self.folds, upgrades, strict=True):
            weights = self.rows.weights[fold]
            arms[fold] = steps.assign(prices.limit(weights))
            costs = prices.spending[arms[fold], fold]
            rate = steps.next_rate(prices.limit(weights))
            charge[fold] = rate * (costs - np.average(costs, weights=weights))
        return self.earned(arms, prices) - charge

    def try_forest(self, prices: Prices) -> Trial:
        weights = self.rows.weights
        arms, rival_arms = np.zeros((2, len(weights)), np.intp)
        for given, is_rival in ((arms, False), (rival_arms, True)):
            rewards = self.predicted_rewards(prices, is_rival)
            for fold in self.folds:
                given[fold] = allocate(rewards[:, fold], prices.take(fold), weights[fold])
        if prices.budget is None:
            return Trial(self.earned(arms, prices), arms, rival_arms)
        return Trial(self.values_within(prices, self.upgrades(prices)), arms, rival_arms)

    def instability(self, trial: Trial, arm: int, share: float) -> float:
        """Return what the folds' dependence adds to the variance of a gain, as a share of it.

        Each fold helps to choose the policy that values the others. For a policy that is all
        noise, that may double the variance, and for a settled one it adds nothing. So take the
        jackknife variance of the arms given, over their squared distance from the constant policy.
        """
        weights, folds = self.rows.weights, len(self.folds)
        constant = single_arm(arm, share, len(self.allowed))
        distance = np.average(1 - 2 * constant[trial.arms] + constant @ constant, weights=weights)
        disagreement = np.average(trial.arms != trial.rival_arms, weights=weights)
        return float(min(1, (folds - 1) ** 2 / folds * disagreement / distance)) if distance else 0

    def best_constant(self, prices: Prices) -> tuple[int, float, Array]:
        """Return the best single arm, the share of rows that can get it at random, and its values.

        It is chosen on all rows. That can only flatter it, and so never the gain over it.
        """
        shares, weights = np.ones(len(prices.spending)), self.rows.weights
        if prices.budget is not None:
            costs = np.average(prices.spending * self.allowed, axis=1, weights=weights)
            np.divide(prices.budget, costs, out=shares, where=costs > prices.budget * ROUNDING)
        values = self.rewards(prices) * shares[:, None]
        arm = int(np.argmax(values @ weights))
        return arm, float(shares[arm]), values[arm]

    def gain_curve(self, prices: Prices, level: float) -> GainCurve:
        prices = prices.budgeted()
        most = np.average(prices.spending.max(axis=0), weights=self.rows.weights)
        budgets = np.linspace(0, most, BUDGET_STEPS + 1)
        steps = [replace(prices, budget=budget) for budget in budgets]
        upgrades = self.upgrades(steps[0])

        def at(prices: Prices) -> tuple[Line, float]:
            targeted = self.mean(self.values_within(prices, upgrades))
            return targeted.line("", "", level), self.mean(self.best_constant(prices)[2]).value

        workers = self.workers.unless_small(self.scores.shape[1])
        targeted, untargeted = zip(*workers.map("", at, steps), strict=True)
        return GainCurve(budgets, list(targeted), np.array(untargeted), steps[-1])
