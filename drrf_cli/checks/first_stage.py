"""Whether an instrument moves the treatment enough for its intervals to hold."""

from drrf_cli.analysis.anderson_rubin import anderson_rubin
from drrf_cli.analysis.inference import ratio
from drrf_cli.design.design import Design
from drrf_cli.estimands.catalogue import estimand_of
from drrf_cli.findings import Findings, number, quote
from drrf_cli.model.model import Training

WEAK_F = 16.4  # Under this, a 5% test can reject one time in ten (Stock and Yogo 2005).


def check_first_stage(design: Design, training: Training, findings: Findings) -> None:
    schema = design.schema
    for columns in estimand_of(schema).first_stage(training).values():
        stage = ratio(*columns, training.weights_of(0) * training.compared(0), training.clusters)
        if stage.value**2 < WEAK_F * stage.error**2:
            findings.warn(
                "weak_instrument",
                f"Weak instrument: {quote(schema.instrument)} moves {quote(schema.treatment)} by "
                f"only {number(stage.value)} (F = {(stage.value / stage.error) ** 2:.1f}), so "
                "effects may be biased and intervals too narrow. Report the 95% Anderson-Rubin "
                f"set for the average, which holds anyway: {anderson_rubin(training, 0.95)}.",
            )
