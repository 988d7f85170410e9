"""A policy for a model: by its predicted effects, or by a rule of a few splits."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
import pyarrow as pa

from drrf_cli.aliases import Array
from drrf_cli.analysis.applicability import admit
from drrf_cli.analysis.policy.allocation import allocate, cut_to_budget, open_arms, where_open
from drrf_cli.analysis.policy.rule import Leaf, Rule
from drrf_cli.analysis.policy.stakes import Cost, Stakes, read_stakes
from drrf_cli.analysis.policy.valuation import HeldOut
from drrf_cli.analysis.tables import joint_table
from drrf_cli.design.schema import Schema
from drrf_cli.files import arrow
from drrf_cli.findings import Findings, InputError, counted
from drrf_cli.model.model import Model
from drrf_cli.model.results import Column, result_table
from drrf_cli.scores.estimate import Line
from drrf_cli.workers.threads import Workers

MOST_DEPTH = 3
# A rule may overspend by this share on new rows by chance. Past it, the rows differ in kind.
CHANCE_OVERSPEND = 0.1
SPENT_SHARE = 0.8  # Of a budget. A rule that spends less, and loses by it, is remarked on.


@dataclass
class Valuation:
    policy: Line
    best_constant: Line
    gain: Line
    constant_arm: int
    constant_share: float
    shares: Array
    leaves: list[Leaf]
    enough_depth: int | None  # A smaller depth whose rule does as well on held-out rows.

    @property
    def gain_is_clear(self) -> bool:
        return self.gain.ci_lower > 0

    def table(self, schema: Schema) -> pa.Table:
        arms = schema.arms
        lines = [
            *(self.policy, self.best_constant, self.gain),
            *(Line("share", arm, share) for arm, share in zip(arms, self.shares, strict=True)),
            *(Line("rule", f"{x.condition} -> {arms[x.arm]}", x.share) for x in self.leaves),
        ]
        return joint_table(schema, lines)


class Policy:
    def __init__(
        self,
        model: Model,
        findings: Findings,
        *,
        cost: Cost = None,
        budget: float | None = None,
        depth: int | None = None,
        minimize: bool = False,
        jobs: int | None = 1,
    ) -> None:
        admit("policy", model, findings)
        if depth is not None and not (isinstance(depth, Integral) and 1 <= depth <= MOST_DEPTH):
            raise InputError(
                f"--depth must be from 1 to {MOST_DEPTH}. Leave it out to assign by the forest."
            )
        self.model, self.findings, self.jobs = model, findings, jobs
        self.depth: int | None = depth
        self.stakes = read_stakes(
            model.schema.arms, cost=cost, budget=budget, minimize=minimize, findings=findings
        )
        self.held_out = HeldOut(model, Workers(jobs))

    @cached_property
    def rule(self) -> Rule | None:
        everyone = np.ones(len(self.model.training.rows), bool)
        return self.held_out.learn_rule(everyone, self.stakes, self.depth) if self.depth else None

    def varied(self, depth: int | None, stakes: Stakes) -> "Policy":
        """Another policy that shares this one's folds and their forests."""
        other = copy(self)
        vars(other).pop("rule", None)
        other.depth, other.stakes = depth, stakes
        return other

    def allowed(self, targets: Array) -> Array:
        allowed = open_arms(self.model, targets)
        if not allowed.all():
            self.findings.notice(
                "arm_withheld",
                "No arm is given to a kind of row at which it could not be compared with the "
                "baseline. `drrf predict --overlap` marks those rows.",
            )
        return allowed

    def rewards(self, targets: Array) -> Array:
        effects = self.model.predict(targets, self.jobs)["effect"]
        return np.where(self.allowed(targets), self.stakes.rewards(effects), -np.inf)

    def choose(self, targets: Array, weights: Array) -> Array:
        if self.rule is None:
            return allocate(self.rewards(targets), self.stakes, weights)
        return where_open(self.rule.assign(targets), self.allowed(targets))

    def assign(self, targets: Array) -> Array:
        """Each row's arm. A budget holds over these very rows, so give them all at once."""
        weights = np.ones(targets.shape[1])
        arms = self.choose(targets, weights)
        spent = self.stakes.costs[arms].sum()
        if self.stakes.budget is None or spent <= (limit := self.stakes.limit(weights)):
            return arms
        kept = cut_to_budget(arms, self.rewards(targets), self.stakes)
        tell = (
            self.findings.warn if spent > limit * (1 + CHANCE_OVERSPEND) else self.findings.notice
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
        labels = arrow.take(arrow.texts(self.model.schema.arms), arms)
        return table.set_column(len(passed), "assigned", labels)

    def note_unspent_budget(self, found: Valuation) -> None:
        spent, budget = found.shares @ self.stakes.costs, self.stakes.budget
        if found.leaves and budget and spent < SPENT_SHARE * budget and found.gain.estimate < 0:
            self.findings.notice(
                "budget_unspent",
                f"The rule spends {spent:.3g} of the budget of {budget:g}, since a leaf treats all "
                "its rows or none. Without --depth, part of a group can be treated.",
            )

    def enough_depth(self, values: Array) -> int | None:
        """The exact tree uses every split that helps in the sample, even one that is noise."""
        for depth in range(1, self.depth or 0):
            loss = self.held_out.mean(values - self.held_out.try_rule(self.stakes, depth).values)
            if loss.value <= loss.error:
                return depth
        return None

    def value(self, level: float) -> Valuation:
        training, held_out, stakes = self.model.training, self.held_out, self.stakes
        targets, weights = training.targets, held_out.rows.weights
        arms = self.choose(targets, weights)
        leaves: list[Leaf] = []
        if self.rule and self.depth:
            trial = held_out.try_rule(stakes, self.depth)
            leaves = self.rule.describe(self.model.schema.targets, targets, weights)
        else:
            trial = held_out.try_forest(stakes)
        arm, share, constant = held_out.best_constant(stakes)
        gain = held_out.mean(trial.values - constant)
        bias_allowance = gain.error * np.sqrt(held_out.instability(trial, arm, share))
        found = Valuation(
            policy=replace(held_out.mean(trial.values), bias_allowance=bias_allowance).line(
                "value", "policy", level
            ),
            best_constant=held_out.mean(constant).line("value", "best_constant", level),
            gain=replace(gain, bias_allowance=bias_allowance).one_sided("value", "gain", level),
            constant_arm=arm,
            constant_share=share,
            shares=np.bincount(arms, weights, len(stakes.costs)) / weights.sum(),
            leaves=leaves,
            enough_depth=self.enough_depth(trial.values) if len(leaves) > 2 else None,
        )
        self.note_unspent_budget(found)
        return found
