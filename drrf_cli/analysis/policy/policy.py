"""A policy for a model: by its predicted effects, or by a rule of a few splits."""

from copy import copy
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.applicability import admit
from drrf_cli.analysis.policy.allocation import allocate, cut_to_budget, open_arms, where_open
from drrf_cli.analysis.policy.amounts import Amount, Amounts, amounts_in_targets
from drrf_cli.analysis.policy.prices import Prices, of_arms
from drrf_cli.analysis.policy.rule import Rule
from drrf_cli.analysis.policy.stakes import Cost, PolicyObjective, check_budget, read_stakes
from drrf_cli.analysis.policy.valuation import GainCurve, HeldOut, Valuation, single_arm
from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.score import LEAST_COMPARED
from drrf_cli.model.model import Model
from drrf_cli.model.results import Column, result_table
from drrf_cli.wording import counted
from drrf_cli.workers.threads import Workers

MOST_DEPTH = 3
# A rule may overspend by this share on new rows by chance. Past it, the rows differ in kind.
CHANCE_OVERSPEND = 0.1
SPENT_SHARE = 0.8  # Of a budget. A rule that spends less, and loses by it, is remarked on.
LOTS = 10_000  # Into which rows that are all alike are cut, to share out a budget.


class Policy:
    def __init__(
        self,
        model: Model,
        findings: Findings,
        *,
        value: Amount | None = None,
        cost: Cost = None,
        budget: float | None = None,
        depth: int | None = None,
        minimize: bool = False,
        maximize: bool = False,
        jobs: int | None = 1,
    ) -> None:
        admit("policy", model)
        if depth is not None and not (isinstance(depth, Integral) and 1 <= depth <= MOST_DEPTH):
            raise InputError(
                f"--depth must be from 1 to {MOST_DEPTH}. Leave it out to assign by the forest."
            )
        if depth and not model.schema.targets:
            raise InputError(
                "A rule splits on targets, and this model has none. Drop --depth, or fit with "
                "--target."
            )
        self.model, self.findings, self.jobs = model, findings, jobs
        self.depth: int | None = depth
        self.stakes = read_stakes(
            model,
            findings,
            value=value,
            cost=cost,
            budget=budget,
            minimize=minimize,
            maximize=maximize,
        )
        if (held := len(model.training.rows)) < len(model.training):
            findings.notice(
                "policy_from_sample",
                f"The policy is learned and valued on a random {held:,} of the "
                f"{len(model.training):,} training rows.",
            )
        self.held_out = HeldOut(model, Workers(jobs))

    def prices_at(self, targets: Array, amounts: Amounts | None = None) -> Prices:
        """Without `amounts`, any columns of value and cost must be among the targets."""
        if amounts is None:
            amounts = amounts_in_targets(self.stakes.columns, self.model.schema, targets)
        return self.stakes.at(amounts, targets.shape[1])

    @cached_property
    def prices(self) -> Prices:
        """At the training rows."""
        return self.prices_at(self.model.training.targets)

    @cached_property
    def rule(self) -> Rule | None:
        everyone = np.arange(len(self.model.training.rows))
        return self.held_out.learn_rule(everyone, self.prices, self.depth) if self.depth else None

    @property
    def is_blind(self) -> bool:
        """Whether no arm could be compared with the baseline at more than a few rows."""
        credited = self.held_out.credited[1:]
        return not credited.all() and credited.sum(axis=1).max() < LEAST_COMPARED

    def varied(self, depth: int | None, stakes: PolicyObjective) -> "Policy":
        """Another policy that shares this one's folds and their forests."""
        other = copy(self)
        for cached in ("prices", "rule"):
            vars(other).pop(cached, None)
        other.depth, other.stakes = depth, stakes
        return other

    def allowed(self, targets: Array) -> Array:
        allowed = open_arms(self.model, targets)
        if self.model.overlap and not self.model.has_overlap(targets).all():
            self.findings.notice(
                "arm_withheld",
                "No arm is given to a kind of row at which it could not be compared with the "
                "baseline. `drrf predict --overlap` marks those rows.",
            )
        return allowed

    def rewards(self, targets: Array, prices: Prices) -> Array:
        is_own = targets is self.model.training.targets
        effects = (
            self.held_out.fitted if is_own else self.model.predict(targets, self.jobs)["effect"]
        )
        return np.where(self.allowed(targets), prices.rewards(effects), -np.inf)

    def choose(self, targets: Array, prices: Prices, weights: Array) -> Array:
        check_budget(self.stakes, prices, self.findings)
        if self.rule is None:
            return allocate(self.rewards(targets, prices), prices, weights)
        return where_open(self.rule.assign(targets), self.allowed(targets))

    def assign(self, targets: Array, amounts: Amounts | None = None) -> Array:
        """Each row's arm, or -1 where no effect is known. A budget holds over these very rows, so
        give them all at once."""
        is_known = self.model.is_answered(targets).any(axis=0)
        return np.where(is_known, self.within_budget(targets, amounts), -1)

    def within_budget(self, targets: Array, amounts: Amounts | None) -> Array:
        prices, weights = self.prices_at(targets, amounts), np.ones(targets.shape[1])
        arms = self.choose(targets, prices, weights)
        spent = of_arms(prices.costs, arms).sum()
        if prices.budget is None or spent <= (limit := prices.limit(weights)):
            return arms
        kept = cut_to_budget(arms, self.rewards(targets, prices), prices)
        tell = (
            self.findings.report if spent > limit * (1 + CHANCE_OVERSPEND) else self.findings.notice
        )
        tell(
            "over_budget",
            f"On these rows the rule would cost {spent / len(arms):.4g} a row, which is over the "
            f"budget. So the baseline went to {counted(int(np.sum(kept != arms)), 'row')} that "
            "would gain least. Without --depth, the budget is spent to suit the rows.",
        )
        return kept

    def table(self, passed: list[tuple[str, Column]], arms: Array) -> pa.Table:
        """Passed-through columns, then each row's arm by its label."""
        # As one answer of one contrast, which renames any input column that has its name.
        table = result_table({}, passed, {"assigned": 1.0 * arms[None]}, self.findings)
        labels = arrow.take(arrow.optional_texts([None, *self.model.schema.arms]), arms + 1)
        return table.set_column(len(passed), "assigned", labels)

    def note_unspent_budget(self, found: Valuation) -> None:
        spent, budget = found.spent, self.stakes.budget
        if found.leaves and budget and spent < SPENT_SHARE * budget and found.gain.estimate < 0:
            self.findings.notice(
                "budget_unspent",
                f"The rule spends {spent:.3g} of the budget of {budget:g}, since a leaf treats all "
                "its rows or none. Without --depth, part of a group can be treated.",
            )

    def enough_depth(self, values: Array) -> int | None:
        """The exact tree uses every split that helps in the sample, even one that is noise."""
        for depth in range(1, self.depth or 0):
            loss = self.held_out.mean(values - self.held_out.try_rule(self.prices, depth).values)
            if loss.value <= loss.error:
                return depth
        return None

    def value(self, level: float) -> Valuation:
        held_out, prices, targets = self.held_out, self.prices, self.model.training.targets
        if not self.model.schema.targets:
            return self.value_untargeted(level, self.lottery())
        weights, count = held_out.rows.weights, len(prices.costs)
        arms = self.choose(targets, prices, weights)
        trial = held_out.try_rule(prices, self.depth) if self.depth else held_out.try_forest(prices)
        leaves = (
            self.rule.describe(self.model.schema.targets, targets, weights) if self.rule else []
        )
        found = self.valuation(
            trial.values,
            level,
            instability=held_out.instability(trial, *held_out.best_constant(prices)[:2]),
            given=1.0 * (trial.arms == np.arange(count)[:, None]),
            shares=np.bincount(arms, weights, count) / weights.sum(),
            spent=float(np.average(of_arms(prices.costs, arms), weights=weights)),
            leaves=leaves,
            enough_depth=self.enough_depth(trial.values) if len(leaves) > 2 else None,
        )
        self.note_unspent_budget(found)
        return found

    def gain_curve(self, level: float) -> GainCurve:
        return self.held_out.gain_curve(self.prices, level)

    def lottery(self) -> Array:
        """Each arm's share, where no target tells rows apart."""
        targets = np.empty((0, LOTS))
        arms = self.choose(targets, self.prices_at(targets), np.ones(LOTS))
        return np.bincount(arms, minlength=len(self.stakes.costs)) / LOTS

    def value_untargeted(self, level: float, shares: Array | None = None) -> Valuation:
        """Arms given at random in these shares, or else the best single arm."""
        held_out, prices = self.held_out, self.prices
        arm, share, values = held_out.best_constant(prices)
        best = single_arm(arm, share, len(prices.costs))
        if shares is None or np.allclose(shares, best, rtol=0, atol=1 / LOTS):
            shares = best
        else:
            values = shares @ held_out.rewards(prices)
        costs = shares @ (prices.costs * held_out.allowed)
        return self.valuation(
            values,
            level,
            instability=0.0,
            given=shares[:, None] * held_out.allowed,
            shares=shares,
            spent=float(np.average(costs, weights=held_out.rows.weights)),
        )

    def valuation(self, values: Array, level: float, instability: float, **rest: Any) -> Valuation:
        mean, (arm, share, constant) = self.held_out.mean, self.held_out.best_constant(self.prices)
        gain = mean(values - constant)
        allowance = gain.error * np.sqrt(instability)
        return Valuation(
            policy=replace(mean(values), bias_allowance=allowance).line("value", "policy", level),
            best_constant=mean(constant).line("value", "best_constant", level),
            gain=replace(gain, bias_allowance=allowance).one_sided("value", "gain", level),
            constant_arm=arm,
            constant_share=share,
            values=values,
            instability=instability,
            **rest,
        )
