"""A moment that the user wrote, in their own units."""

from dataclasses import dataclass

import numpy as np

from drrf_cli.arrays import Array
from drrf_cli.columns.design import Design
from drrf_cli.columns.schema import Schema
from drrf_cli.columns.treatment import Treatment
from drrf_cli.findings import InputError
from drrf_cli.inference.score import BASELINE, Scores
from drrf_cli.learners.moments import Regression, check_linear
from drrf_cli.specification import Runtime
from drrf_cli.studies.estimand import DoublyRobust
from drrf_cli.studies.scored import Moments, NuisanceFit


@dataclass(frozen=True, kw_only=True)
class Custom(DoublyRobust):
    kind = "custom"

    def contrasts(self, treatment: Treatment) -> list[str]:
        return [treatment.name]

    def moments(self, design: Design) -> Moments:
        sample, dose, stated = design.sample, design.dose_scaling, design.custom_moment
        assert stated is not None

        def moment(g: Regression, treatment: Array) -> Array:
            given = treatment * dose.scale + dose.centre
            return stated(lambda at: g((np.asarray(at) - dose.centre) / dose.scale), given)

        stencil = check_linear(moment, sample.treatment)
        if not stencil.weights.any():
            raise InputError("The moment is zero for every row, so there is nothing to estimate.")
        if sample.arms and not np.isin(stencil.points, range(sample.arms)).all():
            raise InputError(f"The moment may ask g only for the arms 0 to {sample.arms - 1}.")
        return Moments([moment])

    def scores(self, fits: list[NuisanceFit], contrast: int) -> Scores:
        scores = super().scores(fits, contrast)
        return {label: score for label, score in scores.items() if label != BASELINE}

    def refusal_to_refit(self, runtime: Runtime) -> str | None:
        if runtime.moment:
            return None
        return (
            "A model file does not keep its own moment, which new scores need. In Python, load "
            "the model and give it back with set_params(moment=...)."
        )

    def title(self, schema: Schema, contrast: int) -> str:
        return f"Custom moment of {schema.outcome} in {schema.treatment}"
