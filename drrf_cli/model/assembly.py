"""Putting a model together from the parts of a fit, whether that ran in memory or in shards."""

from hashlib import sha256

import numpy as np

from drrf_cli import __version__
from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.effect.curve import ConstantEffect, Effect
from drrf_cli.effect.second_stage import SecondStage
from drrf_cli.files.sheet import Reading
from drrf_cli.findings import Findings
from drrf_cli.inference.score import Scores
from drrf_cli.inference.training import Diagnostic
from drrf_cli.model.model import Record, Source
from drrf_cli.specification import Runtime, Specification, allowed_by, declared, saved
from drrf_cli.studies.estimand import Estimand

STATED = ("encoding", "delimiter", "decimal", "date_order", "sheet")


def digest_of(design: Design) -> str:
    """Digest the values in use, so that a file's format cannot change a model."""
    digest, sample = sha256(), design.sample
    roles = [design.roles[role] for role in sorted(design.roles)]
    for values in (*roles, *design.targets, *sample.covariates, *sample.fixed_effects):
        digest.update(np.asarray(values + 0, "<f8" if values.itemsize > 4 else "<f4").tobytes())
    return digest.hexdigest()[:16]


def source_of(reading: Reading, runtime: Runtime) -> Source:
    """Record how the data are to be read. Call it before reading fills in what it detects."""
    stated = {name: getattr(reading, name) for name in STATED if getattr(reading, name) is not None}
    given = (name for name, value in vars(runtime).items() if value is not None)
    return Source("", stated, [name for name in given if name not in declared(Runtime)])


def constant_effects(estimand: Estimand, contrasts: list[Scores]) -> list[Effect]:
    """Make the effects of a model with no targets, which are its averages."""
    lines = [estimand.lines(scores, 0.95)[0] for scores in contrasts]
    return [
        ConstantEffect(*np.nan_to_num([x.estimate, x.std_error], posinf=0).tolist()) for x in lines
    ]


def constant_rows(effects: list[Effect]) -> list[Array]:
    """Return such effects and their errors, as `Training.with_effects` takes them."""
    return [np.array(effect.predict_with_error(np.empty((0, 1)))) for effect in effects]


def fit_choices(
    learners: dict[str, str], stages: list[SecondStage], read: int, used: int
) -> dict[str, str]:
    """List what the learners and the second stages chose, and the rows that were read."""
    names = stages[0].choices if stages else ()
    forests = {name: "; ".join(dict.fromkeys(s.choices[name] for s in stages)) for name in names}
    return learners | forests | {"rows read": f"{read:,} ({used:,} used, {read - used:,} left out)"}


def record_of(
    spec: Specification,
    source: Source,
    rows_used: int,
    choices: dict[str, str],
    findings: Findings,
    diagnostics: list[Diagnostic],
) -> Record:
    return Record(
        version=__version__,
        specification=Specification(**saved(spec)),
        rows_used=rows_used,
        choices=choices,
        findings=list(findings.allowing(allowed_by(spec))),
        diagnostics=diagnostics,
        source=source,
    )
