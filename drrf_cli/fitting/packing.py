"""What a model keeps of a fit, in the user's units."""

import numpy as np

from drrf_cli import __version__
from drrf_cli.design.design import Design
from drrf_cli.estimator.scores import Scores
from drrf_cli.estimator.task import SecondStage
from drrf_cli.findings import Findings
from drrf_cli.fitting.request import Request
from drrf_cli.fitting.scoring import Scored
from drrf_cli.model.model import Diagnostic, Record, Training


def pack_training(scored: Scored, stages: list[SecondStage]) -> Training:
    design, scores, unit = scored.design, scored.scores, scored.moments.unit
    sample, index = design.sample, scores.index
    uncompared = scored.uncompared[:, index].astype(np.uint8)
    dose, outcome_scale = design.dose_scaling, design.outcome_scaling.scale
    unknown = [np.full(len(index), np.nan)] * len(scores.plug_in)
    return Training(
        rows=design.rows[index],
        units=np.unique(sample.units[index], return_inverse=True)[1],
        weights=sample.weights[index],
        treatment=dose.undo(sample.treatment[index]),
        targets=design.targets[:, index],
        plug_in=scores.plug_in * (outcome_scale * unit),
        representer=scores.representer * unit,
        residual=scores.residual * outcome_scale,
        treated_representer=scores.treated_representer,
        applied=scores.applied * unit**2,
        uncompared=uncompared if uncompared.any() else uncompared[:0],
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
        rows_used=len(design.sample),
        choices=scores.choices | forest_choices,
        notices=list(findings.notices),
        warnings=list(findings.warnings),
        diagnostics=diagnostics,
    )
