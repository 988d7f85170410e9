"""What a policy is worth: learned on some folds, and valued by the scores of the others."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.analysis.held_out import held_out_effects
from drrf_cli.analysis.inference import Estimate, Line, ratio
from drrf_cli.analysis.policy.allocation import Upgrades, open_arms
from drrf_cli.analysis.policy.rule import Rule, learn_rule
from drrf_cli.analysis.policy.stakes import Stakes
from drrf_cli.forest.rows import deal_folds
from drrf_cli.model.model import Model
from drrf_cli.workers.threads import Workers

FOLDS = 5  # More would learn from more of the rows, and so understate less, at more time.
BUDGET_STEPS = 20


@dataclass
class GainCurve:
    """The held-out gain at each budget, and the best single arm's when given at random."""

    budgets: Array
    targeted: list[Line]
    untargeted: Array
    stakes: Stakes  # Its costs are 1 where none were given.


@dataclass
class HeldOut:
    """The folds of a model's rows. Values come row by row, so that they can be subtracted."""

    model: Model
    workers: Workers

    @cached_property
    def folds(self) -> list[Array]:
        rng = np.random.default_rng(self.model.record.seed)
        numbers = deal_folds(self.model.training.units, FOLDS, rng)
        return [numbers == fold for fold in np.unique(numbers)]

    @cached_property
    def scores(self) -> Array:
        return self.model.training.score

    @cached_property
    def allowed(self) -> Array:
        return open_arms(self.model, self.model.training.targets)

    @cached_property
    def credited(self) -> Array:
        """Arms × rows. An arm earns nothing where its score is extrapolation alone."""
        compared = map(self.model.training.compared, range(len(self.scores)))
        return self.allowed & np.array([self.allowed[0], *compared])

    def rewards(self, stakes: Stakes) -> Array:
        return stakes.rewards(self.scores) * self.credited

    def predicted_rewards(self, stakes: Stakes) -> Array:
        return np.where(self.allowed, stakes.rewards(self.effects), -np.inf)

    @cached_property
    def effects(self) -> Array:
        return held_out_effects(self.model, self.folds, self.workers)

    def mean(self, values: Array) -> Estimate:
        training = self.model.training
        return ratio(values, np.ones(len(values)), training.weights, training.units)

    def earned(self, arms: Array, stakes: Stakes) -> Array:
        return np.take_along_axis(self.rewards(stakes), arms[None], axis=0)[0]

    def learn_rule(self, rows: Array, stakes: Stakes, depth: int) -> Rule:
        training = self.model.training
        return learn_rule(
            self.model.schema.targets,
            training.targets[:, rows],
            rewards=self.rewards(stakes)[:, rows],
            costs=stakes.costs[:, None] * self.allowed[:, rows],
            weights=training.weights[rows],
            stakes=stakes,
            depth=depth,
        )

    def rule_values(self, stakes: Stakes, depth: int) -> Array:
        arms = np.zeros(self.scores.shape[1], np.intp)
        rules = self.workers.map("", self.learn_rule, [~fold for fold in self.folds], stakes, depth)
        for fold, rule in zip(self.folds, rules, strict=True):
            arms[fold] = rule.assign(self.model.training.targets[:, fold])
        return self.earned(arms, stakes)

    def upgrades(self, stakes: Stakes) -> list[Upgrades]:
        rewards, weights = self.predicted_rewards(stakes), self.model.training.weights
        return [Upgrades(rewards[:, fold], stakes.costs, weights[fold]) for fold in self.folds]

    def values_within(self, stakes: Stakes, upgrades: list[Upgrades]) -> Array:
        """Each fold spends the budget. So the number of rows that qualify is no source of error,
        and taking each row's cost off at the going rate removes it, and leaves the mean alone."""
        arms, charge = np.zeros(self.scores.shape[1], np.intp), np.zeros(self.scores.shape[1])
        for fold, steps in zip(self.folds, upgrades, strict=True):
            weights = self.model.training.weights[fold]
            arms[fold] = steps.assign(stakes.limit(weights))
            costs = stakes.costs[arms[fold]]
            rate = steps.next_rate(stakes.limit(weights))
            charge[fold] = rate * (costs - np.average(costs, weights=weights))
        return self.earned(arms, stakes) - charge

    def forest_values(self, stakes: Stakes) -> Array:
        if stakes.budget is None:
            return self.earned(self.predicted_rewards(stakes).argmax(axis=0), stakes)
        return self.values_within(stakes, self.upgrades(stakes))

    def best_constant(self, stakes: Stakes) -> tuple[int, float, Array]:
        """The best single arm, the share of rows that can get it, at random, and its values.

        It is chosen on all rows. That can only flatter it, and so never the gain over it.
        """
        shares, weights = np.ones(len(stakes.costs)), self.model.training.weights
        if stakes.budget is not None:
            costs = stakes.costs * np.average(self.allowed, axis=1, weights=weights)
            np.divide(stakes.budget, costs, out=shares, where=costs > stakes.budget)
        values = self.rewards(stakes) * shares[:, None]
        arm = int(np.argmax(values @ weights))
        return arm, float(shares[arm]), values[arm]

    def gain_curve(self, stakes: Stakes, level: float) -> GainCurve:
        costs = stakes.costs
        if costs.min() < 0 or not costs.any():
            costs = 1.0 * (np.arange(len(costs)) > 0)
        budgets = np.linspace(0, costs.max(), BUDGET_STEPS + 1)
        each = [replace(stakes, costs=costs, budget=budget) for budget in budgets]
        upgrades = self.upgrades(each[0])
        return GainCurve(
            budgets=budgets,
            targeted=[self.mean(self.values_within(s, upgrades)).line("", "", level) for s in each],
            untargeted=np.array([self.mean(self.best_constant(s)[2]).value for s in each]),
            stakes=each[-1],
        )
