"""A policy by predicted effects or by a short rule, which to recommend, and its side effects."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pyarrow as pa

from drrf_cli.analysis.applicability import admit, refusal
from drrf_cli.analysis.policy.objective import (
    Amounts,
    PolicyObjective,
    Prices,
    amounts_in_sheet,
    amounts_in_targets,
    check_budget,
    of_arms,
    read_objective,
)
from drrf_cli.analysis.policy.rule import Rule
from drrf_cli.analysis.policy.valuation import (
    HeldOut,
    Valuation,
    allocate,
    cut_to_budget,
    mean_of,
    open_arms,
    single_arm,
)
from drrf_cli.arrays import Array
from drrf_cli.files import arrow
from drrf_cli.files.sheet import Sheet
from drrf_cli.findings import Findings, InputError
from drrf_cli.inference.estimate import Estimate, Line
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

RULE_DEPTH = 2  # The deepest that is exact, and that is read at a glance.


class Policy:
    def __init__(
        self,
        model: Model,
        findings: Findings,
        *,
        depth: int | None = None,
        jobs: int | None = 1,
        **objective: Any,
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
        self.objective = read_objective(model, findings, **objective)
        if (held := len(model.training.rows)) < len(model.training):
            findings.notice(
                "policy_from_sample",
                f"The policy is learned and valued on a random {held:,} of the "
                f"{len(model.training):,} training rows.",
            )
        self.held_out = HeldOut(model, Workers(jobs))

    def prices_at(self, targets: Array, amounts: Amounts | None = None) -> Prices:
        """Price some rows. Without `amounts`, any columns of value and cost must be targets."""
        if amounts is None:
            amounts = amounts_in_targets(self.objective.columns, self.model.schema, targets)
        return self.objective.at(amounts, targets.shape[1])

    @cached_property
    def prices(self) -> Prices:
        """Price the training rows."""
        return self.prices_at(self.model.training.targets)

    @cached_property
    def rule(self) -> Rule | None:
        everyone = np.arange(len(self.model.training.rows))
        return self.held_out.learn_rule(everyone, self.prices, self.depth) if self.depth else None

    @property
    def is_blind(self) -> bool:
        """Tell whether no arm could be compared with the baseline at more than a few rows."""
        credited = self.held_out.credited[1:]
        return not credited.all() and credited.sum(axis=1).max() < LEAST_COMPARED

    def varied(self, depth: int | None, objective: PolicyObjective) -> "Policy":
        """Return another policy that shares this one's folds and their forests."""
        other = copy(self)
        for cached in ("prices", "rule"):
            vars(other).pop(cached, None)
        other.depth, other.objective = depth, objective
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
        if targets is self.model.training.targets:
            effects = self.held_out.fitted
        else:
            effects = self.model.predict(targets, self.jobs)["effect"]
        return np.where(self.allowed(targets), prices.rewards(effects), -np.inf)

    def choose(self, targets: Array, prices: Prices, weights: Array) -> Array:
        check_budget(self.objective, prices, self.findings)
        if self.rule is None:
            return allocate(self.rewards(targets, prices), prices, weights)
        arms = self.rule.assign(targets)
        return np.where(of_arms(self.allowed(targets), arms), arms, 0)

    def assign(self, targets: Array, amounts: Amounts | None = None) -> Array:
        """Return each row's arm, or -1 where no effect is known. A budget holds over these very
        rows, so give them all at once."""
        is_known = self.model.is_answered(targets).any(axis=0)
        return np.where(is_known, self.within_budget(targets, amounts), -1)

    def assign_sheets(self, batches: Iterable[tuple[Sheet, Array]]) -> Array:
        """Assign batches of rows as one, from their targets and their columns of value and cost."""
        names, targets, amounts = self.objective.columns, [], []
        for sheet, encoded in batches:
            targets.append(encoded)
            amounts.append(amounts_in_sheet(names, sheet))
        joined = {name: np.concatenate([batch[name] for batch in amounts]) for name in names}
        return self.assign(np.hstack(targets), joined)

    def within_budget(self, targets: Array, amounts: Amounts | None) -> Array:
        prices, weights = self.prices_at(targets, amounts), np.ones(targets.shape[1])
        arms = self.choose(targets, prices, weights)
        spent = of_arms(prices.spending, arms).sum()
        if prices.budget is None or spent <= (limit := prices.limit(weights)):
            return arms
        kept = cut_to_budget(arms, self.rewards(targets, prices), prices)
        is_chance = spent <= limit * (1 + CHANCE_OVERSPEND)
        tell = self.findings.notice if is_chance else self.findings.report
        tell(
            "over_budget",
            f"On these rows the rule would cost {spent / len(arms):.4g} a row, which is over the "
            f"budget. So the baseline went to {counted(int(np.sum(kept != arms)), 'row')} that "
            "would gain least. Without --depth, the budget is spent to suit the rows.",
        )
        return kept

    def table(self, passed: list[tuple[str, Column]], arms: Array) -> pa.Table:
        """Return the passed-through columns, then each row's arm by its label."""
        # As one answer of one contrast, which renames any input column that has its name.
        table = result_table({}, passed, {"assigned": 1.0 * arms[None]}, self.findings)
        labels = arrow.take(arrow.optional_texts([None, *self.model.schema.arms]), arms + 1)
        return table.set_column(len(passed), "assigned", labels)

    def note_unspent_budget(self, valued: Valuation) -> None:
        spent, budget = valued.spent, self.objective.budget
        if valued.leaves and budget and spent < SPENT_SHARE * budget and valued.gain.estimate < 0:
            self.findings.notice(
                "budget_unspent",
                f"The rule spends {spent:.3g} of the budget of {budget:g}, since a leaf treats all "
                "its rows or none. Without --depth, part of a group can be treated.",
            )

    def enough_depth(self, values: Array) -> int | None:
        """Find a smaller depth that does as well, since the exact tree also splits on noise."""
        for depth in range(1, self.depth or 0):
            loss = self.held_out.mean(values - self.held_out.try_rule(self.prices, depth).values)
            if loss.value <= loss.error:
                return depth
        return None

    def value(self, level: float) -> Valuation:
        held_out, prices, targets = self.held_out, self.prices, self.model.training.targets
        if not self.model.schema.targets:
            return self.value_untargeted(level, self.lottery())
        weights, count = held_out.rows.weights, len(prices.spending)
        arms = self.choose(targets, prices, weights)
        trial = held_out.try_rule(prices, self.depth) if self.depth else held_out.try_forest(prices)
        encodings = self.model.schema.targets
        leaves = self.rule.describe(encodings, targets, weights) if self.rule else []
        valued = self.valuation(
            trial.values,
            level,
            instability=held_out.instability(trial, *held_out.best_constant(prices)[:2]),
            given=1.0 * (trial.arms == np.arange(count)[:, None]),
            shares=np.bincount(arms, weights, count) / weights.sum(),
            spent=float(np.average(of_arms(prices.spending, arms), weights=weights)),
            leaves=leaves,
            enough_depth=self.enough_depth(trial.values) if len(leaves) > 2 else None,
        )
        self.note_unspent_budget(valued)
        return valued

    def lottery(self) -> Array:
        """Return each arm's share, where no target tells rows apart."""
        targets = np.empty((0, LOTS))
        arms = self.choose(targets, self.prices_at(targets), np.ones(LOTS))
        return np.bincount(arms, minlength=len(self.objective.costs)) / LOTS

    def value_untargeted(self, level: float, shares: Array | None = None) -> Valuation:
        """Value giving the arms at random in these shares, or else the best single arm."""
        held_out, prices = self.held_out, self.prices
        arm, share, values = held_out.best_constant(prices)
        best = single_arm(arm, share, len(prices.spending))
        if shares is None or np.allclose(shares, best, rtol=0, atol=1 / LOTS):
            shares = best
        else:
            values = shares @ held_out.rewards(prices)
        costs = shares @ (prices.spending * held_out.allowed)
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


@dataclass
class Targeted:
    forest: Valuation
    rule: Valuation  # The shallowest that does as well as a deeper one.
    depth: int
    given_up: Line  # By the rule, against the forest.


@dataclass
class Recommendation:
    best: Valuation
    untargeted: Valuation
    targeted: Targeted | None  # None without targets.

    @property
    def is_targeted(self) -> bool:
        return self.best is not self.untargeted


def is_clear_gain(valued: Valuation, level: float) -> bool:
    """Tell whether it clearly beats the baseline, given the choice among arms (Bonferroni)."""
    return valued.policy.estimate > 0 and valued.policy.p_value * len(valued.shares[1:]) < 1 - level


def pays(valued: Valuation, untargeted: Valuation, level: float) -> bool:
    """Tell whether it clearly beats one arm for all, or the baseline where that arm does not."""
    alone_gains = is_clear_gain(valued, level) and not is_clear_gain(untargeted, level)
    return valued.gain_is_clear or (valued.gain.estimate > 0 and alone_gains)


def try_targeting(policy: Policy, level: float) -> Targeted:
    forest, rule = (policy.varied(d, policy.objective).value(level) for d in (None, RULE_DEPTH))
    if (depth := rule.enough_depth or RULE_DEPTH) < RULE_DEPTH:
        rule = policy.varied(depth, policy.objective).value(level)
    loss = policy.held_out.mean(forest.values - rule.values)
    allowance = loss.error * np.sqrt(max(forest.instability, rule.instability))
    given_up = replace(loss, bias_allowance=allowance).line("", "", level)
    return Targeted(forest, rule, depth, given_up)


def recommend(policy: Policy, level: float) -> Recommendation:
    """Choose the forest, a simple rule, or one arm for all. The rule goes first only if it is
    clearly better, since to take whichever happened to do better would flatter the gain."""
    if not policy.model.schema.targets:
        valued = policy.value(level)
        return Recommendation(valued, valued, None)
    untargeted, tried = policy.value_untargeted(level), try_targeting(policy, level)
    is_rule_better = tried.given_up.ci_upper < 0
    order = [tried.rule, tried.forest] if is_rule_better else [tried.forest, tried.rule]
    best = next((valued for valued in order if pays(valued, untargeted, level)), untargeted)
    return Recommendation(best, untargeted, tried)


@dataclass
class Change:
    """A policy changes an outcome's mean over all rows, against giving everyone the baseline."""

    line: Line  # Its term is the outcome.
    adds_up: bool  # Whether it has a total over rows, as a ratio has not.

    @property
    def is_clear(self) -> bool:
        return self.line.ci_lower > 0 or self.line.ci_upper < 0


def mean_change(model: Model, given: Array) -> Estimate:
    """Estimate the change from arms × rows of probabilities. A ratio's scores count each row by its
    baseline denominator, so that can move only where all rows are treated alike."""
    training, is_uniform = model.training, not np.ptp(given, axis=1).any()
    scores = [
        training.average(c).linearised(training.average(c).weights)
        if is_uniform
        else training.score(c)
        for c in range(len(given) - 1)
    ]
    values = sum(
        chances * s.numerator * s.compared for chances, s in zip(given[1:], scores, strict=True)
    )
    return mean_of(model, scores[0].of(np.asarray(values)))


def changes(models: list[Model], decided: Model, valued: Valuation, level: float) -> list[Change]:
    """Value what a policy does to each outcome, on the rows that it was not learned from."""
    result = []
    for model in models:
        line = Line("change", model.schema.outcome)
        if np.array_equal(model.training.rows, decided.training.rows):
            targeting = mean_change(model, valued.given - valued.constant_shares[:, None])
            allowance = targeting.error * np.sqrt(valued.instability)
            estimate = replace(mean_change(model, valued.given), bias_allowance=allowance)
            line = estimate.line(line.section, line.term, level)
        result.append(Change(line, not refusal("policy", model)))
    return result
