"""The effect at a cutoff: the jump in the outcome there, over the jump in the treatment."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.columns.design import Design, Positivity, Traits
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Kind, Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.estimate import Line
from drrf_cli.inference.score import ATE, Scores
from drrf_cli.specification import is_experiment
from drrf_cli.studies.cutoff.sides import (
    SIDES,
    find_sides,
    offsets_from,
    read_cutoff,
    read_running,
)
from drrf_cli.studies.estimand import Estimand
from drrf_cli.studies.instrument.first_stage import (
    FIRST_STAGE,
    RATIO_SECTIONS,
    report_weakness,
    with_ratio_lines,
)
from drrf_cli.studies.scored import ScoredRows
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

TERMS = {
    "bandwidth": "bandwidth",
    "rows_below": "rows within it, below",
    "rows_above": "rows within it, above",
    "bias_allowance": "smoothing bias, as part of the std. error",
    "density_test": "density above over below (manipulation test)",
}
SECTIONS = {
    "cutoff": ("At the cutoff", TERMS),
    "first_stage": ("First stage", {"ate": "the jump in the treatment"}),
    "anderson_rubin": RATIO_SECTIONS["anderson_rubin"],
}


@dataclass(frozen=True, kw_only=True)
class Side:
    """Means in bins, by signed distance from the cutoff, and the lines within the bandwidth."""

    rows: int  # Within the bandwidth.
    offsets: list[float]
    counts: list[int]
    outcome: list[float]
    treatment: list[float]
    outcome_line: list[float]  # Its height at the cutoff, and its slope in the distance.
    treatment_line: list[float]


@dataclass(frozen=True, kw_only=True)
class Discontinuity:
    bandwidth: float
    is_sharp: bool
    density_ratio: float | None  # None where there are too few values for the test.
    density_p_value: float | None
    sides: list[Side]  # Below, then above.


@dataclass(frozen=True, kw_only=True)
class Cutoff(Estimand):
    running: str
    cutoff: str  # As text, since it may be a date.
    bandwidth: float | None = None
    found: Discontinuity | None = None  # Once fitted.

    kind, sections, picture = "cutoff", SECTIONS, "cutoff"
    needs_auto, needs_memory = True, True

    def __post_init__(self) -> None:
        if self.running is None or self.cutoff is None:
            raise InputError(
                "--running and --cutoff go together: the column that decides the treatment, and "
                "the value at which it does. --bandwidth needs both."
            )
        if self.bandwidth is not None:
            if not 0 < self.bandwidth < math.inf:
                raise InputError(f"--bandwidth must be above zero, not {self.bandwidth:g}.")
            object.__setattr__(self, "bandwidth", float(self.bandwidth))
        object.__setattr__(self, "cutoff", str(self.cutoff).removesuffix(".0"))

    @property
    def roles(self) -> dict[str, Role]:
        others = ("--exclude", "--controls", "--target", "--cluster")
        return {"running": Role(read_running, Kind.RUNNING, shares_with=others)}

    @property
    def traits(self) -> Traits:
        return Traits(positivity=Positivity.NONE)

    @property
    def is_fuzzy(self) -> bool:
        return bool(self.found and not self.found.is_sharp)

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        if is_experiment(columns.spec):
            option = "randomised" if columns.spec.propensity is None else "propensity"
            message = f"At a cutoff, the side decides the treatment. Drop --{option}."
            raise InputError(message, Remedy(set={option: None}))
        if columns.spec.counts is not None:
            raise InputError("--counts does not go with --running. Give one row for each unit.")
        if len(treatment.arms) > 2:
            raise InputError(
                f"One cutoff cannot tell {len(treatment.arms)} arms apart. Keep two arms, or use "
                "a dose."
            )
        cells = columns.labelled("running").cells
        above = find_sides(self.running, cells, self.cutoff, treatment, columns.findings)
        sides = Treatment(self.running, above.astype(float), SIDES)
        return replace(super().pose(columns, treatment), assignment=sides)

    def score(self, design: Design, learner: "Learner", findings: Findings) -> ScoredRows:
        from drrf_cli.studies.cutoff.scoring import score_cutoff

        offsets = offsets_from(read_cutoff(self.cutoff)[0], design.roles["running"])
        design = replace(design, roles=design.roles | {"offset": offsets})
        return score_cutoff(self, design, learner, findings)

    def without_rows(self) -> Estimand:
        """Drop the picture, whose bins may each hold one row."""
        return replace(self, found=self.found and replace(self.found, sides=[]))

    def check(self, design: Design, scores: list[Scores], findings: Findings) -> None:
        if FIRST_STAGE in scores[0]:
            subject = f"Weak first stage: at the cutoff, {quote(design.treatment.name)} jumps"
            report_weakness(scores[0], design, "weak_first_stage", subject, self.running, findings)

    def lines(self, scores: Scores, level: float) -> list[Line]:
        assert self.found
        found, (below, above) = self.found, self.found.sides
        ratio, p_value = (
            np.nan if v is None else v for v in (found.density_ratio, found.density_p_value)
        )
        lines = super().lines(scores, level)
        return [
            *(with_ratio_lines(lines, scores, level) if FIRST_STAGE in scores else lines),
            Line("cutoff", "bandwidth", found.bandwidth),
            Line("cutoff", "rows_below", float(below.rows)),
            Line("cutoff", "rows_above", float(above.rows)),
            Line("cutoff", "bias_allowance", scores[ATE].bias_allowance),
            Line("cutoff", "density_test", ratio, p_value=p_value),
        ]

    def refusal(self, command: str, schema: Schema) -> str | None:
        return {
            "policy": f"These effects hold only where {quote(self.running)} is at its cutoff, so "
            "they cannot say whom to treat elsewhere. Use `drrf curve` to see for whom moving the "
            "cutoff a little would pay.",
            "sensitivity": "At a cutoff the risk is manipulation or smoothing bias, not a hidden "
            "confounder. See the density test in `drrf summary`, and fit again with half the "
            "--bandwidth.",
        }.get(command)

    def title(self, schema: Schema, contrast: int) -> str:
        return f"{super().title(schema, contrast)}, at {self.running} = {self.cutoff}"

    def description(self, schema: Schema) -> str:
        kind = "fuzzy" if self.is_fuzzy else "sharp"
        return f"{super().description(schema)} ({kind} regression discontinuity)"

    def population(self, schema: Schema) -> str:
        place = f"at the cutoff {self.running} = {self.cutoff}"
        return f"compliers {place} (LATE)" if self.is_fuzzy else f"rows {place}"

    def assumptions(self, schema: Schema) -> str:
        fuzzy = f" Passing it must move nobody's {schema.treatment} the opposite way."
        return (
            f"These are causal effects only if nothing but {schema.treatment} changes abruptly at "
            f"the cutoff, and rows could not choose their side of it.{fuzzy * self.is_fuzzy} They "
            f"say nothing of rows whose {self.running} is far from it."
        )
