"""The effect of setting a dose to each of several values, which then act as arms."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design, Traits
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment, read_treatment
from drrf_cli.files.columns import CATEGORY
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.score import ATE, BASELINE, Scores
from drrf_cli.specification import as_text
from drrf_cli.studies.arms import Arms
from drrf_cli.studies.dose.choosing import (
    AUTO,
    auto_labels,
    check_doses,
    typed_labels,
    with_baseline,
)
from drrf_cli.studies.estimand import DoublyRobust
from drrf_cli.studies.scored import NuisanceFit, ScoredRows
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner


@dataclass(frozen=True, kw_only=True)
class ResponseCurve:
    """The mean outcome had everyone got each dose, over the range that was asked."""

    doses: list[float]  # Rising.
    means: list[float]  # About which the band lies.
    line: list[float]  # Those, less the bends that look like noise.
    covariance: list[list[float]]
    degrees: list[float]  # Of freedom, of each mean's variance.
    has_pile: bool  # Whether the curve may jump at zero.


@dataclass(kw_only=True)
class DoseFit(NuisanceFit):
    """The nuisances of the contrasts between doses, with the curve that they lie on."""

    baseline_terms: Array  # Their mean is the mean outcome had everyone got the baseline.
    curve: ResponseCurve


@dataclass(frozen=True, kw_only=True)
class Doses(DoublyRobust):
    doses: str  # Once settled, the labels with the baseline first.
    curve: ResponseCurve | None = None

    kind, wants_dose, needs_auto, needs_memory = "doses", "--doses", True, True
    picture = "dose"

    def __post_init__(self) -> None:
        object.__setattr__(self, "doses", as_text(self.doses))
        if not self.is_auto:
            typed_labels(self.doses)

    @property
    def is_auto(self) -> bool:
        return self.doses.strip().casefold() == AUTO

    @property
    def traits(self) -> Traits:
        return Traits(compares_arms=True)

    def read_treatment(self, columns: RoleColumns) -> Treatment:
        column, findings = columns.labelled("treatment"), columns.findings
        if column.cells.as_numbers().kind == CATEGORY:
            raise InputError(
                f"--doses needs a numeric dose, but {quote(column.name)} holds text or is named in "
                "--categorical. Give it as plain numbers, or drop --doses."
            )
        spec = replace(columns.spec, baseline=None)
        dose = read_treatment(column, spec, findings, self.wants_dose).values
        if len(np.unique(dose)) < 3:
            raise InputError(
                f"--doses needs a numeric dose, but {quote(column.name)} has just two values. Drop "
                "--doses, to compare them as arms.",
                Remedy(set={"doses": None}),
            )
        weights = np.ones(len(dose)) * columns.values.get("weights", 1)
        weights *= columns.values.get("counts", 1) / weights.mean()
        labels = auto_labels(dose, weights) if self.is_auto else typed_labels(self.doses)
        labels = with_baseline(labels, columns.spec.baseline)
        check_doses(column.name, labels, dose, weights, findings)
        return Treatment(column.name, dose, labels, doses=list(map(float, labels)))

    def settled(self, treatment: Treatment) -> DoublyRobust:
        return replace(self, doses=",".join(treatment.arms))

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        return replace(super().pose(columns, treatment), assignment=replace(treatment, arms=[]))

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        from drrf_cli.studies.dose.fitting import fit_doses

        return [fit_doses(design, learner)]

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        fit, scores = fits[0], super().scores(fits, contrast)
        assert isinstance(fit, DoseFit)
        lacking = np.min(fit.no_overlap, axis=0)  # Without the baseline, a row has no contrast.
        baseline = scores[ATE].of(fit.baseline_terms)
        return scores | {
            BASELINE: replace(baseline, extrapolated=lacking if lacking.any() else None)
        }

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        scored = super().score(design, learner, findings)
        assert isinstance(scored.fit, DoseFit)
        return replace(scored, estimand=replace(self, curve=scored.fit.curve))

    def reads_between_doses(self, dose: Array) -> bool:
        """Tell that it does not, but at a rare dose, which has its own warning."""
        return False

    def description(self, schema: Schema) -> str:
        return Arms().description(schema)

    def picture_titles(self, schema: Schema) -> dict[int, str]:
        return {0: f"Mean {schema.outcome}, had everyone got each dose of {schema.treatment}"}
