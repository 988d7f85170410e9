"""Policies and the report, which decide for one outcome and show what that does to the others."""

from typing import Any

import pyarrow as pa

from drrf_cli.analysis.applicability import check_level, refusal
from drrf_cli.analysis.policy.amounts import amounts_in_sheet
from drrf_cli.analysis.policy.policy import Policy
from drrf_cli.analysis.policy.side_effects import changes
from drrf_cli.analysis.tables import joint_table
from drrf_cli.api.analysis import Analysis
from drrf_cli.api.answers import Answer, drawn, note_first_only
from drrf_cli.display.policy_wording import brief_policy, policy_remarks
from drrf_cli.files.reading import read_whole
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import WARNING, Findings, by_outcome
from drrf_cli.inference.estimate import Line
from drrf_cli.model.queries import ModelReader


def choose_policy(analysis: Analysis, level: float, **stakes: Any) -> Policy:
    check_level(level)
    policy = Policy(analysis.model, analysis.findings, **stakes, jobs=analysis.runtime.jobs)
    if analysis.models[1:]:
        note_first_only("The policy", analysis.model.schema.outcome, analysis.findings)
    return policy


def value_policy(analysis: Analysis, policy: Policy, level: float) -> Answer:
    model, found = policy.model, policy.value(level)
    others = changes([m for m in analysis.every_model if m is not model], model, found, level)
    doubts = {
        m.schema.outcome: Findings(
            x for x in m.record.findings if x.level == WARNING and x not in analysis.findings
        )
        for m in analysis.every_model
        if not any(m is own for own in analysis.models)
    }
    analysis.findings.add(by_outcome(doubts))
    schema, arms = model.schema, model.schema.arms
    lines = [
        *(found.policy, found.best_constant, found.gain),
        *(Line("share", arm, share) for arm, share in zip(arms, found.shares, strict=True)),
        *(Line("rule", f"{x.condition} -> {arms[x.arm]}", x.share) for x in found.leaves),
        *(change.line for change in others),
    ]
    return Answer(
        joint_table(schema, lines),
        [(f"Whom to give {schema.treatment}", brief_policy(policy, found, others, level))],
        drawn("decision_plots", "plot_policy", policy, found, level=level),
        policy_remarks(policy, found, others, level),
    )


def assigned_table(policy: Policy, data: Any) -> pa.Table:
    schema, reader = policy.model.schema, ModelReader([policy.model])
    sheet = read_whole(
        data, schema.target_names, Reading(findings=policy.findings, allowed=policy.model.allowed)
    )
    targets = reader.encode(sheet)
    reader.report(policy.findings)
    return policy.table([], policy.assign(targets, amounts_in_sheet(policy.stakes.columns, sheet)))


def write_report(analysis: Analysis, **stakes: Any) -> bytes:
    from drrf_cli.display.report import build_report

    if analysis.models[1:] and not refusal("policy", analysis.model):
        note_first_only("The decision", analysis.model.schema.outcome, analysis.findings)
    models, jobs = analysis.every_model, analysis.runtime.jobs
    return build_report(models, analysis.model, analysis.findings, stakes, jobs).encode()
