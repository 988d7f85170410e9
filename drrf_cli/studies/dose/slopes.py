"""The effect of changing every row's dose: by a little, by a set amount, or as a policy directs."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.columns.fixed_roles import numbers
from drrf_cli.columns.role_columns import EncodedQuestion, RoleColumns
from drrf_cli.columns.roles import Role
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import FEW_DOSES, Treatment
from drrf_cli.findings import Findings, InputError, Remedy
from drrf_cli.inference.score import Score
from drrf_cli.learners.moments import Moment
from drrf_cli.studies.estimand import DoublyRobust
from drrf_cli.studies.scored import Moments, NuisanceFit, plain_slope
from drrf_cli.wording import quote

if TYPE_CHECKING:
    from drrf_cli.studies.learner import Learner

# Of a central difference, in standard deviations of the dose. A smaller one would magnify rounding.
STEP = 1e-3

# Doses are rare past this fraction of the rows at either end, so outcomes there are extrapolated.
RARE_SHARE = 0.002
MOST_OUTSIDE = 0.05  # Of the rows, past which that part of the effect is too large to pass over.
SMALLER = (0.5, 0.2, 0.1, 0.05, 0.02, 0.01, 1e-3, 1e-4)  # Parts of a shift, to suggest.


def slope(direction: Array | float = 1.0) -> Moment:
    return lambda g, dose: direction * (g(dose + STEP) - g(dose - STEP)) / (2 * STEP)


@dataclass(frozen=True, kw_only=True)
class Marginal(DoublyRobust):
    kind = "marginal"
    as_curve = Remedy(set={"doses": "auto", "estimand": None, "method": None})

    def moments(self, design: Design) -> Moments:
        return Moments([slope()], unit=1 / design.dose_scaling.scale)

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        return plain_slope(fits[0])


def fraction_outside(values: Array, step: Array | float, slack: Array | float) -> float:
    low, high = np.quantile(values, [RARE_SHARE, 1 - RARE_SHARE])
    return float(np.mean((values + step < low - slack) | (values + step > high + slack)))


@dataclass(frozen=True, kw_only=True)
class Shift(DoublyRobust):
    shift: float

    kind, wants_dose, needs_auto = "shift", "--shift", True

    def __post_init__(self) -> None:
        if not (isinstance(self.shift, Real) and math.isfinite(self.shift) and self.shift):
            raise InputError(f"--shift must be a number other than 0, not {quote(self.shift)}.")

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        if len(np.unique(treatment.values)) < 3:
            name = quote(treatment.name)
            raise InputError(
                f"--shift needs a numeric dose, but {name} is read as arms. Drop --shift."
            )
        return super().pose(columns, treatment)

    def moments(self, design: Design) -> Moments:
        step = self.shift / design.dose_scaling.scale
        return Moments([lambda g, dose: g(dose + step) - g(dose)])

    def nuisances(
        self, design: Design, learner: "Learner", findings: Findings
    ) -> list[NuisanceFit]:
        fit = learner.nuisances(design, self.moments(design))
        dose, step = design.sample.treatment, self.shift / design.dose_scaling.scale
        model, name = fit.nuisances.treatment_model, design.treatment.name
        assert model.spread is not None
        spread, residuals = model.spread, (dose - model.mean[0]) / model.spread
        # Doses come in steps, so one that lands within half a step of the edge is on it.
        slack = np.median(np.diff(np.unique(dose))) / 2

        def outside(part: float) -> float:
            return max(
                fraction_outside(dose, part * step, min(slack, abs(part * step) / 2)),
                fraction_outside(residuals, part * step / spread, slack / spread),
            )

        if (fraction := outside(1)) > MOST_OUTSIDE:
            # The margin allows for another fit's noise.
            part = next((p for p in SMALLER if outside(p) < 0.8 * MOST_OUTSIDE), None)
            smaller = part and float(f"{part * self.shift:.6g}")
            message = (
                f"--shift takes {fraction:.0%} of the rows to doses of {quote(name)} that hardly "
                "any row like them had, so that part of the effect is extrapolated. "
            )
            advice, remedy = "Use a smaller shift, or one the other way.", None
            if smaller:
                advice = f"Use a smaller shift, such as --shift {smaller:g}."
                remedy = Remedy(set={"shift": smaller})
            elif len(np.unique(dose)) <= FEW_DOSES:
                advice = f"Drop --shift, and compare the doses with --categorical {name}."
                remedy = Remedy(set={"shift": None}, add={"categorical": [name]})
            findings.report("shift_leaves_data", message + advice, name, remedy=remedy)
        return [fit]

    def unadjusted(self, fits: list[NuisanceFit], contrast: int) -> Score:
        return plain_slope(fits[0]) * self.shift

    def reads_between_doses(self, dose: Array) -> bool:
        """Tell whether it does, as it does not if the shift leads from one pile to another."""
        steps = (dose / self.shift).round(6)
        return bool(np.isin((steps + 1).round(6), steps).mean() <= 0.5)

    def title(self, schema: Schema, contrast: int) -> str:
        return f"Effect of adding {self.shift:g} to {schema.treatment} on {schema.outcome}"


@dataclass(frozen=True, kw_only=True)
class Incremental(DoublyRobust):
    policy_direction: str

    kind, wants_dose = "policy", "--policy"

    def __post_init__(self) -> None:
        if self.policy_direction is None:
            raise InputError(
                "--estimand policy needs --policy, the column of each row's direction."
            )

    @property
    def roles(self) -> dict[str, Role]:
        problem = "is not a direction from -1 to 1. Rescale the policy."
        return {
            "policy_direction": Role(
                numbers(lambda p: np.abs(p) <= 1, problem), is_adjusted_for=True
            )
        }

    def pose(self, columns: RoleColumns, treatment: Treatment) -> EncodedQuestion:
        if not columns.values["policy_direction"].any():
            raise InputError(
                f"The policy {quote(self.policy_direction)} is 0 in every row: it has no effect."
            )
        return super().pose(columns, treatment)

    def moments(self, design: Design) -> Moments:
        return Moments(
            [slope(design.roles["policy_direction"])], unit=1 / design.dose_scaling.scale
        )

    def title(self, schema: Schema, contrast: int) -> str:
        change = f"moving {schema.treatment} in the direction {self.policy_direction}"
        return f"Effect on {schema.outcome} of {change}"
