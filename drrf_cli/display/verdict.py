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
from drrf_cli.display.briefing import Section, interval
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


def per_thousand(line: Line) -> str:
    return f"{with_interval(words.scaled(line, THOUSAND), LEVEL)} {EACH}"


def change_cells(change: Change, model: Model) -> list[str]:
    line = words.scaled(change.line, THOUSAND if change.adds_up else 1)
    averages = {x.term: x.estimate for x in model.estimand.lines(model.training.totals[0], LEVEL)}
    has_lift = not math.isnan(averages.get("lift", math.nan) + line.estimate)
    signed = "+" * (line.estimate > 0) + rounded(line.estimate)
    return [
        line.term + " (the ratio itself)" * (not change.adds_up),
        signed or "not known",
        interval(line, rounded),
        f"{change.line.estimate / averages['baseline_mean']:+z.1%}" if has_lift else "",
    ]


@dataclass
class Verdict:
    policy: Policy
    advice: Recommendation
    models: list[Model]
    effect_varies: bool

    @property
    def schema(self) -> Schema:
        return self.policy.model.schema

    @property
    def shown_rule(self) -> Valuation | None:
        """Return the rule, unless no variation and no gain are found: it would then be noise."""
        tried = self.advice.targeted
        is_sound = self.effect_varies or self.advice.is_targeted
        return tried.rule if tried and tried.rule.leaves[1:] and is_sound else None

    def treated(self, valued: Valuation) -> float:
        """Return the share treated. Even one arm for all is withheld where it was not compared."""
        if valued is not self.advice.untargeted:
            return float(1 - valued.shares[0])
        weights = self.policy.held_out.rows.weights
        return float(np.average(valued.given[1:].sum(axis=0), weights=weights))

    def action(self) -> str:
        best, schema = self.advice.best, self.schema
        if not self.advice.is_targeted:
            is_withheld = not self.policy.held_out.allowed[best.shares > 0].all()
            proviso = ", except where it could not be compared" * is_withheld
            return words.lottery_name(schema, best) + proviso
        if best.leaves:
            return words.rule_words(schema, best)
        arms = (1 + np.flatnonzero(best.shares[1:])).tolist() or [1]
        shares = (f"{words.arm_name(schema, a)} to {percent(best.shares[a])} of rows" for a in arms)
        objective = self.policy.objective
        whom = "more than it costs" if any(objective.costs) else "by it"
        if objective.budget is not None and best.spent > SPENT_SHARE * objective.budget:
            whom = "most" if objective.counts_rows else "most for their cost"
        return f"{', and '.join(shares)}: those predicted to gain {whom}"

    def tiles(self) -> str:
        best, objective = self.advice.best, self.policy.objective
        rows = self.policy.model.record.rows_used
        share, gain = self.treated(best), "net gain" if any(objective.costs) else "gain"
        note = f"{share * rows:,.0f} of {rows:,}"
        if any(objective.costs):
            note += f", at a cost of {rounded(best.spent * rows)}"
        tiles = [figure_tile(percent(share), "of rows are treated", note)]
        for count, name in ((rows, "in all"), (THOUSAND, EACH)):
            line = words.scaled(best.policy, count)
            note = f"{INTERVAL} {limits}" if (limits := interval(line, rounded)) else ""
            tiles.append(figure_tile(rounded(line.estimate), f"{gain} {name}", note))
        return box("div", "tiles", tiles)

    def headline(self) -> list[str]:
        if self.policy.is_blind:
            return [tag("p", words.BLIND, "verdict")]
        best, schema, objective = self.advice.best, self.schema, self.policy.objective
        terms = f"This supposes that {words.objective_clause(schema, objective)}. Gains are "
        terms += f"{words.gain_units(schema, objective)}, against {words.against(schema)}."
        if best.shares[0] == 1:
            name, other = words.nearest_miss(self.policy, LEVEL)
            is_sure = other.policy.ci_upper < 0 or objective.budget == 0
            verdict = "treat nobody" if is_sure else NO_GAIN
            result = words.gain_or_loss(other.policy, THOUSAND, LEVEL)
            parts = [tag("p", f"Giving {name} would {result} {EACH}.")]
        elif self.advice.is_targeted or is_clear_gain(best, LEVEL):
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
        """Say what targeting adds to one arm for all, and what the simple rule gives up."""
        best, constant = self.advice.best, words.constant_name(self.schema, self.advice.untargeted)
        gain = (best if self.advice.is_targeted else tried.forest).gain
        said = []
        if not gain.ci_lower > 0:
            amount = f": {per_thousand(gain)}" * (gain.estimate != 0)
            said.append(f"Choosing by the targets shows no clear gain over {constant}{amount}.")
        elif best.constant_arm:  # Otherwise that is the gain above.
            said.append(f"Choosing by the targets gains {per_thousand(gain)} over {constant}.")
        if self.advice.is_targeted and best is not tried.rule:
            said.append(self.rule_sentence(tried))
        elif self.effect_varies and not (
            self.advice.is_targeted or any(self.policy.objective.spending)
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
        """Say what targeting gains under a limit, since what is free and helps all goes to all."""
        objective = replace(self.policy.objective, counts_rows=True, budget=EXAMPLE_BUDGET)
        valued = self.policy.varied(None, objective).value(LEVEL)
        if not valued.gain_is_clear:
            return ""
        return (
            f"If only {percent(EXAMPLE_BUDGET)} could be treated, it would gain "
            f"{per_thousand(valued.gain)} over {words.constant_name(self.schema, valued)}."
        )

    def outcomes(self) -> list[str]:
        """Point out every clear change in an outcome, since a guardrail's direction is not
        known."""
        model, best = self.policy.model, self.advice.best
        effects = changes(self.models, model, best, LEVEL)
        moved = [
            f"{'raises' if change.line.estimate > 0 else 'lowers'} {change.line.term}"
            for change, other in zip(effects, self.models, strict=True)
            if change.is_clear and other is not model
        ]
        remark = tag("p", "No other outcome clearly changes, but see how wide each interval is.")
        if moved:
            text = f"It also {', and '.join(moved)}. The gain does not count that."
            remark = tag("p", text, "side")
        rows = list(map(change_cells, effects, self.models))
        return [remark, table(["outcome", f"change {EACH}", INTERVAL, "lift"], rows)]

    def consequences(self) -> list[str]:
        if self.policy.is_blind:
            return []
        said = self.comparison(self.advice.targeted) if self.advice.targeted else []
        parts = [tag("p", " ".join(said).strip())] if said else []
        treats_anyone = self.advice.best.shares[0] < 1
        return parts + (self.outcomes() if self.models[1:] and treats_anyone else [])

    def chapter(self) -> list[str]:
        tried, rule, schema = self.advice.targeted, self.shown_rule, self.schema
        if not tried or self.policy.is_blind:
            return []
        options = {"targeting by the forest": tried.forest}
        options |= {"the simple rule": rule} if rule else {}
        options[words.constant_name(schema, self.advice.untargeted)] = self.advice.untargeted
        rows = []
        for name, valued in options.items():
            line = words.scaled(valued.policy, THOUSAND)
            gain = [rounded(line.estimate), interval(line, rounded)]
            rows.append([name, percent(self.treated(valued)), *gain])
        note = (
            "Each policy is valued on rows that it was not learned from. To list whom it treats, "
            "run drrf policy MODEL DATA with this report's options"
        )
        note += f", and --depth {tried.depth} for the rule." if rule else "."
        header = ["", "treats", f"gain {EACH}", INTERVAL]
        parts = [section_html(Section("The policies compared", header, rows, [note]))]
        if rule:
            parts.append(section_html(words.rule_section(schema, rule)))
        if self.effect_varies or self.advice.is_targeted:
            shown = self.advice.best if self.advice.is_targeted else tried.forest
            picture = panel("Gain against budget", draw_gain, self.policy, shown, LEVEL)
            parts.append(box("div", "panels", [picture]))
        else:
            note = "No rule is shown: with no clear variation, its splits would be noise."
            parts.append(tag("p", note))
        return [tag("h2", "Whom to treat"), *parts]
