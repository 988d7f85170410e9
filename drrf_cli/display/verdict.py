"""The report's decision, in a manager's units: whom to treat, and the gain in all."""

import math
from dataclasses import dataclass, replace

import numpy as np

from drrf_cli.analysis.policy.policy import (
    SPENT_SHARE,
    Change,
    Policy,
    Recommendation,
    Targeted,
    changes,
    is_clear_gain,
)
from drrf_cli.analysis.policy.valuation import Valuation
from drrf_cli.columns.schema import Schema
from drrf_cli.display import policy_wording as words
from drrf_cli.display.briefing import Section
from drrf_cli.display.decision_plots import draw_gain
from drrf_cli.display.page import box, figure_tile, panel, section_html, table, tag
from drrf_cli.display.readout import LEVEL
from drrf_cli.findings import WARNING
from drrf_cli.inference.estimate import Line, with_interval
from drrf_cli.model.model import Model
from drrf_cli.wording import percent, rounded

THOUSAND, EACH = 1000, "per 1,000 rows"
INTERVAL = f"{LEVEL:.0%} interval"
NO_GAIN = "there is no clear gain from treating"
EXAMPLE_BUDGET = 0.25  # A share of the rows, for a report that was given no costs.


def limits(line: Line) -> str:
    return (
        "" if math.isnan(line.ci_lower) else f"{rounded(line.ci_lower)} to {rounded(line.ci_upper)}"
    )


def per_thousand(line: Line) -> str:
    return f"{with_interval(words.scaled(line, THOUSAND), LEVEL)} {EACH}"


def change_cells(change: Change, model: Model) -> list[str]:
    line = words.scaled(change.line, THOUSAND if change.adds_up else 1)
    own = {x.term: x.estimate for x in model.estimand.lines(model.training.totals[0], LEVEL)}
    has_lift = not math.isnan(own.get("lift", math.nan) + line.estimate)
    return [
        line.term + " (the ratio itself)" * (not change.adds_up),
        "not known"
        if math.isnan(line.estimate)
        else "+" * (line.estimate > 0) + rounded(line.estimate),
        limits(line),
        f"{change.line.estimate / own['baseline_mean']:+z.1%}" if has_lift else "",
    ]


@dataclass
class Verdict:
    policy: Policy
    found: Recommendation
    models: list[Model]
    effect_varies: bool

    @property
    def schema(self) -> Schema:
        return self.policy.model.schema

    @property
    def shown_rule(self) -> Valuation | None:
        """With no sign of variation or of a gain, a rule's splits would be noise."""
        tried = self.found.targeted
        is_sound = self.effect_varies or self.found.is_targeted
        return tried.rule if tried and tried.rule.leaves[1:] and is_sound else None

    def treated(self, found: Valuation) -> float:
        """Their share. Even one arm for all is withheld where it could not be compared."""
        if found is not self.found.untargeted:
            return float(1 - found.shares[0])
        return float(
            np.average(found.given[1:].sum(axis=0), weights=self.policy.held_out.rows.weights)
        )

    def action(self) -> str:
        best, schema = self.found.best, self.schema
        if not self.found.is_targeted:
            is_withheld = not self.policy.held_out.allowed[best.shares > 0].all()
            return (
                words.lottery_name(schema, best)
                + ", except where it could not be compared" * is_withheld
            )
        if best.leaves:
            return words.rule_words(schema, best)
        arms = (1 + np.flatnonzero(best.shares[1:])).tolist() or [1]
        each = (f"{words.arm_name(schema, a)} to {percent(best.shares[a])} of rows" for a in arms)
        objective = self.policy.objective
        whom = "more than it costs" if any(objective.costs) else "by it"
        if objective.budget is not None and best.spent > SPENT_SHARE * objective.budget:
            whom = "most" if objective.counts_rows else "most for their cost"
        return f"{', and '.join(each)}: those predicted to gain {whom}"

    def tiles(self) -> str:
        best, objective, rows = (
            self.found.best,
            self.policy.objective,
            self.policy.model.record.rows_used,
        )
        share, gain = self.treated(best), "net gain" if any(objective.costs) else "gain"
        note = f"{share * rows:,.0f} of {rows:,}"
        if any(objective.costs):
            note += f", at a cost of {rounded(best.spent * rows)}"
        tiles = [figure_tile(percent(share), "of rows are treated", note)]
        for count, name in ((rows, "in all"), (THOUSAND, EACH)):
            line = words.scaled(best.policy, count)
            interval = f"{INTERVAL} {limits(line)}" if limits(line) else ""
            tiles.append(figure_tile(rounded(line.estimate), f"{gain} {name}", interval))
        return box("div", "tiles", tiles)

    def headline(self) -> list[str]:
        if self.policy.is_blind:
            return [tag("p", words.BLIND, "verdict")]
        best, schema, objective = self.found.best, self.schema, self.policy.objective
        terms = f"This supposes that {words.objective_clause(schema, objective)}. Gains are "
        terms += f"{words.gain_units(schema, objective)}, against {words.against(schema)}."
        if best.shares[0] == 1:
            name, other = words.nearest_miss(self.policy, LEVEL)
            is_sure = other.policy.ci_upper < 0 or objective.budget == 0
            verdict = "treat nobody" if is_sure else NO_GAIN
            result = words.gain_or_loss(other.policy, THOUSAND, LEVEL)
            parts = [tag("p", f"Giving {name} would {result} {EACH}.")]
        elif self.found.is_targeted or is_clear_gain(best, LEVEL):
            verdict, parts = f"give {self.action()}", [self.tiles()]
        else:
            verdict = NO_GAIN
            guess = f"The best guess is to give {self.action()}, but its gain may be chance."
            parts = [tag("p", guess), self.tiles()]
        is_doubted = any(x.level == WARNING for x in self.policy.model.record.findings)
        verdict = "subject to the warning below, " * is_doubted + verdict
        verdict = f"{verdict[0].upper()}{verdict[1:]}."
        return [tag("p", verdict, "verdict"), *parts, tag("p", terms, "aside")]

    def comparison(self, tried: Targeted) -> list[str]:
        """What targeting adds to one arm for all, and what the simple rule gives up."""
        best, constant = self.found.best, words.constant_name(self.schema, self.found.untargeted)
        gain = (best if self.found.is_targeted else tried.forest).gain
        said = []
        if not gain.ci_lower > 0:
            amount = f": {per_thousand(gain)}" * (gain.estimate != 0)
            said.append(f"Choosing by the targets shows no clear gain over {constant}{amount}.")
        elif best.constant_arm:  # Otherwise that is the gain above.
            said.append(f"Choosing by the targets gains {per_thousand(gain)} over {constant}.")
        if self.found.is_targeted and best is not tried.rule:
            said.append(self.rule_sentence(tried))
        elif self.effect_varies and not (
            self.found.is_targeted or any(self.policy.objective.spending)
        ):
            said.append(self.budget_sentence())
        return said

    def rule_sentence(self, tried: Targeted) -> str:
        if not self.shown_rule:
            return "No simple rule was found that stands in for it."
        rule = f"A simple rule is to give {words.rule_words(self.schema, tried.rule)}."
        rule += f" It treats {percent(1 - tried.rule.shares[0])} of rows, and"
        if tried.given_up.estimate <= 0:
            return f"{rule} does as well on held-out rows."
        doubt = "" if tried.given_up.ci_lower > 0 else ", which may be chance"
        return f"{rule} gives up {per_thousand(tried.given_up)}{doubt}."

    def budget_sentence(self) -> str:
        """What is free and helps all should go to all. Targeting then pays only under a limit."""
        objective = replace(self.policy.objective, counts_rows=True, budget=EXAMPLE_BUDGET)
        found = self.policy.varied(None, objective).value(LEVEL)
        if not found.gain_is_clear:
            return ""
        return (
            f"If only {percent(EXAMPLE_BUDGET)} could be treated, it would gain "
            f"{per_thousand(found.gain)} over {words.constant_name(self.schema, found)}."
        )

    def outcomes(self) -> list[str]:
        """A guardrail's direction is not known, so every clear change is pointed out."""
        model, best = self.policy.model, self.found.best
        found = changes(self.models, model, best, LEVEL)
        moved = [
            f"{'raises' if change.line.estimate > 0 else 'lowers'} {change.line.term}"
            for change, own in zip(found, self.models, strict=True)
            if change.is_clear and own is not model
        ]
        remark = tag("p", "No other outcome clearly changes, but see how wide each interval is.")
        if moved:
            remark = tag(
                "p", f"It also {', and '.join(moved)}. The gain does not count that.", "side"
            )
        rows = list(map(change_cells, found, self.models))
        return [remark, table(["outcome", f"change {EACH}", INTERVAL, "lift"], rows)]

    def consequences(self) -> list[str]:
        if self.policy.is_blind:
            return []
        said = self.comparison(self.found.targeted) if self.found.targeted else []
        parts = [tag("p", " ".join(said).strip())] if said else []
        return parts + (
            self.outcomes() if self.models[1:] and self.found.best.shares[0] < 1 else []
        )

    def chapter(self) -> list[str]:
        tried, rule, schema = self.found.targeted, self.shown_rule, self.schema
        if not tried or self.policy.is_blind:
            return []
        options = {"targeting by the forest": tried.forest}
        options |= {"the simple rule": rule} if rule else {}
        options[words.constant_name(schema, self.found.untargeted)] = self.found.untargeted
        rows = []
        for name, found in options.items():
            line = words.scaled(found.policy, THOUSAND)
            rows.append([name, percent(self.treated(found)), rounded(line.estimate), limits(line)])
        note = (
            "Each policy is valued on rows that it was not learned from. To list whom it treats, "
            "run drrf policy MODEL DATA with this report's options"
        )
        note += f", and --depth {tried.depth} for the rule." if rule else "."
        header = ["", "treats", f"gain {EACH}", INTERVAL]
        parts = [section_html(Section("The policies compared", header, rows, [note]))]
        if rule:
            parts.append(section_html(words.rule_section(schema, rule)))
        if self.effect_varies or self.found.is_targeted:
            shown = self.found.best if self.found.is_targeted else tried.forest
            picture = panel(
                "Gain against budget", draw_gain, self.policy, shown, self.policy.gain_curve(LEVEL)
            )
            parts.append(box("div", "panels", [picture]))
        else:
            parts.append(
                tag("p", "No rule is shown: with no clear variation, its splits would be noise.")
            )
        return [tag("h2", "Whom to treat"), *parts]
