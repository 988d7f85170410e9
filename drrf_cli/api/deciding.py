"""Policies and the report, which are about one outcome."""

from typing import Any

from drrf_cli.analysis.applicability import check_level
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.api.analysis import Analysis
from drrf_cli.api.answers import Answer, drawn, note_first_only
from drrf_cli.display.decisions import brief_policy
from drrf_cli.display.sentences import depth_sentence, policy_sentence


def choose_policy(analysis: Analysis, level: float, **stakes: Any) -> Policy:
    check_level(level)
    if analysis.models[1:]:
        note_first_only("The policy", analysis.model.schema.outcome, analysis.findings)
    return Policy(analysis.model, analysis.findings, **stakes, jobs=analysis.runtime.jobs)


def value_policy(policy: Policy, level: float) -> Answer:
    schema, stakes, found = policy.model.schema, policy.stakes, policy.value(level)
    remarks = [policy_sentence(schema, stakes, found, level)]
    remarks += [depth_sentence(found.enough_depth)] if found.enough_depth else []
    briefing = (f"Whom to give {schema.treatment}", brief_policy(schema, stakes, found, level))
    plot = drawn("decision_plots", "plot_policy", policy, found, level=level)
    return Answer(found.table(schema), [briefing], plot, remarks)


def write_report(analysis: Analysis, **stakes: Any) -> bytes:
    from drrf_cli.display.report import build_report

    page = build_report(analysis.model, analysis.findings, **stakes, jobs=analysis.runtime.jobs)
    return page.encode()
