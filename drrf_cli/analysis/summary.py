"""All that `summary` reports, from the stored scores alone."""

from drrf_cli.analysis.applicability import admit
from drrf_cli.analysis.arms import arm_lines
from drrf_cli.analysis.groups import chosen_targets, group_lines, projection_lines
from drrf_cli.analysis.heterogeneity import calibration_lines, heterogeneity_lines
from drrf_cli.findings import Findings
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, Score
from drrf_cli.model.model import Model
from drrf_cli.specification import Columns
from drrf_cli.workers.threads import Workers, one_thread_each


def overlap_lines(average: Score, level: float) -> list[Line]:
    """Where a region lacks an arm, the average over the other rows, which extrapolates nothing."""
    if not average.is_partial:
        return []
    return [average.measured().estimate().line("overlap", "ate", level)]


def summarise(
    model: Model,
    by: Columns,
    level: float,
    findings: Findings,
    jobs: int | None,
    adjusted: list[list[Line]] | None = None,
) -> list[list[Line]]:
    """The lines of each contrast. Those of `adjusted` depend on the other outcomes too."""
    targets, summary = chosen_targets(model.schema, by), []
    admit("summary", model)
    with one_thread_each():
        for contrast, scores in enumerate(model.training.totals):
            lines = model.estimand.lines(scores, level)
            lines += arm_lines(model, contrast, level)
            lines += adjusted[contrast] if adjusted else []
            lines += overlap_lines(scores[ATE], level)
            for target in targets:
                lines += group_lines(model, target, contrast, level, findings)
            if model.schema.targets:
                lines += projection_lines(model, contrast, level, findings)
                lines += calibration_lines(model.training, contrast, level)
                lines += heterogeneity_lines(model, contrast, level, Workers(jobs))
            stored = (d for d in model.record.diagnostics if d.contrast == contrast)
            summary.append(lines + [Line(d.section, d.term, d.value) for d in stored])
    return summary
