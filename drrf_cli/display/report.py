"""One page for a colleague: the answer, then curves, the rule, the sensitivity and the details."""

from typing import Any

from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.heterogeneity import varies
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.sensitivity import find_sensitivity
from drrf_cli.analysis.summary import summarise
from drrf_cli.design.schema import Schema
from drrf_cli.display import sentences
from drrf_cli.display.chapters import (
    LEVEL,
    Finding,
    chapter,
    curves_html,
    details_html,
    policy_part,
    sensitivity_html,
    study,
)
from drrf_cli.display.page import box, page, table, tag
from drrf_cli.display.wording import question_facts
from drrf_cli.findings import WARNING, Findings, InputError
from drrf_cli.model.model import Model
from drrf_cli.model.results import mean_abs_shap

RULE_DEPTH = 2  # The deepest that is exact, and that is read at a glance.
EXPLAINED_ROWS = 2000  # Enough to rank the targets.


def opening(schema: Schema, found: list[Finding], decision: list[str], warnings: list[str]) -> str:
    """With several arms, what they have in common is said once."""
    fragility = [each.sensitivity for each in found if each.sensitivity]
    if len(found) == 1:
        texts = [" ".join(found[0].answer), *map(sentences.sensitivity_sentence, fragility)]
        parts = [tag("h3", found[0].title)]
    else:
        flat = not any(each.drivers for each in found)
        texts = ["No clear sign that the effect varies, for any arm."] * flat
        texts += [f"{each.title}. {' '.join(each.answer[flat:])}" for each in found]
        texts += [sentences.joint_sensitivity_sentence(schema, fragility)] if fragility else []
        parts = [tag("h3", "The arms compared")]
    texts.insert(len(texts) - bool(fragility), " ".join(decision))
    parts += [tag("p", text) for text in texts if text]
    parts += [tag("p", f"Warning: {message}", "warning") for message in warnings]
    return box("section", "answer", parts)


def build_report(
    models: list[Model], model: Model, findings: Findings, stakes: dict[str, Any], jobs: int | None
) -> str:
    schema, record, policy = model.schema, model.record, None
    if not (reason := refusal("policy", model)):
        policy = Policy(model, findings, **stakes, depth=RULE_DEPTH, jobs=jobs)
    elif any(x is not None and x is not False for x in stakes.values()):
        raise InputError(reason)
    summary = summarise(model, None, LEVEL, findings, jobs)
    # A doubt about the sensitivity alone goes on the page, and does not fail --strict.
    doubts = Findings(f for f in findings if f.level == WARNING)
    fragility = (
        [] if refusal("sensitivity", model) else find_sensitivity(model, doubts, level=LEVEL)
    )
    targets = model.training.targets[:, :: 1 + len(model.training.rows) // EXPLAINED_ROWS]
    importance = mean_abs_shap(model, [model.explain(targets, jobs)])
    found = [
        study(model, c, lines, importance[:, c], fragility[c] if fragility else None)
        for c, lines in enumerate(summary)
    ]

    body = chapter("For whom it works", found, [curves_html(model, each) for each in found])
    decision, whom = policy_part(policy, any(map(varies, summary))) if policy else ([], [])
    body += whom
    if fragility:
        body += chapter("How fragile it is", found, [*map(sensitivity_html, fragility)])
    parts = [
        opening(schema, found, decision, doubts.warnings),
        tag("p", model.estimand.assumptions(schema), "aside"),
        *body,
        *(part for each in found for part in details_html(each, model)),
        tag("h2", "The question, and how it was answered"),
        table([], [list(fact) for fact in question_facts(model)], "facts"),
        *(
            tag("p", notice, "aside")
            for notice in (*Findings(record.findings).notices, *doubts.notices)
        ),
        tag("p", f"Fitted by drrf {record.version}.", "aside"),
    ]
    return page(f"How {schema.treatment} affects {schema.outcome}", parts)
