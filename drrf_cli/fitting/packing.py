"""What a model keeps of a fit, in the user's units."""

import numpy as np

from drrf_cli import __version__
from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.group_evidence import is_nested
from drrf_cli.estimands.scored import Scored
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import SecondStage
from drrf_cli.findings import Findings
from drrf_cli.fitting.request import Request
from drrf_cli.model.model import Diagnostic, Record, Training


def independent_counts(design: Design) -> Array | None:
    """The counts, if their copies are independent, so that errors can be the expanded file's."""
    sample = design.sample
    if sample.counts is None or design.schema.cluster:
        return None
    whole = any(is_nested(groups, sample.clusters) for groups in sample.fixed_effects)
    return None if whole else sample.counts[None]


def pack_training(design: Design, scored: Scored, stages: list[SecondStage]) -> Training:
    scores, unit, quotient = scored.scores, scored.moments.unit, scored.quotient
    sample, index = design.sample, scores.index
    uncompared = scored.uncompared[:, index].astype(np.uint8)
    absent, counts = np.empty((0, len(index))), independent_counts(design)
    unknown = [np.full(len(index), np.nan)] * len(scores.plug_in)
    return Training(
        rows=design.rows[index],
        clusters=np.unique(sample.clusters[index], return_inverse=True)[1],
        weights=sample.weights[index],
        counts=absent if counts is None else counts[:, index],
        treatment=design.roles.get("taken", design.roles["treatment"])[index],
        targets=design.targets[:, index],
        plug_in=scored.plug_in,
        representer=scores.representer * unit,
        residual=scored.residual,
        treated_representer=scores.treated_representer,
        applied=scores.applied * unit**2,
        uncompared=uncompared if uncompared.any() else uncompared[:0],
        baseline=absent if scored.baseline is None else scored.baseline,
        numerator=quotient.numerator if quotient else absent,
        denominator=quotient.denominator if quotient else absent,
        reach=quotient.reach if quotient else absent,
        effect=np.array([stage.out_of_bag for stage in stages] or unknown),
        std_error=np.array([stage.out_of_bag_error for stage in stages] or unknown),
    )


def pack_record(
    design: Design,
    request: Request,
    scores: Scores,
    stages: list[SecondStage],
    diagnostics: list[Diagnostic],
    findings: Findings,
) -> Record:
    forest_choices = {
        key: "; ".join(dict.fromkeys(stage.choices[key] for stage in stages))
        for key in stages[0].choices
    }
    return Record(
        version=__version__,
        method=request.method,
        seed=request.seed,
        trees=request.trees,
        min_leaf=request.min_leaf,
        rows_used=int(np.sum(design.roles.get("counts", len(design.sample)))),
        choices=scores.choices | forest_choices,
        notices=list(findings.notices),
        warnings=list(findings.warnings),
        diagnostics=diagnostics,
    )
