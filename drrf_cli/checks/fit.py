"""All the checks that follow a fit."""

import numpy as np

from drrf_cli.checks.diagnostics import diagnose, warn_of_overlap, warn_of_piles
from drrf_cli.design.design import Design
from drrf_cli.estimator.auto.representer import first_guess
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import SecondStage, Task
from drrf_cli.estimator.treatment_model import unconditional
from drrf_cli.findings import Findings, counted
from drrf_cli.model.model import Diagnostic


def warn_of_forest(stage: SecondStage, findings: Findings) -> None:
    forest = stage.effect.forest
    honest = forest.honest_sizes
    if np.mean(honest == 1) > 0.5 and not (
        len(forest.term.columns) or forest.steps or forest.shared
    ):
        findings.warn(
            f"{np.sum(honest == 1):,} of {honest.size:,} trees did not split, so all rows get "
            "nearly the same effect. Use targets with commoner values, or a smaller --min-leaf."
        )


def check_fit(
    design: Design, task: Task, scores: Scores, stages: list[SecondStage], findings: Findings
) -> list[Diagnostic]:
    sample, schema = design.sample, design.schema
    unweighted = [first_guess(sample, unconditional(sample), m).fitted[0] for m in task.moments]
    diagnostics = diagnose(sample, design.covariates, scores, unweighted)
    for message in scores.warnings:
        findings.warn(message)
    warn_of_overlap(schema, diagnostics, len(sample), findings)
    warn_of_piles(schema, sample, scores, findings)
    for stage in stages:
        warn_of_forest(stage, findings)
    if task.cross.failures:
        findings.warn(
            f"{counted(task.cross.failures, 'lasso')} did not converge. Leave out controls that "
            "nearly repeat others, with --exclude."
        )
    return diagnostics
