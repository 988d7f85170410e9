"""The effect of adding one amount to every row's dose."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.posing import Posed, RoleColumns
from drrf_cli.design.schema import Schema
from drrf_cli.design.treatment import Treatment
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.learner import Learner, Moments, NuisanceFit
from drrf_cli.findings import Findings, InputError, quote

# Doses are rare past this fraction of the rows at either end, so outcomes there are extrapolated.
EDGE = 0.002
MOST_OUTSIDE = 0.05  # Of the rows, past which that part of the effect is too large to pass over.


def fraction_outside(values: Array, step: Array | float) -> float:
    low, high = np.quantile(values, [EDGE, 1 - EDGE])
    return float(np.mean((values + step < low) | (values + step > high)))


@dataclass(frozen=True, kw_only=True)
class Shift(Estimand):
    shift: float

    kind, wants_dose, needs_auto = "shift", "--shift", True

    def __post_init__(self) -> None:
        if not (isinstance(self.shift, Real) and math.isfinite(self.shift) and self.shift):
            raise InputError(f"--shift must be a number other than 0, not {quote(self.shift)}.")

    def pose(self, columns: RoleColumns, treatment: Treatment) -> Posed:
        if len(np.unique(treatment.values)) < 3:
            name = quote(treatment.name)
            raise InputError(
                f"--shift needs a numeric dose, but {name} is read as arms. Drop --shift."
            )
        return super().pose(columns, treatment)

    def moments(self, design: Design) -> Moments:
        step = self.shift / design.dose_scaling.scale
        return Moments([lambda g, dose: g(dose + step) - g(dose)])

    def nuisances(self, design: Design, learner: Learner, findings: Findings) -> list[NuisanceFit]:
        fit = learner.nuisances(design, self.moments)
        dose, step = design.sample.treatment, self.shift / design.dose_scaling.scale
        model, name = fit.nuisances.treatment_model, design.treatment.name
        assert model.spread is not None
        residuals = (dose - model.mean[0]) / model.spread
        outside = max(
            fraction_outside(dose, step), fraction_outside(residuals, step / model.spread)
        )
        if outside > MOST_OUTSIDE:
            findings.warn(
                "shift_leaves_data",
                f"--shift takes {outside:.0%} of the rows to doses of {quote(name)} that hardly "
                "any row like them had, so that part of the effect is extrapolated. Use a smaller "
                "shift.",
                name,
            )
        return [fit]

    def reads_between_doses(self, dose: Array) -> bool:
        """Not if the shift leads from one pile to another."""
        steps = (dose / self.shift).round(6)
        return bool(np.isin((steps + 1).round(6), steps).mean() <= 0.5)

    def title(self, schema: Schema, contrast: int) -> str:
        return f"Effect of adding {self.shift:g} to {schema.treatment} on {schema.outcome}"
