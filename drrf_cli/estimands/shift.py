"""The effect of adding one amount to every row's dose."""

import numpy as np

from drrf_cli.aliases import Array
from drrf_cli.design.design import Design
from drrf_cli.design.schema import Schema
from drrf_cli.estimands.estimand import Estimand
from drrf_cli.estimands.scored import Moments, Scored, Scorer
from drrf_cli.findings import quote

# Doses are rare past this share of the rows at either end, and the outcome there is extrapolated.
EDGE = 0.002
MOST_OUTSIDE = 0.05  # Of the rows, past which that part of the effect is too large to pass over.


def share_outside(values: Array, step: Array | float) -> float:
    low, high = np.quantile(values, [EDGE, 1 - EDGE])
    return float(np.mean((values + step < low) | (values + step > high)))


class Shift(Estimand):
    def step(self, design: Design) -> float:
        assert design.schema.shift is not None
        return design.schema.shift / design.dose_scaling.scale

    def moments(self, design: Design) -> Moments:
        step = self.step(design)
        return Moments([lambda g, dose: g(dose + step) - g(dose)])

    def score(self, design: Design, scorer: Scorer) -> Scored:
        scored, dose, step = (
            super().score(design, scorer),
            design.sample.treatment,
            self.step(design),
        )
        model = scored.scores.treatment_model
        assert model.spread is not None
        residuals = (dose - model.mean[0]) / model.spread
        outside = max(share_outside(dose, step), share_outside(residuals, step / model.spread))
        if outside > MOST_OUTSIDE:
            scored.scores.warnings.append(
                f"--shift takes {outside:.0%} of the rows to doses of "
                f"{quote(design.schema.treatment)} that hardly any row like them had, so that part "
                "of the effect is extrapolated. Use a smaller shift."
            )
        return scored

    def title(self, schema: Schema, contrast: int) -> str:
        return f"Effect of adding {schema.shift:g} to {schema.treatment} on {schema.outcome}"
