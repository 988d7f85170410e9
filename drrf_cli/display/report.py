"""One page for a colleague: the decision, the effects, then curves, sensitivity and the details."""

from collections.abc import Callable
from operator import call
from typing import Any

from drrf_cli.analysis.applicability import refusal
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.policy.recommendation import recommend
from drrf_cli.analysis.simultaneous import adjusted_lines
from drrf_cli.display import sentences
from drrf_cli.display.chapters import (
    Study,
    chapter,
    curves_html,
    details_html,
    pictures_html,
    sensitivity_html,
    studies,
)
from drrf_cli.display.facts import learner_facts, question_facts
from drrf_cli.display.page import box, page, table, tag
from drrf_cli.display.readout import LEVEL, readout_table
from drrf_cli.display.verdict import Verdict
from drrf_cli.findings import WARNING, Findings, InputError, by_outcome
from drrf_cli.model.model import Model
from drrf_cli.model.sharing import shared_findings
from drrf_cli.specification import allowed_by
from drrf_cli.wording import listing
from drrf_cli.workers.threads import Workers, one_thread_each

NO_DIRECTION = (
    "Less of this outcome seems to be better. Say which is, with --minimize or --maximize."
)


def effects_html(models: list[Model], found: list[Study]) -> list[str]:
    """`found` is of the leading outcome. With several arms, what they share is said once."""
    schema, title = found[0].model.schema, found[0].title
    fragility = [each.sensitivity for each in found if each.sensitivity]
    if len(found) == 1:
        texts = [" ".join(found[0].answer), *map(sentences.sensitivity_sentence, fragility)]
    else:
        title = f"The effects on {schema.outcome}"
        flat = all(each.is_flat for each in found)
        texts = ["No clear sign that the effect varies, for any arm."] * flat
        texts += [f"{each.title}. {' '.join(each.answer[flat:])}" for each in found]
        texts += [sentences.joint_sensitivity_sentence(schema, fragility)] if fragility else []
    parts = [tag("h2", title), *(tag("p", text) for text in texts)]
    if models[1:]:
        header, rows = readout_table(models)
        if len(found) == 1 and "arm" in header:  # The title names it.
            for row in rows:
                row[header.index("arm")] = ""
        parts += [
            tag("h3", "The average effect on every outcome"),
            table(header, rows, "readout"),
            tag(
                "p",
                "Each interval holds by itself. The details have ones that hold all at once.",
                "aside",
            ),
        ]
    return parts


def facts_html(models: list[Model], model: Model, notices: list[str]) -> list[str]:
    facts = dict(question_facts(model)) | {"outcome": ", ".join(m.schema.outcome for m in models)}
    if "where" in facts:  # A condition may name a row.
        facts["where"] = "only some rows were kept"
    facts |= dict(learner_facts(model))
    return [
        tag("h2", "The question, and how it was answered"),
        table([], [list(fact) for fact in facts.items()], "facts"),
        *(tag("p", notice, "aside") for notice in notices),
        tag("p", f"Fitted by drrf {model.record.version}.", "aside"),
    ]


def side_by_side(model: Model, jobs: int | None, *tasks: Callable[[], Any]) -> list[Any]:
    """For tasks with long stretches that use one core. Only one of them may draw."""
    with one_thread_each():
        return [*Workers(jobs).unless_small(len(model.training)).map("", call, tasks)]


def build_report(
    models: list[Model], model: Model, findings: Findings, stakes: dict[str, Any], jobs: int | None
) -> str:
    """It shows all of `models`, and decides for `model`, which is one of them."""
    schema, no_policy = model.schema, refusal("policy", model)
    has_stakes = any(given is not None and given is not False for given in stakes.values())
    if not (no_policy or has_stakes) and model.estimand.is_harm(schema):
        no_policy = None if "direction_needed" in model.allowed else NO_DIRECTION
    if no_policy and has_stakes:
        raise InputError(no_policy)
    own = {each.schema.outcome: Findings() for each in models}
    # A doubt about the sensitivity alone goes on the page, and does not fail --strict.
    doubts = {each.schema.outcome: shared_findings(each) for each in models}
    policy = None if no_policy else Policy(model, Findings(), **stakes, jobs=jobs)

    def all_studies() -> list[Study]:
        return [
            study
            for each, adjusted in zip(models, adjusted_lines(models, LEVEL), strict=True)
            for study in studies(
                each, adjusted, own[each.schema.outcome], doubts[each.schema.outcome], jobs
            )
        ]

    advice, found = side_by_side(
        model, jobs, lambda: policy and recommend(policy, LEVEL), all_studies
    )
    leading = [each for each in found if each.model is model]
    found = leading + [each for each in found if each.model is not model]
    findings.add(by_outcome(own))
    findings.add(x for x in (policy.findings if policy else []) if x not in own[schema.outcome])
    told = Findings(x for x in (policy.findings if policy else []) if x.level == WARNING)
    told.add(x for x in by_outcome(own) if x.level == WARNING)
    told.add(by_outcome(doubts))

    allowed = allowed_by(model.record.specification)
    warnings = [tag("p", f"Warning: {message}", "warning") for message in told.warnings]
    warnings += [
        tag("p", f"Allowed in the fit: {x.message}", "warning") for x in told if x.code in allowed
    ]
    effects, whom = effects_html(models, leading), list[str]()
    if policy and advice:
        verdict = Verdict(policy, advice, models, any(each.drivers for each in leading))
        headline = verdict.headline()
        consequences, whom = side_by_side(model, jobs, verdict.consequences, verdict.chapter)
        opening = [box("section", "answer", [*headline, *warnings, *consequences]), *effects]
    else:
        opening = [box("section", "answer", [*effects, *warnings])]
    parts = [
        *opening,
        tag("p", model.estimand.assumptions(schema), "aside"),
        *pictures_html(found),
        *whom,
        *chapter("For whom it works", found, [curves_html(x, x.model is not model) for x in found]),
        *chapter("How fragile it is", found, [*map(sensitivity_html, found)]),
        *(part for each in found for part in details_html(each)),
        *facts_html(
            models, model, told.notices + [f"No decision is shown. {no_policy}"] * bool(no_policy)
        ),
    ]
    outcomes = listing((each.schema.outcome for each in models), 4, quoted=False)
    return page(f"How {schema.treatment} affects {outcomes}", parts)
