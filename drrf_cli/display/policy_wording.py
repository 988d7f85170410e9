"""A policy's objective and its value in words, and its briefing."""

import math
from dataclasses import replace

import numpy as np

from drrf_cli.analysis.policy.objective import Amount, PolicyObjective
from drrf_cli.analysis.policy.policy import Change, Policy, is_clear_gain
from drrf_cli.analysis.policy.valuation import Valuation
from drrf_cli.columns.schema import Schema
from drrf_cli.display.briefing import Section, estimates, in_short
from drrf_cli.inference.estimate import Line, with_interval
from drrf_cli.wording import percent

BLIND = "These data cannot say whom to treat: hardly any rows could be compared."


def scaled(line: Line, factor: float) -> Line:
    low, high = np.sort([factor * line.ci_lower, factor * line.ci_upper])
    error = abs(factor) * line.std_error
    return Line(line.section, line.term, factor * line.estimate, error, low, high, line.p_value)


def gain_or_loss(line: Line, rows: int, level: float) -> str:
    verb, sign = ("lose", -1) if line.estimate < 0 else ("gain", 1)
    return f"{verb} {with_interval(scaled(line, sign * rows), level)}"


def arm_name(schema: Schema, arm: int) -> str:
    return f"{schema.treatment} = {schema.arms[arm]}"


def amount_name(amount: Amount) -> str:
    return f"the row's {amount}" if isinstance(amount, str) else f"{amount:,.10g}"


def cost_clause(objective: PolicyObjective) -> str:
    if objective.counts_rows and objective.budget is not None:
        return f"at most {percent(min(objective.budget, 1))} of rows can be treated"
    costs = dict.fromkeys(objective.costs[1:])
    numbers = sorted(cost for cost in costs if not isinstance(cost, str))
    span = " to ".join(dict.fromkeys(map(amount_name, numbers[:1] + numbers[-1:])))
    names = [span] * bool(span) + [amount_name(cost) for cost in costs if isinstance(cost, str)]
    clause = f"treatment costs {' or '.join(names) if any(costs) else 'nothing'}"
    if objective.budget is None:
        return clause
    return f"{clause}, within a budget of {amount_name(objective.budget)} a row"


def objective_clause(schema: Schema, objective: PolicyObjective) -> str:
    aim = f"a {'lower' if objective.minimize else 'higher'} value of {schema.outcome} is better"
    if objective.value is not None:
        unit = "unit less" if objective.minimize else "unit"
        aim = f"each {unit} of {schema.outcome} is worth {amount_name(objective.value)}"
    return f"{aim} and {cost_clause(objective)}"


def random_share(schema: Schema, arm: int, share: float) -> str:
    whom = "everyone" if share == 1 else f"a random {percent(share)}"
    return f"{arm_name(schema, arm)} to {whom}"


def constant_name(schema: Schema, valued: Valuation) -> str:
    return f"giving {random_share(schema, valued.constant_arm, valued.constant_share)}"


def lottery_name(schema: Schema, valued: Valuation) -> str:
    """Put in words a policy that looks at no target."""
    arms = (1 + np.flatnonzero(valued.shares[1:])).tolist() or [0]
    return " and ".join(random_share(schema, arm, valued.shares[arm]) for arm in arms)


def rule_words(schema: Schema, rule: Valuation) -> str:
    where: dict[int, list[str]] = {}
    for leaf in rule.leaves:
        where.setdefault(leaf.arm, []).append(f"where {leaf.condition}")
    given = (f"{arm_name(schema, a)} {', or '.join(places)}" for a, places in where.items() if a)
    return "; and ".join(given)


def against(schema: Schema) -> str:
    return f"giving {arm_name(schema, 0)} to everyone"


def nearest_miss(policy: Policy, level: float) -> tuple[str, Valuation]:
    """Name and value the best arm but the baseline, given to everyone."""
    held_out, schema = policy.held_out, policy.model.schema
    totals = held_out.rewards(policy.prices)[1:] @ held_out.rows.weights
    arm = 1 + int(np.argmax(np.where(held_out.credited[1:].any(axis=1), totals, -np.inf)))
    valued = policy.value_untargeted(level, 1.0 * (np.arange(len(schema.arms)) == arm))
    return random_share(schema, arm, 1), valued


def untargeted_sentence(policy: Policy, valued: Valuation, level: float) -> str:
    schema = policy.model.schema
    start = f"If {objective_clause(schema, policy.objective)}, give {lottery_name(schema, valued)}."
    if valued.shares[0] == 1:
        name, other = nearest_miss(policy, level)
        return f"{start} Giving {name} would {gain_or_loss(other.policy, 1, level)} a row."
    doubt = "" if is_clear_gain(valued, level) else ", which may be chance"
    gain = with_interval(valued.policy, level)
    return f"{start} That gains {gain} a row over {against(schema)}{doubt}."


def policy_sentence(policy: Policy, valued: Valuation, level: float) -> str:
    schema, how = policy.model.schema, "a simple rule" if valued.leaves else "targeting"
    if policy.is_blind:
        return BLIND
    if not schema.targets:
        return untargeted_sentence(policy, valued, level)
    start = f"If {objective_clause(schema, policy.objective)}, {how}"
    gain, constant = with_interval(valued.gain, level), constant_name(schema, valued)
    if valued.gain_is_clear:
        return f"{start} gains {gain} a row over {constant}."
    if valued.gain.estimate == 0:
        return f"{start} does no better than {constant}."
    return f"{start} shows no clear gain over {constant}: {gain} a row."


def change_sentence(change: Change, level: float) -> str:
    falls = change.line.estimate < 0
    line = scaled(change.line, -1 if falls else 1)
    size = with_interval(line, level) + " a row" * change.adds_up
    return f"It also {'lowers' if falls else 'raises'} {line.term} by {size}."


def policy_remarks(
    policy: Policy, valued: Valuation, others: list[Change], level: float
) -> list[str]:
    remarks = [policy_sentence(policy, valued, level)]
    remarks += [change_sentence(change, level) for change in others if change.is_clear]
    if depth := valued.enough_depth:
        remarks.append(
            f"On held-out rows, --depth {depth} does as well, so the deeper splits may be noise."
        )
    return remarks


def gain_units(schema: Schema, objective: PolicyObjective) -> str:
    units = "in money"
    if objective.value is None:
        units = f"as a fall in {schema.outcome}" if objective.minimize else f"in {schema.outcome}"
    return units + ", net of cost" * any(objective.costs)


def value_section(policy: Policy, valued: Valuation, level: float) -> Section:
    """Tabulate the values, and test only their difference: where the baseline is best, that is the
    policy's value again."""
    schema = policy.model.schema
    names = {
        "policy": "the rule" if valued.leaves else "targeting by the forest",
        "best_constant": constant_name(schema, valued),
        "gain": "the difference",
    }
    untested = [replace(x, p_value=math.nan) for x in (valued.policy, valued.best_constant)]
    section = estimates("Held-out value", [*untested, valued.gain], level, names)
    if not schema.targets:
        names["policy"] = f"giving {lottery_name(schema, valued)}"
        section = estimates("Value", [valued.policy], level, names)
    section.notes = [f"Per row, {gain_units(schema, policy.objective)}, against {against(schema)}."]
    return section


def rule_section(schema: Schema, valued: Valuation) -> Section:
    rows = [[leaf.condition, schema.arms[leaf.arm], percent(leaf.share)] for leaf in valued.leaves]
    section = Section("The rule", ["where", f"give {schema.treatment}", "rows"], rows)
    if len(rows) > 1 and not valued.gain_is_clear:
        constant = constant_name(schema, valued)
        section.notes.append(f"Its gain over {constant} is not clear, so its splits may be noise.")
    return section


def brief_policy(
    policy: Policy, valued: Valuation, others: list[Change], level: float
) -> list[Section]:
    schema = policy.model.schema
    shares = [[arm, percent(share)] for arm, share in zip(schema.arms, valued.shares, strict=True)]
    sections = [
        rule_section(schema, valued),
        value_section(policy, valued, level),
        estimates("Change in the other outcomes' means", [x.line for x in others], level),
        Section("Who gets what", [schema.treatment, "rows"], shares),
    ]
    remarks = policy_remarks(policy, valued, others, level)
    return [in_short(remarks), *(section for section in sections if section.rows)]
